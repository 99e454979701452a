//! Sub-heaps: one block of a parent, run as a heap of its own.

use core::alloc::{GlobalAlloc, Layout};
use core::fmt;
use core::ptr::NonNull;

use lock_api::RawMutex;

use crate::util::poison;
use crate::{AllocError, Corruption, DefaultLock, Inspect, KernelHeap, Platform, Stats};

/// Room for the metadata and a few blocks.
const SMALLEST: usize = 256;

/// A heap with a byte limit inside another, for a process or a driver. Dropping it returns all its
/// memory in one call, whatever is still allocated.
///
/// It is safe against interrupts as a [`KernelHeap`] is, but has one lock and no caches for CPUs.
/// The value itself takes about 6 KiB. Any [`GlobalAlloc`] can be the parent, so arenas nest.
///
/// ```
/// # #[cfg(feature = "spin")] {
/// # struct MyPlatform;
/// # unsafe impl kheap::Platform for MyPlatform {
/// #     fn cpu_id() -> usize { 0 }
/// #     fn without_interrupts<R>(f: impl FnOnce() -> R) -> R { f() }
/// # }
/// # static HEAP: std::alloc::System = std::alloc::System;
/// use core::alloc::Layout;
/// use kheap::{AllocError, Arena};
///
/// let process = Arena::<MyPlatform>::new(&HEAP, 1 << 20)?;
/// let thread = Arena::<MyPlatform>::new(&process, 64 << 10)?;
/// thread.allocate(Layout::new::<[u8; 1000]>())?;
/// assert_eq!(thread.allocate(Layout::new::<[u8; 70_000]>()), Err(AllocError::Limit));
/// drop(thread);
/// assert_eq!(process.stats().live, 0);
/// # }
/// # Ok::<(), kheap::AllocError>(())
/// ```
pub struct Arena<'a, P, R = DefaultLock> {
    heap: KernelHeap<P, 0, R>,
    parent: &'a (dyn GlobalAlloc + Sync),
    block: Block,
}

struct Block(NonNull<u8>, Layout);

// SAFETY: the pointer is only handed back to the parent, which is `Sync`.
unsafe impl Send for Block {}
// SAFETY: as above.
unsafe impl Sync for Block {}

impl<'a, P: Platform, R: RawMutex + Sync> Arena<'a, P, R> {
    /// Takes `limit` bytes from `parent` at once. They include the metadata: 0.6%, and 150 bytes.
    ///
    /// # Errors
    ///
    /// If the parent refuses, or `limit` is under 256 or over `isize::MAX`.
    pub fn new(parent: &'a (dyn GlobalAlloc + Sync), limit: usize) -> Result<Self, AllocError> {
        let layout = Layout::from_size_align(limit, align_of::<u64>()).ok();
        let layout = layout.filter(|_| limit >= SMALLEST).ok_or(AllocError::Invalid)?;
        // SAFETY: the size is not 0.
        let start = NonNull::new(unsafe { parent.alloc(layout) }).ok_or(AllocError::OutOfMemory)?;
        // The heap takes the block at its first call, and is dropped with it.
        let heap = KernelHeap::new(Some((start.as_ptr(), limit)), true);
        Ok(Self { heap, parent, block: Block(start, layout) })
    }

    /// As [`KernelHeap::allocate`]. The block lives until it is freed or the arena is dropped.
    ///
    /// # Errors
    ///
    /// [`AllocError::Limit`] if the arena is full.
    pub fn allocate(&self, layout: Layout) -> Result<NonNull<u8>, AllocError> {
        self.heap.allocate(layout)
    }

    /// As [`KernelHeap::deallocate`].
    ///
    /// # Safety
    ///
    /// The block is live, came from this arena with this layout, and is not used again.
    pub unsafe fn deallocate(&self, ptr: NonNull<u8>, layout: Layout) {
        // SAFETY: by this function's contract.
        unsafe { self.heap.deallocate(ptr, layout) }
    }

    /// As [`KernelHeap::stats`].
    pub fn stats(&self) -> Stats {
        self.heap.stats()
    }

    /// As [`KernelHeap::inspect`].
    pub fn inspect(&self) -> Inspect<'_> {
        self.heap.inspect()
    }

    /// As [`KernelHeap::validate`].
    ///
    /// # Errors
    ///
    /// The first invariant that does not hold.
    pub fn validate(&self) -> Result<(), Corruption> {
        self.heap.validate()
    }
}

// SAFETY: every call goes to the heap inside.
unsafe impl<P: Platform, R: RawMutex + Sync> GlobalAlloc for Arena<'_, P, R> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: by this function's contract.
        unsafe { self.heap.alloc(layout) }
    }

    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        // SAFETY: by this function's contract.
        unsafe { self.heap.dealloc(ptr, layout) }
    }

    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: by this function's contract.
        unsafe { self.heap.realloc(ptr, layout, new_size) }
    }
}

impl<P, R> Drop for Arena<'_, P, R> {
    fn drop(&mut self) {
        let Block(start, layout) = self.block;
        poison::allow(start, layout.size());
        // SAFETY: `new` took the block from the parent with this layout.
        unsafe { self.parent.dealloc(start.as_ptr(), layout) };
    }
}

impl<P, R> fmt::Debug for Arena<'_, P, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Arena").field("limit", &self.block.1.size()).finish_non_exhaustive()
    }
}
