//! Choosing free pages from the lists: for a run from the top of memory, and for the bins from the
//! bottom of a stretch. Each call looks at the first block of a list only.

use core::iter;

use super::bands::{LOW, between, is_in_movable_band};
use super::{Free, FreeLists, ORDERS, Request, SECTION_ORDER, Space, TOP_ORDER, Zone};

use crate::region::{Backing, Map, Page, Pages, Region};

/// The bins use memory that cannot be frames first, and low memory last.
const ZONES_FOR_BINS: [Zone; 5] =
    [Zone::Virtual, Zone::Mapped, Zone::Normal, Zone::Dma32, Zone::Dma];

/// Free pages that suit one or more runs. They are free only until the lists change.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(crate) first: Page,
    count: usize,
    /// Whether their section is all free.
    pub(crate) breaks_section: bool,
}

impl FreeLists {
    /// The place for up to `most` runs that lie side by side. It is in the smallest block that has one,
    /// in the first band that has such a block. Whole sections are taken from the top of that block's stretch,
    /// so that long runs lie side by side even if their length is no power of two.
    #[inline]
    pub(crate) fn place(&self, map: &Map, request: &Request, most: usize) -> Option<Place> {
        self.place_among(map, request, most, self.stocked_bands(request.space), 0)
    }

    /// The place for a run that can be evicted: in a movable section, or else in one that is all free.
    pub(crate) fn place_movable(&self, map: &Map, request: &Request) -> Option<Place> {
        self.place_among(map, request, 1, request.space.movable_bands(), 0).or_else(|| {
            self.place_among(map, request, 1, self.stocked_bands(request.space), SECTION_ORDER)
        })
    }

    /// Takes the pages of a place, if they are still free.
    #[inline]
    pub(crate) fn take(&mut self, map: &Map, place: Place) -> Option<Pages> {
        self.claim(map, place.first, place.count).ok()
    }

    /// As [`place`](Self::place), in the blocks of `order` and more in `bands`.
    #[inline(never)]
    fn place_among(
        &self,
        map: &Map,
        request: &Request,
        most: usize,
        mut bands: u64,
        order: usize,
    ) -> Option<Place> {
        debug_assert!(most == 1 || !request.space.is_limited());
        let least = order_for(request.count.max(request.align)).max(order);
        while bands != 0 {
            let band = self.bands.get((bands.trailing_zeros() % u32::BITS) as usize)?;
            let mut orders = band.orders >> least << least;
            while let Some(block) = band.first(orders.trailing_zeros() as usize) {
                let (mut last, breaks_section) = (block, block.order >= SECTION_ORDER);
                if breaks_section && !request.space.is_limited() {
                    let next = |block: Free, map: &Map, region: &Region| {
                        Free::at(map, region, block.end())
                    };
                    last = end_of_stretch(map, block, next, SECTION_ORDER);
                }
                let region = map.region(block.first.address());
                if let Some(first) = request.place(region, block.first..last.end()) {
                    // A power of two leaves the rest of the block in the fewest pieces.
                    let runs = (last.end().since(first) / request.count).min(most);
                    return Some(Place {
                        first,
                        count: request.count << runs.ilog2(),
                        breaks_section,
                    });
                }
                orders &= orders - 1;
            }
            bands &= bands - 1;
        }
        None
    }

    /// The first block of a free stretch that has `count` pages. It prefers one that has `wanted` pages, up
    /// to a whole section, where the bins need not mix with runs.
    #[inline(never)]
    pub(crate) fn stretch_for_bins(&self, map: &Map, count: usize, wanted: usize) -> Option<Free> {
        let orders =
            [order_for(wanted).min(SECTION_ORDER), order_for(count), order_for(count.div_ceil(4))];
        for attempt in 0..ZONES_FOR_BINS.len() * orders.len() {
            let (zone, order) =
                (ZONES_FOR_BINS[attempt / orders.len()], orders[attempt % orders.len()]);
            if let Some(block) = self.smallest(zone, order.min(TOP_ORDER)) {
                let start = end_of_stretch(
                    map,
                    block,
                    |block, map, region| Free::before(map, region, block.first),
                    0,
                );
                if start.reach(map, start.first.plus(count)) == start.first.plus(count) {
                    return Some(start);
                }
            }
        }
        None
    }

    /// The largest block of the pages that a memory source has mapped.
    pub(crate) fn largest_mapped(&self) -> Option<Free> {
        let band = self.bands.get(Zone::Mapped.bands().start)?;
        band.first(band.orders.checked_ilog2()? as usize)
    }

    /// The blocks from the largest down, but for those below 1 MiB.
    pub(crate) fn largest_first(&self, map: &Map) -> impl Iterator<Item = Free> {
        let (mut order, mut index, mut next) = (TOP_ORDER, 0, None::<Page>);
        iter::from_fn(move || {
            loop {
                if let Some(first) = next {
                    next = map.record(first).link(0);
                    return Some(Free { first, order });
                } else if index == self.bands.len().min(LOW) {
                    (order, index) = (order.checked_sub(1)?, 0);
                }
                (next, index) = (self.bands[index].lists[order].first(), index + 1);
            }
        })
    }

    /// Whether any section is all free.
    pub(crate) fn has_whole_section(&self) -> bool {
        self.bands.iter().any(|band| band.orders >> SECTION_ORDER != 0)
    }

    /// Whether no page of the zones of `space` is free.
    pub(crate) fn is_exhausted(&self, space: Space) -> bool {
        self.stocked_bands(space) | space.movable_bands() & self.stocked as u64 == 0
    }

    /// The smallest block of `zone` that has at least `order`, from the lowest addresses.
    fn smallest(&self, zone: Zone, order: usize) -> Option<Free> {
        let (mut bands, mut best) =
            (between(zone.bands().start, zone.bands().end) & self.stocked as u64, None);
        while let Some(band) = self.bands.get(bands.trailing_zeros() as usize) {
            let smallest = (band.orders >> order << order).trailing_zeros() as usize;
            if smallest <= best.map_or(TOP_ORDER, |best: Free| best.order) {
                best = band.first(smallest);
            }
            bands &= bands - 1;
        }
        best
    }

    /// Those of [`Space::bands`] that have a block.
    #[inline]
    fn stocked_bands(&self, space: Space) -> u64 {
        space.bands() & ((self.stocked as u64) << u32::BITS | self.stocked as u64)
    }
}

/// The last block of at least `order` on the way from `block` through its stretch, within its zone. It
/// stops short of one that could be a frame of 1 GiB, and of a movable section.
#[inline(never)]
fn end_of_stretch(
    map: &Map,
    mut block: Free,
    next: fn(Free, &Map, &Region) -> Option<Free>,
    order: usize,
) -> Free {
    let region = map.region(block.first.address());
    while let Some(next) = next(block, map, region)
        && Zone::of(region, next.first) == Zone::of(region, block.first)
        && next.order >= order
        && !is_in_movable_band(map.record(next.first))
        && (next.order < TOP_ORDER || region.backing() != Backing::Physical)
    {
        block = next;
    }
    block
}

/// The order of the smallest block with `count` pages, or else one more than the top order.
#[inline]
fn order_for(count: usize) -> usize {
    ((usize::BITS - (count - 1).leading_zeros()) as usize).min(ORDERS)
}
