//! The project's commands. Each one first installs what it needs.

#![forbid(unsafe_code)]

mod kernel;
mod setup;
mod shell;
mod test;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

/// Builds, boots, tests and measures kheap. Each command first installs what it needs.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
struct Cli {
    #[command(subcommand)]
    task: Task,

    #[command(flatten)]
    setup: setup::Setup,
}

#[derive(Subcommand)]
enum Task {
    /// Boot the demo kernel in QEMU
    Run(kernel::Demo),
    /// Run every check, or some suites of them
    Test(test::Tests),
    /// Run Cargo on a kernel, with the bare-metal compiler and the QEMU runner in place
    Cargo {
        /// The kernel's folder [default: kernel-demo]
        #[arg(long = "in", value_name = "FOLDER")]
        folder: Option<PathBuf>,

        /// Cargo's arguments, such as `run`, `clippy` or `test -- --uefi`
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
}

fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Returns `false` for a failure that has already been explained.
fn run(Cli { task, setup }: Cli) -> Result<bool> {
    Ok(match task {
        Task::Run(demo) => demo.run(setup)?.success(),
        Task::Test(tests) => tests.run(setup)?,
        Task::Cargo { folder, args } => {
            let folder = folder.unwrap_or_else(|| shell::repo("kernel-demo"));
            kernel::forward(setup, &folder, &args)?.success()
        }
    })
}
