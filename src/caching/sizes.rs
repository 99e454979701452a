//! From a request's layout to the bytes that it takes, and to its rack.
//!
//! ```text
//!  Exact     | 16 | 16 | 24 | ... | 1024 | up to 4096 in a large heap | 12288 |  -  | 9000 | ... |
//!             '---------------- a rack for each size -----------------'--- shared by a hash -----'
//!  Classes   | 16 | 16 | 24 | ... | 256 | 272 | ... | 512 | 544 | ... | 64 KiB |
//! ```

use core::alloc::Layout;

use crate::raw::align::{GRANULE, MIN_BLOCK, PAGE_SIZE, rounded_size};
use crate::raw::rare;
use crate::tuning::{
    CLASSES_PER_DOUBLING, HASHED_RACKS, LARGEST_CACHED, LARGEST_OWN_RACK, LARGEST_PADDING,
    USUAL_OWN_RACK,
};

const STEP_BITS: u32 = CLASSES_PER_DOUBLING.ilog2();
/// The racks of [`Sizes::Exact`] that have a size of their own in a table of the usual length.
pub(crate) const USUAL_OWN_RACKS: usize = USUAL_OWN_RACK / GRANULE;
const USUAL_RACKS: usize = USUAL_OWN_RACKS + HASHED_RACKS;

/// The class of each multiple of 8 bytes up to a page, which saves the common call a logarithm.
const SMALL_CLASSES: &[u8; PAGE_SIZE / GRANULE] = &{
    let (mut classes, mut index) = ([0; PAGE_SIZE / GRANULE], 0);
    while index < classes.len() {
        classes[index] = class_of(index * GRANULE) as u8;
        index += 1;
    }
    classes
};

#[derive(Clone, Copy)]
pub(crate) enum Sizes {
    /// A block takes a multiple of 8 bytes from 16. It wastes least, but sizes that vary seldom hit.
    Exact,
    /// Up to 64 KiB, a block is padded to its alignment, or to 128 bytes if that is less, and takes the next size class.
    Classes,
}

impl Sizes {
    /// The bytes that a block of this layout takes.
    #[inline]
    pub(crate) fn footprint(self, layout: Layout) -> usize {
        let last = layout.size().saturating_sub(1) | padding_mask(layout);
        match self {
            Self::Classes if last < LARGEST_CACHED => {
                ((last | ((1 << step(last)) - 1)) + 1).max(MIN_BLOCK)
            }
            _ => rounded_size(layout.size()),
        }
    }

    /// The index of the rack for this layout, and whether that rack may have another size. The table
    /// has `racks`, and the first `own` are in use for one size each. The index may be beyond the table.
    #[inline]
    pub(crate) fn key(self, layout: Layout, own: usize, racks: usize) -> (usize, bool) {
        const GOLDEN: u32 = 0x9e37_79b9;
        let last = layout.size().wrapping_sub(1);
        match self {
            Self::Exact if last / GRANULE < own => (last / GRANULE, false),
            Self::Exact => {
                let hash = ((last / GRANULE) as u32).wrapping_mul(GOLDEN);
                let shared = hash >> (u32::BITS - HASHED_RACKS.ilog2());
                (self.own_racks(racks) + shared as usize, true)
            }
            Self::Classes => (class(layout), false),
        }
    }

    /// Where the shared racks start in a table of `racks`. That may be beyond the table.
    #[inline]
    pub(crate) fn own_racks(self, racks: usize) -> usize {
        match self {
            Self::Exact => racks.max(USUAL_RACKS) - HASHED_RACKS,
            Self::Classes => self.usual_racks(),
        }
    }

    /// Whether it is quick to see that two layouts of one alignment take the same bytes.
    #[inline]
    pub(crate) fn have_one_footprint(self, one: Layout, other: Layout) -> bool {
        match self {
            Self::Exact => {
                one.size().wrapping_sub(1) / GRANULE == other.size().wrapping_sub(1) / GRANULE
            }
            Self::Classes => class(one) == class(other) && self.has_rack(one),
        }
    }

    /// Whether a table of the usual length has a rack for this layout.
    #[inline]
    pub(crate) fn has_rack(self, layout: Layout) -> bool {
        matches!(self, Self::Exact) || class(layout) < self.usual_racks()
    }

    /// The length of the shortest table that has a rack for every size that is cached.
    #[inline]
    pub(crate) const fn usual_racks(self) -> usize {
        match self {
            Self::Exact => USUAL_RACKS,
            Self::Classes => class_of(LARGEST_CACHED),
        }
    }

    /// The length of the longest table that is of use.
    #[inline]
    pub(crate) const fn most_racks(self) -> usize {
        match self {
            Self::Exact => LARGEST_OWN_RACK / GRANULE + HASHED_RACKS,
            Self::Classes => self.usual_racks(),
        }
    }

    /// The largest size, at an alignment of up to 8, that takes at most `bytes`.
    pub(crate) fn largest_within(self, bytes: usize) -> usize {
        match self {
            Self::Classes if bytes < LARGEST_CACHED => bytes >> step(bytes) << step(bytes),
            _ => bytes,
        }
    }
}

/// The class of a block with this layout. If it is too large to be cached, that is beyond every table.
#[inline]
fn class(layout: Layout) -> usize {
    match layout.size().wrapping_sub(1) | padding_mask(layout) {
        last @ ..PAGE_SIZE => SMALL_CLASSES[last / GRANULE] as usize,
        last => class_of(rare(last)),
    }
}

/// The low bits that are set in the offset of a padded block's last byte.
#[inline]
fn padding_mask(layout: Layout) -> usize {
    layout.align().wrapping_sub(1) % LARGEST_PADDING
}

/// The logarithm of the distance between the classes around `size`.
#[inline]
const fn step(size: usize) -> u32 {
    (size | GRANULE << STEP_BITS).ilog2() - STEP_BITS
}

/// The class of a block whose last byte is at the offset `last`.
#[inline]
const fn class_of(last: usize) -> usize {
    ((step(last) - GRANULE.ilog2()) << STEP_BITS) as usize + (last >> step(last))
}
