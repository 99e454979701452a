//! The smallest heap in which each allocator replays a trace.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::Setup;
use super::memory::{LEAST_HEAP, best_variant};
use crate::arena::{Arena, MIB};
use crate::heaps::{Contender, libkernel, ours, peers};
use crate::map::Map;
use crate::report::table::{Absence, Cell, Table, Unit};
use crate::script::{Player, Script};
use crate::workload::Workload;

/// The bisection ends when its bounds are within this fraction of each other.
const PRECISION: usize = 2000;
/// A heap can fail at a size above one that worked, so this many larger sizes are tried as well.
const LARGER_SIZES: usize = 30;
/// Those sizes are one part in this many of the peak apart.
const SPACING: usize = 100;
/// How long one configuration may search for its smallest heap.
const SEARCH_TIME_BOX: Duration = Duration::from_secs(30);
/// The search goes up to this size at least, so that a heap with large slabs gets a figure too.
const LEAST_SEARCH_END: usize = 128 * MIB;

pub fn utilisation(setup: &Setup) -> Result<Vec<Table>> {
    let mut tables = tables(&setup.heap_traces)?;
    for (table, bounds) in tables.iter_mut().zip([[0.98, 0.92], [0.93, 0.85]]) {
        let name = format!("Utilisation of `{}`", table.columns[0].0);
        table.sum_up_against(&name, &name, bounds);
    }
    Ok(tables.into())
}

/// A table for `LockedHeap` and one for `KernelHeap`, each against all the peers.
pub fn tables(workloads: &[Workload]) -> Result<[Table; 2]> {
    let rivals = [&peers::LOCKED[..], &[libkernel::PEER]].concat();
    let heaps = [ours::LOCKED_HEAP, ours::KERNEL_HEAP];
    let mut tables = heaps.map(|heap| {
        let title =
            format!("Utilisation of `{}`: peak live bytes over the smallest heap", heap.name);
        Table::new(title, Unit::Share, &[&[heap][..], &rivals].concat())
    });
    for workload in workloads {
        let most = workload.roomy_bytes().max(LEAST_SEARCH_END);
        let mut arena = Arena::untouched(most)?;
        let mut cell = |contender: &Contender| {
            best_variant(contender, |variant| {
                utilisation_of(&mut arena, most, variant, &workload.script)
            })
        };
        let of_rivals: Vec<_> = rivals.iter().map(&mut cell).collect();
        for (table, heap) in tables.iter_mut().zip(&heaps) {
            table.push(&workload.name, [&[cell(heap)][..], &of_rivals].concat());
        }
    }
    Ok(tables)
}

pub fn utilisation_of(
    arena: &mut Arena,
    most: usize,
    contender: Contender,
    script: &Script,
) -> Cell {
    let struct_bytes = contender.build(arena.lend(&Map::region(most))).struct_bytes();
    let start = Instant::now();
    let peak = script.peak_bytes().max(LEAST_HEAP);
    let mut fits = |bytes| {
        let map = Map::region(bytes);
        let replay = || {
            let heap = contender.build(arena.lend(&map));
            let mut player = Player::new(script, heap.get());
            while player.position() < script.body().end {
                if start.elapsed() > SEARCH_TIME_BOX {
                    return Err(Absence::TimeBox);
                }
                if player.advance(1024).is_err() {
                    return Ok(false);
                }
            }
            Ok(true)
        };
        contender.survive(replay).unwrap_or(Ok(false))
    };
    let smallest = smallest_that_fits(peak, most, &mut fits)
        .and_then(|found| past_the_last_failure(found, peak.div_ceil(SPACING), most, fits));
    let share = |bytes| script.peak_bytes() as f64 / (bytes + struct_bytes) as f64;
    smallest.map_or_else(Cell::Absent, |bytes| Cell::exact(share(bytes)))
}

/// Steps up from `low` in doubling strides until a size fits, then bisects the last stride.
fn smallest_that_fits(
    mut low: usize,
    most: usize,
    mut fits: impl FnMut(usize) -> Result<bool, Absence>,
) -> Result<usize, Absence> {
    let mut stride = low / 32;
    let mut high = loop {
        let size = (low + stride).next_multiple_of(8).min(most);
        if fits(size)? {
            break size;
        } else if size == most {
            return Err(Absence::Refused);
        }
        (low, stride) = (size, 2 * stride);
    };
    while high - low > (high / PRECISION).max(16) {
        let middle = low.midpoint(high).next_multiple_of(8);
        *(if fits(middle)? { &mut high } else { &mut low }) = middle;
    }
    Ok(high)
}

/// Tries the sizes that follow `found`, `step` apart, and gives the one from which on none fails.
fn past_the_last_failure(
    found: usize,
    step: usize,
    most: usize,
    mut fits: impl FnMut(usize) -> Result<bool, Absence>,
) -> Result<usize, Absence> {
    let size = |steps: usize| (found + steps * step).next_multiple_of(8);
    for steps in (1..=LARGER_SIZES).rev().filter(|&steps| size(steps) <= most) {
        if !fits(size(steps))? {
            return Ok(size(steps + 1));
        }
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::probes::blocks;

    #[test]
    fn the_search_ends_just_above_the_threshold() {
        for need in [1_000_001, 1_234_567, 9_999_999] {
            let found = smallest_that_fits(1_000_000, 10_000_000, |size| Ok(size >= need)).unwrap();
            assert!((need..=need + need / 1000).contains(&found), "{need}: {found}");
        }
        assert!(smallest_that_fits(100, 1000, |_| Ok(false)).is_err());
    }

    #[test]
    fn a_size_that_fits_by_luck_does_not_count() {
        let settled = |failures: &[usize]| {
            past_the_last_failure(8000, 80, MIB, |size| Ok(!failures.contains(&size)))
        };
        assert_eq!((settled(&[]), settled(&[8080, 8800])), (Ok(8000), Ok(8880)));
    }

    #[test]
    fn a_heap_with_no_overhead_scores_in_full() {
        let (mut arena, script) = (Arena::untouched(MIB).unwrap(), blocks(500, 1024, 8));
        let cell = utilisation_of(&mut arena, MIB, peers::LINKED_LIST, &script);
        assert!(cell.value().unwrap() > 0.999);
    }
}
