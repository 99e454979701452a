//! The check for CI: fast paths within their budgets, and costs that do not grow with the heap.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::{NO_VALGRIND, have_valgrind, instructions};
use crate::heaps::{self, Contender};
use crate::report::markdown;
use crate::report::table::{Bound, Cell, Table, Unit};
use crate::rows::scaling;

const BUDGETS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/budgets.txt");

struct Budget {
    contender: Contender,
    probe: String,
    instructions: f64,
}

pub fn run() -> Result<()> {
    ensure!(!cfg!(debug_assertions), "the budgets are for an optimised build: pass `--release`");
    ensure!(have_valgrind(), NO_VALGRIND);
    let mut tables = scaling::tables(&[])?;
    if cfg!(target_arch = "x86_64") {
        tables.insert(0, fast_paths()?);
    } else {
        println!("The fast paths are not checked: their budgets are in x86_64 instructions.\n");
    }
    for table in &tables {
        println!("{}", markdown::table(table));
    }
    let goals: Vec<_> = tables.iter().flat_map(Table::goals).collect();
    let missed: Vec<_> =
        goals.iter().filter(|goal| !goal.met()).map(|goal| &*goal.measure).collect();
    ensure!(missed.is_empty(), "over budget:\n  {}", missed.join("\n  "));
    println!("All {} instruction counts are within their budgets.", goals.len());
    Ok(())
}

/// Counts each line of `budgets.txt`.
pub fn fast_paths() -> Result<Table> {
    let budgets = fs::read_to_string(Path::new(BUDGETS))
        .map_err(anyhow::Error::from)
        .and_then(|text| parse(&text))
        .with_context(|| format!("cannot read {BUDGETS}"))?;
    let title = "Fast paths: instructions for one allocation and its free";
    let mut table = Table::plain(title, Unit::Count, &["instructions"]);
    for group in budgets.chunk_by(|a, b| a.contender.name == b.contender.name) {
        let probes: Vec<_> = group.iter().map(|budget| budget.probe.clone()).collect();
        for (budget, costs) in group.iter().zip(instructions(&[group[0].contender], &probes)?) {
            let pair = 2.0 * costs[0];
            let label = format!("{}, {}", budget.contender.name, budget.probe);
            table.push(&label, vec![Cell::exact(pair)]).expect(
                format!("Instructions on the fast path: {label}"),
                Some(pair),
                Unit::Count,
                Bound::AtMost(budget.instructions),
            );
        }
    }
    Ok(table)
}

fn parse(text: &str) -> Result<Vec<Budget>> {
    let lines = text.lines().map(str::trim).zip(1..);
    let budgets = lines
        .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
        .map(|(line, number)| parse_line(line).with_context(|| format!("line {number}")))
        .collect::<Result<Vec<_>>>()?;
    ensure!(!budgets.is_empty(), "it holds no budget");
    Ok(budgets)
}

fn parse_line(line: &str) -> Result<Budget> {
    let [allocator, probe, budget] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        bail!("expected `ALLOCATOR WORKLOAD INSTRUCTIONS`");
    };
    let budget: u32 = budget.parse().context("the budget must be a whole number")?;
    Ok(Budget {
        contender: heaps::named(allocator)?,
        probe: probe.into(),
        instructions: budget.into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::count::probe::Probe;

    #[test]
    fn every_budget_names_a_probe() {
        for budget in parse(&fs::read_to_string(BUDGETS).unwrap()).unwrap() {
            assert!(Probe::named(&budget.probe).is_some(), "{}", budget.probe);
        }
    }

    #[test]
    fn a_bad_budget_is_named_by_its_line() {
        let error = parse("# comment\nLockedHeap pair-64 many").err().unwrap();
        assert_eq!(error.to_string(), "line 2");
        assert!(parse("# only a comment").is_err());
    }
}
