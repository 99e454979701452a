//! A [`Heap`] behind a lock, as a global allocator.

use core::alloc::{GlobalAlloc, Layout};
use core::fmt;
use core::ops::Deref;
use core::ptr::{self, NonNull};

use lock_api::{Mutex, MutexGuard, RawMutex};

use super::Heap;
use crate::cache::{Host, Internals, Local};
use crate::pool::Pool;
use crate::util::unwind;
use crate::{AllocError, DefaultLock, Inspect, Stats};

/// A [`Heap`] behind a lock. It takes the place of `linked_list_allocator`'s `LockedHeap`.
///
/// Like that one, it leaves interrupts on, so a handler that allocates can deadlock. Use a
/// [`KernelHeap`](crate::KernelHeap) for that, or a lock `R` that turns them off.
///
/// ```
/// # #[cfg(feature = "spin")] {
/// static HEAP: kheap::LockedHeap = kheap::LockedHeap::empty();
/// static mut MEMORY: [u8; 100 << 10] = [0; 100 << 10];
///
/// unsafe { HEAP.lock().init((&raw mut MEMORY).cast(), 100 << 10) };
/// assert_eq!(HEAP.lock().used(), 0);
/// # }
/// ```
///
/// # Replacing the heap
///
/// As with `linked_list_allocator`, the guard lets safe code put another [`Heap`] in the lock. Earlier
/// blocks stay valid, and leak when they are freed. One case cannot be told apart, and corrupts the
/// heap: while a block is live, never put in the heap that its own heap's memory was allocated from.
/// For a heap inside a heap, use an [`Arena`](crate::Arena).
pub struct LockedHeap<R = DefaultLock>(Mutex<R, Heap>);

#[cfg(feature = "spin")]
impl LockedHeap {
    /// A heap with no memory, behind a spin lock.
    pub const fn empty() -> Self {
        Self::with_lock()
    }

    /// A heap on the `heap_size` bytes at `heap_bottom`, behind a spin lock.
    ///
    /// # Safety
    ///
    /// As for [`Heap::init`].
    pub unsafe fn new(heap_bottom: *mut u8, heap_size: usize) -> Self {
        // SAFETY: by this function's contract.
        Self(Mutex::new(unsafe { Heap::new(heap_bottom, heap_size) }))
    }
}

impl<R: RawMutex> LockedHeap<R> {
    /// A heap with no memory, behind any [`lock_api`] mutex.
    pub const fn with_lock() -> Self {
        Self(Mutex::new(Heap::empty()))
    }

    /// [`Heap::stats`] under the lock, which is free again when the result is printed.
    pub fn stats(&self) -> Stats {
        self.0.lock().stats()
    }

    /// As [`Heap::inspect`], but the lock is taken for each row, and never held while a writer runs.
    pub fn inspect(&self) -> Inspect<'_> {
        Inspect::new(self)
    }
}

impl<R> Deref for LockedHeap<R> {
    type Target = Mutex<R, Heap>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

// SAFETY: a `Heap` hands out blocks that fit their layouts and do not overlap, and the lock lets one
// call in at a time. No call unwinds unless the heap is corrupt. A block of a `Heap` that was replaced
// is in no region of the new one, and so is left alone, but for the case that the type's docs name.
unsafe impl<R: RawMutex> GlobalAlloc for LockedHeap<R> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut heap = unwind::lock(&self.0);
        match heap.alloc_cached(layout) {
            Some(block) => block.as_ptr(),
            None => alloc_uncached(heap, layout),
        }
    }

    #[inline]
    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        let mut heap = unwind::lock(&self.0);
        // SAFETY: the caller passes a live block, which is not null, and its layout.
        unsafe {
            let block = NonNull::new_unchecked(ptr);
            if !heap.free_cached(block, layout) {
                free_uncached(heap, block, layout);
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        let Ok(new) = Layout::from_size_align(new_size, layout.align()) else {
            return ptr::null_mut();
        };
        let mut heap = unwind::lock(&self.0);
        // SAFETY: the caller passes a live block, which is not null, and its layout.
        let block = unsafe { heap.realloc(NonNull::new_unchecked(ptr), layout, new) };
        block.map_or(ptr::null_mut(), NonNull::as_ptr)
    }
}

// These two take the guard with them, so that the common calls need no stack frame.

#[inline(never)]
fn alloc_uncached<R: RawMutex>(mut heap: MutexGuard<'_, R, Heap>, layout: Layout) -> *mut u8 {
    heap.alloc_uncached(layout).map_or(ptr::null_mut(), NonNull::as_ptr)
}

/// # Safety
///
/// As for [`Heap::free_uncached`].
#[inline(never)]
unsafe fn free_uncached<R: RawMutex>(
    mut heap: MutexGuard<'_, R, Heap>,
    block: NonNull<u8>,
    layout: Layout,
) {
    // SAFETY: by this function's contract.
    unsafe { heap.free_uncached(block, layout) }
}

impl<R: RawMutex> Host for LockedHeap<R> {}

// SAFETY: the one index is handed out only under the lock, and only for the pool that is asked for.
unsafe impl<R: RawMutex> Internals for LockedHeap<R> {
    type Locals = [Local; 1];
    const LOCALS: Self::Locals = [Local::EMPTY];

    #[inline(always)]
    fn with_cpu<T>(&self, owner: usize, f: impl FnOnce(usize) -> Option<T>) -> Option<T> {
        let heap = self.0.lock();
        // Safe code can put another `Heap` in the mutex.
        if heap.pool.caches.static_id() == owner { f(0) } else { None }
    }

    fn with_pool<T>(&self, f: impl FnOnce(&mut Pool, Option<usize>) -> T) -> T {
        f(&mut self.0.lock().pool, Some(0))
    }

    fn persist<T>(
        &self,
        layout: Layout,
        mut attempt: impl FnMut(&mut Pool) -> Option<T>,
    ) -> Result<T, AllocError> {
        let heap = &mut *self.0.lock();
        heap.reclaim();
        attempt(&mut heap.pool).ok_or_else(|| {
            let reason = heap.pool.shortage(layout.size());
            heap.pool.usage.refuse(layout.size(), layout.align(), reason)
        })
    }

    fn on_each_cpu(&self, f: &(dyn Fn(&mut Pool, usize) + Sync)) {
        f(&mut self.0.lock().pool, 0);
    }
}

impl<R: RawMutex> Default for LockedHeap<R> {
    fn default() -> Self {
        Self::with_lock()
    }
}

impl<R> fmt::Debug for LockedHeap<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LockedHeap").finish_non_exhaustive()
    }
}
