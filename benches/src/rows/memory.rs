//! How full a heap gets before it refuses, and what is left in large pieces. Nothing here is timed.

use anyhow::Result;

use super::Setup;
use crate::arena::{Arena, KIB, MIB};
use crate::heaps::{Contender, beside, frames, ours, peers};
use crate::map::{Map, RAM_BYTES};
use crate::report::table::{Absence, Bound, Cell, Table, Unit, lowest};
use crate::script::{Player, Script};
use crate::workload::probes::blocks;
use crate::workload::random::filling;
use crate::workload::{AGEING, Group, HEAP_BYTES, Workload};

/// No heap is tried below this size, which the peers need for their first free block.
pub const LEAST_HEAP: usize = 64;
const HUGE_FRAME: usize = 2 * MIB;

type Measure<'a> = &'a dyn Fn(&mut Arena, Contender) -> Cell;

/// A small heap, and the least share that `LockedHeap` must reach in each of the three tables.
const SMALL_HEAPS: [(&str, usize, [Option<f64>; 3]); 3] = [
    ("16 KiB", 16 * KIB, [Some(0.958), Some(0.848), Some(0.686)]),
    ("100 KiB", 100 * KIB, [Some(0.963), Some(0.871), Some(0.845)]),
    ("1 MiB", MIB, [Some(0.964), Some(0.887), None]),
];

pub fn efficiency(setup: &Setup) -> Result<Vec<Table>> {
    let contenders = beside(ours::LOCKED_HEAP, &[&peers::LOCKED]);
    let seeds = setup.effort.seeds;
    let title = "Heap efficiency: live bytes over heap size at the first refusal";
    let mut table = Table::new(title, Unit::Share, &contenders);
    let mut arena = Arena::untouched(HEAP_BYTES)?;
    let script = |seed| filling(seed, HEAP_BYTES, 10_000, 100_000);
    let scripts: Vec<_> = (0..seeds as u64).map(script).collect();
    let cell = |&contender| fill(&mut arena, contender, HEAP_BYTES, 0, &scripts);
    let line = table.push(format!("128 MiB, {seeds} seeds"), contenders.iter().map(cell).collect());
    let measure = format!("Heap efficiency over {seeds} seeds");
    line.expect(measure, line.cells[0].value(), Unit::Share, Bound::AtLeast(0.96));
    Ok(vec![table])
}

pub fn small_heaps(setup: &Setup) -> Result<Vec<Table>> {
    let contenders = beside(ours::LOCKED_HEAP, &[&peers::LOCKED]);
    let mut tables = [
        "Small heaps: the largest block of a fresh heap",
        "Small heaps: live bytes at the first refusal of a small block",
        "The same fill, with the allocator's struct paid for out of the heap",
    ]
    .map(|title| Table { in_summary: false, ..Table::new(title, Unit::Share, &contenders) });
    let mut arena = Arena::untouched(MIB)?;
    for (label, bytes, floors) in SMALL_HEAPS {
        let seeds = 0..setup.effort.rounds * (MIB / bytes).min(10);
        let scripts: Vec<_> = seeds.map(|seed| filling(seed as u64, bytes, 256, 512)).collect();
        let measures: [(&str, Measure<'_>); 3] = [
            ("Largest block", &|arena, heap| largest_block(arena, heap, bytes)),
            ("Fill", &|arena, heap| fill(arena, heap, bytes, 0, &scripts)),
            ("Fill, struct included,", &|arena, heap| {
                let struct_bytes = heap.build(arena.lend(&Map::region(bytes))).struct_bytes();
                fill(arena, heap, bytes, struct_bytes, &scripts)
            }),
        ];
        for ((table, (what, measure)), floor) in tables.iter_mut().zip(measures).zip(floors) {
            let Some(floor) = floor else { continue };
            let cell = |contender| best_variant(contender, |heap| measure(&mut arena, heap));
            let line = table.push(label, contenders.iter().map(cell).collect());
            let measure = format!("{what} of a {label} heap");
            line.expect(measure, line.cells[0].value(), Unit::Share, Bound::AtLeast(floor));
        }
    }
    Ok(tables.into())
}

pub fn huge_frames(_: &Setup) -> Result<Vec<Table>> {
    let contenders = beside(ours::PAGES, &[&[ours::PAGES.as_reference()], &frames::PEERS]);
    let title = "Free memory that can still be had as 2 MiB frames";
    let mut table = Table::new(title, Unit::Share, &contenders);
    table.rename(&["by add_physical", "by add_region"]);
    let physical = Map::twelve_ranges(RAM_BYTES);
    let regions = Map::twelve_ranges(RAM_BYTES).without_physical_addresses();
    let mut arena = Arena::untouched(physical.end())?;
    let take_all = blocks(RAM_BYTES / HUGE_FRAME, HUGE_FRAME, HUGE_FRAME);
    for Workload { name, script, .. } in
        Group::Frames.load()?.iter().chain([&Workload::named(AGEING)?])
    {
        let free = RAM_BYTES - script.live_bytes(script.body().end);
        let cell = |(column, contender): (usize, &Contender)| {
            let heap = contender.build(arena.lend(if column == 1 { &regions } else { &physical }));
            if Player::new(script, heap.get()).advance(script.body().end).is_err() {
                return Cell::Absent(Absence::Refused);
            }
            let mut player = Player::new(&take_all, heap.get());
            // The refusal is the measurement.
            let _ = player.advance(take_all.body().end);
            Cell::exact(take_all.live_bytes(player.position()) as f64 / free as f64)
        };
        let line = table.push(name, contenders.iter().enumerate().map(cell).collect());
        if name == AGEING {
            let share = lowest(line.cells[..2].iter().map(|cell| cell.value()));
            let measure = "Huge frames after ageing, by `add_physical` or by `add_region`";
            line.expect(measure, share, Unit::Share, Bound::AtLeast(0.75));
        }
    }
    Ok(vec![table])
}

/// The highest share that any configuration of `contender` reaches.
pub fn best_variant(contender: &Contender, measure: impl FnMut(Contender) -> Cell) -> Cell {
    let share = |cell: &Cell| cell.value().unwrap_or(-1.0);
    let cells = contender.variants().map(measure);
    cells.max_by(|a, b| share(a).total_cmp(&share(b))).expect("a contender has a build")
}

/// The mean share of `bytes` that is live at the first refusal, `withheld` of them not lent.
fn fill(
    arena: &mut Arena,
    contender: Contender,
    bytes: usize,
    withheld: usize,
    scripts: &[Script],
) -> Cell {
    if withheld + LEAST_HEAP > bytes {
        return Cell::exact(0.0);
    }
    let map = Map::region(bytes - withheld);
    let share = |script| {
        let heap = contender.build(arena.lend(&map));
        let mut player = Player::new(script, heap.get());
        player.advance(script.calls()).expect_err("no heap holds more than its size");
        script.live_bytes(player.position()) as f64 / bytes as f64
    };
    Cell::mean(scripts.iter().map(share).collect())
}

fn largest_block(arena: &mut Arena, contender: Contender, bytes: usize) -> Cell {
    let map = Map::region(bytes);
    let mut fits = |size| {
        let heap = contender.build(arena.lend(&map));
        Player::new(&blocks(1, size, 8), heap.get()).advance(1).is_ok()
    };
    let (mut served, mut refused) = (0, bytes + 1);
    while refused - served > 1 {
        let size = usize::midpoint(served, refused);
        *(if fits(size) { &mut served } else { &mut refused }) = size;
    }
    // A heap may refuse a size that would leave it a sliver, and yet serve a larger one.
    let largest = (refused..refused + LEAST_HEAP).rfind(|&size| fits(size)).unwrap_or(served);
    Cell::exact(largest as f64 / bytes as f64)
}

#[test]
fn a_heap_with_no_overhead_scores_in_full() {
    let (mut arena, heap) = (Arena::untouched(MIB).unwrap(), peers::LINKED_LIST);
    assert_eq!(largest_block(&mut arena, heap, 16 * KIB), Cell::exact(1.0));
    let filled = fill(&mut arena, heap, 8 * KIB, 2 * KIB, &[blocks(500, 1024, 8)]);
    assert_eq!(filled.value(), Some(0.75));
}
