//! The baseline: a heap that refuses everything.

#![no_std]
#![no_main]

use core::alloc::{GlobalAlloc, Layout};

struct NoHeap;

impl NoHeap {
    /// Unsafe only to have the shape of the other heaps' set-up.
    unsafe fn init(&self, _: *mut u8, _: usize) {}
}

// SAFETY: it hands out no memory.
unsafe impl GlobalAlloc for NoHeap {
    unsafe fn alloc(&self, _: Layout) -> *mut u8 {
        core::ptr::null_mut()
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}

kheap_size::program!(NoHeap = NoHeap, |heap, start, len| heap.init(start, len));
