//! The ties to other crates. What needs ring 0 is tested in the demo kernel.
#![cfg(feature = "spin")]
#![cfg_attr(feature = "nightly", feature(allocator_api))]

#[cfg(any(feature = "allocator-api2", feature = "allocator-api2-04", feature = "nightly"))]
mod allocator;
mod boot;
#[cfg(all(feature = "x86_64", target_arch = "x86_64"))]
mod frames;
mod identity;
mod locks;

use std::alloc::{self, Layout};

use kheap::KernelHeap;
use kheap_model::Threads;

const MIB: usize = 1 << 20;

/// No thread chooses a CPU, so none has a cache.
type Kernel<R = kheap::DefaultLock> = KernelHeap<Threads, 1, R>;

/// Pages for a heap, which must be declared after them.
struct Memory(*mut u8, Layout);

impl Memory {
    fn new(size: usize) -> Self {
        let layout = Layout::from_size_align(size, kheap::PAGE_SIZE).unwrap();
        // SAFETY: no test asks for 0 bytes.
        let start = unsafe { alloc::alloc(layout) };
        assert!(!start.is_null());
        Self(start, layout)
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: `new` allocated it so.
        unsafe { alloc::dealloc(self.0, self.1) }
    }
}
