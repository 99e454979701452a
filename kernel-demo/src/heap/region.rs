//! The heap of a first tutorial: a spin lock around one region that the kernel maps for it.
//!
//! Between `linked_list_allocator` and kheap, only the `use` line differs. None of these heaps
//! turns interrupts off, so no handler may allocate from them.

#[cfg(feature = "locked")]
pub use kheap::LockedHeap as Heap;
#[cfg(feature = "linked-list")]
pub use linked_list_allocator::LockedHeap as Heap;
use x86_64::VirtAddr;

pub use extras::*;

use crate::paging;

const START: VirtAddr = VirtAddr::new(0x4444_4444_0000);
/// The region's size.
pub const SIZE: usize = 4 << 20;

/// The heap.
#[cfg(not(feature = "talc"))]
#[global_allocator]
pub static HEAP: Heap = Heap::empty();

/// Maps the region and hands it to the allocator.
///
/// # Safety
///
/// Call it once.
pub(super) unsafe fn init() {
    paging::map_region(START, SIZE).expect("the heap's region can be mapped");
    // SAFETY: the region was mapped just now, for the heap alone.
    unsafe {
        #[cfg(not(feature = "talc"))]
        HEAP.lock().init(START.as_mut_ptr(), SIZE);
        #[cfg(feature = "talc")]
        HEAP.lock().claim(START.as_mut_ptr(), SIZE).expect("the region is large enough");
    }
}

/// The bytes in live blocks.
#[cfg(not(feature = "talc"))]
pub fn used() -> usize {
    HEAP.lock().used()
}

#[cfg(feature = "locked")]
mod extras {
    use core::ptr::NonNull;

    use kheap::{AllocError, FreeError, PAGE_SIZE};

    use super::HEAP;

    /// What the demo calls this allocator.
    pub const NAME: &str = "kheap's LockedHeap";

    /// Empties the heap's caches.
    pub fn settle() {
        HEAP.lock().flush();
    }

    /// Panics unless every invariant of the heap holds.
    pub fn validate() {
        let result = HEAP.lock().validate();
        result.unwrap_or_else(|corruption| panic!("{corruption}"));
    }

    /// `count` contiguous pages.
    pub fn alloc_pages(count: usize) -> Result<NonNull<u8>, AllocError> {
        HEAP.lock().alloc_pages(count, PAGE_SIZE)
    }

    /// Frees what [`alloc_pages`] gave.
    ///
    /// # Safety
    ///
    /// The pages must be the caller's, and are not used again.
    pub unsafe fn free_pages(run: NonNull<u8>, count: usize) -> Result<(), FreeError> {
        // SAFETY: by this function's contract.
        unsafe { HEAP.lock().free_pages(run, count) }
    }
}

#[cfg(feature = "linked-list")]
mod extras {
    /// What the demo calls this allocator.
    pub const NAME: &str = "linked_list_allocator";

    /// This heap has no caches to empty.
    pub fn settle() {}

    /// Panics if the heap counts more than it has, which is all that can be seen from outside.
    pub fn validate() {
        assert!(super::used() <= super::SIZE);
    }
}

#[cfg(feature = "talc")]
mod extras {
    use talc::TalcLock;
    use talc::source::Manual;

    /// What the demo calls this allocator.
    pub const NAME: &str = "talc";

    /// The heap's type.
    pub type Heap = TalcLock<spin::Mutex<()>, Manual>;

    /// The heap.
    #[global_allocator]
    pub static HEAP: Heap = TalcLock::new(Manual);

    /// The bytes in live blocks.
    pub fn used() -> usize {
        HEAP.lock().counters().allocated_bytes
    }

    /// This heap has no caches to empty.
    pub fn settle() {}

    /// Panics if the heap counts more than it has, which is all that can be seen from outside.
    pub fn validate() {
        assert!(used() <= super::SIZE);
    }
}
