//! What a heap costs before its first block: metadata and set-up time.

use std::time::Instant;

use anyhow::Result;

use super::Setup;
use crate::arena::{Arena, GIB, MIB, PAGE};
use crate::heaps::{Instance, ours};
use crate::map::Map;
use crate::report::table::{Bound, Cell, Table, Unit};
use crate::script::Player;
use crate::workload::probes::blocks;

const RAM_GIB: [usize; 2] = [8, 80];
const SET_UP_ROUNDS: usize = 5;

pub fn metadata(_: &Setup) -> Result<Vec<Table>> {
    let mut share = Table::plain("Metadata of `KernelHeap`", Unit::Share, &["share of RAM"]);
    let mut time = Table::plain("Set-up time of `KernelHeap`, ms", Unit::Millis, &["`add_region`"]);
    let (mut millis, mut lost) = ([const { Vec::new() }; 2], [0; 2]);
    for round in 0..SET_UP_ROUNDS {
        for (i, gib) in RAM_GIB.into_iter().enumerate() {
            let mut arena = match Arena::untouched(gib * GIB) {
                Ok(arena) => arena,
                Err(error) => return Ok(vec![Table::skipped("Metadata", &format!("{error:#}"))]),
            };
            let map = Map::region(gib * GIB);
            let start = Instant::now();
            let heap = ours::PAGES.build(arena.lend(&map));
            millis[i].push(start.elapsed().as_secs_f64() * 1e3);
            if round == 0 {
                lost[i] = gib * GIB - take_every_page(&heap, gib * GIB) + heap.struct_bytes();
            }
        }
    }
    let cells = millis.map(Cell::median);
    for (i, gib) in RAM_GIB.into_iter().enumerate() {
        let lost = lost[i] as f64 / (gib * GIB) as f64;
        let measure = format!("Metadata for {gib} GiB");
        let line = share.push(format!("{gib} GiB"), vec![Cell::exact(lost)]);
        line.expect(measure, Some(lost), Unit::Share, Bound::AtMost(0.008));
        time.push(format!("{gib} GiB"), vec![cells[i]]);
    }
    Ok(vec![Table { in_summary: false, ..share }, time])
}

/// The bytes that `alloc_pages` hands out before it is dry, largest runs first.
fn take_every_page(heap: &Instance<'_>, ram: usize) -> usize {
    let mut taken = 0;
    for size in [2 * MIB, PAGE] {
        let script = blocks((ram - taken) / size, size, size);
        let mut player = Player::new(&script, heap.get());
        // The refusal is the measurement.
        let _ = player.advance(script.body().end);
        taken += script.live_bytes(player.position());
    }
    taken
}
