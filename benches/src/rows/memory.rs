//! How much of its memory a heap can put to use. Nothing here depends on time.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::Setup;
use crate::arena::{Arena, KIB, MIB};
use crate::heaps::{Build, Contender, beside_peers, frames, ours};
use crate::report::table::{Bound, Cell, Table, Unit};
use crate::script::{Builder, Player, Script};
use crate::workload::{FRAME_POOL_BYTES, HEAP_BYTES, Workload, filling};

const SMALL_HEAPS: [(&str, usize); 3] =
    [("16 KiB", 16 * KIB), ("100 KiB", 100 * KIB), ("1 MiB", MIB)];
/// The bisection ends when its bounds are within this fraction of each other.
const PRECISION: usize = 2000;
/// No heap is tried below this size, which the peers need for their first free block.
const LEAST_HEAP: usize = 64;
/// How long one configuration may search for its smallest heap.
const SEARCH_TIME_BOX: Duration = Duration::from_secs(30);
const HUGE_FRAME: usize = 2 * MIB;

pub fn utilisation(setup: &Setup) -> Result<Vec<Table>> {
    let contenders = beside_peers(ours::LOCKED_HEAP, &[]);
    let title = "Utilisation: peak live bytes over the smallest heap that replays the trace";
    let mut table = Table::new(title, Unit::Share, &contenders);
    for workload in &setup.heap_traces {
        let mut arena = Arena::untouched(workload.heap_bytes())?;
        let cell =
            |contender| best_build(contender, |build| utilisation_of(&mut arena, build, workload));
        table.push(&workload.name, contenders.iter().map(cell).collect());
    }
    table.push_mean().expect_ratio("Utilisation, geometric mean", 0.98);
    table.push_worst().expect_ratio("Utilisation, worst trace", 0.95);
    Ok(vec![table])
}

pub fn efficiency(setup: &Setup) -> Result<Vec<Table>> {
    let contenders = beside_peers(ours::LOCKED_HEAP, &[]);
    let title = "Heap efficiency: live bytes over heap size at the first refusal";
    let mut table = Table::new(title, Unit::Share, &contenders);
    let mut arena = Arena::faulted(HEAP_BYTES)?;
    let seeds = 0..setup.effort.fewer_rounds().rounds as u64;
    let scripts: Vec<_> = seeds.map(|seed| filling(seed, HEAP_BYTES, 10_000, 100_000)).collect();
    let cell =
        |contender| best_build(contender, |build| fill(&mut arena, build, HEAP_BYTES, 0, &scripts));
    let line = table.push("128 MiB", contenders.iter().map(cell).collect());
    line.expect("Heap efficiency", line.cells[0].value(), Unit::Share, Bound::AtLeast(0.97));
    Ok(vec![table])
}

pub fn small_heaps(setup: &Setup) -> Result<Vec<Table>> {
    let contenders = beside_peers(ours::LOCKED_HEAP, &[]);
    let table = |title| Table::new(title, Unit::Share, &contenders);
    let mut largest = table("Small heaps: the largest block of a fresh heap");
    let mut filled = table("Small heaps: live bytes at the first refusal of a small block");
    let mut with_struct =
        table("The same fill, with the allocator's struct paid for out of the heap");
    let mut arena = Arena::faulted(MIB)?;
    for (label, bytes) in SMALL_HEAPS {
        let seeds = 0..setup.effort.rounds * (MIB / bytes).min(10);
        let scripts: Vec<_> = seeds.map(|seed| filling(seed as u64, bytes, 256, 512)).collect();
        let mut line = |measure: &dyn Fn(&mut Arena, Build) -> Cell| {
            let cell = |contender| best_build(contender, |build| measure(&mut arena, build));
            contenders.iter().map(cell).collect()
        };
        largest
            .push(label, line(&|arena, build| largest_block(arena, build, bytes)))
            .expect_ratio(format!("Largest block of a {label} heap"), 0.95);
        filled
            .push(label, line(&|arena, build| fill(arena, build, bytes, 0, &scripts)))
            .expect_ratio(format!("Fill of a {label} heap"), 0.95);
        if bytes < MIB {
            let cells = line(&|arena, build| {
                let struct_bytes = build(arena.all()).struct_bytes();
                fill(arena, build, bytes, struct_bytes, &scripts)
            });
            with_struct.push(label, cells);
        }
    }
    Ok(vec![largest, filled, with_struct])
}

pub fn huge_frames(setup: &Setup) -> Result<Vec<Table>> {
    let contenders = [&[ours::PAGES][..], &frames::PEERS].concat();
    let title = "Free memory that can still be had as 2 MiB frames after each trace";
    let mut table = Table::new(title, Unit::Share, &contenders);
    let mut arena = Arena::untouched(FRAME_POOL_BYTES)?;
    let take_all = blocks(FRAME_POOL_BYTES / HUGE_FRAME, HUGE_FRAME, HUGE_FRAME);
    for Workload { name, script } in &setup.frame_traces {
        let free = FRAME_POOL_BYTES - script.live_bytes(script.body().end);
        let cell = |contender: &Contender| {
            let heap = contender.build(arena.all());
            if Player::new(script, heap.get()).advance(script.body().end).is_err() {
                return Cell::Absent("refused");
            }
            let mut player = Player::new(&take_all, heap.get());
            // The refusal is the measurement.
            let _ = player.advance(take_all.body().end);
            Cell::exact(take_all.live_bytes(player.position()) as f64 / free as f64)
        };
        table.push(name, contenders.iter().map(cell).collect());
    }
    Ok(vec![table])
}

/// A script that takes `count` equal blocks.
pub fn blocks(count: usize, size: usize, align: usize) -> Script {
    let mut builder = Builder::default();
    for _ in 0..count {
        builder.alloc(size, align);
    }
    builder.finish()
}

fn best_build(contender: &Contender, measure: impl FnMut(Build) -> Cell) -> Cell {
    let share = |cell: &Cell| cell.value().unwrap_or(-1.0);
    let cells = contender.builds.iter().copied().map(measure);
    cells.max_by(|a, b| share(a).total_cmp(&share(b))).expect("a contender has a build")
}

fn utilisation_of(arena: &mut Arena, build: Build, workload: &Workload) -> Cell {
    let (script, most) = (&workload.script, arena.len());
    let struct_bytes = build(arena.all()).struct_bytes();
    let start = Instant::now();
    let smallest = smallest_that_fits(script.peak_bytes().max(LEAST_HEAP), most, |bytes| {
        let heap = build(arena.lend(bytes));
        let mut player = Player::new(script, heap.get());
        while player.position() < script.body().end {
            if start.elapsed() > SEARCH_TIME_BOX {
                return Err(Cell::TIME_BOX);
            }
            if player.advance(1024).is_err() {
                return Ok(false);
            }
        }
        Ok(true)
    });
    let share = |bytes| script.peak_bytes() as f64 / (bytes + struct_bytes) as f64;
    smallest.map_or_else(|why| why, |bytes| Cell::exact(share(bytes)))
}

/// Steps up from `low` in doubling strides until a size fits, then bisects the last stride.
fn smallest_that_fits(
    mut low: usize,
    most: usize,
    mut fits: impl FnMut(usize) -> Result<bool, Cell>,
) -> Result<usize, Cell> {
    let mut stride = low / 32;
    let mut high = loop {
        let size = (low + stride).next_multiple_of(8).min(most);
        if fits(size)? {
            break size;
        } else if size == most {
            return Err(Cell::Absent("refused"));
        }
        (low, stride) = (size, 2 * stride);
    };
    while high - low > (high / PRECISION).max(16) {
        let middle = low.midpoint(high).next_multiple_of(8);
        *(if fits(middle)? { &mut high } else { &mut low }) = middle;
    }
    Ok(high)
}

/// The mean share of `bytes` that is live at the first refusal, `withheld` of them not lent.
fn fill(
    arena: &mut Arena,
    build: Build,
    bytes: usize,
    withheld: usize,
    scripts: &[Script],
) -> Cell {
    if withheld + LEAST_HEAP > bytes {
        return Cell::exact(0.0);
    }
    let share = |script| {
        let heap = build(arena.lend(bytes - withheld));
        let mut player = Player::new(script, heap.get());
        player.advance(script.calls()).expect_err("no heap holds more than its size");
        script.live_bytes(player.position()) as f64 / bytes as f64
    };
    Cell::mean(scripts.iter().map(share).collect())
}

fn largest_block(arena: &mut Arena, build: Build, bytes: usize) -> Cell {
    let mut fits = |size| {
        let heap = build(arena.lend(bytes));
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::heaps::peers::LINKED_LIST;

    #[test]
    fn the_search_ends_just_above_the_threshold() {
        for need in [1_000_001, 1_234_567, 9_999_999] {
            let found = smallest_that_fits(1_000_000, 10_000_000, |size| Ok(size >= need)).unwrap();
            assert!((need..=need + need / 1000).contains(&found), "{need}: {found}");
        }
        assert!(smallest_that_fits(100, 1000, |_| Ok(false)).is_err());
    }

    #[test]
    fn a_heap_with_no_overhead_scores_in_full() {
        let (mut arena, build) = (Arena::untouched(MIB).unwrap(), LINKED_LIST.builds[0]);
        assert_eq!(largest_block(&mut arena, build, 16 * KIB), Cell::exact(1.0));
        let workload = Workload { name: String::new(), script: blocks(500, 1024, 8) };
        assert!(utilisation_of(&mut arena, build, &workload).value().unwrap() > 0.999);
        assert_eq!(
            fill(&mut arena, build, 8 * KIB, 2 * KIB, &[workload.script]).value(),
            Some(0.75)
        );
    }
}
