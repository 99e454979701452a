//! What the feature `hardened` costs, in time and in memory.

use anyhow::Result;

use super::Setup;
use super::race::Race;
use super::utilisation::utilisation_of;
use crate::arena::Arena;
use crate::heaps::{hardened, ours, peers};
use crate::report::table::{Bound, Table, Unit};

pub fn hardened(setup: &Setup) -> Result<Vec<Table>> {
    let pairs =
        [[ours::LOCKED_HEAP, hardened::LOCKED_HEAP], [ours::KERNEL_HEAP, hardened::KERNEL_HEAP]];
    let mut tables = Vec::new();
    for [plain, hardened] in pairs {
        let race = Race::new(vec![plain, hardened, peers::TALC.as_reference()], setup.effort);
        let mut table = race.run(&format!("A hardened `{}`", plain.name), &setup.heap_traces)?;
        table.rename(&["plain", "hardened", "talc"]);
        table.push_mean();
        table.against = "hardened over plain".into();
        for line in &mut table.lines {
            line.ratio = line.cells[1].value().zip(line.cells[0].value()).map(|(a, b)| a / b);
        }
        let measure = "Time of a hardened heap over the plain one's, on either heap";
        if let Some(mean) = table.lines.last_mut() {
            mean.expect(measure, mean.ratio, Unit::Ratio, Bound::AtMost(1.3));
        }
        tables.push(table);
    }

    let title = "Utilisation of `LockedHeap`, plain and hardened";
    let mut table = Table::plain(title, Unit::Share, &["plain", "hardened"]);
    for workload in setup.kernel_traces() {
        let most = workload.roomy_bytes();
        let mut arena = Arena::untouched(most)?;
        let cells = pairs[0].map(|heap| utilisation_of(&mut arena, most, heap, &workload.script));
        table.push(&workload.name, cells.into());
    }
    tables.push(table);
    Ok(tables)
}
