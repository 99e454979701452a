//! The check of the buddy system's invariant.

use super::{Block, Blocks, Zone};
use crate::error::{Corruption, ensure};
use crate::region::{Kind, Map, Page};
use crate::util::align::PAGE_SIZE;
use crate::util::list::Links;

impl Blocks {
    pub(crate) fn validate(&self, map: &Map) -> Result<(), Corruption> {
        let (mut pages, mut blocks) = (0, 0);
        for (zone, area) in Zone::ALL.into_iter().zip(&self.zones) {
            for (order, list) in area.lists.iter().enumerate() {
                let agrees = area.occupied.contains(order) == list.first().is_some();
                ensure(agrees, "the bitmap of orders disagrees with a list", 0)?;
                let mut prev = None;
                for first in list.iter(map) {
                    self.validate_block(map, zone, Block { first, order })?;
                    // This also ends a list that runs in a circle.
                    ensure(
                        map.prev(first) == prev,
                        "a block's back link is wrong",
                        first.address(),
                    )?;
                    prev = Some(first);
                    (pages, blocks) = (pages + (1 << order), blocks + 1);
                }
            }
        }
        ensure(pages == self.pages, "the count of free pages is wrong", 0)?;
        let heads = map.regions().map(|(region, _)| {
            region.records().filter(|(_, record)| record.kind() == self.kind).count()
        });
        ensure(heads.sum::<usize>() == blocks, "a free block is in no list", 0)
    }

    fn validate_block(&self, map: &Map, zone: Zone, block: Block) -> Result<(), Corruption> {
        let at = block.first.address();
        let region = map.find(at).filter(|region| region.holds(at, block.pages() * PAGE_SIZE));
        let region =
            region.ok_or(Corruption { what: "a block is outside the heap", address: at })?;
        let agrees = self.at(&region, block.first).is_some_and(|seen| seen.order == block.order);
        ensure(agrees, "a listed block's record says otherwise", at)?;
        ensure(
            region.frame(block.first).is_multiple_of(block.pages()),
            "a block is not aligned",
            at,
        )?;
        ensure(Zone::of(&region, block.first) == zone, "a block is in the wrong zone", at)?;
        ensure(self.free_buddy(&region, block).is_none(), "free buddies are not merged", at)?;
        validate_interior(map, block.first, block.pages())
    }
}

/// Checks that nothing starts inside the `count` pages at `first`.
pub(crate) fn validate_interior(map: &Map, first: Page, count: usize) -> Result<(), Corruption> {
    let at = first.address();
    let inside =
        map.find(at).is_some_and(|region| region.holds(at, count.saturating_mul(PAGE_SIZE)));
    ensure(inside && count != 0, "a run of pages is outside the heap", at)?;
    (1..count).map(|index| first.plus(index)).try_for_each(|page| {
        let record = map.record(page);
        let is_blank = record.kind() == Kind::PLAIN && record.marks() == 0;
        ensure(is_blank, "a page has two owners", page.address())
    })
}
