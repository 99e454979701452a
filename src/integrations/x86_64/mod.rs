//! A platform, the frame traits and a memory source for x86_64 kernels. All of it runs in ring 0.
//!
//! A `&KernelHeap` is a `FrameAllocator` and a `FrameDeallocator` for 4 KiB, 2 MiB and 1 GiB. So is a
//! reference to the checked heap around one.

mod page_tables;
mod platform;

use ::x86_64::PhysAddr;
use ::x86_64::structures::paging::{FrameAllocator, FrameDeallocator, PageSize, PhysFrame};
use lock_api::RawMutex;

pub use page_tables::PageTables;
pub use platform::X86Platform;

use crate::{Frames, KernelHeap, PAGE_SIZE, Platform};

/// Implements the two traits for a reference to a heap that has `alloc_frames` and `free_frames`.
macro_rules! frame_traits {
    ($heap:ty, $($generics:tt)*) => {
        // SAFETY: a frame is handed out once until it is freed.
        unsafe impl<S: PageSize, $($generics)*> FrameAllocator<S> for &$heap {
            #[inline]
            fn allocate_frame(&mut self) -> Option<PhysFrame<S>> {
                let size = S::SIZE as usize;
                let address = self.alloc_frames(Frames::new(size / PAGE_SIZE).aligned(size)).ok()?;
                Some(PhysFrame::containing_address(PhysAddr::new_truncate(address)))
            }
        }

        /// The trait has no way to give an error, so a frame that this heap did not hand out with this
        /// size is left alone, such as a page table of the bootloader's. [`KernelHeap::free_frames`] says so.
        impl<S: PageSize, $($generics)*> FrameDeallocator<S> for &$heap {
            #[inline]
            unsafe fn deallocate_frame(&mut self, frame: PhysFrame<S>) {
                let (address, count) = (frame.start_address().as_u64(), S::SIZE as usize / PAGE_SIZE);
                // SAFETY: the caller promises that the frame is unused.
                let _not_ours = unsafe { self.free_frames(address, count) };
            }
        }
    };
}

frame_traits!(KernelHeap<P, CPUS, R>, P: Platform, const CPUS: usize, R: RawMutex + Sync);
#[cfg(feature = "checked")]
frame_traits!(
    crate::checked::Checked<KernelHeap<P, CPUS, L>, H, R>,
    P: Platform, const CPUS: usize, L: RawMutex + Sync, H: crate::checked::Hooks, R: RawMutex
);
