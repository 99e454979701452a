//! Costs counted in instructions under callgrind, which do not depend on the machine's load.

pub mod guard;
pub mod probe;

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::heaps::{Contender, peers};
use crate::profile::MEASURED_FUNCTION;

pub const NO_VALGRIND: &str = "cannot run valgrind, which counts the instructions; \
                               install it, for example with `apt-get install valgrind`";

pub fn have_valgrind() -> bool {
    Command::new("valgrind").arg("--version").output().is_ok_and(|output| output.status.success())
}

/// For each workload, each contender's instructions a call, less those of the harness.
///
/// This program runs again under callgrind as `profile`, and callgrind writes a numbered file
/// each time the measured function returns.
pub fn instructions(contenders: &[Contender], workloads: &[String]) -> Result<Vec<Vec<f64>>> {
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    let mut command = Command::new("valgrind");
    command
        .current_dir(&folder)
        .args(["--quiet", "--tool=callgrind", "--callgrind-out-file=counts"])
        .arg(format!("--toggle-collect={MEASURED_FUNCTION}"))
        .arg(format!("--dump-after={MEASURED_FUNCTION}"))
        .arg(std::env::current_exe()?)
        .args(["profile", "--repeat=1"]);
    for workload in workloads {
        for contender in [peers::NO_HEAP].iter().chain(contenders) {
            command.args([contender.name, workload]);
        }
    }
    let output = command.output().context(NO_VALGRIND)?;
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "the run under callgrind failed:\n{stderr}");

    let mut costs = Vec::new();
    for (line, number) in String::from_utf8(output.stdout)?.lines().zip(1..) {
        let calls: f64 = line.split(' ').next().unwrap_or_default().parse()?;
        let dump = fs::read_to_string(folder.path().join(format!("counts.{number}")))
            .with_context(|| format!("callgrind did not see `{MEASURED_FUNCTION}`"))?;
        let total = dump.lines().find_map(|line| line.strip_prefix("totals:"));
        costs.push(total.context("no totals in callgrind's file")?.trim().parse::<f64>()? / calls);
    }
    ensure!(costs.len() == workloads.len() * (1 + contenders.len()), "a count is missing");
    let net = |costs: &[f64]| costs[1..].iter().map(|cost| cost - costs[0]).collect();
    Ok(costs.chunks(1 + contenders.len()).map(net).collect())
}
