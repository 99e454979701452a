//! Traces that the main rows leave out. If they fall well short of the rest, the tuning is too narrow.

use anyhow::Result;
use kheap_rep::HELD_OUT_TRACES;

use super::race::Race;
use super::replay::{on_kernel_heap, on_locked_heap};
use super::{Setup, utilisation};
use crate::map::Shape;
use crate::report::table::{Cell, Table, Unit};
use crate::workload::Group;

pub fn held_out(setup: &Setup) -> Result<Vec<Table>> {
    let traces = Group::HeldOut.load()?;
    let [locked, kernel] =
        [on_locked_heap, on_kernel_heap].map(|heaps| move || Race::new(heaps(), setup.effort));
    let [locked_space, kernel_space] = utilisation::tables(&traces)?;
    let mut table =
        Table::plain("Held-out traces: kheap against the best peer", Unit::Ratio, &HELD_OUT_TRACES);
    for (label, measured) in [
        ("LockedHeap, speed", locked().run("", &traces)?),
        ("LockedHeap, speed in a tight heap", locked().in_memory(Shape::Tight).run("", &traces)?),
        ("KernelHeap, speed on one thread", kernel().run("", &traces)?),
        ("KernelHeap, speed on two threads", kernel().on_threads(2).run("", &traces)?),
        ("LockedHeap, utilisation", locked_space),
        ("KernelHeap, utilisation", kernel_space),
    ] {
        let ratios = measured.measured().map(|line| line.ratio.map_or(Cell::BLANK, Cell::exact));
        table.push(label, ratios.collect());
    }
    Ok(vec![table])
}
