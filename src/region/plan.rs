//! Where a region's data, records and header go. Making a plan touches no memory.

use core::ptr::NonNull;

use super::directory::Header;
use super::{Backing, CELL, Record, Region};
use crate::RegionError;
use crate::util::align::{GRANULE, PAGE_SHIFT, PAGE_SIZE, down, padding};

const _: () = assert!(align_of::<Header>() <= GRANULE && align_of::<Record>() <= GRANULE);

pub(crate) struct Plan {
    pub(super) region: Region,
    /// The bytes of address space that the region takes.
    pub(super) span: usize,
    /// The spare record, which the others and then the header follow.
    pub(super) table: NonNull<Record>,
    /// The number of records, the spare one included.
    pub(super) records: usize,
}

impl Plan {
    /// A region that keeps its metadata at its own end. `first_frame` counts only if it is physical.
    pub(crate) fn inside(
        start: *mut u8,
        size: usize,
        backing: Backing,
        first_frame: usize,
    ) -> Result<Self, RegionError> {
        if start.is_null() || start.addr().checked_add(size).is_none() || size > isize::MAX as usize
        {
            return Err(RegionError::BadAddress);
        }
        let skipped = padding(start.addr(), GRANULE);
        let span = down(size.saturating_sub(skipped), GRANULE);
        let base = start.wrapping_add(skipped);
        let records = (base.addr() % PAGE_SIZE + span).div_ceil(PAGE_SIZE) + 1;
        let mut len = span.saturating_sub(Self::metadata(records));
        if backing == Backing::Mapped {
            // Data is mapped by the page, apart from the metadata.
            len = down(len, PAGE_SIZE);
        }
        let table = NonNull::new(base.wrapping_add(len).cast()).filter(|_| len >= CELL);
        let mut plan = Self::new(base, len, span, table.ok_or(RegionError::TooSmall)?, records);
        plan.region.backing = backing;
        if backing == Backing::Physical {
            plan.region.skew = first_frame.wrapping_sub(base.addr() >> PAGE_SHIFT);
        }
        Ok(plan)
    }

    /// A region of `count` frames that are never touched, with its metadata in `storage`.
    pub(crate) fn outside(
        first: usize,
        count: usize,
        storage: NonNull<[u8]>,
    ) -> Result<Self, RegionError> {
        let addressable = first.checked_add(count).is_some_and(|end| end <= FRAMES);
        let len = count.checked_mul(PAGE_SIZE).filter(|_| addressable);
        let len = len.ok_or(RegionError::BadAddress)?;
        if count == 0 || storage.len() < Self::storage_for(count) {
            return Err(RegionError::TooSmall);
        }
        // SAFETY: `storage_for` counts the padding in, so it stays inside the storage.
        let table = unsafe { storage.cast::<u8>().add(padding(storage.addr().get(), GRANULE)) };
        let base = core::ptr::without_provenance_mut(first << PAGE_SHIFT);
        Ok(Self::new(base, len, len, table.cast(), count + 2))
    }

    /// The bytes that [`outside`](Self::outside) needs for `count` frames.
    pub(crate) const fn storage_for(count: usize) -> usize {
        Self::metadata(count.saturating_add(2)).saturating_add(GRANULE)
    }

    pub(crate) fn region(&self) -> &Region {
        &self.region
    }

    pub(crate) fn span(&self) -> usize {
        self.span
    }

    /// The first page of a `Mapped` region's metadata, and the number of its pages.
    pub(crate) fn metadata_pages(&self) -> (NonNull<u8>, usize) {
        (self.table.cast(), (self.span - self.region.len) / PAGE_SIZE)
    }

    pub(super) fn header(&self) -> NonNull<Header> {
        // SAFETY: the constructors left room for the records and then a header, and callers have
        // been promised that memory.
        unsafe { self.table.add(self.records).cast() }
    }

    fn new(base: *mut u8, len: usize, span: usize, table: NonNull<Record>, records: usize) -> Self {
        let biased = table.as_ptr().wrapping_add(1).wrapping_sub(base.addr() >> PAGE_SHIFT);
        Self { region: Region { base, len, records: biased, ..Region::NONE }, span, table, records }
    }

    const fn metadata(records: usize) -> usize {
        let header = size_of::<Header>().next_multiple_of(GRANULE);
        records.saturating_mul(size_of::<Record>()).saturating_add(header)
    }
}

/// The number of pages in the address space.
const FRAMES: usize = (usize::MAX >> PAGE_SHIFT) + 1;
