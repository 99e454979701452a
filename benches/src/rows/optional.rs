//! What the optional parts cost when they are used: typed caches and the checked heap.

use anyhow::Result;

use super::Setup;
use super::race::Race;
use crate::heaps::caches::{self, OBJECT_SIZES};
use crate::heaps::{checked, ours};
use crate::report::table::{Line, Table};
use crate::workload::Workload;
use crate::workload::probes::{bursts, pairs};

pub fn caches(setup: &Setup) -> Result<Vec<Table>> {
    let workloads = OBJECT_SIZES.map(|size| {
        [("pair", pairs(size, 8)), ("bursts", bursts(size))]
            .map(|(kind, script)| Workload::new(format!("{kind}-{size}"), script.touching()))
    });
    let table = |(heap, contenders): (&str, [_; 2])| {
        let title = format!("A typed cache beside the general path on `{heap}`");
        let mut table =
            Race::new(contenders.into(), setup.effort).run(&title, workloads.as_flattened())?;
        table.rename(&["typed cache", "general path"]);
        table.against = "speed-up".into();
        table.push_mean();
        Ok(table)
    };
    [("LockedHeap", caches::ON_LOCKED_HEAP), ("KernelHeap", caches::ON_KERNEL_HEAP)]
        .into_iter()
        .map(table)
        .collect()
}

pub fn checked(setup: &Setup) -> Result<Vec<Table>> {
    let mut tables = Vec::new();
    for (plain, variants) in
        [(ours::LOCKED_HEAP, checked::LOCKED_HEAP), (ours::KERNEL_HEAP, checked::KERNEL_HEAP)]
    {
        let (title, contenders) =
            (format!("A checked `{}`", plain.name), [&[plain][..], &variants].concat());
        let race = Race::new(contenders, setup.effort.fewer_rounds());
        let mut table = race.run(&title, setup.kernel_traces())?;
        table.rename(&["plain", "checked", "with call sites", "patterns only"]);
        table.push_mean();
        table.against = "checked over plain".into();
        table.lines.iter_mut().for_each(|line| line.ratio = slowdown(line));
        tables.push(table);
    }
    Ok(tables)
}

fn slowdown(line: &Line) -> Option<f64> {
    Some(line.cells[1].value()? / line.cells[0].value()?)
}
