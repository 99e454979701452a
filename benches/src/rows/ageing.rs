//! Whether a heap keeps its free memory in large pieces under a long, steady load. Nothing is timed.

use anyhow::Result;
use kheap::LockedHeap;
use kheap_ageing::{LOADS, Load, Outcome};

use super::Setup;
use crate::arena::Arena;
use crate::heaps::ours::{self, HostHeap, SharedHeap};
use crate::heaps::{Contender, peers};
use crate::map::Map;
use crate::report::table::{Bound, Cell, Table, Unit, highest};

const OURS: [&str; 3] = ["LockedHeap", "KernelHeap", "growing"];
/// `linked_list` is only shown, since it plays a shorter load than the others.
const PEERS: [Contender; 3] = [peers::TALC, peers::RLSF, peers::LINKED_LIST.as_reference()];
/// `linked_list` walks its holes in every call, so it plays this many times fewer steps at most.
const LINKED_LIST_HANDICAP: usize = 40;
/// A growing heap's window is this many times its limit.
const WINDOW_FACTOR: usize = 4;
const SEED: u64 = 1;

pub fn ageing(setup: &Setup) -> Result<Vec<Table>> {
    let columns = [&[ours::LOCKED_HEAP][..], &PEERS].concat();
    let names = [&OURS[..], &PEERS.map(|peer| peer.name)].concat();
    let mut refused = Table::plain("Ageing: large buffers refused", Unit::Share, &names);
    let title = "Ageing: the largest block at the end, over the bytes that are not live";
    let mut largest = Table::new(title, Unit::Share, &columns);
    largest.rename(&["kheap"]);
    let mut where_talc_refuses_none = Vec::new();
    for load in LOADS.map(|load| load.at_most(setup.effort.ageing_steps)) {
        let mut arena = Arena::untouched(WINDOW_FACTOR * load.heap_bytes)?;
        let short = load.at_most(setup.effort.ageing_steps / LINKED_LIST_HANDICAP);
        let ours = on_our_heaps(&mut arena, &load);
        let (map, loads) = (Map::region(load.heap_bytes), [load, load, short]);
        let theirs = [0, 1, 2].map(|i| loads[i].play(PEERS[i].build(arena.lend(&map)).get(), SEED));
        let peer_cells = |figure: fn(&Outcome) -> f64| {
            [0, 1, 2].map(|i| Cell::exact(figure(&theirs[i])).boxed(loads[i].steps < load.steps))
        };

        let cells = [ours.map(|ours| Cell::exact(share_refused(&ours))), peer_cells(share_refused)];
        refused.push(load.name, cells.concat());
        if theirs[0].buffers_refused == 0 {
            where_talc_refuses_none.extend(ours.map(|ours| Some(ours.buffers_refused as f64)));
        }
        for (name, outcome) in names.iter().zip(ours.iter().chain(&theirs)) {
            if let count @ 1.. = outcome.others_refused {
                let note = format!("On {}, {name} also refused {count} small requests.", load.name);
                refused.notes.push(note);
            }
        }
        for (name, outcome) in OURS.iter().zip(ours) {
            let cells = [Cell::exact(outcome.largest_share)].into_iter();
            let cells = cells.chain(peer_cells(|outcome| outcome.largest_share));
            largest.push(format!("{}, {name}", load.name), cells.collect());
        }
    }
    let most = highest(where_talc_refuses_none.into_iter());
    let measure = "Large buffers refused in ageing, where talc refuses none";
    refused.push_target(measure, most, Unit::Whole, Bound::AtMost(0.0));
    let name = "The largest block after ageing";
    largest.sum_up_against(name, name, [0.8, 0.35]);
    Ok(vec![refused, largest])
}

fn share_refused(outcome: &Outcome) -> f64 {
    outcome.buffers_refused as f64 / outcome.buffers as f64
}

/// The outcomes in the order of [`OURS`].
fn on_our_heaps(arena: &mut Arena, load: &Load) -> [Outcome; 3] {
    let [map, window] = [1, WINDOW_FACTOR].map(|factor| Map::region(factor * load.heap_bytes));
    // SAFETY: each heap is last used before the arena is lent again.
    unsafe {
        let locked = load.play_on_kheap(&<LockedHeap>::on(arena.lend(&map)), SEED);
        let kernel = load.play_on_kheap(&HostHeap::on(arena.lend(&map)), SEED);
        let growing: HostHeap =
            ours::growing(arena.lend(&window), |growth| growth.limit(load.heap_bytes));
        [locked, kernel, load.play_on_growing(&growing, SEED)]
    }
}
