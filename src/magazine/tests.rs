//! The size classes, the shelves and the depot, on a pool with no lock.

extern crate std;

use core::alloc::Layout;
use core::ptr::NonNull;
use std::collections::BTreeMap;
use std::vec::Vec;

use super::shelf::Shelf;
use super::sizes::{CLASSES, class, size_of_class};
use super::{Cpu, Depot, Shelves, Stock, largest_within};
use crate::buddy::{Band, Request, Space};
use crate::engine::named::Descriptor;
use crate::engine::{Caches, Core};
use crate::raw::Hardening;
use crate::raw::access::poke_cached;
use crate::raw::align::{GRANULE, MIN_BLOCK, PAGE_SIZE};
use crate::raw::block::Block;
use crate::region::Page;
use crate::region::tests::{Ground, scaled};
use crate::tuning::{CLASSES_PER_DOUBLING, LARGEST_CACHED, LARGEST_PADDING};

const SIZE: usize = scaled(8 << 20, 1 << 20);

/// What a test allocates.
#[derive(Clone, Copy)]
enum Item {
    Block(Layout),
    Run(usize),
    Object(&'static Descriptor),
}

const SMALL: Item = Item::Block(Layout::new::<[u64; 40]>());

impl Item {
    fn stock(self) -> Stock {
        match self {
            Self::Block(layout) => Stock::blocks(layout).unwrap(),
            Self::Run(count) => Stock::runs(count, Space::Pages).unwrap(),
            Self::Object(cache) => Stock::named(cache),
        }
    }

    fn align(self) -> usize {
        match self {
            Self::Block(layout) => layout.align(),
            Self::Run(count) => count * PAGE_SIZE,
            Self::Object(cache) => cache.layout.align(),
        }
    }
}

/// A heap of three CPUs. Each call says which of them is running.
struct Rig {
    core: Core<[Band; 1]>,
    depot: Depot,
    cpus: [Cpu; 3],
    /// How often a CPU's own shelf was not enough.
    slow_calls: usize,
    _ground: Ground,
}

impl Rig {
    fn new() -> Self {
        let mut ground = Ground::with_memory(SIZE);
        let plan = ground.apart(ground.start, SIZE / PAGE_SIZE);
        let (core, depot, cpus) = (Core::EMPTY, Depot::EMPTY, [Cpu::NEW; 3]);
        let mut rig = Self { core, depot, cpus, slow_calls: 0, _ground: ground };
        // SAFETY: the memory is new, and lives as long as the pool.
        unsafe { rig.core().pool.add_region(&plan) }.unwrap();
        Hardening::fix_secret();
        rig
    }

    fn core(&mut self) -> &mut Core {
        &mut self.core
    }

    fn parts(&mut self, cpu: usize) -> (&mut Core, Shelves<'_>) {
        let (cpus, own) = (&self.cpus, Some(&self.cpus[cpu]));
        (&mut self.core, Shelves { depot: &mut self.depot, cpus, own })
    }

    /// Takes an item off the CPU's own shelf.
    fn pop(&self, cpu: usize, item: Item) -> Option<usize> {
        let cpu = &self.cpus[cpu];
        if let Item::Run(count) = item {
            cpu.runs_region.find(&self.core.pool.map.regions, cpu.top_run(count))?;
            return cpu.pop_run(count, false);
        }
        cpu.pop(item.stock(), item.align(), 0).map(|block| block.start())
    }

    /// Puts a live item on the CPU's own shelf, if there is room.
    fn push(&self, cpu: usize, item: Item, address: usize) -> bool {
        let cpu = &self.cpus[cpu];
        cpu.runs_region.find(&self.core.pool.map.regions, address);
        // SAFETY: each test frees only items that are live, and never uses them.
        unsafe {
            match item {
                Item::Run(count) => cpu.push_run(address, count, |it| it.retire(count, false)),
                _ => cpu.push(item.stock(), address, 0),
            }
        }
    }

    fn alloc(&mut self, cpu: usize, item: Item) -> usize {
        if let Some(address) = self.pop(cpu, item) {
            return address;
        }
        self.slow_calls += 1;
        let (core, mut shelves) = self.parts(cpu);
        shelves.refill(core, item.stock());
        self.pop(cpu, item).unwrap_or_else(|| {
            let core = self.core();
            let block = match item {
                Item::Block(layout) => core.pool.alloc(item.stock().size, layout.align()),
                Item::Run(count) => {
                    core.pool.alloc_run(&Request { count, align: count, space: Space::Pages })
                }
                Item::Object(cache) => core.take_objects(cache, 1),
            };
            block.unwrap().start()
        })
    }

    fn free(&mut self, cpu: usize, item: Item, address: usize) {
        if self.push(cpu, item, address) {
            return;
        }
        self.slow_calls += 1;
        let (core, mut shelves) = self.parts(cpu);
        shelves.make_room(core, item.stock());
        if !self.push(cpu, item, address) {
            // SAFETY: the item is live, and goes back to where it came from.
            unsafe {
                let (core, block) = (self.core(), Block::new(address, item.stock().size));
                match item {
                    Item::Block(_) => assert!(core.pool.free(block)),
                    Item::Run(_) => core.pool.free_runs(block),
                    Item::Object(cache) => core.give_object(cache, block),
                }
            }
        }
    }

    /// Allocates `count` small blocks on one CPU, and then frees them on another.
    fn pass(&mut self, from: usize, to: usize, count: usize) {
        let blocks: Vec<_> = (0..count).map(|_| self.alloc(from, SMALL)).collect();
        blocks.into_iter().for_each(|address| self.free(to, SMALL, address));
    }

    /// Gives the pool all that `cpu` can reach.
    fn give_back(&mut self, cpu: usize) {
        let ((core, mut shelves), mut is_first) = (self.parts(cpu), true);
        assert!((0..100_000).any(|_| !shelves.give_back(core, &mut is_first)), "it does not end");
    }

    fn held(&mut self) -> usize {
        self.parts(0).1.held()
    }

    fn in_depot(&mut self) -> usize {
        self.held() - self.cpus.iter().map(|it| it.shelf.held() + it.handed.held()).sum::<usize>()
    }

    #[track_caller]
    fn validate(&mut self) {
        for cpu in 0..self.cpus.len() {
            let (core, shelves) = self.parts(cpu);
            assert_eq!(shelves.validate(core), Ok(()));
        }
        assert_eq!(self.core().validate(), Ok(()));
    }
}

#[test]
fn a_class_is_the_next_size_up_and_keeps_the_alignment() {
    for size in (0..=LARGEST_CACHED).step_by(scaled(1, 1021)) {
        for align in [1, GRANULE, 32, LARGEST_PADDING, PAGE_SIZE] {
            let layout = Layout::from_size_align(size, align).unwrap();
            let (takes, align) =
                (class(layout).map(|it| it.1).unwrap(), align.min(LARGEST_PADDING));
            let least = size.max(MIN_BLOCK).next_multiple_of(align.max(GRANULE));
            assert!((least..=least + least / CLASSES_PER_DOUBLING).contains(&takes), "{layout:?}");
            assert!(takes % align == 0 && class(layout).unwrap().0 < CLASSES, "{layout:?}");
        }
    }
    assert_eq!(class(Layout::from_size_align(LARGEST_CACHED + 1, 1).unwrap()), None);
}

#[test]
fn the_largest_size_within_some_bytes_is_that_of_a_class() {
    for class in (1..CLASSES - 1).step_by(scaled(1, 7)) {
        let (size, next) = (size_of_class(class), size_of_class(class + 1));
        assert_eq!([size, next - 1, next].map(largest_within), [size, size, next]);
    }
}

#[test]
fn the_common_call_uses_the_same_rack_as_the_slow_one() {
    let mut rig = Rig::new();
    for size in (1..PAGE_SIZE / 4).step_by(scaled(7, 400)) {
        let layout = Layout::from_size_align(size, 1 << (size % 4)).unwrap();
        let address = rig.alloc(0, Item::Block(layout));
        rig.free(0, Item::Block(layout), address);
        let block = rig.cpus[0].pop_block(layout, 0).unwrap();
        assert_eq!((block.start(), Some(block.size())), (address, class(layout).map(|it| it.1)));
    }
}

#[test]
fn magazines_leave_a_pile_as_they_were_laid_on_it() {
    let items = [Item::Block(Layout::new::<u8>()), SMALL, Item::Run(1)];
    for item in items {
        let (mut rig, stock, [shelf, depot]) = (Rig::new(), item.stock(), [Shelf::EMPTY; 2]);
        let core = rig.core();
        for it in [&shelf, &depot] {
            it.set_budget(SIZE);
            it.open(stock.key, &mut core.pool, 1).unwrap();
        }
        shelf.fetch(core, stock, 8);
        let map = &core.pool.map;
        let laid = [1, 2, 99].map(|most| {
            let magazine = shelf.cut(map, stock, most).unwrap();
            let laid = (magazine.top, magazine.count);
            depot.pile(map, magazine);
            laid
        });
        assert_eq!(
            (laid.map(|it| it.1), shelf.held(), depot.held()),
            ([1, 2, 5], 0, 8 * stock.size)
        );
        assert_eq!((shelf.validate(core, false), depot.validate(core, true)), (Ok(()), Ok(())));
        for expected in laid.into_iter().rev() {
            let magazine = depot.unpile(&core.pool.map, stock).unwrap();
            assert_eq!((magazine.top, magazine.count), expected);
            { magazine }.give_back(core, usize::MAX);
        }
        assert!(depot.unpile(&core.pool.map, stock).is_none());
        assert_eq!((depot.held(), core.pool.lent()), (0, 0));
    }
}

#[test]
fn few_calls_need_the_lock_even_if_one_cpu_frees_what_another_allocates() {
    let (mut rig, rounds) = (Rig::new(), scaled(200, 6));
    (0..rounds).for_each(|_| rig.pass(0, 1, 50));
    assert!(rig.slow_calls < rounds * 50 / 2, "{}", rig.slow_calls);
    assert_eq!(rig.core().pool.lent(), rig.held());
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn what_one_cpu_has_no_room_for_reaches_another_through_the_depot() {
    let mut rig = Rig::new();
    rig.pass(0, 0, SIZE / 2 / SMALL.stock().size);
    assert!(rig.held() < SIZE / 4, "the caches keep only a share of the memory");
    let before = rig.in_depot();
    rig.alloc(1, SMALL);
    assert!(rig.in_depot() < before && rig.cpus[1].shelf.held() != 0);
    rig.validate();
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn the_depot_neither_gives_nor_takes_while_the_pool_is_pressed() {
    let (mut rig, count) = (Rig::new(), SIZE / 4 / SMALL.stock().size);
    rig.pass(0, 0, count);
    let before = rig.in_depot();
    rig.core().pool.press();
    rig.pass(1, 1, count);
    assert!(before != 0 && rig.in_depot() == before);
    rig.validate();
}

#[test]
fn a_shelf_that_was_handed_over_is_emptied_by_another_cpu() {
    let mut rig = Rig::new();
    rig.pass(0, 0, 10);
    rig.give_back(1);
    let held = rig.held();
    assert!(held != 0 && rig.parts(1).1.are_others_open());
    assert!(rig.parts(0).1.hand_over());
    assert!(rig.held() == held && !rig.parts(1).1.are_others_open());
    // The CPU can go on with a new shelf, but cannot hand that over yet.
    rig.pass(0, 0, 1);
    assert!(!rig.parts(0).1.hand_over());
    rig.give_back(1);
    assert_eq!(rig.held(), rig.cpus[0].shelf.held());
    rig.give_back(0);
    assert_eq!((rig.held(), rig.core().pool.available()), (0, SIZE));
}

#[test]
fn validate_finds_a_rack_whose_list_is_too_short_or_runs_in_a_circle() {
    for (item, is_circle) in [(SMALL, false), (SMALL, true), (Item::Run(1), true)] {
        let mut rig = Rig::new();
        let [first, top] = [(); 2].map(|()| rig.alloc(0, item));
        [first, top].into_iter().for_each(|address| rig.free(0, item, address));
        let ((core, shelves), next) = (rig.parts(0), if is_circle { top } else { 0 });
        assert_eq!(shelves.validate(core), Ok(()));
        match item {
            Item::Run(_) => core.pool.map.record(Page::containing(top)).set_next_run(next),
            // SAFETY: the block is free, and the secret is fixed.
            _ => unsafe { poke_cached(top, next) },
        }
        assert!(shelves.validate(core).is_err());
    }
}

#[test]
fn no_item_is_lost_or_handed_out_twice() {
    // The first has no room for the depot's link, and the second is no multiple of a granule.
    static CACHES: [Descriptor; 3] = [
        Descriptor::new("word", Layout::new::<u64>()),
        Descriptor::new("odd", Layout::new::<[u32; 5]>()),
        Descriptor::new("large", Layout::new::<[u64; 400]>()),
    ];
    let (mut rig, mut rng) = (Rig::new(), fastrand::Rng::with_seed(1));
    let blocks = [(1, 1), (24, 8), (64, 8), (64, 64), (100, 512), (700, 16), (5000, 8)];
    let mut items = Vec::from([1, 2, 8].map(Item::Run));
    items.extend(blocks.map(|it| Item::Block(Layout::from_size_align(it.0, it.1).unwrap())));
    let mut live = BTreeMap::<usize, Item>::new();
    let (phase, mut bytes) = (scaled(1500, 25), 0);
    for step in 0..phase * scaled(30, 4) {
        // Named caches come one by one, so that the tables must grow while they have items.
        if let Some(cache) = CACHES.get(step / phase).filter(|_| step % phase == phase / 2) {
            // SAFETY: it is a `static`, and no other heap has it.
            unsafe { rig.core().register(NonNull::from(cache), true, false) }.unwrap();
            items.push(Item::Object(cache));
        }
        // The load swells and shrinks, so that the budgets are reached from both sides.
        let (cpu, frees) = (rng.usize(..3), if step / phase % 2 == 0 { 2 } else { 8 });
        if rng.usize(..phase) == 0 {
            rig.parts(cpu).1.hand_over();
        } else if rng.usize(..2 * phase) == 0 {
            rig.give_back(cpu);
        } else if !live.is_empty() && (rng.u8(..10) < frees || bytes > SIZE / 4) {
            let address = *live.keys().nth(rng.usize(..live.len())).unwrap();
            let item = live.remove(&address).unwrap();
            bytes -= item.stock().size;
            rig.free(cpu, item, address);
        } else {
            let item = items[rng.usize(..items.len())];
            let (address, size) = (rig.alloc(cpu, item), item.stock().size);
            let before = live.range(..address + size).next_back();
            assert!(before.is_none_or(|(start, other)| start + other.stock().size <= address));
            assert_eq!(address % item.align(), 0);
            live.insert(address, item);
            bytes += size;
        }
        if !cfg!(miri) && step % 200 == 0 {
            rig.validate();
        }
    }
    live.into_iter().for_each(|(address, item)| rig.free(0, item, address));
    (0..3).for_each(|cpu| rig.give_back(cpu));
    assert_eq!((rig.held(), rig.core().pool.lent(), rig.core().pool.available()), (0, 0, SIZE));
    rig.validate();
}
