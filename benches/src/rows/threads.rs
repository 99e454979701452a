//! Several CPUs on one heap: two real threads, and 64 simulated ones whose locking is counted.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Setup;
use crate::arena::{Arena, MIB};
use crate::heaps::ours::{self, SIMULATED_CPUS};
use crate::heaps::{Contender, beside_peers, peers};
use crate::report::table::{Cell, Table, Unit};
use crate::script::{Player, Refused, Script};
use crate::timing::{Sample, StartLine, interleave, nanos_each, on_two_cpus, spin_until, time};
use crate::workload::Workload;

/// Blocks cross between threads this many at a time, so that the queue costs next to nothing.
const BATCH: usize = 64;
const BATCHES_IN_FLIGHT: usize = 16;
/// The calls that a simulated CPU makes before the next has its turn.
const TURN: usize = 16;

pub fn two_threads(setup: &Setup) -> Result<Vec<Table>> {
    let title = "Two threads replay the trace on one heap, ns a call on each";
    let mut table = threaded(title, setup, replay_on_both)?;
    table.push_mean().expect_ratio("Linux traces on `KernelHeap`, two threads", 12.0);
    Ok(vec![table])
}

pub fn handoff(setup: &Setup) -> Result<Vec<Table>> {
    let title = "One thread allocates and the other frees, ns a block";
    let mut table = threaded(title, setup, |heap, script, _| hand_over(heap, script))?;
    table.push_worst().expect_ratio("One thread allocates, the other frees; worst trace", 1.0);
    Ok(vec![table])
}

pub fn locks(setup: &Setup) -> Result<Vec<Table>> {
    let title =
        format!("Shared-lock acquisitions per 1,000 calls, {SIMULATED_CPUS} simulated CPUs");
    let mut table =
        Table::plain(title, Unit::Count, &["each CPU replays", "freed on the next CPU"]);
    let heap_traces = setup.kernel_traces().iter().map(|trace| (trace, ours::COUNTED_HEAP));
    let frame_traces = setup.frame_traces.iter().map(|trace| (trace, ours::COUNTED_PAGES));
    for (Workload { name, script }, contender) in heap_traces.chain(frame_traces) {
        let per_cpu = (2 * script.peak_bytes()).clamp(16 * MIB, 64 * MIB);
        let mut arena = Arena::untouched(SIMULATED_CPUS * per_cpu)?;
        let cells = [replay_in_turns, free_on_next_cpu].map(|simulate| {
            let heap = contender.build(arena.all());
            let before = ours::lock_acquisitions();
            let calls = simulate(heap.get(), script);
            simulate_cpu(0);
            let taken = (ours::lock_acquisitions() - before) as f64;
            calls
                .map_or(Cell::Absent("refused"), |calls| Cell::exact(1000.0 * taken / calls as f64))
        });
        table.push(name, cells.into());
    }
    table.notes.push("A heap behind one lock takes it 1,000 times.".into());
    Ok(vec![table])
}

type Shared<'a> = &'a (dyn GlobalAlloc + Sync);

fn threaded(
    title: &str,
    setup: &Setup,
    run: fn(Shared<'_>, &Script, Duration) -> Result<Sample<1>, Refused>,
) -> Result<Table> {
    let contenders = beside_peers(ours::KERNEL_HEAP, &[peers::MALLOC, peers::MIMALLOC]);
    let mut table = Table::new(title, Unit::Nanos, &contenders);
    let effort = setup.effort.fewer_rounds();
    for workload in setup.kernel_traces() {
        let mut arena = Arena::faulted(2 * workload.heap_bytes())?;
        let [cells] = interleave(&contenders, effort, |contender: &Contender| {
            let limit = effort.limit(contender, 2 * workload.script.calls());
            let mut fresh = || run(contender.build(arena.all()).shared(), &workload.script, limit);
            let warm_up = fresh()?;
            if warm_up.cut { Ok(warm_up) } else { fresh() }
        });
        table.push(&workload.name, cells);
    }
    Ok(table)
}

/// The time from the first thread's start to the last one's end, over the calls of one.
fn replay_on_both(
    heap: Shared<'_>,
    script: &Script,
    limit: Duration,
) -> Result<Sample<1>, Refused> {
    let line = StartLine::default();
    let [a, b] = on_two_cpus(|_| {
        let mut player = Player::new(script, heap);
        let start = line.wait();
        time(&mut player, limit).map(|_| (start, Instant::now(), player.position()))
    });
    let ((start_a, end_a, calls_a), (start_b, end_b, calls_b)) = (a?, b?);
    let calls = calls_a.midpoint(calls_b);
    let figures = [nanos_each(end_a.max(end_b) - start_a.min(start_b), calls)];
    Ok(Sample { figures, cut: calls < script.calls() })
}

#[derive(Default)]
#[repr(align(128))]
struct OwnCacheLine<T>(T);

/// One thread makes the allocations of `script`, and the other frees them in the same order.
fn hand_over(heap: Shared<'_>, script: &Script) -> Result<Sample<1>, Refused> {
    let layouts = allocations(script);
    let ring = [const { [const { AtomicPtr::new(ptr::null_mut()) }; BATCH] }; BATCHES_IN_FLIGHT];
    let [filled, emptied] = <[OwnCacheLine<AtomicUsize>; 2]>::default();
    let line = StartLine::default();
    let [(start, _, refused), (_, end, _)] = on_two_cpus(|cpu| {
        let (start, mut refused) = (line.wait(), false);
        for (number, batch) in layouts.chunks(BATCH).enumerate() {
            let slots = ring[number % BATCHES_IN_FLIGHT].iter().zip(batch);
            if cpu == 0 {
                spin_until(|| number < emptied.0.load(Acquire) + BATCHES_IN_FLIGHT);
                for (slot, &layout) in slots {
                    // SAFETY: no size in a script is zero.
                    let block = unsafe { heap.alloc(layout) };
                    refused |= block.is_null();
                    if !block.is_null() {
                        // SAFETY: the block is ours and has at least one byte.
                        unsafe { block.write_volatile(1) };
                    }
                    slot.store(block, Relaxed);
                }
                filled.0.store(number + 1, Release);
            } else {
                spin_until(|| number < filled.0.load(Acquire));
                for (slot, &layout) in slots {
                    let block = slot.load(Relaxed);
                    if !block.is_null() {
                        // SAFETY: the other thread allocated it with this layout, published the
                        // batch, and leaves the slot alone until `emptied` passes it.
                        unsafe { heap.dealloc(block, layout) };
                    }
                }
                emptied.0.store(number + 1, Release);
            }
        }
        (start, Instant::now(), refused)
    });
    let figures = [nanos_each(end - start, layouts.len())];
    if refused { Err(Refused) } else { Ok(Sample { figures, cut: false }) }
}

fn allocations(script: &Script) -> Vec<Layout> {
    script.ops().iter().filter_map(|op| op.allocation()).collect()
}

fn simulate_cpu(cpu: usize) {
    // SAFETY: the simulation runs while no other thread uses a heap.
    unsafe { ours::become_cpu(cpu) };
}

/// Every CPU replays all of `script`. Gives the number of calls.
fn replay_in_turns(heap: &dyn GlobalAlloc, script: &Script) -> Result<usize, Refused> {
    let mut players: Vec<_> = (0..SIMULATED_CPUS).map(|_| Player::new(script, heap)).collect();
    while !players[0].finished() {
        for (cpu, player) in players.iter_mut().enumerate() {
            simulate_cpu(cpu);
            player.advance(TURN)?;
        }
    }
    Ok(SIMULATED_CPUS * script.calls())
}

/// Every even CPU makes the allocations of `script`, and the odd one after it frees them.
fn free_on_next_cpu(heap: &dyn GlobalAlloc, script: &Script) -> Result<usize, Refused> {
    let layouts = allocations(script);
    for batch in layouts.chunks(TURN) {
        for cpu in (0..SIMULATED_CPUS).step_by(2) {
            simulate_cpu(cpu);
            // SAFETY: no size in a script is zero.
            let blocks: Vec<_> =
                batch.iter().map(|&layout| unsafe { heap.alloc(layout) }).collect();
            if blocks.contains(&ptr::null_mut()) {
                return Err(Refused);
            }
            simulate_cpu(cpu + 1);
            for (block, &layout) in blocks.into_iter().zip(batch) {
                // SAFETY: the block was just allocated with this layout.
                unsafe { heap.dealloc(block, layout) };
            }
        }
    }
    Ok(SIMULATED_CPUS * layouts.len())
}
