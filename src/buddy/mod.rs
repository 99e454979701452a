//! The buddy system: free pages in blocks of a power of two, which split and merge.
//!
//! ```text
//!  order 2   |               A               |
//!  order 1   |       B       |   buddy of B  |     A block's buddy differs from it in
//!  order 0   |   C   | buddy |                     one bit of the frame number.
//! ```
//!
//! Invariant: a free block is aligned to its size by its frame number, lies in one region, is in
//! the list of its zone and order, and has no free buddy unless it is of the top order. All state is
//! in the pages' records: the pages themselves are never touched.
#![deny(unsafe_code)]

mod check;
mod runs;
#[allow(unsafe_code)]
mod standalone;
mod stretch;
#[cfg(test)]
mod tests;
mod zone;

pub(crate) use check::validate_interior;
pub(crate) use runs::{begin_run, check_run};
pub use standalone::Buddy;
pub use zone::Zone;
pub(crate) use zone::{Request, Space};

use crate::region::{Kind, Map, Page, Region};
use crate::util::bitmap::Bitmap;
use crate::util::list::List;

/// Blocks of the top order have 1 GiB, as the largest frame of x86_64 does.
const TOP_ORDER: usize = 18;
/// The number of block sizes of the buddy system: a block of order `n` has `1 << n` pages.
pub const ORDERS: usize = TOP_ORDER + 1;

/// A free block.
#[derive(Clone, Copy)]
pub(crate) struct Block {
    pub(crate) first: Page,
    order: usize,
}

impl Block {
    pub(crate) fn pages(self) -> usize {
        1 << self.order
    }

    pub(crate) fn end(self) -> Page {
        self.first.plus(self.pages())
    }
}

#[derive(Clone, Copy)]
struct Area {
    occupied: Bitmap<1>,
    lists: [List<Page>; ORDERS],
}

/// The free lists. Every call takes the map that all their pages are in.
pub(crate) struct Blocks {
    /// What the records call these blocks.
    kind: Kind,
    pages: usize,
    /// A request that a scan could not serve, if nothing was freed since.
    refused: Option<Request>,
    zones: [Area; Zone::ALL.len()],
}

impl Blocks {
    pub(crate) const fn new(kind: Kind) -> Self {
        let area = Area { occupied: Bitmap::EMPTY, lists: [List::EMPTY; ORDERS] };
        Self { kind, pages: 0, refused: None, zones: [area; Zone::ALL.len()] }
    }

    /// The number of free pages.
    #[inline]
    pub(crate) fn pages(&self) -> usize {
        self.pages
    }

    /// Whether no page of the zones of `space` is free.
    pub(crate) fn is_exhausted(&self, space: Space) -> bool {
        space.zones().iter().all(|&zone| self.smallest(zone, 0).is_none())
    }

    /// Frees `count` pages of one region, all of which are `Plain` and have no marks.
    pub(crate) fn release(&mut self, map: &Map, first: Page, count: usize) {
        self.refused = None;
        self.pages += count;
        let region = map.region(first.address());
        for block in cover(&region, first, count) {
            self.merge(map, &region, block);
        }
    }

    /// Takes the largest block of `zone`.
    pub(crate) fn take_largest(&mut self, map: &Map, zone: Zone) -> Option<Block> {
        let block = self.first_of(zone, self.zones[zone as usize].occupied.last()?)?;
        self.take_whole(map, block);
        Some(block)
    }

    /// Takes `block`, which is free, and leaves its pages `Plain`.
    pub(crate) fn take_whole(&mut self, map: &Map, block: Block) {
        self.claim(map, block, block.first, block.pages());
    }

    /// The blocks of `zone` with at least `1 << order` pages, from the largest down.
    pub(crate) fn iter(&self, map: &Map, zone: Zone, order: usize) -> impl Iterator<Item = Block> {
        let lists = &self.zones[zone as usize].lists;
        (order..ORDERS)
            .rev()
            .flat_map(move |order| lists[order].iter(map).map(move |first| Block { first, order }))
    }

    /// How many blocks of each order `zone` has. It takes a step for each.
    pub(crate) fn census(&self, map: &Map, zone: Zone) -> [usize; ORDERS] {
        self.zones[zone as usize].lists.map(|list| list.iter(map).count())
    }

    /// The block that starts at `page`.
    #[inline]
    pub(crate) fn at(&self, region: &Region, page: Page) -> Option<Block> {
        let record = region.record(page).filter(|record| record.kind() == self.kind)?;
        Some(Block { first: page, order: record.order.get().into() })
    }

    /// The block that ends just before `page`.
    pub(crate) fn before(&self, region: &Region, page: Page) -> Option<Block> {
        let largest = (region.frame(page).trailing_zeros() as usize).min(TOP_ORDER);
        let mut firsts = (0..=largest).map(|order| page.minus(1 << order));
        let first =
            firsts.find(|&first| region.record(first).is_none_or(|r| r.kind() != Kind::PLAIN))?;
        self.at(region, first).filter(|block| block.end() == page)
    }

    /// The smallest block of `zone` with at least `1 << order` pages.
    #[inline]
    fn smallest(&self, zone: Zone, order: usize) -> Option<Block> {
        self.first_of(zone, self.zones[zone as usize].occupied.first_from(order)?)
    }

    #[inline]
    fn first_of(&self, zone: Zone, order: usize) -> Option<Block> {
        Some(Block { first: self.zones[zone as usize].lists.get(order)?.first()?, order })
    }

    /// Takes the `count` free pages at `first`, and leaves them `Plain`. They start in `block`.
    fn claim(&mut self, map: &Map, mut block: Block, first: Page, count: usize) {
        let region = map.region(first.address());
        let (start, end) = (block.first, first.plus(count));
        self.pages -= count;
        loop {
            self.unlist(map, &region, block);
            match (block.end() < end).then(|| self.at(&region, block.end())).flatten() {
                Some(next) => block = next,
                None => break,
            }
        }
        // The buddy of each piece is taken, or split, so none of them can merge.
        let head = cover(&region, start, first.since(start));
        for piece in head.chain(cover(&region, end, block.end().since(end))) {
            self.list(map, &region, piece);
        }
    }

    fn merge(&mut self, map: &Map, region: &Region, mut block: Block) {
        while let Some(buddy) = self.free_buddy(region, block) {
            self.unlist(map, region, buddy);
            block = Block { first: block.first.min(buddy.first), order: block.order + 1 };
        }
        self.list(map, region, block);
    }

    /// The block that `block` can merge with.
    #[inline]
    fn free_buddy(&self, region: &Region, block: Block) -> Option<Block> {
        let is_lower = region.frame(block.first) & block.pages() == 0;
        let page = if is_lower { block.end() } else { block.first.minus(block.pages()) };
        self.at(region, page).filter(|buddy| buddy.order == block.order && block.order < TOP_ORDER)
    }

    #[inline]
    fn list(&mut self, map: &Map, region: &Region, block: Block) {
        let record = map.record(block.first);
        record.set_kind(self.kind);
        record.order.set(block.order as u8);
        let area = &mut self.zones[Zone::of(region, block.first) as usize];
        area.lists[block.order].push(map, block.first);
        area.occupied.insert(block.order);
    }

    #[inline]
    fn unlist(&mut self, map: &Map, region: &Region, block: Block) {
        let area = &mut self.zones[Zone::of(region, block.first) as usize];
        area.lists[block.order].remove(map, block.first);
        area.occupied.remove_if(block.order, area.lists[block.order].first().is_none());
        map.record(block.first).clear();
    }
}

/// The fewest aligned blocks that make up `count` pages.
#[inline]
fn cover(region: &Region, mut first: Page, mut count: usize) -> impl Iterator<Item = Block> {
    core::iter::from_fn(move || {
        let order = count.checked_ilog2()?.min(region.frame(first).trailing_zeros());
        let block = Block { first, order: (order as usize).min(TOP_ORDER) };
        (first, count) = (block.end(), count - block.pages());
        Some(block)
    })
}

/// The order of the smallest block with `count` pages.
#[inline]
fn order_for(count: usize) -> usize {
    count.next_power_of_two().trailing_zeros() as usize
}
