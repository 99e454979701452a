//! Physical frames: runs of pages that are named by their physical address.

use core::ptr::NonNull;

use lock_api::RawMutex;

use super::KernelHeap;
use crate::buddy::Space;
use crate::region::{Map, Page};
use crate::util::align::{PAGE_SHIFT, PAGE_SIZE};
use crate::{AllocError, FreeError, Platform};

/// A request for contiguous physical frames of 4 KiB.
///
/// ```
/// use kheap::Frames;
///
/// let page_table = Frames::new(1).zeroed();
/// let trampoline = Frames::new(1).below(1 << 20);
/// let isa_buffer = Frames::new(16).aligned(64 << 10).below(16 << 20);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Frames {
    count: usize,
    align: usize,
    below: u64,
    zeroed: bool,
}

impl Frames {
    /// Exactly `count` frames from 1 MiB up. Those from 4 GiB are used first, those below 16 MiB last.
    pub const fn new(count: usize) -> Self {
        Self { count, align: PAGE_SIZE, below: u64::MAX, zeroed: false }
    }

    /// Aligns the physical address to `align` bytes, a power of two.
    pub const fn aligned(self, align: usize) -> Self {
        Self { align, ..self }
    }

    /// Keeps every byte below the physical address `limit`.
    ///
    /// Only a limit of 1 MiB or less gets memory below 1 MiB, and frame 0 is never handed out. A
    /// limit other than 1 MiB, 16 MiB or 4 GiB may cost a step for each free block.
    pub const fn below(self, limit: u64) -> Self {
        Self { below: limit, ..self }
    }

    /// Fills the frames with zeros.
    pub const fn zeroed(self) -> Self {
        Self { zeroed: true, ..self }
    }

    #[inline]
    fn space(self) -> Space {
        match usize::try_from(self.below >> PAGE_SHIFT) {
            Ok(limit) if self.below != u64::MAX => Space::Frames(limit),
            _ => Space::ALL_FRAMES,
        }
    }
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Allocates frames from the memory of [`add_physical`](Self::add_physical), and returns the
    /// physical address. It costs as [`alloc_pages`](Self::alloc_pages) does, and touches the frames
    /// only to zero them.
    ///
    /// # Errors
    ///
    /// If there is no such run, the count is 0, or the alignment is not a power of two.
    #[inline]
    pub fn alloc_frames(&self, frames: Frames) -> Result<u64, AllocError> {
        let (run, frame) =
            self.take_run(frames.count, frames.align, frames.space(), |region, page| {
                (region.page_pointer(page), region.frame(page))
            })?;
        if frames.zeroed {
            // SAFETY: the run is new, and has that many pages.
            unsafe { run.write_bytes(0, frames.count * PAGE_SIZE) };
        }
        Ok((frame as u64) << PAGE_SHIFT)
    }

    /// Frees a run from [`alloc_frames`](Self::alloc_frames), on any CPU.
    ///
    /// # Errors
    ///
    /// If no live run of `count` frames starts at the physical `address`.
    ///
    /// # Safety
    ///
    /// As for [`free_pages`](Self::free_pages).
    #[inline]
    pub unsafe fn free_frames(&self, address: u64, count: usize) -> Result<(), FreeError> {
        let run = self.frame_pointer(address).filter(|_| address.is_multiple_of(PAGE_SIZE as u64));
        let page = Page::containing(run.ok_or(FreeError::NotAllocated { address })?.addr().get());
        // SAFETY: by this function's contract.
        unsafe { self.give_run(page, count) }.map_err(|error| error.at(address))
    }

    /// Where the byte at the physical `address` is mapped, if its frame is this heap's.
    #[inline]
    pub fn frame_pointer(&self, address: u64) -> Option<NonNull<u8>> {
        let frame = usize::try_from(address >> PAGE_SHIFT).ok()?;
        let find = |map: &Map| {
            let page = map.page_of(frame)?;
            let pointer = map.region(page.address()).page_pointer(page);
            NonNull::new(pointer.as_ptr().wrapping_add(address as usize % PAGE_SIZE))
        };
        self.on_cpu(|mut cpu| {
            let found = cpu.as_ref().and_then(|cpu| find(&cpu.own.map));
            found.or_else(|| find(&self.lock(cpu.as_mut()).pool.map))
        })
    }
}
