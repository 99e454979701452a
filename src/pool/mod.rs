//! The pool: slabs and bins on one buddy system, with no cache and no lock. Every heap has one.
//!
//! Sizes of blocks here are multiples of 8 from 16. The page's record, not the size, says which
//! layer a block returns to, so a block may shrink in place, and a slab may turn into bins.
//!
//! Invariant: every byte of a region's data is in exactly one of a free buddy block, a slab, a run
//! that was handed out, and the bins.
#![deny(unsafe_code)]

mod blocks;
mod check;
mod pages;
#[allow(unsafe_code)]
mod regions;
mod resize;
mod search;
mod survey;
#[cfg(test)]
#[allow(unsafe_code)]
mod tests;
#[allow(unsafe_code)]
mod transfer;

pub(crate) use search::{Progress, Search};

use crate::bins::Bins;
use crate::buddy::{Band, FreeLists, Request};
use crate::raw::align::PAGE_SIZE;
use crate::raw::block::Block;
use crate::region::{Kind, Map};
use crate::slab::{CLASSES, Slabs};
use crate::tuning::{CROWDED_SHARE, ROOMY_SHARE};
use search::Pressure;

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
}

/// The fields of the common calls come first.
#[repr(C)]
pub(crate) struct Pool<Bands: ?Sized = [Band]> {
    pub(crate) map: Map,
    /// The bytes of the blocks that are out, in use or in a cache.
    block_bytes: usize,
    /// The pages in runs that are out, in use or in a cache.
    run_pages: usize,
    /// No cache was ever given a run below this address.
    lowest_cached: usize,
    /// The bytes of all regions, without pages that are not mapped.
    total: usize,
    /// The bytes of records, headers and tables.
    metadata: usize,
    /// The part of `metadata` that is blocks of the pool.
    tables: usize,
    /// The bytes that the bins take from the buddy system at a time.
    chunk: usize,
    pressure: Pressure,
    bins: Bins,
    classes: [Slabs; CLASSES],
    buddy: FreeLists<Bands>,
}

impl<const BANDS: usize> Pool<[Band; BANDS]> {
    pub(crate) const EMPTY: Self = Self {
        map: Map::EMPTY,
        block_bytes: 0,
        run_pages: 0,
        lowest_cached: usize::MAX,
        total: 0,
        metadata: 0,
        tables: 0,
        chunk: PAGE_SIZE,
        pressure: Pressure::NONE,
        bins: Bins::EMPTY,
        classes: [Slabs::EMPTY; CLASSES],
        buddy: FreeLists::new(Kind::FREE),
    };
}

impl Pool {
    /// Takes a block or a run, in a number of steps that does not depend on what the pool holds.
    /// What it misses, [`search`](Self::search) finds.
    pub(crate) fn take(&mut self, want: &Want) -> Option<Block> {
        match *want {
            Want::Block { size, align } => self.alloc(size, align),
            Want::Run(request) => {
                let run = self.take_pages(&request)?;
                self.begin_run(&run);
                Some(run)
            }
        }
    }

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

    /// Whether so much is in blocks that a close fit counts for more than speed.
    #[inline]
    pub(crate) fn is_crowded(&self) -> bool {
        self.block_bytes > self.total / CROWDED_SHARE
    }

    /// Whether so little is in blocks that memory may be spent on speed.
    #[inline]
    pub(crate) fn is_roomy(&self) -> bool {
        self.block_bytes <= self.total / ROOMY_SHARE
    }

    /// The bytes of the blocks and runs that users and caches have.
    pub(crate) fn lent(&self) -> usize {
        self.block_bytes - self.tables + self.run_pages * PAGE_SIZE
    }
}
