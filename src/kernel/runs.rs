//! A CPU's cache of runs of 1, 2, 4 and 8 pages, linked through their records.
//!
//! As with blocks, each order has two lists, which go to the depot whole.
//!
//! Invariant: a listed run is `Cached`, is counted as live by the pool, and is aligned to its size,
//! both by its address and physically.
#![deny(unsafe_code)]

use core::mem;

use super::cpu::OnCpu;
use super::depot::Depot;
use crate::error::{Corruption, ensure};
use crate::pool::Pool;
use crate::region::{Backing, Kind, Map, Page, Region};
use crate::util::align::PAGE_SIZE;
use crate::util::poison;

pub(super) const CACHED_ORDERS: usize = 4;
/// The caches are indexed by the length of their runs, so that the common call needs no logarithm.
/// Those of other lengths stay empty, with a limit of 0.
pub(super) const LENGTHS: usize = (1 << (CACHED_ORDERS - 1)) + 1;
/// The most pages in one list.
const LIST_PAGES: usize = 64;
/// All CPUs together may hold this share of the heap in runs.
const BUDGET_SHARE: usize = 16;

/// The order of the cache that keeps runs of `count` pages.
#[inline(always)]
pub(super) fn order_of(count: usize) -> Option<usize> {
    (count.is_power_of_two() && count < LENGTHS).then(|| count.ilog2() as usize)
}

/// A list of cached runs of one order.
#[derive(Default)]
pub(super) struct RunList {
    pub(super) top: Option<Page>,
    pub(super) len: usize,
}

impl RunList {
    const EMPTY: Self = Self { top: None, len: 0 };

    pub(super) fn bytes(&self, order: usize) -> usize {
        (self.len * PAGE_SIZE) << order
    }

    /// Gives the runs to the pool. Those that touch go in one call.
    pub(super) fn free_all(self, pool: &mut Pool, order: usize) {
        let (mut next, mut row) = (self.top, None::<(Page, usize)>);
        while let Some(page) = next {
            let record = pool.map.record(page);
            next = record.link(0);
            record.clear();
            let region = pool.map.hot();
            row = Some(match row.filter(|(first, _)| region.contains(first.address())) {
                Some((first, pages)) if page == first.plus(pages) => (first, pages + (1 << order)),
                Some((first, pages)) if first == page.plus(1 << order) => {
                    (page, pages + (1 << order))
                }
                _ => {
                    if let Some((first, pages)) = row {
                        pool.end_runs(first, pages);
                    }
                    (page, 1 << order)
                }
            });
        }
        if let Some((first, pages)) = row {
            pool.end_runs(first, pages);
        }
    }

    /// Returns the bytes that it holds.
    pub(super) fn validate(&self, map: &Map, order: usize) -> Result<usize, Corruption> {
        let mut next = self.top;
        for _ in 0..self.len {
            let what = "a list of cached frames is damaged";
            let page = next.filter(|page| map.find(page.address()).is_some());
            let page = page.ok_or(Corruption { what, address: 0 })?;
            let record = map.record(page);
            ensure(
                record.kind() == Kind::CACHED && record.pages() == 1 << order,
                what,
                page.address(),
            )?;
            next = record.link(0);
        }
        ensure(next.is_none(), "a list of cached frames is too long", 0).map(|()| self.bytes(order))
    }
}

pub(super) struct RunCache {
    loaded: RunList,
    /// The most runs in `loaded`. It is 0 until the CPU has asked the pool.
    limit: usize,
    spare: RunList,
}

impl RunCache {
    pub(super) const EMPTY: Self = Self { loaded: RunList::EMPTY, limit: 0, spare: RunList::EMPTY };

    /// Returns the bytes that it holds.
    pub(super) fn validate(&self, pool: &Pool, order: usize) -> Result<usize, Corruption> {
        Ok(self.loaded.validate(&pool.map, order)? + self.spare.validate(&pool.map, order)?)
    }
}

impl OnCpu<'_> {
    /// Hands out a run, if the next is in the region used last, and `physical` if it must be.
    #[inline(always)]
    pub(super) fn pop_run<T>(
        &mut self,
        count: usize,
        physical: bool,
        name: impl FnOnce((Region, Page)) -> T,
    ) -> Option<T> {
        let (list, region) = (&mut self.own.runs.get_mut(count)?.loaded, self.own.map.hot());
        let page = list.top.filter(|_| !physical || region.backing() == Backing::Physical)?;
        let record = region.record_of(page.address())?;
        (list.top, list.len) = (record.link(0), list.len - 1);
        record.set_kind(Kind::RUN);
        self.counts.runs.sub(count * PAGE_SIZE);
        Some(name((region, page)))
    }

    /// Keeps the run at `page`, if there is room, it is in the region used last, and it is a live one
    /// that came from such a cache.
    #[inline(always)]
    pub(super) fn push_run(&mut self, count: usize, page: Page) -> bool {
        let Some(cache) = self.own.runs.get_mut(count) else { return false };
        let region = self.own.map.hot();
        let Some(record) = region.record_of(page.address()) else { return false };
        let is_ours = record.kind() == Kind::RUN && usize::from(record.order.get()) == count;
        if !is_ours || cache.loaded.len >= cache.limit {
            return false;
        }
        poison::forbid(region.page_pointer(page), count * PAGE_SIZE);
        record.set_kind(Kind::CACHED);
        record.set_link(0, cache.loaded.top.replace(page));
        cache.loaded.len += 1;
        self.counts.runs.add(count * PAGE_SIZE);
        true
    }

    /// As [`pop_run`](Self::pop_run), from either list and any region. It needs no lock.
    pub(super) fn find_run(&mut self, order: usize, physical: bool) -> Option<(Region, Page)> {
        let cache = &mut self.own.runs[1 << order];
        if cache.loaded.len == 0 {
            mem::swap(&mut cache.loaded, &mut cache.spare);
        }
        self.own.map.find(cache.loaded.top?.address());
        self.pop_run(1 << order, physical, |run| run)
    }

    /// As [`push_run`](Self::push_run), to either list and from any region. It needs no lock.
    pub(super) fn place_run(&mut self, order: usize, page: Page) -> bool {
        let cache = &mut self.own.runs[1 << order];
        if cache.loaded.len >= cache.limit && cache.spare.len == 0 {
            mem::swap(&mut cache.loaded, &mut cache.spare);
        }
        self.own.map.find(page.address());
        self.push_run(1 << order, page)
    }

    /// Loads an empty list, from the depot or else from the pool.
    pub(super) fn refill_runs(&mut self, pool: &mut Pool, depot: &mut Depot, order: usize) {
        let limit = self.run_limit(pool, order);
        let list = &mut self.own.runs[1 << order].loaded;
        if list.len != 0 || limit == 0 {
            return;
        }
        *list = depot.take_runs(pool, order).unwrap_or_else(|| cut_runs(pool, order, limit));
        self.counts.runs.add(list.bytes(order));
        pool.usage.grow(list.bytes(order));
    }

    /// Makes room for a run, if runs of that order are cached.
    pub(super) fn make_room_for_run(&mut self, pool: &mut Pool, depot: &mut Depot, order: usize) {
        let limit = self.run_limit(pool, order);
        let cache = &mut self.own.runs[1 << order];
        if cache.loaded.len >= limit {
            let old = mem::replace(&mut cache.spare, mem::take(&mut cache.loaded));
            self.counts.runs.sub(old.bytes(order));
            pool.usage.shrink(old.bytes(order));
            depot.give_runs(pool, old, order);
        }
    }

    pub(super) fn flush_runs(&mut self, pool: &mut Pool) {
        for order in 0..CACHED_ORDERS {
            let cache = &mut self.own.runs[1 << order];
            let RunCache { loaded, spare, .. } = mem::replace(cache, RunCache::EMPTY);
            loaded.free_all(pool, order);
            spare.free_all(pool, order);
        }
        pool.usage.shrink(self.counts.runs.get());
        self.counts.runs.set(0);
    }

    /// Scales the cache to the heap. It keeps nothing when little is free.
    fn run_limit(&mut self, pool: &Pool, order: usize) -> usize {
        let share = pool.total() / PAGE_SIZE / BUDGET_SHARE / (2 * CACHED_ORDERS) / self.cpus;
        let pages = share.min(LIST_PAGES).checked_ilog2().map_or(0, |log| 1 << log);
        let is_worth_it = pages >> order >= 2 && pool.available() >= 4 * pages * PAGE_SIZE;
        self.own.runs[1 << order].limit = if is_worth_it { pages >> order } else { 0 };
        self.own.runs[1 << order].limit
    }
}

/// Up to `count` new runs. The smallest free blocks go first, so that large ones survive.
fn cut_runs(pool: &mut Pool, order: usize, count: usize) -> RunList {
    let mut list = RunList::EMPTY;
    while let Some(most) = (count - list.len).checked_ilog2()
        && let Some((first, pages)) = pool.buddy.take_some(&pool.map, order, 1 << most << order)
    {
        pool.count_runs(pages);
        let region = pool.map.region(first.address());
        let records = region.records_from(first, pages);
        let mut index = records.len();
        while let Some(record) = records.get(index.wrapping_sub(1 << order)) {
            index -= 1 << order;
            record.order.set(1 << order);
            record.set_kind(Kind::CACHED);
            record.set_link(0, list.top.replace(first.plus(index)));
        }
        list.len += pages >> order;
    }
    list
}
