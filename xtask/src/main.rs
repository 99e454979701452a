//! The project's commands. Each one first installs what it needs.

#![forbid(unsafe_code)]

mod bench;
mod c_lib;
mod example;
mod gdb;
mod generate;
mod kernel;
mod library;
mod setup;
mod shell;
mod soak;
mod symbolize;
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
    /// Boot the demo kernel, or an example, in QEMU
    Run {
        #[command(flatten)]
        choice: example::Choice,

        #[command(flatten)]
        demo: kernel::Demo,

        #[command(flatten)]
        gdb: gdb::Flags,
    },
    /// Add function, file and line to the addresses in a kernel's log, and draw its leaks
    Symbolize(runner_options::Symbolize),
    /// Run the tests and the lints, or some suites of them
    Test(test::Tests),
    /// Run the library's tests under Miri, at reduced sizes
    Miri(test::Selection),
    /// Run the library's tests under AddressSanitizer and ThreadSanitizer
    Sanitize(test::Sanitize),
    /// Measure kheap beside other allocators, on the host or inside a kernel
    Bench(bench::Bench),
    /// Stress the heap for a long time, on host threads and in QEMU
    Soak(soak::Soak),
    /// Write libkheap.a and kheap.h into target/c, for C programs and kernels
    CLib(c_lib::Options),
    /// Rewrite public-api.txt and the C header, after a change to the public API that was meant
    Api,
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
    match task {
        Task::Run { choice, demo, gdb } if gdb.gdb => {
            gdb.run(setup, &demo.machine, |machine| match choice.example {
                Some(example) => example.for_gdb(setup, machine, choice.limine.as_deref()),
                None => demo.for_gdb(setup, machine),
            })
        }
        Task::Run { choice, demo, .. } => match choice.example {
            Some(example) => example.run(setup, &demo.machine, choice.limine.as_deref()),
            None => Ok(demo.run(setup)?.success()),
        },
        Task::Symbolize(args) => symbolize::run(&args),
        Task::Test(tests) => tests.run(setup),
        Task::Miri(selection) => selection.miri(),
        Task::Sanitize(sanitize) => sanitize.run(setup),
        Task::Bench(bench) => bench.run(setup),
        Task::Soak(soak) => soak.run(setup).map(|()| true),
        Task::CLib(options) => c_lib::run(setup, options).map(|()| true),
        Task::Api => generate::update_api().map(|()| true),
        Task::Cargo { folder, args } => {
            let folder = folder.unwrap_or_else(|| shell::repo("kernel-demo"));
            Ok(kernel::forward(setup, &folder, &args)?.success())
        }
    }
}
