//! `cargo xtask symbolize`. The program is in the runner's package, so that there is one symbolizer,
//! and so that no other command waits for its dependencies to compile.

use std::process::Command;

use anyhow::Result;
use runner_options::Symbolize;

use crate::kernel;
use crate::setup::Toolchain;
use crate::shell::{Shell, repo, with_progress};

/// Returns `false` for a failure that has been explained.
pub fn run(args: &Symbolize) -> Result<bool> {
    // It needs neither the bootloader nor a compiler for bare metal, so there is nothing to set up.
    let shell = Shell::Terminal;
    Ok(shell.status(&mut command(&shell, &Toolchain::Rustup, args)?)?.success())
}

/// Builds the program, and returns the command that runs it in the user's own folder.
pub fn command(shell: &Shell, toolchain: &Toolchain, args: &Symbolize) -> Result<Command> {
    // With the runner's settings and folder, it shares what has been compiled for that.
    let mut cargo = kernel::runner_cargo(toolchain);
    let [package, _bootloader, folder] = kernel::RUNNER_PACKAGE;
    cargo.args(["build", "--locked", "--quiet", "--bin=symbolize", package, folder]);
    with_progress("building the symbolizer", || shell.run(&mut cargo))?;
    let mut program = Command::new(repo("target/runner/debug/symbolize"));
    program.args(args.to_args());
    Ok(program)
}
