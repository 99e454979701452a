//! The size classes of blocks. Rounding to them lets sizes that vary share a rack.
//!
//! ```text
//!  | 16 | 16 | 24 | ... | 256 | 272 | ... | 512 | 544 | ... | 64 KiB |
//! ```

use core::alloc::Layout;

use super::shelf::Rack;
use crate::raw::align::{GRANULE, MIN_BLOCK, PAGE_SIZE};
use crate::tuning::{CLASSES_PER_DOUBLING, LARGEST_CACHED, LARGEST_PADDING};

const STEP_BITS: u32 = CLASSES_PER_DOUBLING.ilog2();
pub(super) const CLASSES: usize = class_of(LARGEST_CACHED);

const RACK: usize = size_of::<Rack>();

/// What [`classify`] says of each multiple of 8 bytes up to a page, which saves the common call a
/// logarithm and a multiplication.
const TABLE: &[[u16; 2]; PAGE_SIZE / GRANULE] = &{
    let (mut classes, mut index) = ([[0; 2]; PAGE_SIZE / GRANULE], 0);
    while index < classes.len() {
        let class = class_of(index * GRANULE);
        classes[index] = [(class * RACK) as u16, size_of_class(class) as u16];
        index += 1;
    }
    classes
};

/// The table's upper doublings repeat at this scale, up to the largest class.
const SCALE: usize = LARGEST_CACHED / PAGE_SIZE;

/// For a block whose last byte is at the offset `last`: how many bytes into a table its class's rack
/// lies, and its size. It is `None` if it has no class.
#[inline(always)]
pub(super) fn classify(last: usize) -> Option<(usize, usize)> {
    if let Some(&[rack, size]) = TABLE.get(last / GRANULE) {
        return Some((rack as usize, size as usize));
    }
    let [rack, size] = *TABLE.get(last / GRANULE / SCALE)?;
    Some((rack as usize + ((SCALE.ilog2() as usize) << STEP_BITS) * RACK, size as usize * SCALE))
}

/// The offset of the last byte of a block that is padded to its alignment, or to 128 bytes if that is less.
/// A block of no bytes gets an offset beyond every class.
#[inline(always)]
pub(super) fn last_byte(layout: Layout) -> usize {
    layout.size().wrapping_sub(1) | (layout.align().wrapping_sub(1) % LARGEST_PADDING)
}

/// The class and the size of a block with this layout, if it is small enough to have one.
#[inline]
pub(crate) fn class(layout: Layout) -> Option<(usize, usize)> {
    let (rack, size) =
        classify(layout.size().saturating_sub(1) | ((layout.align() - 1) % LARGEST_PADDING))?;
    Some((rack / RACK, size))
}

#[inline]
pub(super) const fn size_of_class(class: usize) -> usize {
    let doublings = (class >> STEP_BITS).saturating_sub(1);
    let size = ((class - (doublings << STEP_BITS) + 1) * GRANULE) << doublings;
    if size < MIN_BLOCK { MIN_BLOCK } else { size }
}

/// The largest size, at an alignment of up to 8, that takes at most `bytes`.
pub(crate) fn largest_within(bytes: usize) -> usize {
    if bytes < LARGEST_CACHED { bytes >> step(bytes) << step(bytes) } else { bytes }
}

/// The logarithm of the distance between the classes around `size`.
#[inline]
const fn step(size: usize) -> u32 {
    (size | GRANULE << STEP_BITS).ilog2() - STEP_BITS
}

/// The class of a block whose last byte is at the offset `last`. All that take 16 bytes have one.
#[inline]
const fn class_of(last: usize) -> usize {
    let class = ((step(last) - GRANULE.ilog2()) << STEP_BITS) as usize + (last >> step(last));
    if last < MIN_BLOCK { MIN_BLOCK / GRANULE - 1 } else { class }
}
