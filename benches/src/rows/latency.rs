//! The time of single calls, which a kernel pays with interrupts off.
//!
//! A replay on a fresh heap repeats exactly, so each call is timed in several replays and its
//! median kept. That takes out the host's interrupts and leaves the allocator's own slow calls.

use std::time::Instant;

use anyhow::Result;

use super::Setup;
use super::memory::blocks;
use super::replay::arena_for;
use crate::arena::Arena;
use crate::heaps::{Contender, ours, peers};
use crate::report::markdown::escape;
use crate::report::table::{Bound, Cell, Table, Unit, quantile};
use crate::script::{Player, Script};
use crate::timing::{Effort, Sample, interleave, nanos_each, time};

/// The columns. rlsf sets the target; the last contender measures the clock and is not shown.
const CONTENDERS: [Contender; 7] = [
    ours::LOCKED_HEAP,
    peers::TALC,
    peers::RLSF,
    peers::BUDDY,
    peers::LINKED_LIST,
    ours::KERNEL_HEAP.as_reference(),
    peers::NO_HEAP,
];
const RLSF: usize = 2;
const OURS: [usize; 2] = [0, 5];
const SHOWN: usize = CONTENDERS.len() - 1;

pub fn latency(setup: &Setup) -> Result<Vec<Table>> {
    let table = |title| Table::new(title, Unit::Nanos, &CONTENDERS[..SHOWN]);
    let mut tail = table("The 99.9th percentile of one call, ns");
    let mut longest = table("The longest single call, ns");
    let mut longest_calls = OURS.map(|_| Vec::new());
    let mut arena = arena_for(&setup.heap_traces)?;
    for workload in &setup.heap_traces {
        let mut times = call_times(&mut arena, &workload.script, setup.effort);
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
                .map(|times| times.as_mut().map_or_else(|why| *why, net))
                .collect()
        };
        tail.push(&workload.name, cells(0.999));
        longest.push(&workload.name, cells(1.0));
    }
    for (column, calls) in OURS.into_iter().zip(longest_calls) {
        let name = CONTENDERS[column].name;
        longest.notes.push(format!("`{name}`'s longest calls: {}.", calls.join("; ")));
    }
    let over_rlsf = over_rlsf(&tail);
    Ok(vec![tail, over_rlsf, longest, emptying(setup, &mut arena)])
}

/// The call that a roomy heap never meets in a trace: one for which every cache must be emptied.
fn emptying(setup: &Setup, arena: &mut Arena) -> Table {
    let contenders = [CONTENDERS[OURS[0]], peers::TALC, peers::RLSF, CONTENDERS[OURS[1]]];
    let title = "A request for 97% of the heap after the trace, ns";
    let mut table = Table::plain(title, Unit::Nanos, &contenders.map(|contender| contender.name));
    let request = blocks(1, arena.len() / 100 * 97, 8);
    for workload in &setup.heap_traces {
        let [cells] = interleave(&contenders, setup.effort.fewer_rounds(), |contender| {
            let heap = contender.build(arena.all());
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

fn over_rlsf(tail: &Table) -> Table {
    let title = "The 99.9th percentile over rlsf's";
    let mut table = Table::plain(title, Unit::Ratio, &["worst trace"]);
    for column in OURS {
        let worst = tail.measured().try_fold(0.0, |worst: f64, line| {
            Some(worst.max(line.cells[column].value()? / line.cells[RLSF].value()?))
        });
        let name = CONTENDERS[column].name;
        let measure = format!("99.9th percentile on `{name}` over rlsf's, worst trace");
        let line = table.push(name, vec![worst.map_or(Cell::BLANK, Cell::exact)]);
        line.expect(measure, worst, Unit::Ratio, Bound::AtMost(2.0));
    }
    table
}

/// For each contender, the median nanoseconds of each call, or why there are none.
fn call_times(arena: &mut Arena, script: &Script, effort: Effort) -> Vec<Result<Vec<f64>, Cell>> {
    let mut runs: Vec<Vec<Vec<u32>>> = vec![Vec::new(); CONTENDERS.len()];
    let mut failures = [None; CONTENDERS.len()];
    for _ in 0..effort.fewer_rounds().rounds.min(7) {
        for (i, contender) in CONTENDERS.iter().enumerate() {
            if runs[i].is_empty() && failures[i].is_some() {
                continue;
            }
            match time_each_call(arena, contender, script, effort) {
                Ok(run) => runs[i].push(run),
                Err(why) => failures[i] = Some(why),
            }
        }
    }
    let medians = |(runs, failure): (&Vec<Vec<u32>>, Option<Cell>)| match failure {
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
    contender: &Contender,
    script: &Script,
    effort: Effort,
) -> Result<Vec<u32>, Cell> {
    // Reading the clock around every call needs more room than a plain replay.
    let limit = effort.limit(contender, 2 * script.calls());
    let warm_up = time(&mut Player::new(script, contender.build(arena.all()).get()), limit);
    if warm_up.is_ok_and(|sample| sample.cut) {
        return Err(Cell::TIME_BOX);
    }
    let heap = contender.build(arena.all());
    let mut player = Player::new(script, heap.get());
    let mut times = vec![u32::MAX; script.calls()];
    let start = Instant::now();
    for nanos in &mut times {
        let before = Instant::now();
        let outcome = player.advance(1);
        let after = Instant::now();
        outcome.map_err(|_| Cell::Absent("refused"))?;
        *nanos = (after - before).as_nanos().try_into().unwrap_or(u32::MAX);
        if after - start > limit {
            return Err(Cell::TIME_BOX);
        }
    }
    Ok(times)
}
