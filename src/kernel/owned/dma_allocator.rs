//! An allocator whose blocks a device can reach.

use core::alloc::{GlobalAlloc, Layout};
use core::fmt;
use core::ptr::{self, NonNull};

use lock_api::RawMutex;

use super::DmaLimits;
use crate::kernel::KernelHeap;
use crate::platform::Platform;
use crate::raw::align::PAGE_SIZE;

/// Hands out blocks that are physically contiguous and within some [`DmaLimits`], so that a driver can keep a
/// `Vec` or a `Box` where its device reaches. It is an `Allocator` wherever the heap is one.
///
/// Each block is whole, zeroed frames, and [`KernelHeap::physical_address`] says where. A block that is larger
/// than the limits' boundary, or aligned to more than 4 KiB, is refused. What [`DmaBuffer`](super::DmaBuffer)
/// says of caches and the IOMMU holds here too, and a `Vec` that grows moves.
#[derive(Clone, Copy)]
pub struct DmaAllocator<'h> {
    heap: &'h dyn Supplier,
    limits: DmaLimits,
}

trait Supplier: Sync {
    fn take(&self, limits: DmaLimits, layout: Layout) -> Option<NonNull<u8>>;

    /// # Safety
    ///
    /// The block came from [`take`](Self::take) with this layout, and is not used again.
    unsafe fn give(&self, block: *mut u8, layout: Layout);
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> Supplier for KernelHeap<P, CPUS, R> {
    fn take(&self, limits: DmaLimits, layout: Layout) -> Option<NonNull<u8>> {
        self.frame_pointer(self.alloc_frames(limits.frames(layout)?).ok()?)
    }

    unsafe fn give(&self, block: *mut u8, layout: Layout) {
        if let Some(start) = self.physical_address(block) {
            // SAFETY: by this function's contract. That cannot fail on a live run.
            let _ = unsafe { self.release_frames(start, layout.size().div_ceil(PAGE_SIZE)) };
        }
    }
}

impl<'h> DmaAllocator<'h> {
    /// One that takes its frames from `heap`.
    pub const fn new<P: Platform, const CPUS: usize, R: RawMutex + Sync>(
        heap: &'h KernelHeap<P, CPUS, R>,
        limits: DmaLimits,
    ) -> Self {
        Self { heap, limits }
    }
}

// SAFETY: each block is frames of its own, which fit its layout. No call of the heap unwinds.
unsafe impl GlobalAlloc for DmaAllocator<'_> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.heap.take(self.limits, layout).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller passes a live block and its layout.
        unsafe { self.heap.give(block, layout) }
    }
}

impl fmt::Debug for DmaAllocator<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DmaAllocator").field("limits", &self.limits).finish_non_exhaustive()
    }
}
