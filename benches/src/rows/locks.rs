//! How often 64 CPUs take each lock. One thread plays them all in turn, so the counts are exact.

use std::alloc::GlobalAlloc;
use std::ptr;

use anyhow::Result;

use super::Setup;
use crate::arena::Arena;
use crate::cpus::{SIMULATED_CPUS, become_cpu};
use crate::heaps::locks::busiest_lock;
use crate::heaps::{Contender, ours};
use crate::map::Shape;
use crate::report::table::{Absence, Bound, Cell, Table, Unit, highest};
use crate::script::{Player, Refused, Script};
use crate::workload::{Group, Workload};

/// The calls that a simulated CPU makes before the next has its turn.
const TURN: usize = 16;

pub fn locks(setup: &Setup) -> Result<Vec<Table>> {
    let title =
        format!("Times that the busiest lock is taken in 1,000 calls, on {SIMULATED_CPUS} CPUs");
    let mut table =
        Table::plain(title, Unit::Count, &["each CPU replays", "freed on the next CPU"]);
    let traces = push_lines(&mut table, ours::COUNTED_HEAP, setup.kernel_traces())?;
    let habits = push_lines(&mut table, ours::COUNTED_HEAP, &Group::Habits.load()?)?;
    push_lines(&mut table, ours::COUNTED_PAGES, &Group::Frames.load()?)?;
    let measure = format!("Locks in 1,000 calls on {SIMULATED_CPUS} CPUs: worst trace or habit");
    let most = highest([traces, habits].into_iter());
    table.push_target(&measure, most, Unit::Count, Bound::AtMost(10.0));
    table.notes.push("A heap behind one lock takes it 1,000 times.".into());
    Ok(vec![table])
}

/// Adds a line for each workload, and gives the highest count with each CPU replaying.
fn push_lines(table: &mut Table, heap: Contender, workloads: &[Workload]) -> Result<Option<f64>> {
    let mut replaying = Vec::new();
    for workload in workloads {
        let map = Shape::Real.map(workload, SIMULATED_CPUS);
        let mut arena = Arena::untouched(map.end())?;
        let cells = [replay_in_turns, free_on_next_cpu].map(|simulate| {
            let heap = heap.build(arena.lend(&map));
            let (calls, taken) = busiest_lock(|| simulate(heap.get(), &workload.script));
            simulate_cpu(0);
            let rate = |calls| Cell::exact(1000.0 * taken as f64 / calls as f64);
            calls.map_or(Cell::Absent(Absence::Refused), rate)
        });
        replaying.push(cells[0].value());
        table.push(&workload.name, cells.into());
    }
    Ok(highest(replaying.into_iter()))
}

fn simulate_cpu(cpu: usize) {
    // SAFETY: the simulation runs while no other thread uses a heap.
    unsafe { become_cpu(cpu) };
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
    let layouts = script.allocations();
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
