//! Allocating, freeing and resizing blocks on a [`KernelHeap`].

use core::alloc::{GlobalAlloc, Layout};
use core::num::NonZeroUsize;
use core::ptr::{self, NonNull};

use lock_api::RawMutex;

use super::magazines::Batch;
use super::{KernelHeap, Shared};
use crate::pool::Pool;
use crate::slab::LARGEST_CLASS;
use crate::util::align::nominal;
use crate::util::poison;
use crate::{AllocError, Platform};

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Allocates a block of any size and alignment.
    ///
    /// The steps do not depend on how many blocks or holes there are. Before it refuses, it empties
    /// the caches that it can reach, grows if it has a source, and calls the out-of-memory hook.
    ///
    /// # Errors
    ///
    /// If all that is not enough.
    #[inline]
    pub fn allocate(&self, layout: Layout) -> Result<NonNull<u8>, AllocError> {
        let block = match self.on_cpu(|cpu| cpu?.pop(layout)) {
            Some(block) => block,
            None => self.allocate_uncached(layout)?,
        };
        poison::allow(block, layout.size());
        Ok(block)
    }

    /// Frees a block, on any CPU. O(1), and the logarithm of the number of regions.
    ///
    /// # Safety
    ///
    /// The block is live, came from this heap with this layout, and is not used again.
    #[inline]
    pub unsafe fn deallocate(&self, ptr: NonNull<u8>, layout: Layout) {
        poison::forbid(ptr, nominal(layout.size()));
        // SAFETY: by this function's contract.
        unsafe {
            if !self.on_cpu(|cpu| cpu.is_some_and(|mut cpu| cpu.push(ptr.addr(), layout.size()))) {
                self.deallocate_uncached(ptr.addr(), layout.size());
            }
        }
    }

    /// Changes a block's size, as [`Heap::reallocate`](crate::Heap::reallocate) does. A small block
    /// that grows moves if that needs no lock.
    ///
    /// # Errors
    ///
    /// If there is no room. The block is then as it was.
    ///
    /// # Safety
    ///
    /// The block is live and came from this heap with this layout. After a success, only the new
    /// pointer is used, with the new size.
    pub unsafe fn reallocate(
        &self,
        ptr: NonNull<u8>,
        layout: Layout,
        new_size: usize,
    ) -> Result<NonNull<u8>, AllocError> {
        let new = Layout::from_size_align(new_size, layout.align());
        let new = new.map_err(|_| AllocError::Invalid)?;
        let (from, to) = (nominal(layout.size()), nominal(new_size));
        let is_small_growth = from < to && to <= LARGEST_CLASS;
        let cached = is_small_growth.then(|| self.on_cpu(|cpu| cpu?.pop(new))).flatten();
        // SAFETY: by this function's contract. A shrink always works in place, so only a block that
        // grows is copied, to a new one.
        let block = unsafe {
            let fresh = match cached {
                Some(fresh) => Ok(Resized::Fresh(fresh)),
                None => self.resize(ptr, layout, new),
            };
            match fresh? {
                Resized::Done(block) => block,
                Resized::Fresh(fresh) => {
                    poison::allow(fresh, layout.size());
                    fresh.copy_from_nonoverlapping(ptr, layout.size());
                    self.deallocate(ptr, layout);
                    fresh
                }
            }
        };
        poison::allow(block, new_size);
        Ok(block)
    }

    /// Allocates without ever waiting, so an NMI handler may call it.
    ///
    /// It uses neither a CPU's cache, nor growth, nor a hook.
    ///
    /// # Errors
    ///
    /// [`AllocError::Busy`] if the lock is held, or else as [`allocate`](Self::allocate).
    pub fn try_allocate(&self, layout: Layout) -> Result<NonNull<u8>, AllocError> {
        let (size, align) = (layout.size(), layout.align());
        let block = P::without_interrupts(|| {
            let shared = &mut *self.shared.try_lock().ok_or(AllocError::Busy)?;
            self.adopt_early_arena(shared);
            let block = take(&mut shared.pool, layout, Pool::alloc).or_else(|| {
                shared.depot.flush(&mut shared.pool);
                take(&mut shared.pool, layout, Pool::alloc_joining)
            });
            block.ok_or_else(|| shared.refuse(size, align, shared.pool.shortage(size)))
        })?;
        poison::allow(block, size);
        Ok(block)
    }

    /// Frees without ever waiting, so an NMI handler may call it.
    ///
    /// # Errors
    ///
    /// [`AllocError::Busy`] if the lock is held, or the block is mapped on its own. It is then still
    /// live.
    ///
    /// # Safety
    ///
    /// As for [`deallocate`](Self::deallocate).
    pub unsafe fn try_deallocate(
        &self,
        ptr: NonNull<u8>,
        layout: Layout,
    ) -> Result<(), AllocError> {
        P::without_interrupts(|| {
            let shared = self.shared.try_lock();
            let shared = shared.filter(|shared| shared.pool.map.find(ptr.addr().get()).is_some());
            let mut shared = shared.ok_or(AllocError::Busy)?;
            poison::forbid(ptr, nominal(layout.size()));
            // SAFETY: by this function's contract.
            unsafe { shared.give(ptr.addr(), layout.size()) };
            Ok(())
        })
    }

    #[inline(never)]
    fn allocate_uncached(&self, layout: Layout) -> Result<NonNull<u8>, AllocError> {
        match self.allocate_quickly(layout) {
            Some(block) => Ok(block),
            None => self.persist_for_block(layout, |pool| take(pool, layout, Pool::alloc_joining)),
        }
    }

    /// Allocates without taking anything from a cache for it.
    #[inline(always)]
    fn allocate_quickly(&self, layout: Layout) -> Option<NonNull<u8>> {
        let (size, mut is_large) = (nominal(layout.size()), false);
        let mut take_one = |shared: &mut Shared| {
            is_large = shared.window.as_ref().is_some_and(|window| window.is_large(size));
            if is_large { None } else { take(&mut shared.pool, layout, Pool::alloc) }
        };
        let block = self.on_cpu(|cpu| {
            let Some(mut cpu) = cpu else { return take_one(&mut self.lock(None)) };
            cpu.load_spare(size);
            cpu.pop(layout).or_else(|| {
                let mut batch = Batch::new();
                {
                    let shared = &mut *self.lock(Some(&mut cpu));
                    cpu.refill(&mut shared.pool, &mut shared.depot, layout, &mut batch);
                    if batch.is_empty() {
                        return cpu.pop(layout).or_else(|| take_one(shared));
                    }
                }
                // SAFETY: the batch was filled just now.
                unsafe { cpu.load(&batch, size) };
                cpu.pop(layout)
            })
        });
        block.or_else(|| is_large.then(|| self.map_large(layout))?)
    }

    /// # Safety
    ///
    /// As for [`deallocate`](Self::deallocate), of a block that was asked for with `bytes`.
    #[inline(never)]
    unsafe fn deallocate_uncached(&self, address: NonZeroUsize, bytes: usize) {
        // SAFETY: by this function's contract. The first step that takes the block is the last.
        unsafe {
            let is_freed = self.on_cpu(|cpu| {
                let Some(mut cpu) = cpu else { return self.lock(None).give(address, bytes) };
                cpu.own.map.find(address.get());
                cpu.stow_loaded(nominal(bytes));
                cpu.push(address, bytes) || {
                    let shared = &mut *self.lock(Some(&mut cpu));
                    cpu.make_room(&mut shared.pool, &mut shared.depot, nominal(bytes));
                    cpu.push(address, bytes) || shared.give(address, bytes)
                }
            });
            if !is_freed {
                self.unmap_large(address, bytes);
            }
        }
    }

    /// # Safety
    ///
    /// As for [`reallocate`](Self::reallocate).
    unsafe fn resize(
        &self,
        ptr: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<Resized, AllocError> {
        let sizes = (nominal(old.size()), nominal(new.size()));
        let rebook = |pool: &mut Pool, block| {
            pool.usage.shrink(old.size());
            pool.usage.grow(new.size());
            Resized::Done(block)
        };
        let mut is_large = false;
        let in_place = self.locked(|shared, _| {
            is_large = shared.pool.map.find(ptr.addr().get()).is_none();
            // SAFETY: by this function's contract.
            let block = unsafe { shared.pool.resize(ptr.addr(), sizes.0, sizes.1) }?;
            poison::forbid(block, sizes.0);
            Some(rebook(&mut shared.pool, block))
        });
        // SAFETY: by this function's contract.
        let large = || unsafe { self.resize_large(ptr.addr(), old.size(), new.size()) };
        if let Some(done) = in_place.or_else(|| is_large.then(large)?.map(Resized::Done)) {
            return Ok(done);
        } else if sizes.1 <= sizes.0 {
            // The block is not this heap's.
            return Err(AllocError::Invalid);
        } else if let Some(fresh) = self.allocate_quickly(new) {
            return Ok(Resized::Fresh(fresh));
        }
        self.persist_for_block(new, |pool| {
            // SAFETY: by this function's contract, and the block grows.
            match unsafe { pool.slide(ptr.addr(), sizes, new.align(), old.size()) } {
                Some(block) => Some(rebook(pool, block)),
                None => take(pool, new, Pool::alloc_joining).map(Resized::Fresh),
            }
        })
    }
}

enum Resized {
    /// The block has its new size and its contents.
    Done(NonNull<u8>),
    /// A new block, to which the contents must be copied.
    Fresh(NonNull<u8>),
}

impl Shared {
    /// Gives a block straight to the pool. Returns false if it is in no region.
    ///
    /// # Safety
    ///
    /// The block is the heap's, was asked for with `bytes`, and is no longer used.
    unsafe fn give(&mut self, address: NonZeroUsize, bytes: usize) -> bool {
        // SAFETY: by this function's contract.
        let is_freed = unsafe { self.pool.free(address, nominal(bytes)) };
        self.pool.usage.shrink(if is_freed { bytes } else { 0 });
        is_freed
    }
}

/// Takes a live block straight from the pool.
#[inline]
fn take(
    pool: &mut Pool,
    layout: Layout,
    how: impl FnOnce(&mut Pool, usize, usize) -> Option<NonNull<u8>>,
) -> Option<NonNull<u8>> {
    let block = how(pool, nominal(layout.size()), layout.align())?;
    pool.usage.grow(layout.size());
    Some(block)
}

// SAFETY: the blocks fit their layouts and do not overlap. No call unwinds unless the heap is
// corrupt: the platform does not, and a panic in a hook or in taking the lock aborts.
unsafe impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> GlobalAlloc
    for KernelHeap<P, CPUS, R>
{
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        /// With a pointer for a result, the common call needs no stack frame.
        #[inline(never)]
        fn uncached<P: Platform, const CPUS: usize, R: RawMutex + Sync>(
            heap: &KernelHeap<P, CPUS, R>,
            layout: Layout,
        ) -> Option<NonNull<u8>> {
            heap.allocate_uncached(layout).ok()
        }
        let block = self.on_cpu(|cpu| cpu?.pop(layout)).or_else(|| uncached(self, layout));
        block
            .inspect(|&block| poison::allow(block, layout.size()))
            .map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        // SAFETY: the caller passes a live block, which is not null, and its layout.
        unsafe { self.deallocate(NonNull::new_unchecked(ptr), layout) }
    }

    #[inline]
    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller passes a live block, which is not null, and its layout.
        let block = unsafe { self.reallocate(NonNull::new_unchecked(ptr), layout, new_size) };
        block.map_or(ptr::null_mut(), NonNull::as_ptr)
    }
}
