//! Growth on demand, in a window of address space.
//!
//! ```text
//!  | segment | segment             | ...         | large block | guard | large block | guard | ...
//!  '---------- the heap's half ------------------'------ blocks mapped on their own ------------
//! ```
//!
//! Each segment is a region, about three times what is mapped so far, so that metadata follows use. Its
//! pages that have no memory behind them are kept by a second buddy system.
//!
//! Invariant: `mapped` counts every page that is mapped or on its way, and never exceeds the limit.
//! Pages on their way are in no list, so the source is called with no lock held.

use core::alloc::Layout;
use core::ptr::NonNull;
use core::{fmt, iter};

use lock_api::RawMutex;

use super::large::Spans;
use super::magazines::LARGEST_SIZE;
use super::{KernelHeap, Shared};
use crate::buddy::{Blocks, Request, Space};
use crate::error::{Corruption, ensure};
use crate::pool::Pool;
use crate::region::{Backing, Kind, Page, Plan};
use crate::util::align::{PAGE_SIZE, down};
use crate::util::unwind::without_unwinding;
use crate::{AllocError, Platform, RegionError};

/// The heap grows beyond the request by a quarter of its earlier growth, and at least this many
/// pages.
const LEAST_STEP: usize = 16;
/// The pages of the first segment.
const FIRST_SEGMENT: usize = 512;

/// Where memory comes from: something that puts pages behind addresses.
///
/// It is called with no heap lock held, so it may take frames from the same heap. It must not
/// allocate blocks there. It may be called from several CPUs at once, and from any context that
/// allocates, interrupt handlers included. A panic in it aborts.
///
/// # Safety
///
/// After `map` succeeds, the pages can be read and written on every CPU, through the pointer of the
/// window, and nothing else uses their memory until `unmap`.
pub unsafe trait MemorySource: Sync {
    /// Maps all of the `pages` pages at `start`, or none of them. Returns whether it did.
    ///
    /// # Safety
    ///
    /// The pages are in the window that the source was given with, and are not mapped.
    unsafe fn map(&self, start: NonNull<u8>, pages: usize) -> bool;

    /// Takes the memory of the `pages` pages at `start` back. They may come from several `map`
    /// calls, or be part of one.
    ///
    /// # Safety
    ///
    /// The pages are mapped, and no longer used.
    unsafe fn unmap(&self, start: NonNull<u8>, pages: usize);
}

/// How a heap grows. See [`KernelHeap::grow_from`].
#[derive(Clone, Copy)]
#[must_use]
pub struct Growth {
    pub(super) source: &'static dyn MemorySource,
    pub(super) start: *mut u8,
    pub(super) size: usize,
    limit: usize,
    large: usize,
}

impl Growth {
    /// Growth from `source`, in the `size` bytes of unused address space at `start`.
    ///
    /// Address space is not used again as thriftily as memory, so give several times the limit.
    pub const fn new(source: &'static dyn MemorySource, start: *mut u8, size: usize) -> Self {
        Self { source, start, size, limit: usize::MAX, large: usize::MAX }
    }

    /// Maps at most `bytes` at any time, metadata and large blocks included.
    ///
    /// A request beyond the limit is refused at once. Without one, the source is asked, and may use
    /// up all its memory before it fails. So give at most the size of RAM.
    pub const fn limit(self, bytes: usize) -> Self {
        Self { limit: bytes, ..self }
    }

    /// Maps each new block of `bytes` or more (at least 16 KiB) on its own, with an unmapped guard
    /// page behind it, and unmaps it when it is freed. They take the upper half of the window.
    ///
    /// Each costs a step for every other such block, beside the mapping.
    pub const fn map_alone_from(self, bytes: usize) -> Self {
        Self { large: if bytes > 2 * LARGEST_SIZE { bytes } else { 2 * LARGEST_SIZE }, ..self }
    }

    /// # Safety
    ///
    /// As for [`MemorySource::map`].
    pub(super) unsafe fn map(&self, start: NonNull<u8>, pages: usize) -> bool {
        // SAFETY: by this function's contract.
        without_unwinding(|| unsafe { self.source.map(start, pages) })
    }

    /// # Safety
    ///
    /// As for [`MemorySource::unmap`].
    pub(super) unsafe fn unmap(&self, start: NonNull<u8>, pages: usize) {
        // SAFETY: by this function's contract.
        without_unwinding(|| unsafe { self.source.unmap(start, pages) });
    }
}

impl fmt::Debug for Growth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut growth = f.debug_struct("Growth");
        growth.field("start", &self.start).field("size", &self.size).finish_non_exhaustive()
    }
}

pub(super) struct Window {
    pub(super) growth: Growth,
    /// The pages of address space for segments, and how many of them have been used.
    pub(super) heap_pages: usize,
    used_pages: usize,
    pub(super) mapped: usize,
    absent: Blocks,
    pub(super) spans: Spans,
}

impl Window {
    pub(super) fn overlaps(&self, start: usize, len: usize) -> bool {
        let own = self.growth.start.addr();
        start < own + self.growth.size && own < start.saturating_add(len)
    }

    pub(super) fn is_large(&self, size: usize) -> bool {
        size >= self.growth.large
    }

    pub(super) fn large_bytes(&self) -> usize {
        self.spans.live_pages * PAGE_SIZE
    }

    /// The pages that may still be mapped.
    pub(super) fn room(&self) -> usize {
        self.growth.limit / PAGE_SIZE - self.mapped
    }

    pub(super) fn validate(&self, pool: &Pool) -> Result<(), Corruption> {
        self.absent.validate(&pool.map)?;
        let adds_up =
            (self.spans.live_pages..=self.growth.limit / PAGE_SIZE).contains(&self.mapped);
        ensure(adds_up, "the count of mapped pages is wrong", 0)
    }

    /// Sets aside the next pages to map for `need`: more than that if `generous`.
    fn next_step(&mut self, pool: &Pool, need: usize, generous: bool) -> Result<Step, AllocError> {
        let grown = self.mapped - self.spans.live_pages;
        let extra = if generous { (grown / 4).max(LEAST_STEP) } else { 0 };
        let spare = self.room().checked_sub(need).ok_or(AllocError::Limit)?;
        let wanted = need + extra.min(spare);
        let exactly = |count| Request { count, align: 1, space: Space::Heap };
        let pages = self.absent.take_stretch(&pool.map, wanted, 1).or_else(|| {
            // The last pages of a segment are used up in a few steps, and not one by one.
            let halve = |&count: &usize| (count > need).then(|| need.max(count / 2));
            iter::successors(Some(wanted), halve).find_map(|count| {
                Some((self.absent.take_joining(&pool.map, exactly(count))?, count))
            })
        });
        if let Some((first, count)) = pages {
            self.mapped += count;
            return Ok(Step::Pages(first, count));
        }
        let pages = (2 * wanted + 1).max(3 * grown).max(FIRST_SEGMENT);
        // Its metadata must not eat the limit.
        let pages = pages.min(2 * (self.growth.limit / PAGE_SIZE) + 1);
        let pages = pages.min(self.heap_pages - self.used_pages);
        let start = self.growth.start.wrapping_add(self.used_pages * PAGE_SIZE);
        let plan = Plan::inside(start, pages * PAGE_SIZE, Backing::Mapped, 0).ok();
        let plan = plan.filter(|plan| {
            let data = plan.region().whole_pages().1;
            data >= need && pages - data <= spare
        });
        let plan = plan.ok_or(AllocError::Limit)?;
        self.mapped += plan.metadata_pages().1;
        self.used_pages += pages;
        Ok(Step::Segment(plan))
    }
}

enum Step {
    /// Map these pages, and give them to the pool.
    Pages(Page, usize),
    /// Map this segment's metadata, and add it.
    Segment(Plan),
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Lets the heap grow when it is full, by the request and a quarter of its growth so far.
    /// Nothing is mapped until then. Only blocks and named caches make it grow, never pages or
    /// frames.
    ///
    /// # Errors
    ///
    /// If the heap already has a source, or the window is not aligned to a page, is under 64 KiB,
    /// overlaps a region, or does not fit in the address space.
    ///
    /// # Safety
    ///
    /// Unless it is refused, nothing is mapped in the window, the source can map it, and it is the
    /// heap's alone.
    pub unsafe fn grow_from(&self, mut growth: Growth) -> Result<(), RegionError> {
        growth.size = down(growth.size, PAGE_SIZE);
        let start = growth.start.addr();
        let fits = start.checked_add(growth.size).is_some() && growth.size <= isize::MAX as usize;
        if start == 0 || !start.is_multiple_of(PAGE_SIZE) || !fits {
            return Err(RegionError::BadAddress);
        } else if growth.size < LEAST_STEP * PAGE_SIZE {
            return Err(RegionError::TooSmall);
        }
        growth.limit = growth.limit.min(growth.size);
        let heap_pages = growth.size / PAGE_SIZE / if growth.large == usize::MAX { 1 } else { 2 };
        self.locked(|shared, _| {
            if shared.window.is_some() {
                return Err(RegionError::HasSource);
            } else if shared.overlaps(start, growth.size) {
                return Err(RegionError::Overlap);
            }
            let (absent, spans) = (Blocks::new(Kind::ABSENT), Spans::EMPTY);
            shared.window =
                Some(Window { growth, heap_pages, used_pages: 0, mapped: 0, absent, spans });
            Ok(())
        })
    }

    /// Gives every whole free page that came from the memory source back to it, from the middle of
    /// the heap as well as the end. Returns the bytes. It calls [`flush`](Self::flush) first and
    /// last.
    ///
    /// The pages' records stay mapped: 0.6% of the address space that the heap has used.
    pub fn trim(&self) -> usize {
        self.flush();
        let mut trimmed = 0;
        // Other CPUs may free more meanwhile. That is left to the next call.
        let most = self.with_window(|window, _| window.mapped).unwrap_or(0);
        while trimmed < most
            && let Some(Some((growth, start, count))) = self.with_window(|window, pool| {
                let (first, count) = pool.remove_pages()?;
                Some((window.growth, pool.page_pointer(first), count))
            })
        {
            // SAFETY: the pages were free, are mapped, and are in no list now.
            unsafe { growth.unmap(start, count) };
            self.with_window(|window, pool| {
                window.absent.release(&pool.map, Page::containing(start.addr().get()), count);
                window.mapped -= count;
            });
            trimmed += count;
        }
        // The source may have freed its frames to this CPU's cache.
        self.flush();
        trimmed * PAGE_SIZE
    }

    /// Takes one step towards having a free stretch for `layout`.
    #[cold]
    pub(super) fn grow(&self, layout: Layout) -> Result<(), AllocError> {
        let bytes = layout.size().max(1) + layout.align().saturating_sub(PAGE_SIZE);
        let need = bytes.div_ceil(PAGE_SIZE);
        for generous in [true, false] {
            let step = self.with_window(|window, pool| {
                Ok((window.growth, window.next_step(pool, need, generous)?))
            });
            let is_done = match step.ok_or(AllocError::OutOfMemory)?? {
                (growth, Step::Pages(first, count)) => self.map_pages(&growth, first, count),
                (growth, Step::Segment(plan)) => self.map_segment(&growth, &plan),
            };
            if is_done {
                return Ok(());
            }
        }
        Err(AllocError::OutOfMemory)
    }

    pub(super) fn with_window<T>(&self, f: impl FnOnce(&mut Window, &mut Pool) -> T) -> Option<T> {
        self.locked(|Shared { window, pool, .. }, _| Some(f(window.as_mut()?, pool)))
    }

    fn map_pages(&self, growth: &Growth, first: Page, count: usize) -> bool {
        let start = NonNull::new(growth.start.with_addr(first.address()));
        // SAFETY: the pages were absent, and are in no list now.
        let is_mapped = start.is_some_and(|start| unsafe { growth.map(start, count) });
        self.with_window(|window, pool| {
            if is_mapped {
                pool.add_pages(first, count);
            } else {
                window.absent.release(&pool.map, first, count);
                window.mapped -= count;
            }
        });
        is_mapped
    }

    fn map_segment(&self, growth: &Growth, plan: &Plan) -> bool {
        let (metadata, pages) = plan.metadata_pages();
        // SAFETY: the segment's address space was set aside just now.
        let is_mapped = unsafe { growth.map(metadata, pages) };
        self.with_window(|window, pool| {
            // SAFETY: the metadata is mapped, and the window is the heap's. No region overlaps it.
            if is_mapped && unsafe { pool.add_region(plan) }.is_ok() {
                self.map.publish(&pool.map);
                let (first, count) = plan.region().whole_pages();
                window.absent.release(&pool.map, first, count);
                return;
            }
            window.mapped -= pages;
            let offset = (plan.region().start() - growth.start.addr()) / PAGE_SIZE;
            // The address space is used again, unless a later segment was set aside meanwhile.
            if offset + plan.span() / PAGE_SIZE == window.used_pages {
                window.used_pages = offset;
            }
        });
        is_mapped
    }
}
