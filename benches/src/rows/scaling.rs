//! The rows that count instructions: on fixed workloads, and as a heap grows ten times.

use anyhow::Result;

use super::Setup;
use crate::count::limits::Limits;
use crate::count::{self, guard};
use crate::heaps::{Contender, Role, ours, peers};
use crate::map::Shape;
use crate::report::table::{Bound, Table, Unit};

const CEILINGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/ceilings.txt");

/// The two heaps meet a slightly different mix of paths, so "the same" allows this much more.
const SAME_COST: f64 = 1.1;

/// A region is found in a search tree, which gets about four levels deeper.
const DEEPER_TREE: f64 = 1.25;

struct Growth {
    what: &'static str,
    probe: &'static str,
    n: usize,
    /// The most that the cost may rise by.
    most: f64,
}

const HEAP_GROWTHS: [Growth; 3] = [
    Growth { what: "live blocks", probe: "live", n: 1000, most: SAME_COST },
    Growth { what: "holes", probe: "holes", n: 1000, most: SAME_COST },
    Growth { what: "regions", probe: "regions", n: 16, most: DEEPER_TREE },
];
const FRAME_GROWTHS: [Growth; 1] =
    [Growth { what: "free frames", probe: "buddies", n: 1000, most: SAME_COST }];

pub fn scaling(_: &Setup) -> Result<Vec<Table>> {
    if !count::have_valgrind() {
        return Ok(vec![Table::skipped("Cost with ten times the heap", count::NO_VALGRIND)]);
    }
    tables(&[peers::TALC.as_reference(), peers::RLSF.as_reference()])
}

pub fn fast_paths(_: &Setup) -> Result<Vec<Table>> {
    if !count::have_valgrind() {
        return Ok(vec![Table::skipped("Fast paths", count::NO_VALGRIND)]);
    }
    // A budget follows the count, so meeting it is no achievement.
    Ok(vec![Table { in_summary: false, ..guard::fast_paths()? }])
}

pub fn ceilings(_: &Setup) -> Result<Vec<Table>> {
    if !count::have_valgrind() {
        return Ok(vec![Table::skipped("Ceilings", count::NO_VALGRIND)]);
    }
    let counts =
        Limits::read(CEILINGS)?.check("Instructions of a cached call, and their ceilings")?;
    Ok(vec![Table { in_summary: false, ..counts }])
}

/// kheap's counts, with those of the heaps in `references` beside them.
pub fn tables(references: &[Contender]) -> Result<Vec<Table>> {
    let heaps = [&[ours::LOCKED_HEAP, ours::KERNEL_HEAP], references].concat();
    Ok(vec![
        table("Instructions a call on a heap", &heaps, &HEAP_GROWTHS)?,
        table("Instructions to free a frame", &[ours::PAGES], &FRAME_GROWTHS)?,
    ])
}

fn table(title: &str, contenders: &[Contender], growths: &[Growth]) -> Result<Table> {
    let both = |growth: &Growth| [growth.n, 10 * growth.n].map(|n| format!("{}-{n}", growth.probe));
    let probes: Vec<_> = growths.iter().flat_map(both).collect();
    let costs = count::grid(contenders, &probes, Shape::Region)?;
    let mut table = Table::plain(title, Unit::Count, &["at n", "at 10n"]);
    for (&Growth { what, n, most, .. }, costs) in growths.iter().zip(costs.chunks(2)) {
        for (i, Contender { name, role, .. }) in contenders.iter().enumerate() {
            let (few, many) = (costs[0][i], costs[1][i]);
            let label = format!("{name}, n = {n} {what}");
            let line = table.push(label, vec![few, many]);
            if *role == Role::Subject {
                let measure = format!("Cost on `{name}` with ten times the {what}");
                let growth = many.value().zip(few.value()).map(|(many, few)| many / few);
                line.expect(measure, growth, Unit::Ratio, Bound::AtMost(most));
            }
        }
    }
    Ok(Table { in_summary: false, ..table })
}
