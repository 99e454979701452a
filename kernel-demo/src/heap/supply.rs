//! A frame allocator that can be told to fail, to exercise what happens half way through a mapping.
//!
//! A kernel that has no use for that gives `PageTables` its `&KernelHeap` directly.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use x86_64::structures::paging::{FrameAllocator, FrameDeallocator, PhysFrame, Size4KiB};

use super::ram::Heap;

/// The frames of a heap.
pub struct Supply {
    heap: &'static Heap,
    countdown: AtomicUsize,
    failures: AtomicUsize,
}

impl Supply {
    /// A supply that fails only when `heap` does.
    pub const fn new(heap: &'static Heap) -> Self {
        Self { heap, countdown: AtomicUsize::new(0), failures: AtomicUsize::new(0) }
    }

    /// Refuses the `n`th frame from now, once: 1 is the next one, and 0 is none.
    pub fn fail_nth(&self, n: usize) {
        self.countdown.store(n, Relaxed);
    }

    /// How many frames it has refused on purpose.
    pub fn failures(&self) -> usize {
        self.failures.load(Relaxed)
    }
}

// SAFETY: every frame comes from the heap.
unsafe impl FrameAllocator<Size4KiB> for &Supply {
    fn allocate_frame(&mut self) -> Option<PhysFrame> {
        if self.countdown.try_update(Relaxed, Relaxed, |left| left.checked_sub(1)) == Ok(1) {
            self.failures.fetch_add(1, Relaxed);
            return None;
        }
        { self.heap }.allocate_frame()
    }
}

impl FrameDeallocator<Size4KiB> for &Supply {
    unsafe fn deallocate_frame(&mut self, frame: PhysFrame) {
        // SAFETY: the caller promises that the frame is unused.
        let freed = unsafe { self.heap.free_frames(frame.start_address().as_u64(), 1) };
        freed.unwrap_or_else(|error| panic!("{error}"));
    }
}
