//! Memory comes into the pool, and leaves it, here.

use core::num::NonZeroUsize;

use super::Pool;
use crate::RegionError;
use crate::buddy::Zone;
use crate::region::{Backing, Page, Plan};
use crate::util::align::PAGE_SIZE;
use crate::util::poison;

/// The bins take a 32nd of the heap at a time. Less scatters the ends of their extents.
const CHUNKS: usize = 32;
/// More than this at a time would only keep pages from other users.
const LARGEST_CHUNK: usize = 4 << 20;

impl Pool {
    /// Adds a region. The data of a `Mapped` one is left to [`add_pages`](Self::add_pages).
    ///
    /// # Safety
    ///
    /// Unless it overlaps another, the plan's memory is valid and the pool's alone from now on.
    pub(crate) unsafe fn add_region(&mut self, plan: &Plan) -> Result<(), RegionError> {
        // SAFETY: by this function's contract.
        unsafe { self.map.add(plan) }?;
        let region = plan.region();
        self.metadata += plan.span() - region.len();
        self.set_total(self.total + plan.span() - region.len());
        if region.backing() == Backing::Mapped {
            return Ok(());
        }
        let (first, count) = region.whole_pages();
        let (start, end) = (region.start(), region.start() + region.len());
        let edges = match count {
            0 => [(start, end), (end, end)],
            _ => [(start, first.address()), (first.plus(count).address(), end)],
        };
        for (from, to) in edges {
            self.total += to - from;
            if Zone::of(region, Page::containing(from)) == Zone::Low {
                // The heap must not use it, and it is no whole frame.
                self.metadata += to - from;
            } else if let Some(from) = NonZeroUsize::new(from).filter(|from| from.get() < to) {
                poison::forbid(region.pointer(from), to - from.get());
                // SAFETY: the bytes are new, and a page or the region's end lies behind them.
                unsafe { self.bins.give_tail(region, region.pointer(from), to - from.get()) };
            }
        }
        self.add_pages(first, count);
        Ok(())
    }

    /// Adds `Plain` pages of a region, which have memory behind them from now on.
    pub(crate) fn add_pages(&mut self, first: Page, count: usize) {
        self.set_total(self.total + count * PAGE_SIZE);
        self.known.forget();
        if count != 0 {
            poison::forbid(self.page_pointer(first), count * PAGE_SIZE);
            self.release_pages(first, count);
        }
    }

    /// Takes free pages of a `Mapped` region out of the pool for good, and leaves them `Plain`.
    pub(crate) fn remove_pages(&mut self) -> Option<(Page, usize)> {
        let block = self.buddy.take_largest(&self.map, Zone::Mapped)?;
        self.set_total(self.total - block.pages() * PAGE_SIZE);
        poison::allow(self.page_pointer(block.first), block.pages() * PAGE_SIZE);
        Some((block.first, block.pages()))
    }

    /// Makes the first region `span` bytes long, unless that gains next to nothing. Returns the
    /// bytes added. It takes time in proportion to the region's metadata.
    ///
    /// # Safety
    ///
    /// As for [`Map::extend_first`](crate::region::Map::extend_first).
    pub(crate) unsafe fn extend(&mut self, span: usize) -> usize {
        let old_metadata = self.map.regions().next().map_or(0, |(_, metadata)| metadata);
        // SAFETY: by this function's contract.
        let Some((old, new)) = (unsafe { self.map.extend_first(span) }) else { return 0 };
        let metadata = self.map.regions().next().map_or(0, |(_, metadata)| metadata);
        let gain = new.len() - old.len();
        self.metadata += metadata - old_metadata;
        self.set_total(self.total + gain + metadata - old_metadata);
        if let Some(start) = NonZeroUsize::new(old.start() + old.len()) {
            poison::forbid(new.pointer(start), gain);
            // SAFETY: at least a cell of new data starts there, whose records are blank.
            unsafe {
                let extent = self.bins.give(&new, new.pointer(start), gain);
                self.after_free(extent);
            }
        }
        gain + metadata - old_metadata
    }

    fn set_total(&mut self, total: usize) {
        self.total = total;
        self.chunk = 1 << (total / CHUNKS).clamp(PAGE_SIZE, LARGEST_CHUNK).ilog2();
    }
}
