//! What a call has while it holds the lock, and how it refills and empties the caches with that.

use core::alloc::Layout;
use core::mem;

use super::counts::Tally;
use super::{Core, Counts, Cpu, Racks};
use crate::buddy::Space;
use crate::caching::{Limits, Rack, Runs, Sizes, USUAL_OWN_RACKS};
use crate::error::Corruption;
use crate::pool::Pool;
use crate::raw::align::{GRANULE, PAGE_SIZE};
use crate::raw::magazine::FreeBlock;
use crate::raw::table::Table;
use crate::region::FreeRun;
use crate::tuning::{
    AMPLE_HEAP_BLOCKS, AMPLE_MEMORY, BATCH_SHARE, Budget, CPU_BLOCKS, CPU_RUNS,
    CROWDED_BATCH_SHARE, DEPOT_BLOCKS, DEPOT_RUNS, FIRST_BATCH, HEAP_BLOCKS, KEPT_SHARE,
    LARGEST_CLASS, LONG_TABLE_SHARE, MAGAZINE_BYTES, SMALL_BATCH, SMALLEST_BUDGET, SPARE_SHARE,
    TABLE_SHARE,
};

pub(crate) struct Held<'a> {
    pub(crate) core: &'a mut Core,
    /// The running CPU's cache, if it has one.
    pub(crate) cpu: Option<Cpu<'a>>,
    /// Only a heap for several CPUs has a depot.
    pub(crate) depot: Option<Cpu<'a>>,
    /// The number of CPUs that have a cache.
    pub(crate) cpus: usize,
}

impl Held<'_> {
    /// Where this call counts live bytes.
    #[inline]
    pub(crate) fn tally(&self) -> &Tally {
        match &self.cpu {
            Some(cpu) => &cpu.counts.tally,
            None => &self.core.tally,
        }
    }

    /// Passing a copy to a rare call lets the common one keep this value in registers.
    #[inline]
    pub(super) fn reborrow(&mut self) -> Held<'_> {
        let (cpu, depot) =
            (self.cpu.as_mut().map(Cpu::reborrow), self.depot.as_mut().map(Cpu::reborrow));
        Held { core: self.core, cpu, depot, cpus: self.cpus }
    }

    /// What a shelf may do now, if all CPUs together have `budget` and the depot has `depot`.
    pub(super) fn limits<const SHARED: bool>(
        &self,
        budget: &Budget,
        depot: &Budget,
    ) -> Limits<SHARED> {
        let pool = &self.core.pool;
        let total = if pool.is_pressed() { 0 } else { pool.total() };
        let budget = (total / (budget.share * self.cpus).max(1)).min(budget.most);
        // In a crowded heap, a large batch would scatter the blocks that stay live.
        let available = pool.available() / if pool.is_crowded() { CROWDED_BATCH_SHARE } else { 1 };
        Limits {
            budget,
            depot_budget: (total / depot.share).min(depot.most),
            // It changes only when the heap has doubled.
            magazine: 1 << (budget / 4).clamp(1, MAGAZINE_BYTES).ilog2(),
            largest_batch: (budget / 4).min(available / BATCH_SHARE),
            first_batch: FIRST_BATCH,
        }
    }

    /// Tries to give the CPU's cache a block for `layout`, which takes `size` bytes.
    #[inline(never)]
    pub(super) fn refill_blocks<const SHARED: bool>(
        mut self,
        sizes: Sizes,
        layout: Layout,
        size: usize,
    ) {
        let Some(mut limits) = self.prepare_blocks::<SHARED>(sizes, size) else { return };
        // Outside a slab, a block that is fetched early takes a hole that a later one may have needed.
        if !SHARED && size > LARGEST_CLASS && self.core.pool.is_crowded() {
            limits.largest_batch = 0;
        }
        let Self { core, cpu: Some(mut cpu), mut depot, .. } = self else { return };
        let (key, mut depot) = (cpu.key(sizes, layout), depot.as_mut().map(Cpu::blocks));
        cpu.blocks().refill(key, (size, layout.align()), &limits, depot.as_mut(), &mut core.pool);
    }

    /// Tries to make room in the CPU's cache for a block of `layout`, which takes `size` bytes.
    #[inline(never)]
    pub(super) fn make_room_for_block(mut self, sizes: Sizes, layout: Layout, size: usize) {
        let Some(limits) = self.prepare_blocks::<true>(sizes, size) else { return };
        let Self { core, cpu: Some(mut cpu), depot: Some(mut depot), .. } = self else { return };
        let key = cpu.key(sizes, layout);
        cpu.blocks().make_room(key, size, &limits, Some(&mut depot.blocks()), &mut core.pool);
    }

    /// Tries to give the CPU a run of `1 << order` pages from `space`, or else to make room for one.
    #[inline(never)]
    pub(super) fn tend_runs(self, order: usize, space: Option<Space>) {
        // A batch of runs is cheaper than single ones even with no lock to save.
        let limits =
            Limits::<true> { first_batch: MAGAZINE_BYTES, ..self.limits(&CPU_RUNS, &DEPOT_RUNS) };
        let Self { core, cpu: Some(mut cpu), mut depot, .. } = self else { return };
        core.flush_runs = |cache, pool| cache.runs().flush(&mut Runs(pool, Space::Pages));
        let (mut depot, size) = (depot.as_mut().map(Cpu::runs), PAGE_SIZE << order);
        let supply = &mut Runs(&mut core.pool, space.unwrap_or(Space::Pages));
        match space {
            Some(_) => cpu.runs().refill(order, (size, 1), &limits, depot.as_mut(), supply),
            None => cpu.runs().make_room(order, size, &limits, depot.as_mut(), supply),
        }
    }

    /// Gives the pool a bounded part of what the CPU's cache, the depot and the named caches hold.
    /// Returns whether there was anything.
    #[cold]
    #[inline(never)]
    pub(crate) fn flush_some(&mut self) -> bool {
        let pool = &mut self.core.pool;
        for cache in [&mut self.cpu, &mut self.depot] {
            let Some(cache) = cache else { continue };
            if cache.blocks().flush(pool) || (self.core.flush_runs)(cache, pool) {
                return true;
            } else if let Some(table) = cache.racks.blocks.take_block() {
                cache.racks.requests = 0;
                pool.free_table(table);
                return true;
            }
        }
        self.flush_named()
    }

    /// Gives the pool all the runs that the CPU has.
    pub(crate) fn flush_runs(&mut self) {
        if let Some(cpu) = &mut self.cpu {
            while (self.core.flush_runs)(cpu, &mut self.core.pool) {}
        }
    }

    /// Opens the table of the CPU's racks, and returns the limits, if blocks of `size` may be cached.
    #[inline(never)]
    fn prepare_blocks<const SHARED: bool>(
        &mut self,
        sizes: Sizes,
        size: usize,
    ) -> Option<Limits<SHARED>> {
        let is_ample = self.core.pool.available() >= AMPLE_MEMORY;
        let alone = if is_ample { &AMPLE_HEAP_BLOCKS } else { &HEAP_BLOCKS };
        let mut limits = self.limits(if SHARED { &CPU_BLOCKS } else { alone }, &DEPOT_BLOCKS);
        let racks = &mut *self.cpu.as_mut()?.racks;
        if racks.blocks.len() < sizes.most_racks() && limits.budget >= SMALLEST_BUDGET {
            fit_table(racks, &mut self.core.pool, sizes, limits.budget);
        }
        if !SHARED {
            choose_own_racks(self.cpu.as_mut()?, &mut self.core.pool, sizes);
        }
        // The depot needs its table only when a CPU's budget is nearly used.
        if SHARED
            && let (Some(cpu), Some(depot)) = (&self.cpu, &mut self.depot)
            && depot.racks.blocks.len() < sizes.most_racks()
            && cpu.counts.blocks.held() >= limits.budget / 2
        {
            fit_table(depot.racks, &mut self.core.pool, sizes, limits.depot_budget);
        }
        if !self.core.may_grow {
            let spare = self.core.pool.available() / SPARE_SHARE;
            limits.budget = limits.budget.min(spare.max(limits.budget / KEPT_SHARE));
            limits.depot_budget = limits.depot_budget.min(spare);
        }
        (size < self.core.mapped_from).then_some(limits)
    }
}

impl Core {
    /// Checks every invariant of the pool, of the named caches, and of these caches.
    ///
    /// # Safety
    ///
    /// Nothing else uses the named caches' racks of `cpu` meanwhile.
    #[allow(unsafe_code)]
    pub(crate) unsafe fn validate(
        &self,
        caches: &[(&Racks, &Counts)],
        cpu: Option<usize>,
    ) -> Result<(), Corruption> {
        let (pool, map) = (&self.pool, &self.pool.map);
        // SAFETY: by this function's contract.
        let named_slabs = unsafe { self.named.validate(pool, cpu) }?;
        pool.validate(named_slabs, &|tag| Some(self.named.by_tag(tag)?.shape.pages))?;
        caches.iter().try_for_each(|(racks, counts)| {
            let is_block = |at: usize, size| at.is_multiple_of(GRANULE) && map.holds(at, size);
            counts.blocks.validate(racks.blocks.get(), &is_block)?;
            counts.runs.validate(&racks.runs, &|name, size| FreeRun::is_cached(map, name, size))
        })
    }
}

/// Gives a cache the table that its budget pays for, unless it has half of that or memory is short.
fn fit_table(racks: &mut Racks, pool: &mut Pool, sizes: Sizes, budget: usize) {
    const RACK: usize = size_of::<Rack<FreeBlock>>();
    let (had, usual) = (racks.blocks.len(), sizes.usual_racks());
    let long = (budget / LONG_TABLE_SHARE / RACK).clamp(usual, sizes.most_racks());
    let len = (budget / TABLE_SHARE / RACK).min(long);
    let is_due = len > 2 * had || (had < usual && len >= usual);
    if is_due
        && len * RACK <= pool.available() / BATCH_SHARE
        && let Some(block) = pool.alloc_table(len * RACK)
    {
        let mut old = mem::replace(&mut racks.blocks, Table::new(block, || Rack::UNUSED));
        let (had_own, own) = (sizes.own_racks(had), sizes.own_racks(len));
        for (key, rack) in old.get_mut().iter_mut().enumerate() {
            // The shared racks stay behind all the others.
            let key = if key < had_own { key } else { key - had_own + own };
            if let Some(new) = racks.blocks.get_mut().get_mut(key) {
                mem::swap(rack, new);
            }
        }
        if let Some(block) = old.take_block() {
            pool.free_table(block);
        }
    }
}

/// Lets a roomy heap use all of a long table. As it fills, it gives up the further racks a few at a time,
/// since blocks of so many sizes should then merge and not wait.
fn choose_own_racks(cpu: &mut Cpu<'_>, pool: &mut Pool, sizes: Sizes) {
    let mut own = sizes.own_racks(cpu.racks.blocks.len());
    if !pool.is_roomy() {
        own = (cpu.racks.own as usize).clamp(USUAL_OWN_RACKS, own);
        let mut steps = SMALL_BATCH;
        while steps != 0 && own > USUAL_OWN_RACKS {
            own -= 1 - cpu.blocks().unload(own - 1, 1, pool);
            steps -= 1;
        }
    }
    cpu.racks.own = own as u32;
}
