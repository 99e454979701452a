//! The check of the buddy system's invariant.

use super::{FRAME_BANDS, Free, FreeLists, ORDERS, TOP_ORDER, length};
use crate::error::{Corruption, ensure};
use crate::raw::align::PAGE_SIZE;
use crate::region::{Kind, Map, Page, Plane};

impl FreeLists {
    /// Returns the number of blocks.
    pub(crate) fn validate(&self, map: &Map) -> Result<usize, Corruption> {
        let (mut pages, mut frames, mut blocks) = (0, 0, 0);
        for (index, band) in self.bands.iter().enumerate() {
            let agrees = (self.stocked >> index & 1 != 0) == (band.orders != 0);
            ensure(agrees, "the bitmap of bands disagrees with a band", 0)?;
            for order in 0..ORDERS {
                let agrees = (band.orders >> order & 1 != 0) == band.first(order).is_some();
                ensure(agrees, "the bitmap of orders disagrees with a list", 0)?;
                let (mut prev, before) = (None, blocks);
                for first in band.lists[order].iter(map) {
                    self.validate_block(map, index, Free { first, order })?;
                    // This also ends a list that runs in a circle.
                    let is_linked = map.record(first).link(1) == prev;
                    ensure(is_linked, "a block's back link is wrong", first.address())?;
                    (prev, pages, blocks) = (Some(first), pages + (1 << order), blocks + 1);
                }
                frames += ((FRAME_BANDS >> index & 1) as usize * (blocks - before)) << order;
                let adds_up = blocks - before == length(map, &band.lists[order]);
                ensure(adds_up, "the count of a list's blocks is wrong", 0)?;
            }
        }
        let summed_up = map.iter().map(|region| region.count(Plane::Free, region.data_pages()));
        ensure(summed_up.sum::<usize>() == pages, "a summary disagrees with the lists", 0)?;
        let adds_up = (pages, frames) == (self.pages, self.frames);
        ensure(adds_up, "the count of free pages is wrong", 0).map(|()| blocks)
    }

    fn validate_block(&self, map: &Map, band: usize, block: Free) -> Result<(), Corruption> {
        let at = block.first.address();
        ensure(Page::containing(at) == block.first, "a block is outside the heap", at)?;
        validate_interior(map, block.first, block.pages())?;
        let (region, record) = (map.region(at), map.record(block.first));
        let seen = (record.kind(), record.detail(), usize::from(record.used.get()));
        ensure(
            seen == (Kind::FREE, block.order, band),
            "a listed block's record says otherwise",
            at,
        )?;
        let is_aligned = region.frame(block.first).is_multiple_of(block.pages());
        ensure(is_aligned, "a block is not aligned", at)?;
        let mut next = block.first;
        while next < block.end() {
            let region = map.region(next.address());
            let end = region.data_pages().end.min(block.end());
            let is_summed_up = region.count(Plane::Free, next..end) == end.since(next);
            ensure(is_summed_up, "a summary disagrees with the lists", at)?;
            next = end;
        }
        let is_merged = block.order == TOP_ORDER || block.free_buddy(map, region).is_none();
        ensure(is_merged, "free buddies are not merged", at)
    }
}

/// Checks that the `count` pages at `first` are the heap's, and that nothing starts inside them.
pub(crate) fn validate_interior(map: &Map, first: Page, count: usize) -> Result<(), Corruption> {
    let at = first.address();
    let is_inside = count != 0 && map.holds(at, count.saturating_mul(PAGE_SIZE));
    ensure(is_inside, "a run of pages is outside the heap", at)?;
    for index in 1..count {
        let record = map.record(first.plus(index));
        let is_blank = record.kind() == Kind::PLAIN && record.marks() == 0;
        ensure(is_blank, "a page has two owners", first.plus(index).address())?;
    }
    Ok(())
}
