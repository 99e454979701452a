//! Physical frames: runs of pages that are named by their physical address.

use core::ptr::{self, NonNull};

use lock_api::RawMutex;

use super::KernelHeap;
use crate::buddy::Space;
use crate::engine::{FrameTag, pages};
use crate::error::{AllocError, FreeError};
use crate::magazine::Cpu;
use crate::platform::Platform;
use crate::pool::Pool;
use crate::raw::align::{PAGE_SHIFT, PAGE_SIZE};
use crate::region::{Page, Region};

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
    pub(super) count: usize,
    align: usize,
    below: u64,
    at: Option<u64>,
    zeroed: bool,
    tag: Option<&'static FrameTag>,
}

impl Frames {
    /// Exactly `count` frames from 1 MiB up. High addresses are used first, so that low ones stay free.
    pub const fn new(count: usize) -> Self {
        Self { count, align: PAGE_SIZE, below: u64::MAX, at: None, zeroed: false, tag: None }
    }

    /// Aligns the physical address to `align` bytes, a power of two.
    pub const fn aligned(self, align: usize) -> Self {
        Self { align, ..self }
    }

    /// Keeps every byte below the physical address `limit`.
    ///
    /// Only a limit of 1 MiB or less gets memory below 1 MiB, and frame 0 is never handed out. A
    /// limit other than 1 MiB, 16 MiB or 4 GiB may cost a search of the memory below it.
    pub const fn below(self, limit: u64) -> Self {
        Self { below: limit, ..self }
    }

    /// Asks for the frames that start at the physical `address`, and no others. They may be below
    /// 1 MiB, but not on both sides of it.
    pub const fn at(self, address: u64) -> Self {
        Self { at: Some(address), ..self }
    }

    /// Fills the frames with zeros.
    pub const fn zeroed(self) -> Self {
        Self { zeroed: true, ..self }
    }

    /// Says what the frames are for. No CPU caches such frames, so taking and freeing them takes the lock.
    pub const fn tag(self, tag: &'static FrameTag) -> Self {
        Self { tag: Some(tag), ..self }
    }

    /// What the checked heap records of a request: its count, and the name of its tag.
    #[cfg(feature = "checked")]
    pub(crate) fn for_records(self) -> (usize, Option<crate::engine::named::CacheName>) {
        (self.count, self.tag.map(|tag| crate::engine::named::CacheName::cut(tag.name())))
    }

    #[inline]
    fn space(self) -> Result<Space, AllocError> {
        let frame = |address: u64| usize::try_from(address >> PAGE_SHIFT).unwrap_or(usize::MAX);
        let below = if self.below == u64::MAX { usize::MAX } else { frame(self.below) };
        match self.at {
            None => Ok(Space::Frames { from: 0, below }),
            Some(at) if at % PAGE_SIZE.max(self.align) as u64 != 0 => Err(AllocError::Invalid),
            // A range that has frame 0, or lies on both sides of 1 MiB, is cut short, so that it never fits.
            Some(at) => {
                let edge = if at < 1 << 20 { frame(1 << 20) } else { usize::MAX };
                let end = frame(at).saturating_add(self.count).min(edge);
                Ok(Space::Frames { from: frame(at).max(1), below: below.min(end) })
            }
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
    /// If there is no such run, the count is 0, the alignment is not a power of two, or the address of
    /// [`at`](Frames::at) is not aligned. A [tag](Frames::tag) that serves another heap is
    /// [`Invalid`](AllocError::Invalid), and one tag too many is a [`Limit`](AllocError::Limit).
    #[inline]
    pub fn alloc_frames(&self, frames: Frames) -> Result<u64, AllocError> {
        let is_plain = frames.below == u64::MAX && frames.at.is_none() && frames.tag.is_none();
        if is_plain && let Some(address) = self.take_cached_run(frames.count, frames.align, true) {
            // SAFETY: the run is new.
            unsafe { prepare(address, frames.count, frames.zeroed) };
            return Ok(address.wrapping_sub(self.lookup.offset.get()) as u64);
        }
        // Passing the parts keeps the common call from building the whole on its stack.
        let Frames { count, align, zeroed, tag, .. } = frames;
        self.alloc_frames_slowly(count, align, frames.space()?, zeroed, tag)
    }

    /// Frees a run from [`alloc_frames`](Self::alloc_frames), on any CPU.
    ///
    /// # Errors
    ///
    /// If no live run of `count` frames starts at the physical `address`, or the frame is shared.
    ///
    /// # Safety
    ///
    /// As for [`free_pages`](Self::free_pages).
    #[inline]
    pub unsafe fn free_frames(&self, address: u64, count: usize) -> Result<(), FreeError> {
        // SAFETY: by this function's contract. The first step that takes the run is the last.
        unsafe {
            if self.usual_address(address).is_some_and(|at| self.give_cached_run(at, count, true)) {
                Ok(())
            } else {
                self.free_frames_slowly(address, count)
            }
        }
    }

    /// Where the byte at the physical `address` is mapped, if its frame is this heap's.
    #[inline]
    pub fn frame_pointer(&self, address: u64) -> Option<NonNull<u8>> {
        let frame = usize::try_from(address >> PAGE_SHIFT).ok()?;
        let page = self.find_frame(frame).map(|(_, page)| page);
        let page = page.or_else(|| self.locked(|shared, _| shared.pool().map.page_of(frame)))?;
        NonNull::new(ptr::with_exposed_provenance_mut(
            page.address() + address as usize % PAGE_SIZE,
        ))
    }

    /// The physical address of the byte at `pointer`, if that is in this heap's physical memory. It may be
    /// in a frame, a page or a block.
    pub fn physical_address(&self, pointer: *const u8) -> Option<u64> {
        let address = pointer.addr();
        let physical = |region: &Region| {
            Some(region.physical(Page::containing(address))? + (address % PAGE_SIZE) as u64)
        };
        match self.lookup.regions.find(address) {
            Some(region) => physical(region),
            None => self.locked(|shared, _| physical(shared.pool().map.find(address)?)),
        }
    }

    /// How many frames from 1 MiB are free or cached. It takes no lock, so the figure may be a moment old.
    ///
    /// The free bytes between blocks count too, although only their whole pages can become frames.
    pub fn available_frames(&self) -> usize {
        let cached = self.cpus.0.iter().map(Cpu::run_pages).sum::<usize>();
        // A heap with no physical memory caches runs too.
        if self.available.ram.get() == 0 { 0 } else { self.available.frames.get() + cached }
    }

    #[inline(never)]
    fn alloc_frames_slowly(
        &self,
        count: usize,
        align: usize,
        space: Space,
        zeroed: bool,
        tag: Option<&'static FrameTag>,
    ) -> Result<u64, AllocError> {
        let address = match tag {
            None => self.take_run(count, align, space)?,
            Some(_) => pages::allocate(&mut { self }, count, align, space, tag)?.start(),
        };
        // SAFETY: the run is new.
        unsafe { prepare(address, count, zeroed) };
        // Every frame has a physical address.
        self.physical_address(ptr::without_provenance(address)).ok_or(AllocError::Invalid)
    }

    /// Where a physical address is mapped, if that is at the usual offset. Only such frames are cached as
    /// frames.
    #[inline]
    fn usual_address(&self, address: u64) -> Option<usize> {
        Some(usize::try_from(address).ok()?.wrapping_add(self.lookup.offset.get()))
    }

    /// The region and the page of a frame at the usual offset, with no lock.
    #[inline]
    pub(super) fn find_frame(&self, frame: usize) -> Option<(&Region, Page)> {
        let region = self
            .lookup
            .regions
            .find((frame << PAGE_SHIFT).wrapping_add(self.lookup.offset.get()))?;
        Some((region, region.page_of(frame)?))
    }

    /// # Safety
    ///
    /// As for [`free_frames`](Self::free_frames).
    #[inline(never)]
    unsafe fn free_frames_slowly(&self, address: u64, count: usize) -> Result<(), FreeError> {
        // SAFETY: by this function's contract. The first step that takes the run is the last.
        unsafe {
            if self
                .usual_address(address)
                .is_some_and(|at| self.find_and_cache_run(at, count, true))
            {
                return Ok(());
            }
            self.with_shelves(|core, shelves| {
                let at = page_at(&core.pool, address)?.address();
                core.check_run(at, count, address)?;
                self.give_run(core, shelves, at, count);
                Ok(())
            })
        }
    }
}

/// The page of the frame that a user says starts at the physical `address`.
pub(super) fn page_at(pool: &Pool, address: u64) -> Result<Page, FreeError> {
    let frame =
        usize::try_from(address >> PAGE_SHIFT).ok().filter(|_| address % PAGE_SIZE as u64 == 0);
    frame.and_then(|frame| pool.map.page_of(frame)).ok_or(FreeError::NotAllocated { address })
}

/// # Safety
///
/// The `count` pages at `address` are the caller's.
#[inline]
unsafe fn prepare(address: usize, count: usize, zeroed: bool) {
    if zeroed {
        // SAFETY: by this function's contract.
        unsafe {
            ptr::with_exposed_provenance_mut::<u8>(address).write_bytes(0, count * PAGE_SIZE)
        };
    }
}
