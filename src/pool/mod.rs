//! The pool: slabs, bins and a buddy system, with no cache and no lock. Every heap has one.
//!
//! ```text
//!  small blocks <-- slabs <-- bins <-- buddy system --> runs of pages
//!                              |
//!  other blocks <--------------'
//! ```
//!
//! Sizes of blocks here are multiples of 8 from 16. The page's record, not the size, says which
//! layer a block returns to, so a block may shrink in place, and a slab may turn into bins.
//!
//! Invariant: every byte of a region's data is in exactly one of a free buddy block, a slab, a run
//! that was handed out, and the bins.

mod blocks;
mod check;
mod choice;
mod clearing;
mod regions;
mod runs;
mod search;
mod sections;
mod stretch;
mod survey;
#[cfg(test)]
mod tests;

use core::ops::Range;

pub(crate) use clearing::Clearing;
pub(crate) use search::{Progress, Search};

use crate::bins::Bins;
use crate::buddy::{Band, FreeLists, Request, Space};
use crate::raw::align::PAGE_SIZE;
use crate::region::{Map, Page};
use crate::slab::{CLASSES, Slabs};
use search::Pressure;
use sections::{LONGEST, NO_PAGES};

/// What is asked of the pool.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Want {
    Block { size: usize, align: usize },
    Run(Request),
}

impl Want {
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Block { size, .. } => *size,
            Self::Run(request) => request.count.saturating_mul(PAGE_SIZE),
        }
    }

    /// The whole pages that would do for it.
    pub(crate) fn pages(&self) -> Request {
        match *self {
            Self::Run(request) => request,
            Self::Block { size, align } => Request {
                count: size.div_ceil(PAGE_SIZE),
                align: align.div_ceil(PAGE_SIZE),
                space: Space::Pages,
            },
        }
    }
}

/// The fields of the common calls come first.
#[repr(C)]
pub(crate) struct Pool<Bands: ?Sized = [Band]> {
    pub(crate) map: Map,
    /// The bytes of the blocks that are out, in use or in a cache.
    block_bytes: usize,
    /// What small blocks take beyond that, in the bins or in the slabs of a larger class.
    padding: usize,
    /// It changes whenever memory is freed, so it tells whether what a search has learnt still holds.
    frees: usize,
    /// An extent of this size gives pages back to the buddy system.
    longest: usize,
    /// The bytes of all regions, without pages that are not mapped.
    total: usize,
    bins: Bins,
    classes: [Slabs; CLASSES],
    /// A bit for each zone that has memory.
    zones: u8,
    /// The pages in runs that are out, in use or in a cache.
    run_pages: usize,
    /// The bytes of records, headers and tables.
    metadata: usize,
    /// The part of `metadata` that is blocks of the pool.
    tables: usize,
    /// The pages among which the bins' sections may have buddy blocks.
    loose: Range<Page>,
    pressure: Pressure,

    buddy: FreeLists<Bands>,
}

impl<const BANDS: usize> Pool<[Band; BANDS]> {
    pub(crate) const EMPTY: Self = Self {
        map: Map::EMPTY,
        block_bytes: 0,
        padding: 0,
        frees: 0,
        longest: LONGEST,
        total: 0,
        bins: Bins::EMPTY,
        classes: [Slabs::EMPTY; CLASSES],
        run_pages: 0,
        metadata: 0,
        tables: 0,
        loose: NO_PAGES,
        pressure: Pressure::NONE,
        zones: 0,
        buddy: FreeLists::EMPTY,
    };
}

impl Pool {
    /// The bytes of all regions.
    #[inline(always)]
    pub(crate) fn total(&self) -> usize {
        self.total
    }

    /// The free bytes outside slabs.
    #[inline]
    pub(crate) fn available(&self) -> usize {
        self.bins.free() + self.buddy.pages() * PAGE_SIZE
    }

    /// About how many free bytes no block breaks up: the free pages, and the longest extent.
    #[inline]
    pub(crate) fn unbroken(&self) -> usize {
        self.bins.longest() + self.buddy.pages() * PAGE_SIZE
    }

    /// About how many frames from 1 MiB are free, if `ram` bytes of the pool are physical. The bins' bytes
    /// count as far as they are sure to be among those.
    #[inline]
    pub(crate) fn free_frames(&self, ram: usize) -> usize {
        let in_bins = self.bins.free().saturating_sub(self.total.saturating_sub(ram));
        self.buddy.frames() + in_bins / PAGE_SIZE
    }

    /// The bytes of the runs that users and caches have.
    pub(crate) fn run_bytes(&self) -> usize {
        self.run_pages * PAGE_SIZE
    }

    /// The bytes of the blocks and runs that users and caches have.
    pub(crate) fn lent(&self) -> usize {
        self.block_bytes - self.tables + self.run_pages * PAGE_SIZE
    }
}
