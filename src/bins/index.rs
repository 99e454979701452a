//! The lists of free extents by size, and the bitmap that finds the next one that is not empty.
//!
//! Below 128 bytes there is a bin for each size. Each doubling above that has eight bins, so a bin
//! step is at most an eighth of the size. The last bin takes everything from 120 GiB.
#![deny(unsafe_code)]

use super::SMALLEST;
use super::extent::{Extent, InExtents};
use crate::util::align::GRANULE;
use crate::util::bitmap::Bitmap;
use crate::util::list::List;

const STEP_BITS: u32 = 3;
pub(super) const BINS: usize = if usize::BITS == 64 { 256 } else { 224 };

/// The bin of an extent of `size` bytes.
#[inline(always)]
pub(super) fn bin_of(size: usize) -> usize {
    let granules = size / GRANULE;
    let shift = (granules | 1 << STEP_BITS).ilog2() - STEP_BITS;
    (((shift as usize) << STEP_BITS) + (granules >> shift)).min(BINS - 1)
}

/// The smallest size in the bin of `size`.
pub(crate) fn bin_floor(size: usize) -> usize {
    let shift = (size | GRANULE << STEP_BITS).ilog2() - STEP_BITS;
    size >> shift << shift
}

pub(super) struct Index {
    pub(super) occupied: Bitmap<{ BINS / usize::BITS as usize }>,
    pub(super) lists: [List<Extent>; BINS],
}

impl Index {
    pub(super) const EMPTY: Self = Self { occupied: Bitmap::EMPTY, lists: [List::EMPTY; BINS] };

    /// The first extent of the first bin from `bin` on that has one.
    #[inline(always)]
    pub(super) fn first_from(&self, bin: usize) -> Option<Extent> {
        self.lists.get(self.occupied.first_from(bin)?)?.first()
    }

    /// Lists an extent of `size` bytes, unless it is too small for links.
    #[inline(always)]
    pub(super) fn insert(&mut self, extent: Extent, size: usize) {
        if size >= SMALLEST {
            let bin = bin_of(size);
            self.lists[bin].push(&InExtents, extent);
            self.occupied.insert(bin);
        }
    }

    /// Undoes [`insert`](Self::insert).
    #[inline(always)]
    pub(super) fn remove(&mut self, extent: Extent, size: usize) {
        if size >= SMALLEST {
            let bin = bin_of(size);
            self.lists[bin].remove(&InExtents, extent);
            if self.lists[bin].first().is_none() {
                self.occupied.remove(bin);
            }
        }
    }

    /// Follows an extent whose size changes while its end stays. A size of 0 is no extent.
    #[inline(always)]
    pub(super) fn resize(&mut self, extent: Extent, old: usize, new: usize) {
        if bin_of(old) != bin_of(new) {
            self.remove(extent, old);
            self.insert(extent, new);
        }
    }
}
