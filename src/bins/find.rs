//! The search for the free extent that has an address.

use core::ops::Range;

use super::Bins;
use super::check::validate_extent;
use super::extent::{NEXT, PREV, Tail};
use super::index::{BINS, head_of};
use crate::error::{Corruption, ensure};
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
    /// What is at `address`, which is in a page of the bins. A mark does not say on which side of it the
    /// extent lies, so this reads every list.
    pub(crate) fn find_at(&self, map: &Map, address: usize) -> Result<Found, Corruption> {
        let is_in_cell = |edge: usize| edge / CELL == address / CELL;
        let record = map.find(address).and_then(|region| region.record(address));
        let mut has_other_mark = record.is_some_and(|record| record.mark(address).get());
        for bin in 0..BINS {
            let (mut next, mut prev) = (self.index.lists[bin], head_of(bin));
            while let Some(tail) = next {
                let extent = validate_extent(map, tail)?;
                if (extent.start()..extent.end()).contains(&address) {
                    return Ok(Found::Extent(extent.start()..extent.end()));
                }
                has_other_mark &= !is_in_cell(extent.start()) && !is_in_cell(extent.end());
                // SAFETY: the extent lies in the heap's data, and has room for links.
                let links = unsafe { (tail.link(PREV), tail.link(NEXT)) };
                ensure(links.0 == prev, "a free extent's back link is wrong", extent.start())?;
                (prev, next) = (extent.end(), Tail::from_link(links.1));
            }
        }
        Ok(if has_other_mark { Found::Gap } else { Found::Lent })
    }
}
