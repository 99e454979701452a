//! The longest time for which a call holds a lock, in a heap of 1 GiB that is chequered: filled
//! with equal pieces, of which every other one is then freed.

mod calls;

use std::time::Duration;

use anyhow::Result;
use kheap::{KernelHeap, LockedHeap};

use super::Setup;
use crate::arena::{Arena, GIB, MIB, Memory};
use crate::cpus::{CPUS, Host};
use crate::heaps::locks::TimingLock;
use crate::heaps::ours::{self, SharedHeap};
use crate::map::Map;
use crate::report::table::{Bound, Cell, Table, Unit, highest};
use calls::{Holds, Piece, STEPS, Subject};

type Locked = LockedHeap<TimingLock>;
type Kernel = KernelHeap<Host, CPUS, TimingLock>;

/// They fall to the slabs, the bins, the buddy system and a named cache.
const PIECES: [Piece; 4] = [Piece::Block(256), Piece::Block(20_000), Piece::Page, Piece::Object];
/// A growing heap uses address space less thriftily than memory.
const WINDOW: usize = 4 * GIB;
const MOST_MICROS: f64 = 50.0;

pub fn holds(setup: &Setup) -> Result<Vec<Table>> {
    let (ram, window) = (Map::one_range(GIB), Map::region(WINDOW));
    // Only the pages that the first run touches are ever faulted in, and later runs repeat it.
    let mut arena = Arena::untouched(WINDOW)?;
    let runs = 1 + setup.effort.boxed_rounds;
    let columns = [
        longest(&mut arena, &ram, runs, <Locked as SharedHeap>::on),
        longest(&mut arena, &ram, runs, <Kernel as SharedHeap>::on),
        longest(&mut arena, &window, runs, growing),
    ];
    let headings = ["LockedHeap", "KernelHeap", "KernelHeap, growing"];
    let title = "The longest hold of a lock in a chequered heap of 1 GiB, µs";
    let mut table = Table::plain(title, Unit::Micros, &headings);
    for (step, name) in STEPS.into_iter().enumerate() {
        table.push(name, columns.iter().map(|column| Cell::exact(column[step])).collect());
    }
    let line = table.push_highest();
    let most = highest(line.cells.iter().map(|cell| cell.value()));
    let measure = "Longest hold of a lock in a chequered GiB, µs";
    line.expect(measure, most, Unit::Micros, Bound::AtMost(MOST_MICROS));
    Ok(vec![table])
}

/// # Safety
/// The result must not be used after the loan of `memory` ends.
unsafe fn growing(memory: Memory<'_>) -> Kernel {
    // SAFETY: the caller keeps the heap within the loan.
    unsafe { ours::growing(memory, |growth| growth.limit(GIB).map_alone_from(2 * MIB)) }
}

/// For each step, the microseconds of the longest hold with any kind of piece.
fn longest<H: Subject>(
    arena: &mut Arena,
    map: &Map,
    runs: usize,
    make: unsafe fn(Memory<'_>) -> H,
) -> [f64; STEPS.len()] {
    let mut longest = [0.0; STEPS.len()];
    for piece in PIECES {
        // SAFETY: the heap is dropped before the arena is lent again.
        let run = |_| calls::run(&unsafe { make(arena.lend(map)) }, piece);
        let merge = |mut kept: Vec<Holds>, next: Vec<Holds>| {
            kept.iter_mut().zip(next).for_each(|(kept, next)| keep_shorter(kept, next));
            kept
        };
        let steps = (0..runs).map(run).reduce(merge).expect("at least one run");
        for (most, holds) in longest.iter_mut().zip(steps) {
            let hold = holds.into_iter().max().unwrap_or(Duration::ZERO);
            *most = f64::max(*most, hold.as_secs_f64() * 1e6);
        }
    }
    longest
}

/// Runs repeat exactly, so the shortest time of each hold is free of the host's interrupts and page
/// faults. If two runs did take their locks differently, the calmer one is kept whole.
fn keep_shorter(kept: &mut Holds, next: Holds) {
    if kept.len() == next.len() {
        kept.iter_mut().zip(next).for_each(|(kept, next)| *kept = next.min(*kept));
    } else if next.iter().max() < kept.iter().max() {
        *kept = next;
    }
}

#[test]
fn a_hold_stays_long_only_if_it_is_long_in_every_run() {
    let holds = |micros: [u64; 3]| Vec::from(micros.map(Duration::from_micros));
    let mut kept = holds([900, 1, 70]);
    keep_shorter(&mut kept, holds([2, 800, 71]));
    assert_eq!(kept, holds([2, 1, 70]));
}
