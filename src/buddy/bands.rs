//! Zones and bands, which decide what memory is used first.
//!
//! ```text
//!  physical address   0    1 MiB   16 MiB                    4 GiB
//!  zone               | Low | Dma  |          Dma32          |         Normal          |
//!  band               | 23  | 19   |    18 17 16 15 14 13    |    12 11 10  9  8  7    |
//!  movable band       |     | 22   |           21            |           20            |
//! ```
//!
//! Each band has free lists of its own, and a request is served by the first band that can. So runs
//! fill memory from the top down. That spares low addresses for devices, whatever their limit. It also
//! packs single frames together, so that the rest stays free for frames of 2 MiB. The zone `Virtual`
//! has bands for that second reason.
//!
//! The free pages between frames that can be evicted are in their zone's *movable* band, which serves only
//! more such frames. So those sections can still be cleared as a whole, as with Linux's migrate types.

use core::ops::Range;

use super::{Free, FreeLists, ORDERS, SECTION_ORDER, length};
use crate::raw::align::PAGE_SHIFT;
use crate::region::{Backing, Map, Page, PageList, Plane, Record, Region};
use crate::tuning::{BANDS_PER_ZONE, STRETCH_WORK};

/// A part of memory with free lists of its own.
///
/// The physical zones end at powers of two and frame 0 is never free, so no block lies in two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Zone {
    /// Physical memory below 1 MiB. Only a request that asks for it gets it.
    Low,
    /// Physical memory from 1 MiB to 16 MiB.
    Dma,
    /// Physical memory from 16 MiB to 4 GiB.
    Dma32,
    /// Physical memory from 4 GiB.
    Normal,
    /// Regions with no known physical address.
    Virtual,
    /// Pages that a [`MemorySource`](crate::MemorySource) has mapped.
    Mapped,
}

const FRAMES_PER_MIB: usize = 1 << (20 - PAGE_SHIFT);
/// The first frames of `Dma`, `Dma32` and `Normal`.
pub(super) const DMA_START: usize = FRAMES_PER_MIB;
pub(super) const DMA32_START: usize = 16 * FRAMES_PER_MIB;
pub(super) const NORMAL_START: usize = 4096 * FRAMES_PER_MIB;

/// The first band of each zone. `Virtual` starts at band 0, so a heap that has no other zone can do
/// with one band.
const MAPPED: usize = BANDS_PER_ZONE;
pub(super) const NORMAL: usize = MAPPED + 1;
pub(super) const DMA32: usize = NORMAL + BANDS_PER_ZONE;
pub(super) const DMA: usize = DMA32 + BANDS_PER_ZONE;
/// The movable bands of `Normal`, `Dma32` and `Dma`.
pub(super) const MOVABLE: usize = DMA + 1;
pub(super) const LOW: usize = MOVABLE + 3;
pub(crate) const ALL_BANDS: usize = LOW + 1;

/// The bands from `first` up to `end`, as a set of bits.
pub(super) const fn between(first: usize, end: usize) -> u64 {
    (1 << end) - (1 << first)
}

/// Whether the free block of `record` is in a movable band.
#[inline]
pub(super) fn is_in_movable_band(record: &Record) -> bool {
    (MOVABLE..LOW).contains(&record.used.get().into())
}

impl Zone {
    pub(crate) const ALL: [Self; 6] =
        [Self::Low, Self::Dma, Self::Dma32, Self::Normal, Self::Virtual, Self::Mapped];

    #[inline(never)]
    pub(crate) fn of(region: &Region, page: Page) -> Self {
        match (region.backing(), region.frame(page)) {
            (Backing::Plain, _) => Self::Virtual,
            (Backing::Mapped, _) => Self::Mapped,
            (Backing::Physical, NORMAL_START..) => Self::Normal,
            (Backing::Physical, DMA32_START..) => Self::Dma32,
            (Backing::Physical, DMA_START..) => Self::Dma,
            (Backing::Physical, _) => Self::Low,
        }
    }

    /// Its bands, from the highest addresses down.
    #[inline]
    pub(super) fn bands(self) -> Range<usize> {
        match self {
            Self::Virtual => 0..MAPPED,
            Self::Mapped => MAPPED..NORMAL,
            Self::Normal => NORMAL..DMA32,
            Self::Dma32 => DMA32..DMA,
            Self::Dma => DMA..MOVABLE,
            Self::Low => LOW..ALL_BANDS,
        }
    }

    /// The place of its [`Spread`], if it is large.
    #[inline]
    fn spread(self) -> Option<usize> {
        match self {
            Self::Virtual => Some(0),
            Self::Normal => Some(1),
            Self::Dma32 => Some(2),
            _ => None,
        }
    }

    #[inline]
    pub(super) fn movable_band(self) -> Option<usize> {
        match self {
            Self::Normal => Some(MOVABLE),
            Self::Dma32 => Some(MOVABLE + 1),
            Self::Dma => Some(MOVABLE + 2),
            _ => None,
        }
    }
}

/// The frames that the bands of a large zone cover. All of them are equally wide.
#[derive(Clone, Copy)]
pub(super) struct Spread {
    start: usize,
    width: usize,
}

impl Spread {
    pub(super) const NONE: Self = Self { start: 0, width: 0 };
}

#[derive(Clone, Copy)]
pub(crate) struct Band {
    /// A bit for each order that has a block.
    pub(super) orders: u32,
    pub(super) lists: [PageList; ORDERS],
}

impl Band {
    pub(super) const EMPTY: Self = Self { orders: 0, lists: [PageList::EMPTY; ORDERS] };

    /// The first block of `order`.
    #[inline]
    pub(super) fn first(&self, order: usize) -> Option<Free> {
        Some(Free { first: self.lists.get(order)?.first()?, order })
    }
}

impl FreeLists {
    /// Spreads the bands over these frames too, which are about to be added.
    pub(crate) fn make_room_for(&mut self, map: &Map, backing: Backing, frames: Range<usize>) {
        let within = |from: usize, below: usize| frames.start.max(from)..frames.end.min(below);
        if backing == Backing::Physical {
            self.spread(map, Zone::Normal, within(NORMAL_START, usize::MAX));
            self.spread(map, Zone::Dma32, within(DMA32_START, NORMAL_START));
        } else {
            self.spread(map, Zone::Virtual, frames);
        }
    }

    /// The band of a block that ends with `last`, and is part of a section that `is_movable` or not.
    #[inline]
    pub(super) fn band_of(&self, region: &Region, last: Page, is_movable: bool) -> usize {
        let zone = Zone::of(region, last);
        if is_movable && let Some(index) = zone.movable_band() {
            return index;
        }
        let Range { start: mut index, end } = zone.bands();
        if let Some(spread) = zone.spread() {
            let Spread { start, width } = self.spreads[spread];
            while index + 1 < end && region.frame(last) < start + (end - 1 - index) * width {
                index += 1;
            }
        }
        index
    }

    /// Moves the free blocks in the section of `page` to their band, now that it may have become movable or
    /// ceased to be.
    pub(crate) fn sort_section(&mut self, map: &Map, page: Page) {
        // Until now no section was movable, so a kernel that has none has no code for them.
        self.is_movable = Some(Region::is_movable);
        let region = map.region(page.address());
        let (mut rest, is_movable) = (region.section(page), region.is_movable(page));
        while let Some(first) = region.first_with(Plane::Free, rest.clone(), true)
            && let Some(block) = Free::at(map, region, first)
        {
            let (index, record) = (self.band_of(region, first, is_movable), map.record(first));
            if is_in_movable_band(record) != (MOVABLE..LOW).contains(&index) {
                self.unlist(map, record);
                self.list(map, block, index);
            }
            rest.start = block.end();
        }
    }

    /// The free pages below 1 MiB.
    pub(crate) fn low_pages(&self, map: &Map) -> usize {
        let Some(band) = self.bands.get(LOW) else { return 0 };
        let (mut orders, mut pages) = (band.orders, 0);
        while let Some(list) = band.lists.get(orders.trailing_zeros() as usize) {
            pages += length(map, list) << orders.trailing_zeros();
            orders &= orders - 1;
        }
        pages
    }

    /// The free blocks of each order in `zone`.
    pub(crate) fn census(&self, map: &Map, zone: Zone) -> [usize; ORDERS] {
        let mut counts = [0; ORDERS];
        for band in zone.bands().chain(zone.movable_band()).filter_map(|it| self.bands.get(it)) {
            counts
                .iter_mut()
                .zip(&band.lists)
                .for_each(|(count, list)| *count += length(map, list));
        }
        counts
    }

    fn spread(&mut self, map: &Map, zone: Zone, frames: Range<usize>) {
        let Some(spread) = zone.spread().filter(|_| zone.bands().end <= self.bands.len()) else {
            return;
        };
        let Spread { mut start, width } = self.spreads[spread];
        let mut end = start + BANDS_PER_ZONE * width;
        if frames.is_empty() || start <= frames.start && frames.end <= end {
            return;
        }
        // A side that grows does so by at least a band, so that this is rare.
        if frames.start < start || width == 0 {
            start = if width == 0 {
                frames.start
            } else {
                frames.start.min(start.saturating_sub(width))
            };
        }
        if frames.end > end {
            end = frames.end.max(end + width);
        }
        self.spreads[spread] = Spread { start, width: (end - start).div_ceil(BANDS_PER_ZONE) };
        zone.bands().for_each(|index| self.relist(map, index));
    }

    /// Moves a band's large blocks to where they belong now, up to a bound. The others get there when
    /// they next split or merge.
    fn relist(&mut self, map: &Map, index: usize) {
        for order in SECTION_ORDER..ORDERS {
            let mut next = self.bands[index].lists[order].first();
            for _ in 0..STRETCH_WORK {
                let Some(first) = next else { break };
                next = map.record(first).link(0);
                self.unlist(map, map.record(first));
                self.cover(map, first, 1 << order, 0);
            }
        }
    }
}
