//! The suites that run on the host: the tests, loom's models and the instruction counts.

use std::process::Command;

use kheap_rep::bundled_path;

use super::Run;
use crate::{bench, shell};

/// `cargo test` with `args`, and with the user's choice of tests and output.
fn cargo_test(run: &Run<'_>, args: &[&str]) -> Command {
    let mut cargo = shell::cargo();
    cargo.args(["test", "--locked", "--no-fail-fast"]).args(args).arg("--");
    cargo.args(run.flags.nocapture.then_some("--nocapture"));
    cargo.arg("--").args(&run.flags.filter);
    cargo
}

pub fn tests(run: &Run<'_>) {
    run.report.step("host tests", |shell| {
        let features = run.library.stable_features();
        shell.run(&mut cargo_test(run, &["--workspace", "--exclude=xtask", &features]))
    });
    // In the profile that this program was built with, so that nothing is compiled again.
    run.report.step("xtask's own tests", |shell| {
        shell.run(&mut cargo_test(run, &["--package=xtask", "--profile=dev"]))
    });
}

pub fn loom(run: &Run<'_>) {
    let flags = ["--test=loom", "--target-dir=target/loom"];
    run.report
        .step("loom", |shell| shell.run(cargo_test(run, &flags).env("RUSTFLAGS", "--cfg loom")));
}

pub fn guard(run: &Run<'_>) {
    run.report.step("instruction counts", |shell| shell.run(bench::host().arg("guard")));
    if run.has_runner() {
        run.report.step("replay inside a kernel", |shell| {
            let name = "linux-spawn";
            let trace = bench::kernel::load(&bundled_path(name))?;
            let costs = bench::kernel::measure(shell, run.toolchain(), &trace, 120)?;
            shell.say(bench::kernel::table(&[(name, costs)]));
            Ok(())
        });
    }
}
