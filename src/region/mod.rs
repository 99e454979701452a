//! Regions: the ranges of memory that a heap was given, and the way from an address to the record
//! of its page.
//!
//! ```text
//!  start                                                                        end
//!  | data ...                           | a record for each page | summary | header |
//! ```
//!
//! A region may instead keep its metadata apart, somewhere else. All of it is then data, and free
//! memory runs on into a region of the same kind that touches it.
//!
//! Invariant: regions do not overlap. Each has a record and a bit in each plane of its summary for
//! every page that it has a byte of, and a record for the address at which its data ends.

mod guarded;
mod list;
mod map;
mod plan;
mod record;
mod run;
mod summary;
#[cfg(test)]
pub(crate) mod tests;

use core::cmp::Ordering;
use core::mem::offset_of;
use core::ops::Range;
use core::{hint, ptr};

pub(crate) use guarded::{Guarded, Purpose};
pub(crate) use list::PageList;
pub(crate) use map::{Finder, Map, Regions};
pub(crate) use plan::Plan;
pub(crate) use record::{CELL, Kind, Mark, Page, Pages, Record};
pub(crate) use run::Owners;
pub(crate) use summary::{Plane, Row, WORD_PAGES};

use crate::raw::align::{PAGE_SHIFT, PAGE_SIZE, down};
use crate::raw::tree::{Branches, Order};
use crate::raw::{Hardening, rare};
use crate::tuning::SECTION;
use summary::Summary;

/// What lies behind a region's addresses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Backing {
    /// Memory with no known physical address.
    Plain,
    /// Pages that a memory source maps on demand.
    Mapped,
    /// Physically contiguous memory.
    Physical,
}

/// A region's header. Any CPU may read it.
#[repr(C)]
pub(crate) struct Region {
    start: usize,
    /// The bytes of address space, with the metadata if that is inside.
    span: usize,
    /// Where the record of page 0 would be.
    records: *const Record,
    /// A page's number plus this, wrapping, is its frame's.
    frame_offset: usize,
    /// The bytes of data.
    len: usize,
    /// Where the summary of page 0 would be.
    summaries: *const Summary,
    branches: Branches<Region>,
    backing: Backing,
    /// The pages, from this header's on, that were mapped for the metadata alone.
    own_pages: u32,
}

// SAFETY: only `branches` ever changes, and those are atomic.
unsafe impl Sync for Region {}

/// A region that contains nothing.
static NOWHERE: Region = Region {
    start: 0,
    span: 0,
    records: ptr::null(),
    frame_offset: 0,
    len: 0,
    summaries: ptr::null(),
    branches: Branches::NONE,
    backing: Backing::Plain,
    own_pages: 0,
};

/// Most addresses are in the large regions, so those are at the top of the tree.
impl Order for Region {
    type Node = Self;

    #[inline(always)]
    fn branches(region: &Self) -> &Branches<Self> {
        &region.branches
    }

    fn is_before(region: &Self, other: &Self) -> bool {
        region.start < other.start
    }

    fn weight(region: &Self) -> u32 {
        usize::BITS - region.span.leading_zeros()
    }
}

impl Region {
    #[inline(always)]
    pub(crate) fn start(&self) -> usize {
        self.start
    }

    /// The address after the data.
    #[inline(always)]
    pub(crate) fn data_end(&self) -> usize {
        self.start.saturating_add(self.len)
    }

    #[inline(always)]
    pub(crate) fn backing(&self) -> Backing {
        self.backing
    }

    #[inline(always)]
    pub(crate) fn contains(&self, address: usize) -> bool {
        address.wrapping_sub(self.start) < self.span
    }

    /// Whether it has the `size` bytes at `start`, and one more.
    #[inline(always)]
    pub(crate) fn surrounds(&self, start: usize, size: usize) -> bool {
        let offset = start.wrapping_sub(self.start);
        offset < self.span && size < self.span - offset
    }

    /// Whether `address` is in this region's data.
    #[inline]
    pub(crate) fn has_data_at(&self, address: usize) -> bool {
        address.wrapping_sub(self.start) < self.len
    }

    /// Whether `address` is in this region's data, and has memory behind it.
    #[inline]
    pub(crate) fn has_memory_at(&self, address: usize) -> bool {
        let is_guard = |record: &Record| record.kind() == Kind::GUARD;
        self.has_data_at(address)
            && (self.backing != Backing::Mapped
                || !self.has(Plane::Absent, Page::containing(address))
                    && !self.record(address).is_some_and(is_guard))
    }

    /// The number of the frame behind `page`. It is the page's own unless the region is physical.
    #[inline]
    pub(crate) fn frame(&self, page: Page) -> usize {
        page.number().wrapping_add(self.frame_offset)
    }

    /// The physical address of `page`, if the region is physical.
    #[inline]
    pub(crate) fn physical(&self, page: Page) -> Option<u64> {
        (self.backing == Backing::Physical).then(|| (self.frame(page) as u64) << PAGE_SHIFT)
    }

    /// The pages that hold data.
    pub(crate) fn data_pages(&self) -> Range<Page> {
        Page::containing(self.start)..Page::containing(self.start + (self.len - 1)).plus(1)
    }

    /// The pages that hold nothing but data.
    #[inline(never)]
    pub(crate) fn whole_pages(&self) -> Range<Page> {
        let first = Page::from_next(self.start);
        let bytes = self.len.saturating_sub(first.address().wrapping_sub(self.start));
        first..first.plus(bytes / PAGE_SIZE)
    }

    /// The whole pages that this region has of the section of `page`.
    #[inline(never)]
    pub(crate) fn section(&self, page: Page) -> Range<Page> {
        const PAGES: usize = SECTION / PAGE_SIZE;
        let (whole, offset) = (self.whole_pages(), self.frame(page) % PAGES);
        let first = page.minus(offset.min(page.since(whole.start)));
        first..page.plus((PAGES - offset).min(whole.end.since(page)))
    }

    /// The pages that hold nothing but this region's metadata.
    pub(crate) fn metadata_pages(&self) -> Range<Page> {
        let own = Page::containing(ptr::from_ref(self).addr());
        match self.own_pages {
            0 => self.data_pages().end..Page::from_next(self.start + self.span),
            pages => own..own.plus(pages as usize),
        }
    }

    /// Whether `address` is in this region's header, records or summary, inside the region or apart.
    pub(crate) fn has_metadata_at(&self, address: usize) -> bool {
        if self.len != self.span {
            return self.contains(address) && !self.has_data_at(address);
        }
        let size = Plan::metadata(self.span / PAGE_SIZE).max(self.own_pages as usize * PAGE_SIZE);
        address.wrapping_sub(ptr::from_ref(self).addr()) < size
    }

    /// The record of the page of `address`, if that is in this region.
    #[inline]
    pub(crate) fn record(&self, address: usize) -> Option<&Record> {
        // SAFETY: the address is in this region.
        if self.contains(address) { Some(unsafe { self.record_at(address) }) } else { rare(None) }
    }

    /// # Safety
    ///
    /// The address is in this region, or is where its data ends.
    #[inline(always)]
    pub(crate) unsafe fn record_at(&self, address: usize) -> &Record {
        let record = self.records.wrapping_add(address >> PAGE_SHIFT);
        // SAFETY: by the module's invariant, that page has a record.
        unsafe {
            hint::assert_unchecked(!record.is_null());
            &*record
        }
    }

    /// The mark of the cell of `address`.
    ///
    /// # Safety
    ///
    /// The address is in this region.
    #[inline(always)]
    pub(crate) unsafe fn mark(&self, address: usize) -> Mark<'_> {
        // SAFETY: by this function's contract, and the module's invariant.
        unsafe { Mark::among(self.records, address) }
    }

    /// Each page that holds data, with its record.
    pub(crate) fn records(&self) -> impl Iterator<Item = (Page, &Record)> {
        let pages =
            (self.data_pages().start.number()..self.data_pages().end.number()).map(Page::new);
        pages.filter_map(|page| Some((page, self.record(page.address().max(self.start))?)))
    }

    /// Whether free memory may run on from this region into `other`, where they touch.
    #[inline]
    fn continues(&self, other: &Self) -> bool {
        self.backing == other.backing && self.frame_offset == other.frame_offset
    }

    /// Where this region lies, as seen from `address`.
    #[inline]
    fn compare(&self, address: usize) -> Ordering {
        match self.contains(address) {
            true => Ordering::Equal,
            false if self.start < address => Ordering::Less,
            false => Ordering::Greater,
        }
    }

    /// Whether the bytes before `end` are those of the header of a region that began in `start`.
    ///
    /// # Safety
    ///
    /// There is mapped memory of a heap for a header there, aligned to a granule.
    pub(crate) unsafe fn ended_at(end: usize, start: Range<usize>) -> bool {
        // SAFETY: by this function's contract. Neither field is the last.
        let field =
            |offset| unsafe { Hardening::glance(end - plan::HEADER + offset) }.to_ne_bytes();
        let word =
            |offset| field(offset).first_chunk().map_or(0, |&word| usize::from_ne_bytes(word));
        let first = word(offset_of!(Self, start));
        start.contains(&first) && word(offset_of!(Self, span)) == end - first
    }

    /// Makes [`ended_at`](Self::ended_at) false.
    ///
    /// # Safety
    ///
    /// A header ends there, and is no longer used.
    pub(crate) unsafe fn erase_before(end: usize) {
        debug_assert!(down(end, align_of::<Self>()) == end);
        let span = end - plan::HEADER + offset_of!(Self, span);
        // SAFETY: by this function's contract.
        unsafe { ptr::with_exposed_provenance_mut::<usize>(span).write(0) };
    }
}
