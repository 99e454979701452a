//! The calls that typed and untyped caches share, behind their fast paths.

use core::alloc::Layout;
use core::cell::Cell;
use core::ptr::NonNull;

use super::Host;
use crate::engine::named::Descriptor;
use crate::engine::{Core, Need};
use crate::error::{AllocError, CacheError};
use crate::pool::Want;
use crate::raw::block::Block;
use crate::raw::{Hardening, access};

/// A registered cache and its host.
pub(super) struct Calls<'a, H> {
    pub(super) host: &'a H,
    pub(super) cache: &'a Descriptor,
}

impl<H: Host> Calls<'_, H> {
    pub(super) fn alloc(&self) -> Result<NonNull<u8>, CacheError> {
        if Hardening::has_stopped() {
            return Ok(Hardening::last_block(self.cache.layout)?);
        } else if H::WRAPS {
            return self.alloc_outside(self.wrapped_layout(), 1);
        }
        self.host.prepare(self.cache.shape.bytes());
        let object = match self.held(|core| self.take(core))? {
            Some(object) => object,
            None => self.take_under_pressure()?,
        };
        Ok(self.hand_out(object))
    }

    /// Takes what is at hand, or else from the reserve. On a plain heap it calls no hook.
    pub(super) fn alloc_reserved(&self) -> Result<NonNull<u8>, CacheError> {
        if (H::WRAPS || Hardening::has_stopped())
            && let Ok(object) = self.alloc()
        {
            return Ok(object);
        }
        let object = self.held(|core| {
            let at_hand = if H::WRAPS { None } else { self.take(core) };
            let object = at_hand.or_else(|| self.take_reserved(core));
            object.ok_or_else(|| core.refuse(self.cache.layout, AllocError::OutOfMemory))
        })??;
        Ok(self.hand_out(object))
    }

    /// Makes an object that was free ready for its user.
    #[inline]
    pub(super) fn hand_out(&self, object: Block) -> NonNull<u8> {
        // SAFETY: the object is ours.
        unsafe { Hardening::mark_live(object.start(), object.size()) };
        access::allow(
            object.start(),
            if H::WRAPS { object.size() } else { self.cache.layout.size() },
        );
        object.pointer()
    }

    /// Gives an object to the reserve if that is short, and otherwise to its slab.
    ///
    /// # Safety
    ///
    /// The object is this cache's, and no longer used.
    pub(super) unsafe fn free(&self, object: NonNull<u8>) {
        if H::WRAPS && !Hardening::has_stopped() {
            // SAFETY: by this function's contract, and `alloc` used this layout.
            unsafe { self.free_outside(object, self.wrapped_layout(), 1) };
            // The object itself must go through the checks, so the reserve gets a new one.
            let _still_short = self.fill_reserve();
            return;
        }
        // If another heap has taken the host's place, the object is lost with the old one.
        let _lost = self.held(|core| {
            core.vet_object(self.cache, object.as_ptr().expose_provenance());
            core.tally.sub(self.cache.layout.size());
            // SAFETY: by this function's contract.
            unsafe {
                if let Some(object) = core.offer_to_reserve(self.cache, self.retire(object)) {
                    core.give_object(self.cache, object);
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
        let outside = &self.cache.outside;
        // If another heap has taken the host's place, the block is not counted.
        let _uncounted = self.held(|_| outside.set(outside.get() + block.map_or(0, |_| count)));
        Ok(block.ok_or_else(|| self.host.with_lock(|core, _| core.last_reason()))?)
    }

    /// # Safety
    ///
    /// The block came from [`alloc_outside`](Self::alloc_outside) with these arguments, and is no
    /// longer used.
    pub(super) unsafe fn free_outside(&self, block: NonNull<u8>, layout: Layout, count: usize) {
        let outside = &self.cache.outside;
        // SAFETY: by this function's contract.
        if unsafe { self.host.free_named(block, layout) } {
            // A checked heap survives a free to the wrong cache, so the count must too.
            let _uncounted = self.held(|_| outside.set(outside.get().saturating_sub(count)));
        }
    }

    /// The layout of `count` objects in a row.
    pub(super) fn array_layout(&self, count: usize) -> Result<Layout, AllocError> {
        let one = self.cache.layout.pad_to_align();
        let size = one.size().checked_mul(count).ok_or(AllocError::Invalid)?;
        Layout::from_size_align(size, one.align()).map_err(|_| AllocError::Invalid)
    }

    /// If it fails, the reserve keeps its old target. It fails at once if the heap could never hold that many.
    pub(super) fn set_reserve(&self, count: usize) -> Result<(), CacheError> {
        let (cache, layout) = (self.cache, self.array_layout(count)?);
        let retarget = |target| {
            self.held(|_| {
                let old = cache.target.get();
                cache.set_target(target);
                old
            })
        };
        if layout.size() > self.host.capacity() {
            return Err(self.held(|core| core.refuse(layout, AllocError::OutOfMemory))?.into());
        }
        let old = retarget(count)?;
        let filled = self.fill_reserve();
        if filled.is_err() {
            retarget(old)?;
        }
        let has_surplus = || cache.reserve.len() > cache.target.get();
        while let Some(surplus) =
            self.held(|core| has_surplus().then(|| self.take_reserved(core))?)?
        {
            // SAFETY: the reserve has let go of the object.
            unsafe { self.release(self.hand_out(surplus)) };
        }
        filled
    }

    /// Runs `f` under the lock.
    pub(super) fn held<T>(&self, f: impl FnOnce(&mut Core) -> T) -> Result<T, CacheError> {
        if Hardening::has_stopped() {
            return Err(AllocError::OutOfMemory.into());
        }
        self.host.with_lock(|core, _| {
            if core.named.owns(self.cache) { Ok(f(core)) } else { Err(CacheError::UnknownName) }
        })
    }

    /// How many objects are live.
    pub(super) fn live(&self) -> usize {
        self.host.with_lock(
            |core, caches| if core.named.owns(self.cache) { self.cache.live(caches) } else { 0 },
        )
    }

    /// Takes an object from the slabs, and counts it as live.
    fn take(&self, core: &mut Core) -> Option<Block> {
        let object = core.take_objects(self.cache, 1)?;
        core.tally.add(self.cache.layout.size());
        Some(object)
    }

    /// Takes an object from the reserve, and counts it as live. On a checked heap it has been all along.
    fn take_reserved(&self, core: &mut Core) -> Option<Block> {
        let object = core.take_reserved(self.cache)?;
        core.tally.add(if H::WRAPS { 0 } else { self.cache.layout.size() });
        Some(object)
    }

    /// Asks for the block of one more slab, with all that the heap tries before a refusal.
    #[cold]
    fn take_under_pressure(&self) -> Result<Block, CacheError> {
        let (size, align) = (self.cache.shape.bytes(), self.cache.shape.align);
        let slab = Layout::from_size_align(size, align).map_err(|_| AllocError::Invalid)?;
        // Emptying the caches, or the kernel's hook, may free an object and not a whole slab.
        let is_object = Cell::new(false);
        let take = |core: &mut Core| {
            core.named.owns(self.cache).then(|| self.take(core))?.inspect(|_| is_object.set(true))
        };
        let mut need = Need::new(Want::Block { size, align }, slab, 0);
        need.otherwise = Some(&take);
        let found = self.host.obtain(&mut need)?;
        if is_object.get() {
            return Ok(found);
        }
        let object = self.held(|core| {
            // Safe code may have put another heap in the lock while the block was found.
            core.pool.map.find(found.start())?;
            core.open_slab(self.cache, found);
            self.take(core)
        });
        object?.ok_or(CacheError::UnknownName)
    }

    fn fill_reserve(&self) -> Result<(), CacheError> {
        while self.cache.is_reserve_short() {
            let object = self.alloc()?;
            // SAFETY: the object is new. It is released only if the reserve does not take it.
            unsafe {
                if !H::WRAPS {
                    self.free(object);
                } else if let Some(object) =
                    self.held(|core| core.offer_to_reserve(self.cache, self.retire(object)))?
                {
                    self.release(self.hand_out(object));
                }
            }
        }
        Ok(())
    }

    /// Takes an object from its user.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    unsafe fn retire(&self, object: NonNull<u8>) -> Block {
        // A checked heap's pointers may not be exposed yet.
        let (address, size) = (object.as_ptr().expose_provenance(), self.cache.object_size());
        Hardening::fix_secret();
        // SAFETY: by this function's contract.
        unsafe {
            Hardening::mark_free(address, size);
            access::forbid(address, size);
            Block::new(address, size)
        }
    }

    /// Frees an object that the reserve does not need.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    unsafe fn release(&self, object: NonNull<u8>) {
        // SAFETY: by this function's contract.
        unsafe {
            if H::WRAPS {
                self.free_outside(object, self.wrapped_layout(), 1)
            } else {
                self.free(object)
            }
        }
    }

    /// The layout of an object on a checked heap, which has room for the reserve's link.
    fn wrapped_layout(&self) -> Layout {
        let layout = self.cache.layout;
        Layout::from_size_align(layout.size().max(access::WORD), layout.align()).unwrap_or(layout)
    }
}
