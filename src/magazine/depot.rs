//! The slow path: how the holder of the lock fills and empties the shelves.
//!
//! No call moves more than a magazine's worth of items to the pool, so each takes a bounded time.

use super::cpu::Cpu;
use super::shelf::{Rack, Shelf};
use super::stock::{Magazine, Stock};
use crate::engine::named::Descriptor;
use crate::engine::{Caches, Core};
use crate::error::Corruption;
use crate::raw::Hardening;
use crate::raw::align::PAGE_SIZE;
use crate::tuning::{
    CACHE_SHARE, CPU_BUDGET, CPUS_SHARE, FEWEST_CPUS, FIRST_BATCH_SHARE, MAGAZINE_ITEMS,
    MAGAZINE_SHARE,
};

/// What all CPUs share.
pub(crate) struct Depot {
    pub(super) shelf: Shelf,
    /// The CPUs that have asked for a budget. They share it out among them.
    cpus: usize,
    /// How many CPUs have a shelf that they have handed over, and the CPU whose one is emptied next.
    handed: usize,
    next_handed: usize,
    /// Whether the heap has a source, so that little free memory does not mean that it is nearly full.
    pub(crate) may_grow: bool,
    /// Blocks of up to this many pages are sure not to be mapped on their own.
    pub(crate) ordinary_pages: u8,
}

impl Depot {
    pub(crate) const EMPTY: Self = Self {
        shelf: Shelf::EMPTY,
        cpus: 0,
        handed: 0,
        next_handed: 0,
        may_grow: false,
        ordinary_pages: u8::MAX,
    };

    /// The pages of the runs in it.
    #[inline]
    pub(crate) fn run_pages(&self) -> usize {
        self.shelf.run_pages()
    }
}

/// All the caches of a heap, as the holder of its lock sees them.
pub(crate) struct Shelves<'a> {
    pub(crate) depot: &'a mut Depot,
    pub(crate) cpus: &'a [Cpu],
    /// The running CPU, if it has a cache.
    pub(crate) own: Option<&'a Cpu>,
}

impl<'a> Shelves<'a> {
    /// Tries to put items of `stock` on top of the running CPU's rack, and returns that CPU.
    #[inline(never)]
    pub(crate) fn refill(&mut self, core: &mut Core, stock: Stock) -> Option<&'a Cpu> {
        // A request that is bound to fail would only give a new table back again.
        if self.own?.shelf.rack(stock.key).is_none() && !core.pool.has_room_for(stock.size) {
            return None;
        }
        let (cpu, most) = self.open(core, stock)?;
        let (shelf, rack) = (&cpu.shelf, cpu.shelf.rack(stock.key)?);
        if rack.count() != 0 && stock.suits(rack.items.top()) {
            return Some(cpu);
        }
        // A search must find all that is in the depot. A rack whose top item does not suit keeps it.
        let may_load = !core.pool.is_pressed() && rack.count() == 0;
        let magazine = if may_load { self.depot.shelf.unpile(&core.pool.map, stock) } else { None };
        let batch = Self::next_batch(core, shelf, rack, stock).min(most).max(1);
        self.evict(core, shelf, magazine.as_ref().map_or(batch * stock.size, Magazine::bytes));
        match magazine {
            Some(magazine) => shelf.load(magazine),
            None if shelf.has_room(0) => {
                rack.batch.set(batch as u32);
                shelf.fetch(core, stock, batch);
            }
            None => {}
        }
        Some(cpu)
    }

    /// Tries to make room for items of `stock` on the running CPU's shelf, and returns that CPU.
    #[inline(never)]
    pub(crate) fn make_room(&mut self, core: &mut Core, stock: Stock) -> Option<&'a Cpu> {
        let (cpu, most) = self.open(core, stock)?;
        if !cpu.shelf.has_room(stock.size) {
            // The blocks that were freed last are the quickest to walk.
            cpu.shelf.point_at(stock.key, 2 * most);
            self.evict(core, &cpu.shelf, most * stock.size);
        }
        Some(cpu)
    }

    /// Hands over all that the running CPU has, for whoever calls [`give_back`](Caches::give_back). O(1).
    /// It returns false, and does nothing, while its last one has not been emptied.
    pub(crate) fn hand_over(&mut self) -> bool {
        match self.own {
            Some(cpu) if cpu.handed.is_open() => return false,
            Some(cpu) if cpu.shelf.is_open() => {
                cpu.handed.take_over(&cpu.shelf);
                self.depot.handed += usize::from(cpu.handed.is_open());
            }
            _ => {}
        }
        true
    }

    /// Whether a CPU other than the running one may hold anything.
    pub(crate) fn are_others_open(&self) -> bool {
        let is_own = |cpu| self.own.is_some_and(|own| core::ptr::eq(own, cpu));
        self.cpus.iter().any(|cpu| cpu.shelf.is_open() && !is_own(cpu))
    }

    /// The bytes on all shelves.
    pub(crate) fn held(&self) -> usize {
        self.all().map(Shelf::held).fold(0, usize::wrapping_add)
    }

    /// Checks every shelf but those that other CPUs are using.
    pub(crate) fn validate(&self, core: &Core) -> Result<(), Corruption> {
        let mut shelves =
            self.cpus.iter().map(|cpu| &cpu.handed).chain(self.own.map(|cpu| &cpu.shelf));
        shelves.try_for_each(|shelf| shelf.validate(core, false))?;
        self.depot.shelf.validate(core, true)
    }

    fn all(&self) -> impl Iterator<Item = &Shelf> {
        self.cpus.iter().flat_map(|cpu| [&cpu.shelf, &cpu.handed]).chain([&self.depot.shelf])
    }

    /// Lets the budgets follow the free memory and the CPUs that have run. Returns the running CPU and
    /// the items in a full magazine, if it has a rack for `stock`.
    fn open(&mut self, core: &mut Core, stock: Stock) -> Option<(&'a Cpu, usize)> {
        let (cpu, depot, pool) = (self.own?, &mut *self.depot, &mut core.pool);
        Hardening::fix_secret();
        depot.cpus += usize::from(!cpu.shelf.has_run.replace(true));
        let free = if depot.may_grow { pool.total() } else { pool.unbroken() };
        // A full heap still has caches, or each call would take the lock once a page cache has filled it.
        let share = CPUS_SHARE * depot.cpus.max(FEWEST_CPUS);
        let budget = (free.max(pool.total() / CACHE_SHARE) / share).min(CPU_BUDGET);
        cpu.shelf.set_budget(budget);
        depot.shelf.set_budget(if pool.is_pressed() { 0 } else { free / CACHE_SHARE });
        let most = Self::capacity(&cpu.shelf, stock);
        if most == 0 || cpu.shelf.open(stock.key, pool, depot.ordinary_pages).is_none() {
            self.evict(core, &cpu.shelf, 0);
            return None;
        }
        Some((cpu, most))
    }

    /// How many items `rack` should get from the pool.
    fn next_batch(core: &Core, shelf: &Shelf, rack: &Rack, stock: Stock) -> usize {
        // A batch must not hide the last free memory from other CPUs.
        let spare = core.pool.available() / CACHE_SHARE / stock.size;
        let first = shelf.budget() / FIRST_BATCH_SHARE / stock.size;
        first.max(2 * rack.batch.get() as usize).min(spare)
    }

    /// The items in a full magazine.
    fn capacity(shelf: &Shelf, stock: Stock) -> usize {
        (shelf.budget() / MAGAZINE_SHARE / stock.size).min(MAGAZINE_ITEMS)
    }

    /// Passes down half of each rack in turn, until `bytes` fit on `shelf` or it has done enough for one call.
    fn evict(&mut self, core: &mut Core, shelf: &Shelf, bytes: usize) {
        let (depot, mut left) = (&self.depot.shelf, MAGAZINE_ITEMS);
        while left != 0
            && !shelf.has_room(bytes)
            && let Some((stock, rack)) = shelf.next_victim(core)
        {
            let capacity = Self::capacity(shelf, stock).max(1);
            let most = rack.count().div_ceil(2).min(capacity).min(left);
            shelf.point_at(stock.key, most + capacity);
            rack.batch.set(rack.batch.get() / 2);
            let (map, top) = (&core.pool.map, rack.items.top());
            // SAFETY: the list is the rack's, which has at least that many items.
            let is_worth_keeping =
                || unsafe { stock.is_worth_keeping(map, top, most, depot.budget()) };
            let fits = depot.has_room(0) && !core.pool.is_pressed() && is_worth_keeping();
            if !fits || depot.open(stock.key, &mut core.pool, 1).is_none() {
                shelf.give_back(core, stock, most);
                break;
            } else if let Some(magazine) = shelf.cut(&core.pool.map, stock, most) {
                depot.pile(&core.pool.map, magazine);
            }
            left -= most;
        }
        if !depot.has_room(0) && !core.pool.is_pressed() {
            self.shrink_depot(core);
        }
    }

    /// Gives the pool some of the depot's items.
    #[inline(never)]
    fn shrink_depot(&self, core: &mut Core) {
        let depot = &self.depot.shelf;
        let victim =
            depot.next_victim(core).and_then(|(stock, _)| depot.unpile(&core.pool.map, stock));
        let Some(mut magazine) = victim else { return };
        magazine.give_back(core, MAGAZINE_ITEMS);
        if magazine.count != 0 {
            depot.pile(&core.pool.map, magazine);
        }
    }
}

impl Caches for Shelves<'_> {
    /// It empties the shelves that were handed over, the running CPU's among them, and then the depot.
    fn give_back(&mut self, core: &mut Core, is_first: &mut bool) -> bool {
        *is_first = *is_first && !self.hand_over();
        while self.depot.handed != 0 {
            let shelf = &self.cpus[self.depot.next_handed].handed;
            if shelf.is_open() {
                match shelf.next_victim(core) {
                    Some((stock, _)) => shelf.give_back(core, stock, MAGAZINE_ITEMS),
                    None if shelf.held() == 0 => shelf.free_table(&mut core.pool),
                    None => {}
                }
                self.depot.handed -= usize::from(!shelf.is_open());
                return true;
            }
            self.depot.next_handed = (self.depot.next_handed + 1) % self.cpus.len();
        }
        self.depot.shelf.set_budget(0);
        let had_any = self.depot.shelf.is_open();
        self.shrink_depot(core);
        if self.depot.shelf.held() == 0 {
            self.depot.shelf.free_table(&mut core.pool);
        }
        had_any
    }

    fn live(&self) -> usize {
        self.cpus.iter().fold(0, |live, cpu| live.wrapping_add(cpu.tally.live()))
    }

    fn run_bytes(&self) -> usize {
        self.all().map(Shelf::run_pages).sum::<usize>() * PAGE_SIZE
    }

    fn objects_of(&self, cache: &Descriptor) -> usize {
        let key = Stock::key_of(cache);
        self.all().filter_map(|shelf| shelf.rack(key)).map(|rack| rack.count()).sum()
    }
}
