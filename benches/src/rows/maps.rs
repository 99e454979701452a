//! Whether kheap is as fast in scattered memory as in one range.

use anyhow::Result;

use super::Setup;
use super::race::Race;
use crate::heaps::ours;
use crate::map::Shape;
use crate::report::table::Table;
use crate::workload::Group;

const SHAPES: [Shape; 4] = [Shape::One, Shape::Real, Shape::SmallEntries, Shape::Ovmf];

pub fn maps(setup: &Setup) -> Result<Vec<Table>> {
    let frame_traces = Group::Frames.load()?;
    let mut tables = Vec::new();
    for (contender, workloads) in [
        (ours::LOCKED_HEAP, &setup.heap_traces),
        (ours::KERNEL_HEAP, &setup.heap_traces),
        (ours::PAGES, &frame_traces),
        (ours::FRAMES, &frame_traces),
    ] {
        let race = Race::of_maps(contender, &SHAPES, setup.effort.fewer_rounds());
        let mut table = race.run(&format!("`{}` in each map", contender.name), workloads)?;
        table.rename(&SHAPES.map(Shape::description));
        table.push_mean();
        tables.push(table);
    }
    Ok(tables)
}
