//! Reading the pool's state for statistics. Nothing here changes it.

use core::num::NonZeroUsize;
use core::ops::Range;

use super::Pool;
use crate::Stats;
use crate::bins::{CLOSER_TRIES, SMALLEST, bin_floor};
use crate::buddy::Zone;
use crate::region::{Page, Region};
use crate::slab::{Class, Slabs};
use crate::util::align::PAGE_SIZE;

/// How many of the largest extents, and of each zone's largest blocks, are measured.
const CANDIDATES: usize = 16;

impl Pool {
    pub(crate) fn class(&self, class: Class) -> &Slabs {
        &self.classes[class.index()]
    }

    /// The statistics, given what the caches above the pool hold, the live bytes that they have not
    /// yet told it of (wrapping), and the bytes of blocks that are mapped on their own.
    pub(crate) fn stats(&self, cached: usize, untold: usize, mapped: usize) -> Stats {
        let total = self.total + mapped;
        let named = self.caches.totals();
        let (mut free, mut metadata) = (self.available() + named.free, self.metadata + named.tails);
        for class in Class::all() {
            let (holes, tails) = self.class(class).slack(class.shape());
            (free, metadata) = (free + holes, metadata + tails);
        }
        // Other CPUs go on while their counts are read, so the sums may be off for a moment.
        let lent = total - free - metadata;
        let cached = (cached + named.cached).min(lent);
        let live = self.usage.live().wrapping_add(untold).wrapping_sub(named.cached_live);
        let live = (live.cast_signed().max(0).cast_unsigned()).min(lent - cached);
        Stats {
            total,
            live,
            rounding: lent - cached - live,
            cached,
            free,
            metadata,
            peak: self.usage.peak.max(live),
            largest: self.largest(cached),
            refusals: self.usage.refusals,
            last_refusal: self.usage.last_refusal,
        }
    }

    /// A size that is sure to be served.
    fn largest(&self, cached: usize) -> usize {
        let extents = self.bins.largest_from(0).take(CANDIDATES);
        let extents = extents.map(|extent| extent.start().addr().get()..extent.end());
        let blocks = Zone::FOR_HEAP
            .iter()
            .flat_map(|&zone| self.buddy.iter(&self.map, zone, 0).take(CANDIDATES))
            .map(|block| block.first.address()..block.end().address());
        let mut best = 0..0;
        for free in extents.chain(blocks) {
            if !best.contains(&free.start) {
                let stretch = self.stretch(&self.map.region(free.start), free);
                best = if stretch.len() > best.len() { stretch } else { best };
            }
        }
        // Among many extents of about this size, the closer tries could miss this one.
        let is_rare = best.len().saturating_mul(CLOSER_TRIES / 2) > self.available() + cached;
        let stretch = if is_rare { best.len() } else { bin_floor(best.len()) };
        let in_slab = Class::all().filter(|&class| self.class(class).has_room()).map(Class::size);
        in_slab.chain((stretch >= SMALLEST).then_some(stretch)).max().unwrap_or(0)
    }

    /// All the free extents and blocks that `free`, which is one of them, is joined to.
    fn stretch(&self, region: &Region, mut free: Range<usize>) -> Range<usize> {
        let edge = |address: usize| {
            let address =
                NonZeroUsize::new(address).filter(|a| a.get().is_multiple_of(PAGE_SIZE))?;
            Some((Page::containing(address.get()), region.pointer(address)))
        };
        while let Some((page, pointer)) = edge(free.start) {
            let block = self.buddy.before(region, page);
            let block = block.filter(|block| Zone::of(region, block.first) != Zone::Low);
            // SAFETY: a free block starts there, or an extent, which no other extent touches.
            let extent =
                || Some(unsafe { self.bins.before(region, pointer) }?.start().addr().get());
            let Some(start) = block.map(|block| block.first.address()).or_else(extent) else {
                break;
            };
            free.start = start;
        }
        while let Some((page, pointer)) = edge(free.end) {
            let block = self.buddy.at(region, page);
            // SAFETY: a free block ends there, or an extent, which no other extent touches.
            let extent = || Some(unsafe { self.bins.after(region, pointer) }?.end());
            let Some(end) = block.map(|block| block.end().address()).or_else(extent) else { break };
            free.end = end;
        }
        free
    }
}
