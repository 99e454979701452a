//! Heaps on a physical memory map.

use std::collections::BTreeSet;
use std::ops::Range;

use kheap::MemoryKind::{self, Reclaimable, Reserved, Usable};
use kheap::{PAGE_SIZE, RegionError};

use super::drive;
use crate::gaps::own_metadata;
use crate::machine::SimHeap;
use crate::pager::Pager;
use crate::{Dice, Driver, KIB, MIB, Memory, Rules, Tables, scaled};

const PAGE: u64 = PAGE_SIZE as u64;
/// Ranges gather round the ends of the zones.
const EDGES: [u64; 4] = [0, 1 << 20, 16 << 20, 4 << 30];
/// How many of them are used. The last is out of reach in 32 bits.
const USED_EDGES: usize = scaled(if usize::BITS == 64 { 4 } else { 3 }, 2);
/// How far from an edge they lie.
const REACH: usize = scaled(4 * MIB, 256 * KIB);
/// Enough that the heap sorts a map in its usable memory, and not on the stack.
const MOST_ENTRIES: usize = 200;

type Entry = (Range<u64>, MemoryKind);
type Reclaim<'a> = &'a mut dyn FnMut(&mut Driver<&SimHeap>);

/// Blocks, pages and frames from a memory map, whose boot memory is reclaimed on the way.
pub fn frames(dice: &mut Dice<'_>) {
    let map = short_map(dice);
    with_map(dice, &map, |driver, dice, reclaim| {
        drive(driver, dice, |driver, dice| {
            if dice.one_in(16) {
                reclaim(driver);
            }
        });
    });
}

/// The same beside a page cache that keeps filling RAM, and with the other calls of a VM system.
pub fn page_cache(dice: &mut Dice<'_>) {
    let map = short_map(dice);
    with_map(dice, &map, |driver, dice, reclaim| {
        Pager::run(driver.heap, |pager| {
            drive(driver, dice, |driver, dice| {
                if dice.one_in(16) {
                    reclaim(driver);
                }
                (0..scaled(40, 10)).for_each(|_| driver.step_as_vm(pager, dice));
            });
            driver.refusals += pager.refusals.get();
        });
    });
}

/// A memory map of many entries gives exactly the usable pages, and later the reclaimable ones.
pub fn memory_map(dice: &mut Dice<'_>) {
    let mut map = Vec::<Entry>::new();
    // The first choices are made while there are still bytes for them.
    let (other, shrink) = (dice.pick(&[Reclaimable, Reserved]), dice.pick(&[8, 8, 64]));
    while dice.next_step() && map.len() < MOST_ENTRIES {
        let Range { start, end } = range(dice);
        let touching = map.last().map_or(start, |(last, _)| last.end.min(top()));
        let any = dice.pick(&[Usable, Usable, other, Reserved]);
        map.push(match dice.below(16) {
            0..7 => (start..end, Usable),
            7..10 => (touching..(touching + (end - start) % 9000).min(top()), any),
            10 => (end..start, any),
            11 if dice.one_in(2 * shrink as usize) => (start..u64::MAX, Reserved),
            _ => (start..start + (end - start) / shrink, dice.pick(&[other, Reserved])),
        });
    }
    with_map(dice, &map, |driver, _, _| {
        driver.take_largest();
        driver.finish();
    });
}

fn short_map(dice: &mut Dice<'_>) -> Vec<Entry> {
    let mut map = Vec::new();
    for (kind, count) in
        [(Usable, 1 + dice.below(8)), (Reserved, dice.below(3)), (Reclaimable, dice.below(4))]
    {
        map.extend((0..count).map(|_| (range(dice), kind)));
    }
    map
}

/// The end of all physical memory.
fn top() -> u64 {
    EDGES[USED_EDGES - 1] + 2 * REACH as u64
}

fn range(dice: &mut Dice<'_>) -> Range<u64> {
    let edge = dice.pick(&EDGES[..USED_EDGES]);
    let start = (edge + dice.below(2 * REACH) as u64).saturating_sub(REACH as u64);
    let size = if dice.one_in(2) { dice.spread(REACH) } else { dice.below(REACH) };
    let grain = dice.pick(&[PAGE, PAGE, 1, 64 * PAGE]);
    start / grain * grain..(start + size as u64) / grain * grain
}

/// The runs of pages of which every byte is usable and none reserved, found page by page.
fn expected(usable: &[Range<u64>], reserved: &[Range<u64>]) -> Vec<Range<u64>> {
    let pages = usable.iter().flat_map(|range| range.start / PAGE..range.end.div_ceil(PAGE));
    let mut runs = Vec::<Range<u64>>::new();
    for start in pages.collect::<BTreeSet<_>>().into_iter().map(|page| page * PAGE) {
        let page = start..start + PAGE;
        // If a byte is not usable, the first such is the page's first or follows a range.
        let mut suspects = usable.iter().map(|range| range.end).chain([start]);
        let is_usable = suspects
            .all(|at| !page.contains(&at) || usable.iter().any(|range| range.contains(&at)));
        let is_reserved =
            reserved.iter().any(|range| range.start.max(start) < range.end.min(page.end));
        match runs.last_mut() {
            _ if start == 0 || !is_usable || is_reserved => {}
            Some(run) if run.end == start => run.end = page.end,
            _ => runs.push(page),
        }
    }
    runs
}

/// Runs `body` on a heap that has this map, and reclaims its boot memory then if `body` has not. A
/// physical page that is not the heap's yet is a crash to touch.
fn with_map(
    dice: &mut Dice<'_>,
    map: &[Entry],
    body: impl FnOnce(&mut Driver<&SimHeap>, &mut Dice<'_>, Reclaim<'_>),
) {
    let [usable, reclaimable, reserved] = [Usable, Reclaimable, Reserved].map(|kind| {
        map.iter().filter(|entry| entry.1 == kind).map(|entry| entry.0.clone()).collect::<Vec<_>>()
    });
    let mut runs = expected(&usable, &[&reclaimable[..], &reserved].concat());
    let mut later = expected(&reclaimable, &reserved);
    // With a skew, an address that is aligned physically is not aligned virtually.
    let skew = dice.pick(&[0, 0, 1, 6]) * PAGE_SIZE;
    let memory = Memory::new(skew + top() as usize);
    let offsets = |run: &Range<u64>| skew + run.start as usize..skew + run.end as usize;
    memory.forbid(0..memory.size());
    runs.iter().for_each(|run| memory.allow(offsets(run)));

    let heap = SimHeap::empty();
    // SAFETY: the memory outlives the heap.
    let add = || unsafe {
        if reclaimable.is_empty() {
            heap.add_physical(memory.at(skew), usable.iter().cloned(), &reserved)
        } else {
            heap.add_map(memory.at(skew), map.iter().cloned())
        }
    };
    let added = add();
    // The list of what is reclaimable needs room from 1 MiB up, beside a range's own records. A page is
    // sure to hold 32 entries.
    let has_room = |run: &Range<u64>| {
        let high = run.end.saturating_sub(run.start.max(MIB as u64)) as usize;
        high.saturating_sub(own_metadata(memory.addresses(offsets(run)))) * 32
            >= later.len() * PAGE_SIZE
    };
    if added == Err(RegionError::TooSmall) && !runs.iter().any(has_room) {
        return check_pages(&heap, &[]);
    }
    assert_eq!((added, add()), (Ok(bytes(&runs)), Err(RegionError::Overlap)));
    check_pages(&heap, &runs);

    // Each range but the first may bring a larger index, and a small one its records too.
    let fresh = heap.stats();
    let (small, large): (Vec<_>, Vec<_>) = runs
        .iter()
        .map(|run| memory.addresses(offsets(run)))
        .partition(|run| run.len() < 16 * PAGE_SIZE);
    let elsewhere = fresh.metadata - large.into_iter().map(own_metadata).sum::<usize>();
    let count = (runs.len() - 1) + small.len().min(runs.len() - 1) + later.len();
    let rules = Rules {
        tables: Tables { count: if elsewhere == 0 { 0 } else { count }, bytes: elsewhere },
        regions: runs.iter().map(|run| memory.addresses(offsets(run))).collect(),
        largest: REACH,
        refusals_are_final: true,
        physical_offset: Some(memory.at(skew).addr()),
        ..Rules::default()
    };
    let mut reclaim = |driver: &mut Driver<&SimHeap>| {
        later.iter().for_each(|run| memory.allow(offsets(run)));
        // SAFETY: nothing has used that memory.
        assert_eq!(unsafe { heap.reclaim_boot_memory() }, Ok(bytes(&later)));
        if !later.is_empty() {
            let Rules { regions, tables, .. } = &mut driver.rules;
            regions.extend(later.iter().map(|run| memory.addresses(offsets(run))));
            *tables = Tables { count: count + 2 * later.len(), bytes: heap.stats().metadata };
            runs.append(&mut later);
            runs.sort_by_key(|run| run.start);
        }
        check_pages(&heap, &runs);
    };
    let mut driver = Driver::new(&heap, rules);
    body(&mut driver, dice, &mut reclaim);
    if heap.stats().total == fresh.total {
        assert_eq!(heap.stats().free, fresh.free);
    }
    reclaim(&mut driver);
    driver.take_largest();
    driver.finish();
}

fn bytes(runs: &[Range<u64>]) -> usize {
    runs.iter().map(|run| (run.end - run.start) as usize).sum()
}

/// Checks that the heap has exactly the frames of `runs`.
fn check_pages(heap: &SimHeap, runs: &[Range<u64>]) {
    let walked = heap.inspect().pages().flat_map(|run| {
        let first = run.physical.expect("a physical address") / PAGE;
        first..first + run.pages as u64
    });
    assert!(walked.eq(runs.iter().flat_map(|run| run.start / PAGE..run.end / PAGE)));
    assert_eq!(heap.stats().total, bytes(runs));
}
