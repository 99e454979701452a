//! Pages for the bins, which want them next to the ones that they have.

use super::{Block, Blocks, ORDERS, TOP_ORDER, Zone, order_for};
use crate::region::{Map, Page};
use crate::util::align::padding;

/// A stretch with no block of the top order has at most two of each other order.
const LONGEST_WALK: usize = 2 * ORDERS;

impl Blocks {
    /// Takes `least` pages or more from the start of a free stretch, where the bins' last extent is
    /// likely to end. If there is room it goes on to a multiple of `step` pages, a power of two, so
    /// that what stays is in large blocks. Returns the first page and the count.
    ///
    /// It looks only at stretches with a block of `least` pages, or of the top order.
    pub(crate) fn take_stretch(
        &mut self,
        map: &Map,
        least: usize,
        step: usize,
    ) -> Option<(Page, usize)> {
        let order = order_for(least).min(TOP_ORDER);
        let (zone, mut start) =
            Zone::FOR_HEAP.iter().find_map(|&zone| Some((zone, self.smallest(zone, order)?)))?;
        let region = map.region(start.first.address());
        for _ in 0..LONGEST_WALK {
            match self.before(&region, start.first) {
                Some(earlier) if Zone::of(&region, earlier.first) == zone => start = earlier,
                _ => break,
            }
        }
        self.take_from(map, start, least, step).map(|count| (start.first, count))
    }

    /// As [`take_stretch`](Self::take_stretch), from the start of `block`. Returns the count.
    pub(crate) fn take_from(
        &mut self,
        map: &Map,
        block: Block,
        least: usize,
        step: usize,
    ) -> Option<usize> {
        let region = map.region(block.first.address());
        let wanted = least + padding(region.frame(block.first).wrapping_add(least), step);
        let mut end = block.end();
        while end.since(block.first) < wanted
            && let Some(next) = self.at(&region, end)
        {
            end = next.end();
        }
        let count = end.since(block.first).min(wanted);
        (count >= least).then(|| self.claim(map, block, block.first, count))?;
        Some(count)
    }
}
