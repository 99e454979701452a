//! The check of the bins' invariant.

use super::extent::{Extent, InExtents};
use super::index::bin_of;
use super::{Bins, SMALLEST};
use crate::error::{Corruption, ensure};
use crate::region::{CELL, Kind, Map};
use crate::util::align::GRANULE;
use crate::util::list::Links;
use crate::util::poison::peek;

impl Bins {
    pub(crate) fn validate(&self, map: &Map) -> Result<(), Corruption> {
        let (mut bytes, mut marks) = (0, 0);
        for (bin, list) in self.index.lists.iter().enumerate() {
            let agrees = self.index.occupied.contains(bin) == list.first().is_some();
            ensure(agrees, "the bitmap of bins disagrees with a list", 0)?;
            let mut prev = None;
            for extent in list.iter(&InExtents) {
                marks += validate_extent(map, extent)?;
                let at = extent.start().addr().get();
                // This also ends a list that runs in a circle.
                ensure(InExtents.prev(extent) == prev, "a free extent's back link is wrong", at)?;
                ensure(bin_of(extent.size()) == bin, "a free extent is in the wrong bin", at)?;
                (prev, bytes) = (Some(extent), bytes + extent.size());
            }
        }
        let all_marks = map.regions().map(|(region, _)| {
            let plain = region.records().filter(|(_, record)| record.kind() == Kind::PLAIN);
            plain.map(|(_, record)| record.marks()).sum::<usize>()
        });
        // The rest are those of extents too small for a list: one or two marks for 8 to 24 bytes.
        let rest = all_marks.sum::<usize>().checked_sub(marks).zip(self.free.checked_sub(bytes));
        let adds_up = rest.is_some_and(|(marks, bytes)| {
            (marks * GRANULE..=marks * (SMALLEST - GRANULE)).contains(&bytes)
        });
        ensure(adds_up, "the marks disagree with the count of free bytes", 0)
    }
}

/// Checks the tags and marks of a listed extent before trusting it. Returns its number of marks.
fn validate_extent(map: &Map, extent: Extent) -> Result<usize, Corruption> {
    let end = extent.end();
    let region = map.find(end - 1).filter(|region| {
        end.is_multiple_of(GRANULE) && region.holds(end.wrapping_sub(SMALLEST), SMALLEST)
    });
    let region = region.ok_or(Corruption { what: "a bin's link is damaged", address: end })?;
    let size = extent.size();
    let start = end.wrapping_sub(size);
    let is_size = size >= SMALLEST && size.is_multiple_of(GRANULE) && region.holds(start, size);
    ensure(is_size, "the tag at the end of a free extent is damaged", end - size_of::<usize>())?;
    // SAFETY: the extent lies in the region's data.
    let tag: usize = unsafe { peek(extent.start().cast()) };
    ensure(tag == size, "the tag at the start of a free extent is damaged", start)?;
    // SAFETY: each address is in the data, or next to it.
    let is_marked = |address: usize| unsafe { region.record_at(address) }.is_marked(address);
    ensure(is_marked(start) && is_marked(end - 1), "a free extent has lost a mark", start)?;
    let touches = start.is_multiple_of(CELL) && is_marked(start - 1)
        || end.is_multiple_of(CELL) && is_marked(end);
    ensure(!touches, "free extents are not merged", start)?;
    Ok(if start / CELL == (end - 1) / CELL { 1 } else { 2 })
}
