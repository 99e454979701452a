//! Whole runs: each builds a heap as the dice say, drives it, and checks that everything comes back.

mod buddy;
mod caches;
mod physical;
mod regions;

use kheap::{Heap, LockedHeap, PAGE_SIZE};

pub use buddy::buddy;
pub use caches::caches;
pub use physical::{frames, memory_map, page_cache};
use regions::Regions;

use crate::machine::{self, CPUS, SimHeap};
use crate::{Dice, Driver, KIB, MIB, Rules, Source, Subject, Tables, layout, scaled};

/// A [`Heap`] that is extended and gets more regions as it runs.
pub fn heap(dice: &mut Dice<'_>) {
    let mut regions = Regions::new(dice);
    let (start, size) = regions.first();
    // SAFETY: the regions outlive the heap.
    let mut driver = Driver::new(unsafe { Heap::new(start, size) }, regions.rules());
    drive(&mut driver, dice, |driver, dice| {
        if dice.one_in(2) {
            let by = regions.extend_first(dice);
            // SAFETY: these bytes continue the first region.
            unsafe { driver.heap.extend(by) };
        } else {
            regions.another(dice, &mut driver.heap, |heap, start, size| {
                // SAFETY: the regions outlive the heap.
                unsafe { heap.add_region(start, size) }.expect("a new region");
            });
        }
        driver.rules = regions.rules();
    });
    assert_eq!((driver.heap.used(), driver.heap.free()), (0, driver.heap.size()));
    regions.check_fences();
}

/// A [`LockedHeap`] on one region, through `GlobalAlloc`.
pub fn locked(dice: &mut Dice<'_>) {
    let regions = Regions::new(dice);
    let (start, size) = regions.first();
    // SAFETY: the regions outlive the heap.
    let heap = unsafe { LockedHeap::new(start, size) };
    let fresh = heap.stats();
    drive(&mut Driver::new(&heap, regions.rules()), dice, |_, _| {});
    let stats = heap.stats();
    assert_eq!((stats.free, stats.largest), (fresh.free, fresh.largest));
    regions.check_fences();
}

/// A [`KernelHeap`](kheap::KernelHeap) on several CPUs, which gets more regions as it runs.
pub fn kernel(dice: &mut Dice<'_>) {
    let mut regions = Regions::new(dice);
    let (start, size) = regions.first();
    // SAFETY: the regions outlive the heap.
    let heap: SimHeap = unsafe { SimHeap::with_early_arena(start, size) };
    drive(&mut Driver::new(&heap, regions.rules()), dice, |driver, dice| {
        regions.another(dice, &mut driver.heap, |heap, start, size| {
            // SAFETY: as above.
            unsafe { heap.add_region(start, size) }.expect("a new region");
        });
        driver.rules = regions.rules();
    });
    regions.check_fences();
}

/// A heap that grows from a source that sometimes fails, is trimmed, and maps large blocks alone.
pub fn growing(dice: &mut Dice<'_>) {
    let limit = 256 * KIB + dice.spread(scaled(32 * MIB, 256 * KIB));
    let granule = dice.pick(&[PAGE_SIZE, PAGE_SIZE, 16 * KIB, 64 * KIB]);
    let window = (limit * (1 + dice.below(8))).next_multiple_of(PAGE_SIZE);
    let source = Source::with_granule(window, granule);
    let heap = SimHeap::<true>::empty();
    // SAFETY: the source outlives the heap, and its window is unused.
    let mut growth = unsafe { source.growth() }.limit(limit);
    if dice.one_in(2) {
        growth = growth.map_alone_from(dice.spread(limit));
    }
    // SAFETY: as above.
    unsafe { heap.grow_from(growth) }.expect("a first source");
    let rules = Rules { regions: vec![source.window()], largest: limit, ..Rules::default() };
    drive(&mut Driver::new(&heap, rules), dice, |_, dice| {
        source.check();
        assert_eq!(heap.stats().total, source.mapped());
        if dice.one_in(2) {
            let before = source.mapped();
            assert_eq!(heap.trim(), before - source.mapped());
        } else {
            source.fail(dice.below(256) as u64);
        }
    });
    heap.trim();
    source.check();
    let stats = heap.stats();
    assert_eq!((stats.total, stats.metadata), (source.mapped(), source.mapped()), "{stats:?}");
    assert!(source.most_mapped() <= limit);
}

/// Steps until the dice are spent, on changing CPUs. Now and then `meddle` has a turn.
fn drive<S: Subject>(
    driver: &mut Driver<S>,
    dice: &mut Dice<'_>,
    mut meddle: impl FnMut(&mut Driver<S>, &mut Dice<'_>),
) {
    let first_largest = driver.heap.stats().largest;
    machine::switch_to(0);
    while dice.next_step() {
        match dice.below(128) {
            // The last number is that of a CPU with no cache.
            116..124 => machine::switch_to(dice.below(CPUS + 1)),
            124 => driver.audit(),
            125 if dice.one_in(4) && driver.rules.refusals_are_final => driver.take_largest(),
            126 => meddle(driver, dice),
            _ => driver.step(dice),
        }
        assert!(machine::interrupts_are_on() && !machine::holds_lock());
    }
    driver.finish();
    // An index of regions may have come to lie in that block.
    let size = match driver.rules.tables {
        Tables { count: 0, .. } => first_largest,
        Tables { count, bytes } => first_largest.saturating_sub(bytes) / (count + 1) / 8 * 7,
    };
    if size != 0 {
        assert!(driver.allocate(layout(size, 8)), "the first largest block is not back");
        driver.finish();
    }
}
