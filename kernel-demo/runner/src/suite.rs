//! Boots a kernel until it has a verdict.
//!
//! A kernel cannot unwind, so a test that panics, faults or hangs ends its boot. The runner then
//! boots again and tells the kernel how many tests to skip.

use std::io::{Write, stdout};

use anyhow::{Result, bail, ensure};
use kernel_log::Log;

use crate::boot::{self, Boot, Running};
use crate::qemu::End;
use crate::{Cli, image};

/// Runs the kernel, or all of its tests. Returns whether every test passed.
pub fn run(cli: &Cli) -> Result<bool> {
    let folder = image::build(&cli.kernel, &cli.machine)?;
    let mut log = Log::new(&cli.kernel);
    let mut passed = 0;
    let mut failed = Vec::new();
    let mut out = stdout();

    loop {
        let boot = boot::run(cli, folder.path(), &mut log, passed + failed.len())?;
        let Some(planned) = boot.planned else {
            plain_kernel(cli, &boot)?;
            return draw(cli, &log).map(|()| true);
        };
        passed += boot.passed;
        let Some(test) = boot.running else {
            ensure!(
                boot.end == End::Success,
                "outside any test, the kernel {}",
                describe(cli, boot.end)
            );
            ensure!(passed + failed.len() == planned, "the kernel stopped before its last test");
            break;
        };
        match fault(cli, &test, boot.end) {
            None => {
                writeln!(out, "test {} ... ok (panicked as it must)", test.name)?;
                passed += 1;
            }
            Some(reason) => {
                writeln!(out, "test {} ... FAILED: {reason}", test.name)?;
                for line in test.output.lines().filter(|_| !cli.nocapture) {
                    writeln!(out, "    {line}")?;
                }
                failed.push(test.name);
            }
        }
        if passed + failed.len() >= planned {
            break;
        }
    }

    writeln!(out)?;
    for name in &failed {
        writeln!(out, "failed: {name}")?;
    }
    writeln!(out, "{passed} passed, {} failed", failed.len())?;
    draw(cli, &log)?;
    Ok(failed.is_empty())
}

fn draw(cli: &Cli, log: &Log) -> Result<()> {
    cli.machine.flamegraph.as_ref().map_or(Ok(()), |file| log.draw(file))
}

/// Judges a kernel that runs no tests.
fn plain_kernel(cli: &Cli, boot: &Boot) -> Result<()> {
    if boot.end == End::Reset && cli.machine.gdb_socket.is_some() {
        eprintln!("The machine is off. gdb has ended it, or else a triple fault.");
        return Ok(());
    }
    ensure!(boot.end == End::Success, "the kernel {}", describe(cli, boot.end));
    match &cli.machine.screenshot {
        Some(file) if boot.saved_screen => eprintln!("Saved the screen to {}", file.display()),
        Some(_) => bail!("the kernel drew no picture to save"),
        None => {}
    }
    Ok(())
}

/// What is wrong with a test that ended its boot; nothing if it panicked as it had to.
fn fault(cli: &Cli, test: &Running, end: End) -> Option<String> {
    match (test.panic, &test.expected, end) {
        (Some(start), Some(text), End::Failure) if test.output[start..].contains(text) => None,
        (Some(_), Some(text), End::Failure) => Some(format!("it panicked, but not with {text:?}")),
        (Some(_), None, End::Failure) => Some("it panicked".into()),
        (None, Some(_), End::Failure) => Some("it did not panic".into()),
        _ => Some(format!("it {}", describe(cli, end))),
    }
}

fn describe(cli: &Cli, end: End) -> String {
    match end {
        End::Success => "switched the machine off".into(),
        End::Failure => "reported a failure".into(),
        End::Reset if cli.machine.gui => "ended in a triple fault, or its window was closed".into(),
        End::Reset => "ended in a triple fault, which resets the machine".into(),
        End::Timeout => {
            format!("hung: no end after {} s (see --timeout)", cli.machine.time_limit().as_secs())
        }
    }
}
