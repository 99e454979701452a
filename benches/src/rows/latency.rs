//! The time of single calls, which a kernel pays with interrupts off.
//!
//! A replay on a fresh heap repeats exactly, so each call is timed in several replays and its
//! median kept. That takes out the host's interrupts and leaves the allocator's own slow calls.

use std::time::Instant;

use anyhow::Result;

use super::Setup;
use crate::arena::Arena;
use crate::heaps::{Contender, ours, peers};
use crate::map::{Map, Shape};
use crate::report::markdown::escape;
use crate::report::table::{Absence, Cell, Table, Unit, quantile};
use crate::script::{Player, Script};
use crate::timing::{Effort, Sample, interleave, nanos_each, time};
use crate::workload::probes::blocks;

/// The columns. The last contender measures the clock and is not shown.
const CONTENDERS: [Contender; 5] =
    [ours::LOCKED_HEAP, peers::TALC, peers::RLSF, ours::KERNEL_HEAP.as_reference(), peers::NO_HEAP];
const OURS: [usize; 2] = [0, 3];
const SHOWN: usize = CONTENDERS.len() - 1;

pub fn latency(setup: &Setup) -> Result<Vec<Table>> {
    let table = |title| Table::new(title, Unit::Nanos, &CONTENDERS[..SHOWN]);
    let mut tail = table("The 99.9th percentile of one call, ns");
    let mut longest = table("The longest single call, ns");
    let mut longest_calls = OURS.map(|_| Vec::new());
    let maps: Vec<_> = setup.heap_traces.iter().map(|trace| Shape::Real.map(trace, 1)).collect();
    let mut arena = Arena::holding(&maps)?;
    for (workload, map) in setup.heap_traces.iter().zip(&maps) {
        let mut times = call_times(&mut arena, map, &workload.script, setup.effort);
        for (column, calls) in OURS.into_iter().zip(&mut longest_calls) {
            let timed = workload.script.ops().iter().zip(times[column].iter().flatten());
            let slowest = timed.max_by(|a, b| a.1.total_cmp(b.1));
            calls.extend(slowest.map(|(op, _)| format!("{}, {op}", escape(&workload.name))));
        }
        let clock = times[SHOWN].as_mut().map_or(0.0, |times| quantile(times, 0.5));
        let mut cells = |share| {
            let net = |times: &mut Vec<f64>| Cell::exact((quantile(times, share) - clock).max(1.0));
            times[..SHOWN]
                .iter_mut()
                .map(|times| times.as_mut().map_or_else(|why| Cell::Absent(*why), net))
                .collect()
        };
        tail.push(&workload.name, cells(0.999));
        longest.push(&workload.name, cells(1.0));
    }
    for (column, calls) in OURS.into_iter().zip(longest_calls) {
        let name = CONTENDERS[column].name;
        longest.notes.push(format!("`{name}`'s longest calls: {}.", calls.join("; ")));
    }
    Ok(vec![tail, longest, emptying(setup, &mut arena, &maps)])
}

/// The call that a roomy heap never meets in a trace: one for which every cache must be emptied.
fn emptying(setup: &Setup, arena: &mut Arena, maps: &[Map]) -> Table {
    let contenders = &CONTENDERS[..SHOWN];
    let title = "A request for 97% of the largest range after the trace, ns";
    let mut table = Table::new(title, Unit::Nanos, contenders);
    for (workload, map) in setup.heap_traces.iter().zip(maps) {
        let largest = map.ranges().iter().map(|range| range.len()).max().expect("a range");
        let request = blocks(1, (largest / 100 * 97).min(u32::MAX as usize), 8);
        let [cells] = interleave(contenders, setup.effort.fewer_rounds(), |i| {
            let heap = contenders[i].build(arena.lend(map));
            Player::new(&workload.script, heap.get()).advance(workload.script.calls())?;
            let mut player = Player::new(&request, heap.get());
            let start = Instant::now();
            player.advance(1)?;
            Ok(Sample { figures: [nanos_each(start.elapsed(), 1)], cut: false })
        });
        table.push(&workload.name, cells);
    }
    table
}

/// For each contender, the median nanoseconds of each call, or why there are none.
fn call_times(
    arena: &mut Arena,
    map: &Map,
    script: &Script,
    effort: Effort,
) -> Vec<Result<Vec<f64>, Absence>> {
    let mut runs: Vec<Vec<Vec<u32>>> = vec![Vec::new(); CONTENDERS.len()];
    let mut failures = [None; CONTENDERS.len()];
    for _ in 0..effort.fewer_rounds().rounds.min(7) {
        for (i, contender) in CONTENDERS.iter().enumerate() {
            if runs[i].is_empty() && failures[i].is_some() {
                continue;
            }
            match time_each_call(arena, map, contender, script, effort) {
                Ok(run) => runs[i].push(run),
                Err(why) => failures[i] = Some(why),
            }
        }
    }
    let medians = |(runs, failure): (&Vec<Vec<u32>>, Option<Absence>)| match failure {
        Some(why) if runs.is_empty() => Err(why),
        _ => Ok((0..script.calls()).map(|call| median_of_call(runs, call)).collect()),
    };
    runs.iter().zip(failures).map(medians).collect()
}

fn median_of_call(runs: &[Vec<u32>], call: usize) -> f64 {
    quantile(&mut runs.iter().map(|run| f64::from(run[call])).collect::<Vec<_>>(), 0.5)
}

fn time_each_call(
    arena: &mut Arena,
    map: &Map,
    contender: &Contender,
    script: &Script,
    effort: Effort,
) -> Result<Vec<u32>, Absence> {
    // Reading the clock around every call needs more room than a plain replay.
    let limit = effort.limit(contender, 2 * script.calls());
    let warm_up = time(&mut Player::new(script, contender.build(arena.lend(map)).get()), limit);
    if warm_up.is_ok_and(|sample| sample.cut) {
        return Err(Absence::TimeBox);
    }
    let heap = contender.build(arena.lend(map));
    let mut player = Player::new(script, heap.get());
    let mut times = vec![u32::MAX; script.calls()];
    let start = Instant::now();
    for nanos in &mut times {
        let before = Instant::now();
        let outcome = player.advance(1);
        let after = Instant::now();
        outcome.map_err(|_| Absence::Refused)?;
        *nanos = (after - before).as_nanos().try_into().unwrap_or(u32::MAX);
        if after - start > limit {
            return Err(Absence::TimeBox);
        }
    }
    Ok(times)
}
