//! The stack that kheap's calls take, from `benches/stack`, with and without optimisation.

use std::env;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use kheap_stack::MEASURES;

use super::Setup;
use crate::arena::KIB;
use crate::report::table::{Bound, Cell, Table, Unit};

pub fn stack(_: &Setup) -> Result<Vec<Table>> {
    let output = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()))
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .args(["run", "--quiet", "--package=kheap-stack", "--config=profile.dev.opt-level=0"])
        .output()
        .context("cannot run cargo")?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "cannot run kheap-stack:\n{errors}");
    let unoptimised = String::from_utf8(output.stdout)?;

    let mut table = Table::plain("Stack in bytes", Unit::Bytes, &["opt-level 0", "opt-level 3"]);
    for (i, ((name, measure), line)) in MEASURES.into_iter().zip(unoptimised.lines()).enumerate() {
        let bytes: f64 = line.parse().context("kheap-stack printed no number")?;
        let most = if i == 0 { 8 * KIB } else { 6 * KIB };
        let line = table.push(name, vec![Cell::exact(bytes), Cell::exact(measure() as f64)]);
        let measure = format!("Stack at opt-level 0, bytes: {name}");
        line.expect(measure, Some(bytes), Unit::Bytes, Bound::AtMost(most as f64));
    }
    Ok(vec![Table { in_summary: false, ..table }])
}
