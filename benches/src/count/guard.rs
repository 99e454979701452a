//! The check for CI: fast paths within their budgets, and costs that do not grow with the heap.

use std::fs;

use anyhow::{Context, Result, bail, ensure};

use super::{NO_VALGRIND, have_valgrind, instructions};
use crate::heaps::{self, Contender};
use crate::report::markdown;
use crate::report::table::{Bound, Cell, Table, Unit};
use crate::rows::scaling;

const BUDGETS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/budgets.txt");
/// Room for another build of the compiler and another C library.
const SLACK_FACTOR: f64 = 1.15;
const SLACK_INSTRUCTIONS: f64 = 2.0;

struct Budget {
    contender: Contender,
    workload: String,
    instructions: f64,
}

pub fn run() -> Result<()> {
    ensure_countable()?;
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
    ensure!(
        missed.is_empty(),
        "over budget:\n  {}\nIf a path is meant to cost more, run `cargo xtask bench guard --update`.",
        missed.join("\n  ")
    );
    println!("All {} instruction counts are within their budgets.", goals.len());
    Ok(())
}

/// Sets every budget to today's count and some slack.
pub fn update() -> Result<()> {
    ensure_countable()?;
    ensure!(cfg!(target_arch = "x86_64"), "the budgets are in x86_64 instructions");
    let (text, budgets) = read()?;
    let text = rewritten(&text, &budgets, &count(&budgets)?);
    fs::write(BUDGETS, &text).with_context(|| format!("cannot write {BUDGETS}"))?;
    print!("{text}");
    Ok(())
}

/// Counts each line of `budgets.txt`.
pub fn fast_paths() -> Result<Table> {
    let (_, budgets) = read()?;
    let mut table = Table::plain("Instructions a call", Unit::Count, &["instructions"]);
    for (budget, count) in budgets.iter().zip(count(&budgets)?) {
        let label = format!("{}, {}", budget.contender.name, budget.workload);
        let measure = format!("Instructions a call: {label}");
        let line = table.push(label, vec![Cell::exact(count)]);
        line.expect(measure, Some(count), Unit::Count, Bound::AtMost(budget.instructions));
    }
    Ok(table)
}

fn ensure_countable() -> Result<()> {
    ensure!(!cfg!(debug_assertions), "the budgets are for an optimised build: pass `--release`");
    ensure!(have_valgrind(), NO_VALGRIND);
    Ok(())
}

fn count(budgets: &[Budget]) -> Result<Vec<f64>> {
    let mut counts = Vec::new();
    for group in budgets.chunk_by(|a, b| a.contender.name == b.contender.name) {
        let workloads: Vec<_> = group.iter().map(|budget| budget.workload.clone()).collect();
        counts.extend(instructions(&[group[0].contender], &workloads)?.concat());
    }
    Ok(counts)
}

/// The comments of `text`, then a line for each budget.
fn rewritten(text: &str, budgets: &[Budget], counts: &[f64]) -> String {
    let comments = text.lines().filter(|line| line.starts_with('#')).map(String::from);
    let lines = budgets.iter().zip(counts).map(|(budget, count)| {
        let allowed = (count * SLACK_FACTOR + SLACK_INSTRUCTIONS).ceil();
        format!("{:18} {:14} {allowed}", budget.contender.name, budget.workload)
    });
    comments.chain(lines).map(|line| line + "\n").collect()
}

fn read() -> Result<(String, Vec<Budget>)> {
    let text = fs::read_to_string(BUDGETS).with_context(|| format!("cannot read {BUDGETS}"))?;
    let budgets = parse(&text).with_context(|| format!("in {BUDGETS}"))?;
    Ok((text, budgets))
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
    let [allocator, workload, budget] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        bail!("expected `ALLOCATOR WORKLOAD INSTRUCTIONS`");
    };
    let budget: u32 = budget.parse().context("the budget must be a whole number")?;
    Ok(Budget {
        contender: heaps::named(allocator)?,
        workload: workload.into(),
        instructions: budget.into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_update_keeps_the_comments_and_leaves_slack() {
        let old = "# why\nLockedHeap pair-64 1\nalloc_pages pages-1 999\n";
        let new = rewritten(old, &parse(old).unwrap(), &[10.0, 50.0]);
        assert!(new.starts_with("# why\nLockedHeap "), "{new}");
        let budgets: Vec<_> = parse(&new).unwrap().iter().map(|line| line.instructions).collect();
        assert_eq!(budgets, [14.0, 60.0]);
    }

    #[test]
    fn a_bad_budget_is_named_by_its_line() {
        let error = parse("# comment\nLockedHeap pair-64 many").err().unwrap();
        assert_eq!(error.to_string(), "line 2");
        assert!(parse("# only a comment").is_err());
    }
}
