//! The binary buddy system (Knowlton's): free pages in blocks of a power of two, which split and
//! merge.
//!
//! ```text
//!  order 2   |               A               |
//!  order 1   |       B       |   buddy of B  |     A block's buddy differs from it in
//!  order 0   |   C   | buddy |                     one bit of the frame number.
//! ```
//!
//! Invariant: a free block is aligned to its size by its frame number, is in the list of its band
//! and order, and has no free buddy unless it is of the top order. Its pages, and no others, are in
//! the summaries' plane `Free`. The pages themselves are never touched.

mod bands;
mod check;
mod choose;
mod request;
mod standalone;
#[cfg(test)]
mod tests;

pub use bands::Zone;
pub(crate) use bands::{ALL_BANDS, Band};
pub(crate) use check::validate_interior;
pub(crate) use request::{Request, Space};
pub use standalone::Buddy;

use crate::raw::align::PAGE_SIZE;
use crate::region::{Kind, Map, Page, PageList, Pages, Plane, Record, Region};
use crate::tuning::SECTION;
use bands::Spread;

/// Blocks of the top order have 1 GiB, as the largest frame of x86_64 does.
const TOP_ORDER: usize = 18;
const SECTION_ORDER: usize = (SECTION / PAGE_SIZE).ilog2() as usize;
/// A bit for each band of frames from 1 MiB.
const FRAME_BANDS: u32 = bands::between(bands::NORMAL, bands::LOW) as u32;
/// The number of block sizes of the buddy system: a block of order `n` has `1 << n` pages.
pub const ORDERS: usize = TOP_ORDER + 1;

/// Where a free block is. It says so only until the lists change.
#[derive(Clone, Copy)]
pub(crate) struct Free {
    pub(crate) first: Page,
    pub(crate) order: usize,
}

impl Free {
    /// The block that starts at `page`, if free memory can run on to there from `region`.
    #[inline(never)]
    pub(crate) fn at(map: &Map, region: &Region, page: Page) -> Option<Self> {
        let record = map.neighbour(region, page.address())?;
        // The page after the last of the address space has the address of the first.
        if record.kind() != Kind::FREE || page.number() > usize::MAX / PAGE_SIZE {
            return None;
        }
        Some(Self { first: page, order: record.detail() })
    }

    /// The block that ends where `page` starts, as for [`at`](Self::at). It ends at a multiple of its
    /// size, which leaves few orders to try.
    #[inline(never)]
    pub(crate) fn before(map: &Map, region: &Region, page: Page) -> Option<Self> {
        let mut order = (region.frame(page) | 1 << TOP_ORDER).trailing_zeros() as usize;
        loop {
            match Self::at(map, region, page.minus(1 << order)) {
                Some(block) if block.order == order => return Some(block),
                _ => order = order.checked_sub(1)?,
            }
        }
    }

    /// The block that `page` is in. Each round clears the lowest set bit of the frame's number, until
    /// it is that of a block's first.
    #[inline(never)]
    pub(crate) fn containing(map: &Map, page: Page) -> Option<Self> {
        let (region, mut first) = (map.find(page.address())?, page);
        while region.has(Plane::Free, page) && page.since(first) < 1 << TOP_ORDER {
            match (Self::at(map, region, first), region.frame(first)) {
                (Some(block), _) => return Some(block),
                (None, 0) => break,
                (None, frame) => first = first.minus(frame & frame.wrapping_neg()),
            }
        }
        None
    }

    #[inline]
    pub(crate) fn pages(self) -> usize {
        1 << self.order
    }

    #[inline]
    pub(crate) fn end(self) -> Page {
        self.first.plus(self.pages())
    }

    /// The end of the free blocks from this one on, but at most `end`.
    #[inline]
    pub(crate) fn reach(mut self, map: &Map, end: Page) -> Page {
        let region = map.region(self.first.address());
        while self.end() < end
            && let Some(next) = Self::at(map, region, self.end())
        {
            self = next;
        }
        if self.end() < end { self.end() } else { end }
    }

    /// The record of this block's buddy, if that is free.
    #[inline]
    fn free_buddy<'a>(self, map: &'a Map, region: &'a Region) -> Option<&'a Record> {
        let frame = region.frame(self.first);
        let page = self.first.plus((frame ^ self.pages()).wrapping_sub(frame));
        let record = map.neighbour(region, page.address())?;
        if record.kind() == Kind::FREE && record.detail() == self.order {
            Some(record)
        } else {
            None
        }
    }
}

/// The free lists. Every call takes the map that all their pages are in.
///
/// A heap with no physical memory can do with one band, so their number is the owner's choice, and the
/// code sees a slice.
pub(crate) struct FreeLists<Bands: ?Sized = [Band]> {
    pages: usize,
    /// Those of them that are frames from 1 MiB.
    frames: usize,
    /// [`Region::is_movable`], once any section has been.
    is_movable: Option<fn(&Region, Page) -> bool>,
    /// A bit for each band that has a block.
    stocked: u32,
    spreads: [Spread; 3],
    bands: Bands,
}

impl<const BANDS: usize> FreeLists<[Band; BANDS]> {
    pub(crate) const EMPTY: Self = Self {
        pages: 0,
        frames: 0,
        is_movable: None,
        stocked: 0,
        spreads: [Spread::NONE; 3],
        bands: [Band::EMPTY; BANDS],
    };
}

impl FreeLists {
    /// The number of free pages.
    #[inline]
    pub(crate) fn pages(&self) -> usize {
        self.pages
    }

    /// The number of free frames from 1 MiB.
    #[inline]
    pub(crate) fn frames(&self) -> usize {
        self.frames
    }

    /// Frees pages, and merges each block of them with its free buddies.
    #[inline(never)]
    pub(crate) fn release(&mut self, map: &Map, pages: Pages) {
        self.pages += pages.count();
        map.fill(Plane::Free, pages.first(), pages.count(), true);
        self.cover(map, pages.first(), pages.count(), TOP_ORDER);
    }

    /// Takes the `count` pages at `first` out of their blocks, and lists what is left of those. If one
    /// of the pages is not free, it takes nothing, and returns that one.
    #[inline(never)]
    pub(crate) fn claim(&mut self, map: &Map, first: Page, count: usize) -> Result<Pages, Page> {
        let (block, end) = (Free::containing(map, first).ok_or(first)?, first.plus(count));
        let mut reached = block.reach(map, end);
        if reached < end {
            return Err(reached);
        }
        reached = block.first;
        while reached < end {
            reached = reached.plus(self.unlist(map, map.record(reached)));
        }
        // The buddy of each block that is left has pages that were just taken, so none can merge.
        self.cover(map, block.first, first.since(block.first), 0);
        self.cover(map, end, reached.since(end), 0);
        self.pages -= count;
        map.fill(Plane::Free, first, count, false);
        // SAFETY: the pages were free until now, and `unlist` has cleared their records.
        Ok(unsafe { Pages::new(first, count) })
    }

    /// Lists `count` pages as the fewest aligned blocks. Each is merged with its free buddies, for
    /// as long as its order is below `top`.
    #[inline(never)]
    fn cover(&mut self, map: &Map, mut first: Page, mut count: usize, top: usize) {
        while count != 0 {
            let region = map.region(first.address());
            let order = count.ilog2().min((region.frame(first) | 1 << TOP_ORDER).trailing_zeros());
            let mut block = Free { first, order: order as usize };
            (first, count) = (block.end(), count - block.pages());
            while block.order < top
                && let Some(buddy) = block.free_buddy(map, region)
            {
                self.unlist(map, buddy);
                block.first = block.first.minus(region.frame(block.first) & block.pages());
                block.order += 1;
            }
            let is_movable = block.order < SECTION_ORDER
                && matches!(self.is_movable, Some(is_movable) if is_movable(region, block.first));
            self.list(map, block, self.band_of(region, block.end().minus(1), is_movable));
        }
    }

    #[inline]
    fn list(&mut self, map: &Map, block: Free, index: usize) {
        let (band, record) = (&mut self.bands[index], map.record(block.first));
        self.frames += ((FRAME_BANDS >> index & 1) as usize) << block.order;
        record.set_kind(Kind::FREE, block.order);
        record.used.set(index as u16);
        record.set_count(length(map, &band.lists[block.order]) + 1);
        band.lists[block.order].push(map, block.first, record);
        band.orders |= 1 << block.order;
        self.stocked |= 1 << index;
    }

    /// Takes the block of `record` out of its list, and returns its pages.
    #[inline(never)]
    fn unlist(&mut self, map: &Map, record: &Record) -> usize {
        debug_assert!(record.kind() == Kind::FREE);
        let (index, order) = (record.used.get() as usize, record.detail());
        let band = &mut self.bands[index];
        let left = length(map, &band.lists[order]) - 1;
        self.frames -= ((FRAME_BANDS >> index & 1) as usize) << order;
        band.lists[order].remove(map, record);
        record.clear();
        if let Some(first) = band.lists[order].first() {
            map.record(first).set_count(left);
        } else {
            band.orders &= !(1 << order);
            self.stocked &= !(((band.orders == 0) as u32) << index);
        }
        1 << order
    }
}

/// The blocks in a list. The record of its first one keeps that count, where it costs the heap nothing.
#[inline]
fn length(map: &Map, list: &PageList) -> usize {
    if let Some(first) = list.first() { map.record(first).count() } else { 0 }
}
