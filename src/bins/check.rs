//! The check of the bins' invariant.

use super::extent::{Extent, NEXT, PREV, Tail};
use super::index::{BINS, head_of};
use super::{Bins, SMALLEST};
use crate::error::{Corruption, ensure};
use crate::raw::access::{WORD, is_intact, peek};
use crate::raw::align::GRANULE;
use crate::region::Map;

impl Bins {
    /// `all_marks` is the number of marks in all records.
    pub(crate) fn validate(&self, map: &Map, all_marks: usize) -> Result<(), Corruption> {
        let (mut bytes, mut extents) = (0, 0);
        for bin in 0..BINS {
            let (mut next, mut prev) = (self.index.lists[bin], head_of(bin));
            let agrees = self.index.occupied.contains(bin) == next.is_some();
            ensure(agrees, "the bitmap of bins disagrees with a list", 0)?;
            while let Some(tail) = next {
                let extent = validate_extent(map, tail)?;
                // SAFETY: the extent lies in the heap's data, and has room for links.
                let links = unsafe { (tail.link(PREV), tail.link(NEXT)) };
                // This also ends a list that runs in a circle.
                ensure(links.0 == prev, "a free extent's back link is wrong", extent.start())?;
                let is_in_its_bin = self.index.bin_for(extent) == bin;
                ensure(is_in_its_bin, "a free extent is in the wrong bin", extent.start())?;
                (prev, next) = (extent.end(), Tail::from_link(links.1));
                (bytes, extents) = (bytes + extent.size, extents + 1);
            }
        }
        // The rest are those of extents too small for a list: one or two marks for 8 to 24 bytes.
        let marks = self.index.unlisted_marks;
        let bounds = marks * GRANULE / 2..=marks * (SMALLEST - GRANULE);
        let adds_up =
            all_marks == 2 * extents + marks && bounds.contains(&self.free.wrapping_sub(bytes));
        ensure(adds_up, "the marks disagree with the count of free bytes", 0)
    }
}

/// Checks the tags and marks of a listed extent before trusting it.
pub(super) fn validate_extent(map: &Map, tail: Tail) -> Result<Extent, Corruption> {
    let end = tail.0.get();
    let is_inside = end.is_multiple_of(GRANULE) && map.holds(end.wrapping_sub(SMALLEST), SMALLEST);
    ensure(is_inside, "a bin's link is damaged", end)?;
    for word in [end - WORD, end - NEXT, end - PREV] {
        // SAFETY: the word lies in the heap's data.
        ensure(unsafe { is_intact(word) }, "the end of a free extent is damaged", word)?;
    }
    // SAFETY: as above.
    let extent = unsafe { tail.extent() };
    let (start, size) = (extent.start(), extent.size);
    let is_size = size >= SMALLEST && size.is_multiple_of(GRANULE) && map.holds(start, size);
    ensure(is_size, "the tag at the end of a free extent is damaged", end - WORD)?;
    // SAFETY: the extent lies in the heap's data.
    let agrees = unsafe { is_intact(start) && peek(start) == size };
    ensure(agrees, "the tag at the start of a free extent is damaged", start)?;
    let is_marked = |address| map.mark(map.region(start), address).get();
    ensure(is_marked(start) && is_marked(end), "a free extent has lost a mark", start)?;
    Ok(extent)
}
