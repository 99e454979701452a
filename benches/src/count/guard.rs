//! The check of the suite `guard`: fast paths within their budgets, and costs that do not grow with the heap.

use std::fs;

use anyhow::{Context, Result, ensure};

use super::limits::Limits;
use super::{NO_VALGRIND, have_valgrind};
use crate::report::markdown;
use crate::report::table::Table;
use crate::rows::scaling;

const BUDGETS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/budgets.txt");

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
    let text = Limits::read(BUDGETS)?.updated()?;
    fs::write(BUDGETS, &text).with_context(|| format!("cannot write {BUDGETS}"))?;
    print!("{text}");
    Ok(())
}

/// Counts each line of `budgets.txt`.
pub fn fast_paths() -> Result<Table> {
    Limits::read(BUDGETS)?.check("Instructions a call, and their budgets")
}

fn ensure_countable() -> Result<()> {
    ensure!(!cfg!(debug_assertions), "the budgets are for an optimised build: pass `--release`");
    ensure!(have_valgrind(), NO_VALGRIND);
    Ok(())
}
