//! The speed of one thread: traces, an aged heap, random actions and frames.

use anyhow::Result;

use super::Setup;
use crate::arena::Arena;
use crate::heaps::{Contender, beside_peers, frames, ours, peers};
use crate::report::table::{Bound, Table, Unit};
use crate::script::{Player, Refused};
use crate::timing::{Effort, Sample, interleave, time};
use crate::workload::{FRAME_POOL_BYTES, RANDOM_MAX_SIZES, Workload};

pub fn locked(setup: &Setup) -> Result<Vec<Table>> {
    let references = [peers::LOCK_ONLY, peers::MALLOC, peers::MIMALLOC];
    let contenders = beside_peers(ours::LOCKED_HEAP, &references);
    let mut table = replay("Replay behind a lock", &contenders, &setup.heap_traces, setup.effort)?;
    table.push_mean().expect_ratio("Replay on `LockedHeap`, geometric mean", 1.6);
    table.push_worst().expect_ratio("Replay on `LockedHeap`, worst trace", 1.1);
    Ok(vec![table])
}

pub fn unlocked(setup: &Setup) -> Result<Vec<Table>> {
    let contenders = [&[ours::HEAP][..], &peers::UNLOCKED, &[peers::NO_HEAP]].concat();
    let mut table = replay("Replay with no lock", &contenders, &setup.heap_traces, setup.effort)?;
    table.push_mean();
    Ok(vec![table])
}

pub fn kernel_heap(setup: &Setup) -> Result<Vec<Table>> {
    let contenders = beside_peers(ours::KERNEL_HEAP, &[peers::MALLOC, peers::MIMALLOC]);
    let title = "Replay on `KernelHeap`, one thread";
    let mut table = replay(title, &contenders, setup.kernel_traces(), setup.effort)?;
    table.push_mean().expect_ratio("Linux traces on `KernelHeap`, one thread", 3.0);
    Ok(vec![table])
}

pub fn random_actions(setup: &Setup) -> Result<Vec<Table>> {
    let contenders = beside_peers(ours::LOCKED_HEAP, &[peers::MALLOC, peers::MIMALLOC]);
    let workloads = RANDOM_MAX_SIZES.map(Workload::random_actions);
    let mut table = replay("Random actions", &contenders, &workloads, setup.effort.fewer_rounds())?;
    table.push_mean().expect_ratio("Random actions, geometric mean", 1.3);
    table.push_worst().expect_ratio("Random actions, worst size", 1.0);
    Ok(vec![table])
}

pub fn frames(setup: &Setup) -> Result<Vec<Table>> {
    let contenders = [&[ours::PAGES][..], &frames::PEERS, &[peers::LOCK_ONLY]].concat();
    let mut table = Table::new("Frame traces, ns a call", Unit::Nanos, &contenders);
    let mut arena = Arena::faulted(FRAME_POOL_BYTES)?;
    for workload in &setup.frame_traces {
        push_replay(&mut table, &mut arena, &contenders, workload, setup.effort);
    }
    table.push_mean().expect_ratio("Frame traces, geometric mean", 3.0);
    Ok(vec![table])
}

pub fn tenth(setup: &Setup) -> Result<Vec<Table>> {
    let contenders = beside_peers(ours::LOCKED_HEAP, &[ours::KERNEL_HEAP.as_reference()]);
    let names: Vec<_> = contenders.iter().map(|contender| contender.name).collect();
    let mut times = Table::new("The tenth replay on one heap, ns a call", Unit::Nanos, &contenders);
    let mut ageing = Table::plain("The tenth replay's time over the first's", Unit::Ratio, &names);
    let mut arena = arena_for(&setup.heap_traces)?;
    for workload in &setup.heap_traces {
        let [tenth, ratio] = interleave(&contenders, setup.effort.fewer_rounds(), |contender| {
            first_and_tenth(&mut arena, contender, workload, setup.effort)
        });
        times.push(&workload.name, tenth);
        ageing.push(&workload.name, ratio);
    }
    times.push_mean();
    let line = ageing.push_highest();
    let measure = "The tenth replay's time over the first's, worst trace";
    line.expect(measure, line.cells[0].value(), Unit::Ratio, Bound::AtMost(1.15));
    Ok(vec![times, ageing])
}

/// Memory that is large enough for each of `workloads`.
pub fn arena_for(workloads: &[Workload]) -> Result<Arena> {
    Arena::faulted(workloads.iter().map(Workload::heap_bytes).max().unwrap_or_default())
}

/// A line of nanoseconds a call for each workload.
pub fn replay(
    title: &str,
    contenders: &[Contender],
    workloads: &[Workload],
    effort: Effort,
) -> Result<Table> {
    let mut table = Table::new(format!("{title}, ns a call"), Unit::Nanos, contenders);
    let mut arena = arena_for(workloads)?;
    for workload in workloads {
        push_replay(&mut table, &mut arena, contenders, workload, effort);
    }
    Ok(table)
}

fn push_replay(
    table: &mut Table,
    arena: &mut Arena,
    contenders: &[Contender],
    workload: &Workload,
    effort: Effort,
) {
    let [cells] = interleave(contenders, effort, |contender| {
        // The first run takes the processor's caches over from the previous contender.
        let warm_up = fresh(arena, contender, workload, effort)?;
        if warm_up.cut { Ok(warm_up) } else { fresh(arena, contender, workload, effort) }
    });
    table.push(&workload.name, cells);
}

/// One replay on a new heap.
fn fresh(
    arena: &mut Arena,
    contender: &Contender,
    workload: &Workload,
    effort: Effort,
) -> Result<Sample<1>, Refused> {
    let heap = contender.build(arena.all());
    let limit = effort.limit(contender, workload.script.calls());
    time(&mut Player::new(&workload.script, heap.get()), limit)
}

/// The time of the tenth replay, and that time over the first's.
fn first_and_tenth(
    arena: &mut Arena,
    contender: &Contender,
    workload: &Workload,
    effort: Effort,
) -> Result<Sample<2>, Refused> {
    // The table shows "time box" in place of an infinite figure.
    const CUT: Sample<2> = Sample { figures: [f64::INFINITY; 2], cut: true };
    // Without this, the first replay would pay for cold processor caches and flatter the tenth.
    for _warm_up in 0..3 {
        if fresh(arena, contender, workload, effort)?.cut {
            return Ok(CUT);
        }
    }
    let heap = contender.build(arena.all());
    let mut player = Player::new(&workload.script, heap.get());
    let mut times = [0.0; 10];
    for nanos in &mut times {
        let sample = time(&mut player, effort.limit(contender, workload.script.calls()))?;
        if sample.cut {
            return Ok(CUT);
        }
        [*nanos] = sample.figures;
        player.rewind();
    }
    Ok(Sample { figures: [times[9], times[9] / times[0]], cut: false })
}
