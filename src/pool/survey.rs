//! Reading the pool's state, for statistics, descriptions and the reason of a refusal. Nothing here changes it.

use core::ops::ControlFlow::{self, Break, Continue};
use core::ops::Range;

use super::stretch::{Reach, Seed};
use super::{Pool, Want};
use crate::bins::{Found, SMALLEST, bin_floor};
use crate::buddy::{ORDERS, Space, Zone};
use crate::error::{AllocError, Corruption};
use crate::raw::align::PAGE_SIZE;
use crate::region::Page;
use crate::slab::{Class, Slabs};
use crate::tuning::{SCRAPS_SHARE, STEP_WORK, STRETCH_WORK};

impl Pool {
    pub(crate) fn class(&self, class: Class) -> &Slabs {
        &self.classes[class.index()]
    }

    /// The free bytes and the bytes of metadata, with the holes and tails of the classes' slabs.
    pub(crate) fn free_and_metadata(&self) -> (usize, usize) {
        Class::all().fold((self.available(), self.metadata), |(free, metadata), class| {
            let (holes, tails) = self.class(class).slack(&class.shape());
            (free + holes, metadata + tails)
        })
    }

    /// The bytes that would be free if all blocks and runs but `lent` bytes of them came back, and all tables.
    pub(crate) fn room_beside(&self, lent: usize) -> usize {
        (self.total - (self.metadata - self.tables)).saturating_sub(lent)
    }

    /// Whether `want` could be served if all memory were free, as far as its size and its zones tell.
    pub(crate) fn could_ever_serve(&self, want: &Want) -> bool {
        want.size() <= self.total && self.zones_in(want.pages().space).next().is_some()
    }

    /// The zones of `space` that have any memory.
    pub(super) fn zones_in(&self, space: Space) -> impl Iterator<Item = Zone> {
        Zone::ALL
            .into_iter()
            .filter(move |&zone| self.zones >> zone as u8 & 1 != 0 && space.meets(zone))
    }

    /// Takes one step towards whether any memory in a row has a place for `want`. `row` is the last that has
    /// been looked at, and at first is no pages at address 0.
    pub(crate) fn has_place_for(&self, want: &Want, row: &mut Range<usize>) -> ControlFlow<bool> {
        for _ in 0..STRETCH_WORK {
            let Some(region) = self.map.at_or_after(row.end) else { return Break(false) };
            *row = if row.end == region.start() { row.start } else { region.start() }
                ..region.data_end();
            let pages = Page::from_next(row.start)..Page::containing(row.end);
            if want.pages().place(region, pages).is_some() {
                return Break(true);
            }
        }
        Continue(())
    }

    /// As [`Bins::find_at`](crate::bins::Bins::find_at).
    pub(crate) fn extent_at(&self, address: usize) -> Result<Found, Corruption> {
        self.bins.find_at(&self.map, address)
    }

    /// The free buddy blocks of each order, if the zone has any memory.
    pub(crate) fn census(&self, zone: Zone) -> Option<[usize; ORDERS]> {
        (self.zones >> zone as u8 & 1 != 0).then(|| self.buddy.census(&self.map, zone))
    }

    /// The size of a block that is sure to be served, if the caches hold `cached` bytes. It passes over
    /// extents that are damaged, since a panic handler may ask.
    pub(crate) fn largest(&self, cached: usize) -> usize {
        // SAFETY: each seed is what it is said to be.
        let measure = |seed, kind| unsafe { self.measure(seed, kind, Reach::CAREFUL) };
        // Without optimisation, a chain of iterators would put 2 KiB of stack under each `measure`.
        let mut best = 0..0;
        for extent in self.bins.sound_largest(&self.map).iter().flatten() {
            let free = measure(extent.start()..extent.end(), Seed::Extent);
            best = if free.len() < best.len() { best } else { free };
        }
        for block in self.buddy.largest_first(&self.map).take(STEP_WORK / STRETCH_WORK) {
            if !best.contains(&block.first.address()) {
                let free = measure(block.first.address()..block.end().address(), Seed::Other);
                best = if free.len() > best.len() { free } else { best };
            }
        }
        // A search finds any stretch that has a whole page. But among many extents of about this
        // size, it could miss this one.
        let is_rare =
            best.len().saturating_mul(STRETCH_WORK / 2) > self.available().saturating_add(cached);
        let stretch =
            if best.len() >= 2 * PAGE_SIZE || is_rare { best.len() } else { bin_floor(best.len()) };
        let in_slab = Class::all().filter(|&class| self.class(class).has_room()).map(Class::size);
        in_slab.chain((stretch >= SMALLEST).then_some(stretch)).max().unwrap_or(0)
    }

    /// The free bytes outside slabs that any request may have, which are those from 1 MiB.
    pub(crate) fn usable(&self) -> usize {
        self.available().saturating_sub(self.buddy.low_pages(&self.map) * PAGE_SIZE)
    }

    /// Why `want` has just failed.
    pub(crate) fn shortage(&self, want: &Want) -> AllocError {
        let usable = self.usable();
        match want {
            _ if want.size().max(self.total / SCRAPS_SHARE) > usable => AllocError::OutOfMemory,
            Want::Run(request) if request.space.is_limited() => AllocError::Limit,
            Want::Run(request) if self.buddy.is_exhausted(request.space) => AllocError::OutOfMemory,
            _ => AllocError::Fragmented,
        }
    }
}
