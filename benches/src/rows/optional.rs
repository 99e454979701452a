//! What the optional parts cost when they are used: typed caches, the checked heap and guards.

use anyhow::Result;

use super::Setup;
use super::race::Race;
use crate::heaps::caches::{self, OBJECT_SIZES};
use crate::heaps::{checked, guarded, ours};
use crate::report::table::{Bound, Line, Table, Unit};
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

pub fn guards(setup: &Setup) -> Result<Vec<Table>> {
    let race = Race::new(vec![ours::KERNEL_HEAP, guarded::KERNEL_HEAP], setup.effort);
    let mut table = race.run("`KernelHeap` with `guard_one_in(10_000)`", &setup.heap_traces)?;
    table.rename(&["plain", "with guards"]);
    table.push_mean();
    table.against = "with guards over plain".into();
    table.lines.iter_mut().for_each(|line| line.ratio = slowdown(line));
    if let Some(mean) = table.lines.last_mut() {
        let measure = "Time with one block in 10,000 guarded, over the time with none";
        mean.expect(measure, mean.ratio, Unit::Ratio, Bound::AtMost(1.03));
    }
    Ok(vec![table])
}

fn slowdown(line: &Line) -> Option<f64> {
    Some(line.cells[1].value()? / line.cells[0].value()?)
}
