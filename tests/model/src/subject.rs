//! One interface to all the heaps.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;

use kheap::lock_api::RawMutex;
use kheap::{
    AllocError, Corruption, Frames, FreeError, Heap, KernelHeap, LockedHeap, PageRun, Platform,
    Stats,
};

use crate::KIB;

/// A heap under test. Each method, with its contract, is the heaps' own of that name.
#[allow(missing_docs, clippy::missing_safety_doc)]
pub trait Subject {
    fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>>;
    unsafe fn deallocate(&mut self, ptr: NonNull<u8>, layout: Layout);
    unsafe fn reallocate(
        &mut self,
        ptr: NonNull<u8>,
        old: Layout,
        new: usize,
    ) -> Option<NonNull<u8>>;
    fn alloc_pages(&mut self, count: usize, align: usize) -> Result<NonNull<u8>, AllocError>;
    unsafe fn free_pages(&mut self, run: NonNull<u8>, count: usize) -> Result<(), FreeError>;
    fn flush(&mut self);
    fn stats(&self) -> Stats;
    fn validate(&self) -> Result<(), Corruption>;
    fn pages(&self) -> Vec<PageRun>;

    /// The size that a request counts as. It is its own, unless the heap has size classes.
    fn padded(&self, layout: Layout) -> usize {
        layout.size()
    }

    /// The physical address, and where it is mapped.
    fn alloc_frames(&mut self, _: Frames) -> Option<(u64, NonNull<u8>)> {
        None
    }

    unsafe fn free_frames(&mut self, _address: u64, _count: usize) -> Result<(), FreeError> {
        unreachable!("this heap hands out no frames")
    }

    unsafe fn split_frames(&mut self, _: u64, _: usize, _: usize) -> Result<(), FreeError> {
        unreachable!("this heap hands out no frames")
    }

    fn share_frame(&mut self, _address: u64) -> Result<usize, FreeError> {
        unreachable!("this heap hands out no frames")
    }

    unsafe fn release_frames(&mut self, _address: u64, _count: usize) -> Result<usize, FreeError> {
        unreachable!("this heap hands out no frames")
    }

    /// `None` if the heap has no such call.
    fn try_allocate(&mut self, _: Layout) -> Option<Result<NonNull<u8>, AllocError>> {
        None
    }

    /// Returns whether the block was freed.
    unsafe fn try_deallocate(&mut self, _: NonNull<u8>, _: Layout) -> bool {
        false
    }

    /// Frees an object of the named cache with the number `cache`.
    unsafe fn free_object(&mut self, _cache: usize, _object: NonNull<u8>) {
        unreachable!("this heap has no named cache")
    }
}

/// The methods that differ only in how the heap is reached.
macro_rules! forward {
    ($this:ident => $heap:expr) => {
        fn alloc_pages(&mut $this, count: usize, align: usize) -> Result<NonNull<u8>, AllocError> {
            $heap.alloc_pages(count, align)
        }

        unsafe fn free_pages(&mut $this, run: NonNull<u8>, count: usize) -> Result<(), FreeError> {
            // SAFETY: the contract is the same.
            unsafe { $heap.free_pages(run, count) }
        }

        fn stats(&$this) -> Stats {
            $heap.stats()
        }

        fn validate(&$this) -> Result<(), Corruption> {
            $heap.validate()
        }

        fn pages(&$this) -> Vec<PageRun> {
            $heap.inspect().pages().collect()
        }
    };
}

/// The methods of a heap that is a global allocator.
macro_rules! forward_globally {
    () => {
        fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>> {
            // SAFETY: these heaps serve a size of 0 too.
            NonNull::new(unsafe { GlobalAlloc::alloc(*self, layout) })
        }

        unsafe fn deallocate(&mut self, ptr: NonNull<u8>, layout: Layout) {
            // SAFETY: the contract is the same.
            unsafe { GlobalAlloc::dealloc(*self, ptr.as_ptr(), layout) }
        }

        unsafe fn reallocate(
            &mut self,
            ptr: NonNull<u8>,
            old: Layout,
            new: usize,
        ) -> Option<NonNull<u8>> {
            // SAFETY: the contract is the same.
            NonNull::new(unsafe { GlobalAlloc::realloc(*self, ptr.as_ptr(), old, new) })
        }
    };
}

impl Subject for Heap {
    forward!(self => (*self));

    fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        Heap::allocate(self, layout).ok()
    }

    unsafe fn deallocate(&mut self, ptr: NonNull<u8>, layout: Layout) {
        // SAFETY: the contract is the same.
        unsafe { Heap::deallocate(self, ptr, layout) }
    }

    unsafe fn reallocate(
        &mut self,
        ptr: NonNull<u8>,
        old: Layout,
        new: usize,
    ) -> Option<NonNull<u8>> {
        // SAFETY: the contract is the same.
        unsafe { Heap::reallocate(self, ptr, old, new) }.ok()
    }

    fn flush(&mut self) {
        Heap::flush(self);
    }
}

impl Subject for &LockedHeap {
    forward!(self => self.lock());
    forward_globally!();

    fn flush(&mut self) {
        self.lock().flush();
    }
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> Subject for &KernelHeap<P, CPUS, R> {
    forward!(self => (**self));
    forward_globally!();

    fn flush(&mut self) {
        self.flush_all();
    }

    fn padded(&self, layout: Layout) -> usize {
        let size = layout.size().max(1).next_multiple_of(layout.align().min(128));
        if CPUS == 0 || size > 64 * KIB {
            return layout.size();
        }
        // There are 16 classes from one power of two to the next.
        size.next_multiple_of((size.next_power_of_two() / 32).max(8))
    }

    fn alloc_frames(&mut self, frames: Frames) -> Option<(u64, NonNull<u8>)> {
        let address = KernelHeap::alloc_frames(self, frames).ok()?;
        Some((address, self.frame_pointer(address).expect("a frame of this heap")))
    }

    unsafe fn free_frames(&mut self, address: u64, count: usize) -> Result<(), FreeError> {
        // SAFETY: the contract is the same.
        unsafe { KernelHeap::free_frames(self, address, count) }
    }

    unsafe fn split_frames(
        &mut self,
        at: u64,
        count: usize,
        first: usize,
    ) -> Result<(), FreeError> {
        // SAFETY: the contract is the same.
        unsafe { KernelHeap::split_frames(self, at, count, first) }
    }

    fn share_frame(&mut self, address: u64) -> Result<usize, FreeError> {
        KernelHeap::share_frame(self, address)
    }

    unsafe fn release_frames(&mut self, address: u64, count: usize) -> Result<usize, FreeError> {
        // SAFETY: the contract is the same.
        unsafe { KernelHeap::release_frames(self, address, count) }
    }

    fn try_allocate(&mut self, layout: Layout) -> Option<Result<NonNull<u8>, AllocError>> {
        Some(KernelHeap::try_allocate(self, layout))
    }

    unsafe fn try_deallocate(&mut self, ptr: NonNull<u8>, layout: Layout) -> bool {
        // SAFETY: the contract is the same.
        unsafe { KernelHeap::try_deallocate(self, ptr, layout) }.is_ok()
    }
}
