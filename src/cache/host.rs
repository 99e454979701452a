//! What a named cache needs of its heap.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;

use lock_api::RawMutex;

use crate::debugger::{self, Debuggee};
use crate::describe::Describe;
use crate::engine::named::{CacheName, Descriptor};
use crate::engine::vet::looks_live;
use crate::engine::{Caches, Core, Face, Need};
use crate::error::AllocError;
use crate::heap::{Heap, LockedHeap};
use crate::kernel::KernelHeap;
use crate::magazine::Stock;
use crate::platform::Platform;
use crate::raw::block::Block;

/// A heap that named caches can live on: a [`LockedHeap`](crate::LockedHeap), a
/// [`KernelHeap`](crate::KernelHeap), or a checked heap around either. It cannot be implemented
/// outside this crate.
#[allow(private_bounds)]
pub trait Host: Internals {
    /// The body of the function that [`debugger!`](crate::debugger!) exports.
    ///
    /// # Safety
    ///
    /// As that macro says of its function.
    #[doc(hidden)]
    unsafe fn answer_debugger(
        &self,
        command: *const core::ffi::c_char,
        address: usize,
        skip: usize,
        text: *mut u8,
        capacity: usize,
    ) -> usize
    where
        Self: Sized,
    {
        // SAFETY: the contract is the same.
        unsafe { debugger::serve(self, command, address, skip, text, capacity) }
    }
}

/// The first four calls keep the objects of a `static` cache with the heap's other freed blocks. Each
/// counts the object as live, or as no longer live, if it succeeds.
pub(crate) trait Internals: GlobalAlloc + Describe + Debuggee {
    /// Whether objects must come from [`alloc_named`](Self::alloc_named) instead of slabs.
    const WRAPS: bool = false;

    /// The common request.
    fn pop(&self, _cache: &'static Descriptor) -> Option<Block> {
        None
    }

    /// The common free. Returns whether it took the object.
    ///
    /// # Safety
    ///
    /// An object of this cache is at `address`. If this returns true, it is not used again.
    unsafe fn push(&self, _cache: &'static Descriptor, _address: usize) -> bool {
        false
    }

    /// As [`pop`](Self::pop), after that has failed.
    fn refill_and_pop(&self, _cache: &'static Descriptor) -> Option<Block> {
        None
    }

    /// As [`push`](Self::push), after that has failed.
    ///
    /// # Safety
    ///
    /// As for that.
    unsafe fn make_room_and_push(&self, _cache: &'static Descriptor, _address: usize) -> bool {
        false
    }

    /// Gets ready for a request that may open a slab of that many bytes.
    fn prepare(&self, _size: usize) {}

    /// Runs `f` under the lock.
    fn with_lock<T>(&self, f: impl FnOnce(&mut Core, &dyn Caches) -> T) -> T;

    /// As [`Face::obtain`].
    fn obtain(&self, need: &mut Need) -> Result<Block, AllocError>;

    /// The most bytes that the heap can ever have, as it is set up now.
    fn capacity(&self) -> usize;

    /// Empties all caches that can be reached.
    fn flush_caches(&self) {}

    /// An ordinary block on behalf of the cache `name`. Its size is not 0.
    fn alloc_named(&self, layout: Layout, name: &CacheName) -> Option<NonNull<u8>> {
        let _ = name;
        // SAFETY: the size is checked not to be 0.
        (layout.size() != 0).then(|| NonNull::new(unsafe { self.alloc(layout) }))?
    }

    /// Frees a block, and returns whether it was live. Only a checked heap can tell that it was not.
    ///
    /// # Safety
    ///
    /// It came from [`alloc_named`](Self::alloc_named) with `layout`, and is no longer used.
    unsafe fn free_named(&self, block: NonNull<u8>, layout: Layout) -> bool {
        // SAFETY: by this function's contract.
        unsafe { self.dealloc(block.as_ptr(), layout) };
        true
    }
}

impl<R: RawMutex> Host for LockedHeap<R> {}

/// Safe code can put another `Heap` in the mutex, so each call asks whose the cache is.
impl<R: RawMutex> Internals for LockedHeap<R> {
    #[inline]
    fn pop(&self, cache: &'static Descriptor) -> Option<Block> {
        let Heap { lists, core, .. } = &mut *self.enter()?;
        let object = if core.named.owns(cache) { lists.pop_object(cache)? } else { return None };
        core.tally.add(cache.layout.size());
        Some(object)
    }

    #[inline]
    unsafe fn push(&self, cache: &'static Descriptor, address: usize) -> bool {
        let Some(mut heap) = self.enter() else { return false };
        let Heap { lists, core, .. } = &mut *heap;
        let may_be_listed =
            core.named.owns(cache) && looks_live(core.pool.map.last_found(), address);
        // SAFETY: by this function's contract.
        let is_listed = may_be_listed && unsafe { lists.push_object(cache, address) };
        core.tally.sub(if is_listed { cache.layout.size() } else { 0 });
        is_listed
    }

    fn refill_and_pop(&self, cache: &'static Descriptor) -> Option<Block> {
        let Heap { lists, core, .. } = &mut *self.lock();
        lists.miss(core);
        let object =
            if core.named.owns(cache) { Core::take_objects(core, cache, 1)? } else { return None };
        core.tally.add(cache.layout.size());
        Some(object)
    }

    unsafe fn make_room_and_push(&self, cache: &'static Descriptor, address: usize) -> bool {
        {
            let Heap { lists, core, .. } = &mut *self.lock();
            lists.tick(core);
        }
        // SAFETY: by this function's contract.
        unsafe { self.push(cache, address) }
    }

    fn with_lock<T>(&self, f: impl FnOnce(&mut Core, &dyn Caches) -> T) -> T {
        let Heap { lists, core, .. } = &mut *self.lock();
        f(core, lists)
    }

    fn obtain(&self, need: &mut Need) -> Result<Block, AllocError> {
        Face::obtain(&mut { self }, need)
    }

    fn capacity(&self) -> usize {
        self.lock().size()
    }

    fn flush_caches(&self) {
        self.flush();
    }
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> Host for KernelHeap<P, CPUS, R> {}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> Internals for KernelHeap<P, CPUS, R> {
    #[inline]
    fn pop(&self, cache: &'static Descriptor) -> Option<Block> {
        self.with_cpu(|cpu| cpu.pop(Stock::named(cache), 1, cache.layout.size()))
    }

    #[inline]
    unsafe fn push(&self, cache: &'static Descriptor, address: usize) -> bool {
        let pushed = self.with_cpu(|cpu| {
            let may_be_cached = looks_live(cpu.blocks_region.last(), address);
            // SAFETY: by this function's contract.
            (may_be_cached
                && unsafe { cpu.push(Stock::named(cache), address, cache.layout.size()) })
            .then_some(())
        });
        pushed.is_some()
    }

    fn refill_and_pop(&self, cache: &'static Descriptor) -> Option<Block> {
        let stock = Stock::named(cache);
        self.with_shelves(|core, shelves| {
            shelves.refill(core, stock)?.pop(stock, 1, cache.layout.size())
        })
    }

    unsafe fn make_room_and_push(&self, cache: &'static Descriptor, address: usize) -> bool {
        let stock = Stock::named(cache);
        self.with_shelves(|core, shelves| {
            core.vet_object(cache, address);
            shelves.make_room(core, stock).is_some_and(|cpu| {
                cpu.blocks_region.find(&core.pool.map.regions, address);
                // SAFETY: by this function's contract.
                unsafe { cpu.push(stock, address, cache.layout.size()) }
            })
        })
    }

    fn prepare(&self, size: usize) {
        self.keep_out_of_strays(size);
    }

    fn with_lock<T>(&self, f: impl FnOnce(&mut Core, &dyn Caches) -> T) -> T {
        self.with_shelves(|core, shelves| f(core, shelves))
    }

    fn obtain(&self, need: &mut Need) -> Result<Block, AllocError> {
        Face::obtain(&mut { self }, need)
    }

    fn capacity(&self) -> usize {
        self.most_memory()
    }

    fn flush_caches(&self) {
        self.flush_all();
    }
}
