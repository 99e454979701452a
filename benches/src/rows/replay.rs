//! The rows that time kheap against its peers: traces, random actions, habits and frames.

use anyhow::Result;

use super::Setup;
use super::race::{Race, alone};
use crate::arena::Arena;
use crate::heaps::{Contender, beside, frames, ours, peers};
use crate::map::{Map, Shape};
use crate::report::table::{Table, Unit};
use crate::script::{Player, Refused, Script};
use crate::timing::{Effort, Sample, interleave, time};
use crate::workload::Group;

/// `LockedHeap` and the fastest heaps that also have one lock.
pub fn on_locked_heap() -> Vec<Contender> {
    vec![ours::LOCKED_HEAP, peers::TALC, peers::RLSF]
}

/// `KernelHeap` and the heaps that also have caches for each CPU, with talc for scale.
pub fn on_kernel_heap() -> Vec<Contender> {
    beside(ours::KERNEL_HEAP, &[&peers::CACHING, &[peers::TALC.as_reference()]])
}

pub fn locked(setup: &Setup) -> Result<Vec<Table>> {
    let others = [peers::BUDDY, peers::LINKED_LIST, peers::LOCK_ONLY, peers::MALLOC];
    let contenders = [on_locked_heap(), others.map(Contender::as_reference).into()].concat();
    let race = Race::new(contenders, setup.effort);
    let mut table = race.run("Replay behind a lock", &setup.heap_traces)?;
    let name = "`LockedHeap` on the traces";
    table.sum_up_against(name, name, [1.75, 1.15]);
    Ok(vec![table])
}

pub fn tight(setup: &Setup) -> Result<Vec<Table>> {
    let race = Race::new(on_locked_heap(), setup.effort).in_memory(Shape::Tight);
    let mut table = race.run("Replay in a heap of 1.5 times the peak", &setup.heap_traces)?;
    let name = "`LockedHeap` on the traces, in a tight heap";
    table.sum_up_against(name, name, [1.4, 0.95]);
    Ok(vec![table])
}

pub fn one_range(setup: &Setup) -> Result<Vec<Table>> {
    let table = |contenders: Vec<Contender>| {
        let title = format!("Replay on `{}` in one range", contenders[0].name);
        let race = Race::new(contenders, setup.effort.fewer_rounds()).in_memory(Shape::One);
        let mut table = race.run(&title, &setup.heap_traces)?;
        table.push_mean();
        Ok(table)
    };
    [on_locked_heap(), on_kernel_heap()].into_iter().map(table).collect()
}

pub fn unlocked(setup: &Setup) -> Result<Vec<Table>> {
    let contenders = beside(ours::HEAP, &[&peers::UNLOCKED, &[peers::NO_HEAP]]);
    let race = Race::new(contenders, setup.effort.fewer_rounds());
    let mut table = race.run("Replay with no lock", &setup.heap_traces)?;
    table.push_mean();
    Ok(vec![table])
}

pub fn random_actions(setup: &Setup) -> Result<Vec<Table>> {
    let race = Race::new(beside(ours::LOCKED_HEAP, &[&peers::LOCKED]), setup.effort.fewer_rounds());
    let mut table = race.run("Random actions", &Group::Random.load()?)?;
    let name = "`LockedHeap` on random actions";
    table.sum_up_against(name, name, [1.0, 0.85]);
    Ok(vec![table])
}

pub fn one_thread(setup: &Setup) -> Result<Vec<Table>> {
    kernel_heap(setup, 1)
}

pub fn two_threads(setup: &Setup) -> Result<Vec<Table>> {
    kernel_heap(setup, 2)
}

fn kernel_heap(setup: &Setup, threads: usize) -> Result<Vec<Table>> {
    let name = on_threads("`KernelHeap` on the traces", threads);
    let race = Race::new(on_kernel_heap(), setup.effort).on_threads(threads);
    let mut table = race.run(&name, &setup.heap_traces)?;
    table.sum_up_against(&name, "`KernelHeap` on the traces, on one thread or two", [1.6, 1.1]);
    Ok(vec![table])
}

pub fn habits(setup: &Setup) -> Result<Vec<Table>> {
    let habits = Group::Habits.load()?;
    let table = |threads| {
        let name = on_threads("`KernelHeap` on the habits", threads);
        let race = Race::new(on_kernel_heap(), setup.effort.fewer_rounds()).on_threads(threads);
        let mut table = race.run(&name, &habits)?;
        table.sum_up_against(&name, "`KernelHeap` on the habits, on one thread or two", [1.6, 1.0]);
        Ok(table)
    };
    (1..=2).map(table).collect()
}

pub fn frames(setup: &Setup) -> Result<Vec<Table>> {
    let traces = Group::Frames.load()?;
    let contenders = beside(ours::PAGES, &[&[ours::FRAMES.as_reference()], &frames::PEERS]);
    let table = |threads| {
        let name = on_threads("Frames on Linux's traces", threads);
        let race = Race::new(contenders.clone(), setup.effort).on_threads(threads);
        let mut table = race.run(&name, &traces)?;
        match threads {
            1 => table.sum_up_against(&name, &name, [1.8, 1.2]),
            _ => table.sum_up(&name),
        }
        Ok(table)
    };
    (1..=2).map(table).collect()
}

fn on_threads(what: &str, threads: usize) -> String {
    format!("{what}, {}", if threads == 1 { "one thread" } else { "two threads" })
}

pub fn tenth(setup: &Setup) -> Result<Vec<Table>> {
    let contenders = [on_locked_heap(), vec![ours::KERNEL_HEAP.as_reference()]].concat();
    let names: Vec<_> = contenders.iter().map(|contender| contender.name).collect();
    let mut times = Table::new("The tenth replay on one heap, ns a call", Unit::Nanos, &contenders);
    let mut ageing = Table::plain("The tenth replay's time over the first's", Unit::Ratio, &names);
    let maps: Vec<_> = setup.heap_traces.iter().map(|trace| Shape::Real.map(trace, 1)).collect();
    let mut arena = Arena::holding(&maps)?;
    for (workload, map) in setup.heap_traces.iter().zip(&maps) {
        let [tenth, ratio] = interleave(&contenders, setup.effort.fewer_rounds(), |i| {
            first_and_tenth(&mut arena, map, &contenders[i], &workload.script, setup.effort)
        });
        times.push(&workload.name, tenth);
        ageing.push(&workload.name, ratio);
    }
    times.push_mean();
    ageing.push_highest();
    Ok(vec![times, ageing])
}

/// The time of the tenth replay, and that time over the first's.
fn first_and_tenth(
    arena: &mut Arena,
    map: &Map,
    contender: &Contender,
    script: &Script,
    effort: Effort,
) -> Result<Sample<2>, Refused> {
    // The table shows "time box" in place of an infinite figure.
    const CUT: Sample<2> = Sample { figures: [f64::INFINITY; 2], cut: true };
    let limit = effort.limit(contender, script.calls());
    // Without this, the first replay would pay for cold processor caches and flatter the tenth.
    for _warm_up in 0..3 {
        if alone(&contender.build(arena.lend(map)), script, limit)?.cut {
            return Ok(CUT);
        }
    }
    let heap = contender.build(arena.lend(map));
    let mut player = Player::new(script, heap.get());
    let mut times = [0.0; 10];
    for nanos in &mut times {
        let sample = time(&mut player, limit)?;
        if sample.cut {
            return Ok(CUT);
        }
        [*nanos] = sample.figures;
        player.rewind();
    }
    Ok(Sample { figures: [times[9], times[9] / times[0]], cut: false })
}
