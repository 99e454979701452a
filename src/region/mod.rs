//! Regions: the memory that a heap was given, and the way from an address to its page's record.
//!
//! ```text
//!  start                                                                       end
//!  | data ...                    | spare record | a record for each page | header |
//! ```
//!
//! Invariant: regions do not overlap, and each has a record for every page that holds a byte from
//! one before its data to one after. Every pointer into a region is derived from the region's own.

mod directory;
#[cfg(test)]
mod ground;
mod map;
mod plan;
mod record;
#[cfg(test)]
mod tests;

use core::num::NonZeroUsize;
use core::ptr::{self, NonNull};
use core::slice;

#[cfg(test)]
pub(crate) use ground::Ground;
pub(crate) use map::{Map, SharedMap};
pub(crate) use plan::Plan;
pub(crate) use record::{CELL, Kind, Page, Record};

use crate::util::align::{PAGE_SHIFT, PAGE_SIZE};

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

/// The description of a region. It is valid until the region is extended, or its heap is gone.
#[derive(Clone, Copy)]
pub(crate) struct Region {
    base: *mut u8,
    /// The bytes of data.
    len: usize,
    /// Where the record of page 0 would be.
    records: *const Record,
    /// A page's number plus this, wrapping, is its frame's.
    skew: usize,
    backing: Backing,
}

impl Region {
    /// A region that contains nothing.
    const NONE: Self = Self {
        base: ptr::null_mut(),
        len: 0,
        records: ptr::null(),
        skew: 0,
        backing: Backing::Plain,
    };

    #[inline(always)]
    pub(crate) fn start(&self) -> usize {
        self.base.addr()
    }

    /// The bytes of data.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(crate) fn backing(&self) -> Backing {
        self.backing
    }

    #[inline(always)]
    pub(crate) fn contains(&self, address: usize) -> bool {
        address.wrapping_sub(self.start()) < self.len
    }

    /// Whether all the `size` bytes at `address` are data.
    pub(crate) fn holds(&self, address: usize, size: usize) -> bool {
        self.contains(address) && size <= self.len - (address - self.start())
    }

    /// A pointer to `address`, which may be used for the whole region.
    #[inline(always)]
    pub(crate) fn pointer(&self, address: NonZeroUsize) -> NonNull<u8> {
        // SAFETY: the address is not 0.
        unsafe { NonNull::new_unchecked(self.base.with_addr(address.get())) }
    }

    /// A pointer to `page`, which is one of the region's.
    #[inline(always)]
    pub(crate) fn page_pointer(&self, page: Page) -> NonNull<u8> {
        self.pointer(NonZeroUsize::new(page.address()).unwrap_or(NonZeroUsize::MAX))
    }

    /// The number of the frame behind `page`. It is the page's own unless the region is physical.
    #[inline(always)]
    pub(crate) fn frame(&self, page: Page) -> usize {
        page.number().wrapping_add(self.skew)
    }

    /// The page of `frame`, if that is in this physical region.
    #[inline(always)]
    pub(crate) fn page_of(&self, frame: usize) -> Option<Page> {
        let page = Page::new(frame.wrapping_sub(self.skew));
        (self.backing == Backing::Physical && self.record(page).is_some()).then_some(page)
    }

    /// The first page that is all data, and the number of such pages.
    pub(crate) fn whole_pages(&self) -> (Page, usize) {
        let first = self.start().div_ceil(PAGE_SIZE);
        let skipped = (first << PAGE_SHIFT).wrapping_sub(self.start());
        (Page::new(first), self.len.saturating_sub(skipped) >> PAGE_SHIFT)
    }

    /// The record of `page`, if the page's first byte is data.
    #[inline(always)]
    pub(crate) fn record(&self, page: Page) -> Option<&Record> {
        self.record_of(page.address()).filter(|_| page.number() <= usize::MAX >> PAGE_SHIFT)
    }

    /// The record of the page of `address`, if that is data.
    #[inline(always)]
    pub(crate) fn record_of(&self, address: usize) -> Option<&Record> {
        // SAFETY: the address is in the data.
        self.contains(address).then(|| unsafe { self.record_at(address) })
    }

    /// The records of the `count` pages at `first`, or none unless they are all data.
    #[inline]
    pub(crate) fn records_from(&self, first: Page, count: usize) -> &[Record] {
        if !self.holds(first.address(), count.saturating_mul(PAGE_SIZE)) {
            return &[];
        }
        // SAFETY: these pages have records, in a row.
        unsafe {
            slice::from_raw_parts(self.records.wrapping_add(first.address() >> PAGE_SHIFT), count)
        }
    }

    /// The records of all pages that hold data, from the page of the first byte.
    pub(crate) fn records(&self) -> impl Iterator<Item = (Page, &Record)> {
        let pages = self.start() >> PAGE_SHIFT..=(self.start() + (self.len - 1)) >> PAGE_SHIFT;
        // SAFETY: each of these pages holds a byte of data.
        pages.map(Page::new).map(|page| (page, unsafe { self.record_at(page.address()) }))
    }

    /// # Safety
    ///
    /// The page of `address` holds a byte of data, or the byte just before or just after the data.
    #[inline(always)]
    pub(crate) unsafe fn record_at<'a>(&self, address: usize) -> &'a Record {
        // SAFETY: by the module's invariant, that page has a record.
        unsafe { &*self.records.wrapping_add(address >> PAGE_SHIFT) }
    }
}
