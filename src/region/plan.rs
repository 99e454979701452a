//! Where a region's data and metadata go. Making a plan touches no memory.

use core::ptr;

use super::{Backing, CELL, Record, Region, Summary, WORD_PAGES};
use crate::error::RegionError;
use crate::raw::access;
use crate::raw::align::{GRANULE, PAGE_SHIFT, PAGE_SIZE, down, padding, up};
use crate::raw::tree::Branches;

pub(super) const HEADER: usize = size_of::<Region>().next_multiple_of(GRANULE);
const _: () = assert!(align_of::<Region>() <= GRANULE && align_of::<Record>() <= GRANULE);

#[derive(Clone, Copy)]
pub(crate) struct Plan {
    pub(crate) start: usize,
    /// The bytes of address space that the region takes, and how many of them are data.
    pub(crate) span: usize,
    pub(crate) len: usize,
    pub(crate) backing: Backing,
    pub(super) frame_offset: usize,
    pub(super) header: *mut Region,
    /// The records, and the summary behind them.
    records: *mut u8,
    own_pages: u32,
}

impl Plan {
    /// No region of [`inside`](Self::inside) has a lower address. The bins use those numbers as links to
    /// the heads of their lists.
    pub(crate) const LOWEST: usize = 1024;

    /// The bytes at `start` that a region leaves out.
    pub(crate) fn skipped(start: usize) -> usize {
        padding(start, GRANULE).max(Self::LOWEST.saturating_sub(start))
    }

    /// A `Plain` region that keeps its metadata at its own end. It exposes the pointer's provenance.
    pub(crate) fn inside(start: *mut u8, size: usize) -> Result<Self, RegionError> {
        if start.is_null() || start.addr().checked_add(size).is_none() || size > isize::MAX as usize
        {
            return Err(RegionError::BadAddress);
        }
        let skipped = Self::skipped(start.expose_provenance());
        let span = down(size.saturating_sub(skipped), GRANULE);
        let base = start.wrapping_add(skipped);
        let mut plan = Self { span, ..Self::apart(base.addr(), 0, base) };
        let (records, summary) = plan.sizes();
        plan.len = span.saturating_sub(records + summary + HEADER);
        if plan.len < CELL {
            return Err(RegionError::TooSmall);
        }
        plan.records = base.wrapping_add(plan.len);
        plan.header = base.wrapping_add(span - HEADER).cast();
        Ok(plan)
    }

    /// A `Plain` region of `pages` pages, whose [`metadata`](Self::metadata) is at `storage`, which
    /// is aligned to a granule. The pages fit in the address space, and are never touched for it.
    pub(crate) fn apart(start: usize, pages: usize, storage: *mut u8) -> Self {
        Self {
            start,
            span: pages * PAGE_SIZE,
            len: pages * PAGE_SIZE,
            backing: Backing::Plain,
            frame_offset: 0,
            header: storage.cast(),
            records: storage.wrapping_add(HEADER),
            own_pages: 0,
        }
    }

    /// The same plan for physical memory, whose first page is the frame with this number.
    pub(crate) fn physical(self, first_frame: usize) -> Self {
        let frame_offset = first_frame.wrapping_sub(self.start >> PAGE_SHIFT);
        Self { backing: Backing::Physical, frame_offset, ..self }
    }

    /// The same plan for pages that are mapped on demand, with storage of `own_pages` whole pages.
    pub(crate) fn mapped(self, own_pages: usize) -> Self {
        Self { backing: Backing::Mapped, own_pages: own_pages as u32, ..self }
    }

    /// The most bytes of metadata that a region of `pages` pages has. It is a multiple of a granule.
    pub(crate) const fn metadata(pages: usize) -> usize {
        let summary = up((pages / WORD_PAGES + 2) * size_of::<Summary>(), GRANULE);
        pages.saturating_add(1).saturating_mul(size_of::<Record>()).saturating_add(summary + HEADER)
    }

    /// The pages that the region has a byte of.
    pub(crate) fn pages(&self) -> usize {
        (self.start % PAGE_SIZE + self.span).div_ceil(PAGE_SIZE)
    }

    /// Makes all pages `Plain`, in time linear in their number.
    ///
    /// # Safety
    ///
    /// The memory of the metadata is valid, and the caller's.
    pub(crate) unsafe fn clear_records(&self) {
        let (records, summary) = self.sizes();
        access::allow(self.records.addr(), records + summary);
        // SAFETY: by this function's contract, and zeros are valid records and summaries.
        unsafe { self.records.write_bytes(0, records + summary) };
    }

    /// Moves the records and the summary of `old` here, and makes the further pages `Plain`.
    ///
    /// # Safety
    ///
    /// Both plans are [`inside`](Self::inside) the same start, and this one has more data. Its memory
    /// is valid and the caller's.
    pub(super) unsafe fn inherit_records(&self, old: &Self) {
        let ((records, summary), (old_records, old_summary)) = (self.sizes(), old.sizes());
        access::allow(self.records.addr(), records + summary);
        // SAFETY: by this function's contract. Both parts move up, so the upper one goes first.
        unsafe {
            ptr::copy(old.records.add(old_records), self.records.add(records), old_summary);
            ptr::copy(old.records, self.records, old_records);
            self.records.add(old_records).write_bytes(0, records - old_records);
            self.records.add(records + old_summary).write_bytes(0, summary - old_summary);
        }
    }

    /// # Safety
    ///
    /// As for [`clear_records`](Self::clear_records).
    pub(super) unsafe fn write_header(&self) {
        let Self { start, span, len, backing, frame_offset, own_pages, .. } = *self;
        let (first, branches) = (start >> PAGE_SHIFT, Branches::NONE);
        let records = self.records.cast::<Record>().wrapping_sub(first);
        let summaries = self.records.wrapping_add(self.sizes().0).cast::<Summary>();
        let summaries = summaries.wrapping_sub(first / WORD_PAGES);
        let region = Region {
            start,
            span,
            records,
            frame_offset,
            len,
            summaries,
            branches,
            backing,
            own_pages,
        };
        access::allow(self.header.addr(), HEADER);
        // SAFETY: by this function's contract.
        unsafe { self.header.write(region) };
    }

    /// The bytes of the records, and of the summary. Data that ends with the region has one more record.
    fn sizes(&self) -> (usize, usize) {
        let words = ((self.start >> PAGE_SHIFT) % WORD_PAGES + self.pages()).div_ceil(WORD_PAGES);
        let records = self.pages() + (self.len == self.span) as usize;
        (records * size_of::<Record>(), up(words * size_of::<Summary>(), GRANULE))
    }
}
