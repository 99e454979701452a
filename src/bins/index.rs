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

const FIRST_BIN: usize = SMALLEST / GRANULE;

/// The bin of an extent of `size` bytes.
#[inline(always)]
pub(super) fn bin_of(size: usize) -> usize {
    let shift = (size | GRANULE << STEP_BITS).ilog2() - STEP_BITS;
    let octave = (shift - GRANULE.ilog2()) as usize;
    ((octave << STEP_BITS) + (size >> shift)).min(BINS - 1)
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

    /// The first extent of the first bin from `bin` on that has one, and that bin.
    #[inline(always)]
    pub(super) fn first_from(&self, bin: usize) -> Option<(Extent, usize)> {
        let bin = self.occupied.first_from(bin)? % BINS;
        Some((self.lists[bin].first()?, bin))
    }

    /// Lists an extent in its bin, unless it is too small for links.
    #[inline(always)]
    pub(super) fn insert(&mut self, extent: Extent, bin: usize) {
        if bin >= FIRST_BIN {
            self.lists[bin].push(&InExtents, extent);
            self.occupied.insert(bin);
        }
    }

    /// Undoes [`insert`](Self::insert).
    #[inline(always)]
    pub(super) fn remove(&mut self, extent: Extent, bin: usize) {
        if bin >= FIRST_BIN {
            self.lists[bin].remove(&InExtents, extent);
            self.occupied.remove_if(bin, self.lists[bin].first().is_none());
        }
    }

    /// Follows an extent whose size changes while its end stays. Bin 0 is no extent.
    #[inline(always)]
    pub(super) fn shift(&mut self, extent: Extent, from: usize, to: usize) {
        if from != to {
            self.remove(extent, from);
            self.insert(extent, to);
        }
    }
}
