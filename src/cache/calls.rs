//! The calls that typed and untyped caches share, behind their fast paths.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::descriptor::Held;
use super::local::OnLocal;
use super::{CacheError, Descriptor, Host};
use crate::AllocError;
use crate::util::poison;

/// A registered cache and its host.
pub(super) struct Calls<'a, H> {
    pub(super) host: &'a H,
    pub(super) cache: &'a Descriptor,
}

impl<H: Host> Calls<'_, H> {
    pub(super) fn alloc(&self) -> Result<NonNull<u8>, CacheError> {
        if H::WRAPS {
            return self.alloc_outside(self.wrapped_layout(), 1);
        }
        let object = match self.held(take_quickly)? {
            Some(object) => object,
            None => {
                let slab = self.cache.slab_layout().ok_or(AllocError::Invalid)?;
                self.host.persist(slab, |pool| self.cache.held_by(pool)?.take(true))?
            }
        };
        poison::allow(object, self.cache.layout.size());
        Ok(object)
    }

    /// Takes what is at hand, or else from the reserve. On a plain heap it calls no hook.
    pub(super) fn alloc_reserved(&self) -> Result<NonNull<u8>, CacheError> {
        let wrapped = H::WRAPS.then(|| self.alloc().ok()).flatten();
        let object = match wrapped {
            Some(object) => object,
            None => self.held(|held, local| {
                let at_hand = (!H::WRAPS).then(|| take_quickly(held, local)).flatten();
                let layout = self.cache.layout;
                at_hand.or_else(|| held.pop_reserve()).ok_or_else(|| {
                    held.pool.usage.refuse(layout.size(), layout.align(), AllocError::OutOfMemory)
                })
            })??,
        };
        poison::allow(object, self.wrapped_layout().size());
        Ok(object)
    }

    /// # Safety
    ///
    /// The object is this cache's, and no longer used.
    pub(super) unsafe fn free(&self, object: NonNull<u8>) {
        if H::WRAPS {
            // SAFETY: by this function's contract, and `alloc` used this layout.
            unsafe { self.free_outside(object, self.wrapped_layout(), 1) };
            // The object itself must go through the checks, so the reserve gets a new one.
            let _still_short = self.fill_reserve();
            return;
        }
        poison::forbid(object, self.cache.shape.stride);
        // If another heap has taken the host's place, the object is lost with the old one.
        let _lost = self.held(|held, local| {
            // The caller's pointer may be good for no more than the object's own size.
            let object = held.pool.map.region(object.addr().get()).pointer(object.addr());
            // SAFETY: by this function's contract. The first step that takes it is the last.
            unsafe {
                let kept = held.push_reserve(object).or_else(|| {
                    let local = local?;
                    held.make_room(local);
                    local.push(object)
                });
                if kept.is_none() {
                    held.give(object);
                }
            }
        });
    }

    /// Allocates an ordinary block, which counts as `count` objects. Its size is not 0.
    pub(super) fn alloc_outside(
        &self,
        layout: Layout,
        count: usize,
    ) -> Result<NonNull<u8>, CacheError> {
        let block = self.host.alloc_named(layout, &self.cache.name);
        let outside = &self.cache.state.outside;
        // If another heap has taken the host's place, the block is not counted.
        let _uncounted = self.held(|_, _| outside.set(outside.get() + block.map_or(0, |_| count)));
        Ok(block.ok_or_else(|| self.host.with_pool(|pool, _| pool.usage.last_reason()))?)
    }

    /// # Safety
    ///
    /// The block came from [`alloc_outside`](Self::alloc_outside) with these arguments, and is no
    /// longer used.
    pub(super) unsafe fn free_outside(&self, block: NonNull<u8>, layout: Layout, count: usize) {
        let outside = &self.cache.state.outside;
        // SAFETY: by this function's contract.
        if unsafe { self.host.free_named(block, layout) } {
            // A checked heap survives a free to the wrong cache, so the count must too.
            let _uncounted = self.held(|_, _| outside.set(outside.get().saturating_sub(count)));
        }
    }

    /// The layout of `count` objects in a row.
    pub(super) fn array_layout(&self, count: usize) -> Result<Layout, AllocError> {
        let one = self.cache.layout.pad_to_align();
        let size = one.size().checked_mul(count).ok_or(AllocError::Invalid)?;
        Layout::from_size_align(size, one.align()).map_err(|_| AllocError::Invalid)
    }

    /// If it fails, the reserve keeps its old target.
    pub(super) fn set_reserve(&self, count: usize) -> Result<(), CacheError> {
        let state = &self.cache.state;
        let retarget = |target| {
            self.held(|held, _| {
                let old = state.target.get();
                held.set_reserve(state.reserved.get(), target);
                old
            })
        };
        self.array_layout(count)?;
        let old = retarget(count)?;
        let filled = self.fill_reserve();
        if filled.is_err() {
            retarget(old)?;
        }
        while let Some(surplus) = self.held(|held, _| {
            (state.reserved.get() > state.target.get()).then(|| held.pop_reserve())?
        })? {
            // SAFETY: the object was free, and the reserve has let go of it.
            unsafe { self.release(surplus) };
        }
        filled
    }

    /// Empties the stacks of all CPUs that can be reached.
    pub(super) fn shrink(&self) {
        let cache = self.cache;
        self.host.on_each_cpu(&|pool, cpu| {
            if let Some(mut held) = cache.held_by(pool)
                && let Some(local) = cache.state.locals().get(cpu)
            {
                // SAFETY: the host has given this index.
                held.flush(&mut unsafe { local.enter() });
            }
        });
    }

    /// Runs `f` under the lock, with the running CPU's stack if it has one.
    pub(super) fn held<T>(
        &self,
        f: impl FnOnce(&mut Held<'_>, Option<&mut OnLocal<'_>>) -> T,
    ) -> Result<T, CacheError> {
        self.host.with_pool(|pool, cpu| {
            let mut held = self.cache.held_by(pool).ok_or(CacheError::UnknownName)?;
            let local = cpu.and_then(|cpu| self.cache.state.locals().get(cpu));
            // SAFETY: the host has given this index.
            Ok(f(&mut held, local.map(|local| unsafe { local.enter() }).as_mut()))
        })
    }

    fn fill_reserve(&self) -> Result<(), CacheError> {
        while self.cache.short.get() != 0 {
            let object = self.alloc()?;
            // SAFETY: the object is new. It is released only if the reserve does not take it.
            unsafe {
                if self.held(|held, _| held.push_reserve(object))?.is_none() {
                    self.release(object);
                }
            }
        }
        Ok(())
    }

    /// Frees an object past the reserve and the stacks.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    unsafe fn release(&self, object: NonNull<u8>) {
        // SAFETY: by this function's contract.
        unsafe {
            if H::WRAPS {
                poison::allow(object, self.wrapped_layout().size());
                self.free_outside(object, self.wrapped_layout(), 1);
            } else {
                let _lost = self.held(|held, _| held.give(object));
            }
        }
    }

    /// The layout of an object on a checked heap, which has room for the reserve's link.
    fn wrapped_layout(&self) -> Layout {
        let layout = self.cache.layout;
        Layout::from_size_align(layout.size().max(size_of::<usize>()), layout.align())
            .unwrap_or(layout)
    }
}

fn take_quickly(held: &mut Held<'_>, local: Option<&mut OnLocal<'_>>) -> Option<NonNull<u8>> {
    let cached = local.and_then(|local| {
        held.refill(local);
        local.pop()
    });
    cached.or_else(|| held.take(false))
}
