//! Reading the bins without trusting them: to check their invariant, or to describe an address.

use core::ops::Range;

use super::extent::{Extent, NEXT, PREV, Tail};
use super::index::{BINS, head_of};
use super::{Bins, SMALLEST};
use crate::error::{Corruption, ensure};
use crate::raw::access::{WORD, is_intact, peek};
use crate::raw::align::GRANULE;
use crate::region::{CELL, Map};

/// What the bins have at an address.
pub(crate) enum Found {
    Extent(Range<usize>),
    /// An extent that is too small for a list starts or ends in the address's cell.
    Gap,
    /// No extent.
    Lent,
}

impl Bins {
    /// `all_marks` is the number of marks in all records.
    pub(crate) fn validate(&self, map: &Map, all_marks: usize) -> Result<(), Corruption> {
        let (mut bytes, mut extents) = (0, 0);
        self.walk_checked(map, &mut |extent| {
            (bytes, extents) = (bytes + extent.size, extents + 1)
        })?;
        // The rest are those of extents too small for a list: one or two marks for 8 to 24 bytes.
        let marks = self.index.unlisted_marks;
        let bounds = marks * GRANULE / 2..=marks * (SMALLEST - GRANULE);
        let adds_up =
            all_marks == 2 * extents + marks && bounds.contains(&self.free.wrapping_sub(bytes));
        ensure(adds_up, "the marks disagree with the count of free bytes", 0)
    }

    /// What is at `address`, which is in a page of the bins. A mark does not say on which side of it the
    /// extent lies, so this reads every list.
    pub(crate) fn find_at(&self, map: &Map, address: usize) -> Result<Found, Corruption> {
        let is_in_cell = |edge: usize| edge / CELL == address / CELL;
        let record = map.find(address).and_then(|region| region.record(address));
        let mut has_other_mark = record.is_some_and(|record| record.mark(address).get());
        let mut found = None;
        let walked = self.walk_checked(map, &mut |extent| {
            let bytes = extent.start()..extent.end();
            has_other_mark &= !is_in_cell(bytes.start) && !is_in_cell(bytes.end);
            if bytes.contains(&address) {
                found = Some(bytes);
            }
        });
        match found {
            Some(bytes) => Ok(Found::Extent(bytes)),
            None => walked.map(|()| if has_other_mark { Found::Gap } else { Found::Lent }),
        }
    }

    /// Checks each list, and shows `visit` each extent whose own tags and marks are sound.
    fn walk_checked(&self, map: &Map, visit: &mut dyn FnMut(Extent)) -> Result<(), Corruption> {
        for bin in 0..BINS {
            let (mut next, mut prev) = (self.index.lists[bin], head_of(bin));
            let agrees = self.index.occupied.contains(bin) == next.is_some();
            ensure(agrees, "the bitmap of bins disagrees with a list", 0)?;
            while let Some(tail) = next {
                let extent = validate_extent(map, tail)?;
                visit(extent);
                // SAFETY: the extent lies in the heap's data, and has room for links.
                let links = unsafe { (tail.link(PREV), tail.link(NEXT)) };
                // This also ends a list that runs in a circle.
                ensure(links.0 == prev, "a free extent's back link is wrong", extent.start())?;
                let is_in_its_bin = self.index.bin_for(extent) == bin;
                ensure(is_in_its_bin, "a free extent is in the wrong bin", extent.start())?;
                (prev, next) = (extent.end(), Tail::from_link(links.1));
            }
        }
        Ok(())
    }
}

/// Checks the tags and marks of a listed extent before trusting it.
fn validate_extent(map: &Map, tail: Tail) -> Result<Extent, Corruption> {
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
