//! A Cargo runner for x86_64 kernels: it wraps an ELF file in a boot disk, starts QEMU and turns
//! what comes out of the serial port into a report and an exit status.

#![forbid(unsafe_code)]

mod boot;
mod event;
mod image;
mod monitor;
mod qemu;
mod suite;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use runner_options::{Machine, one_line};

/// Boots a kernel in QEMU. Exits with 0 if the kernel, or each of its tests, succeeds.
#[derive(Parser)]
struct Cli {
    /// The kernel's ELF file
    kernel: PathBuf,

    /// Run only the tests whose names contain this text
    #[arg(value_parser = one_line)]
    filter: Option<String>,

    /// Show what passing tests print, too
    #[arg(long)]
    nocapture: bool,

    #[command(flatten)]
    machine: Machine,
}

fn main() -> ExitCode {
    match suite::run(&Cli::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
