//! `cargo xtask test`: picks the suites, sets up for them and runs them side by side.

mod emulator;
mod faults;
mod report;

use std::sync::{Mutex, OnceLock};
use std::thread;
use std::time::Instant;

use anyhow::Result;
use clap::{Args, ValueEnum};
use runner_options::{Machine, one_line};

use crate::kernel::{self, Allocator};
use crate::setup::{Setup, Target, Tool, Toolchain};
use report::Report;

/// A group of steps. They start in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
enum Suite {
    /// The tests inside the kernel, by BIOS and UEFI, on 1 and 4 CPUs, from 64 MiB to 8 GiB
    Kernel,
    /// The demo on each allocator, and its scenarios
    Demo,
    /// Kernels that fail on purpose, to prove that the runner notices
    Faults,
}

impl Suite {
    /// The tools and bare-metal targets that the suite needs.
    fn needs(self) -> (&'static [Tool], &'static [Target]) {
        match self {
            Self::Kernel | Self::Demo => (&[Tool::Qemu, Tool::Uefi], &[Target::X86_64]),
            Self::Faults => (&[Tool::Qemu], &[Target::X86_64]),
        }
    }

    fn run(self, run: &Run<'_>) {
        match self {
            Self::Kernel => emulator::kernel_tests(run),
            Self::Demo => emulator::demos(run),
            Self::Faults => faults::all(run),
        }
    }
}

/// The flags of `cargo xtask test`.
#[derive(Args)]
#[command(
    after_help = "Any flag for the machine, or --allocator, runs the kernel suite on that one machine."
)]
pub struct Tests {
    /// The suites to run [default: all]
    #[arg(value_name = "SUITE")]
    suites: Vec<Suite>,

    /// Run only the host and kernel tests whose names contain this text
    #[arg(long, value_name = "TEXT", value_parser = one_line)]
    filter: Option<String>,

    /// Show what passing tests print, too
    #[arg(long)]
    nocapture: bool,

    /// The global allocator of the kernel suite [default: kheap]
    #[arg(long, value_enum)]
    allocator: Option<Allocator>,

    #[command(flatten)]
    machine: Option<Machine>,
}

/// What the suites of one run share.
struct Run<'a> {
    flags: &'a Tests,
    report: Report,
    toolchain: Option<Toolchain>,
    runner: OnceLock<bool>,
}

impl Run<'_> {
    fn toolchain(&self) -> &Toolchain {
        self.toolchain
            .as_ref()
            .expect("a suite that builds for bare metal names its targets")
    }

    /// Builds the runner, or waits for the thread that is building it. Returns whether it exists.
    fn has_runner(&self) -> bool {
        *self.runner.get_or_init(|| {
            self.report
                .step("build the bootloader and the runner", |shell| {
                    kernel::build_runner(shell, self.toolchain())
                })
        })
    }
}

impl Tests {
    /// Runs the suites, and returns whether all of them passed.
    pub fn run(&self, setup: Setup) -> Result<bool> {
        let start = Instant::now();
        let suites = self.selection();
        let (mut tools, mut targets) = (Vec::new(), Vec::new());
        for suite in &suites {
            tools.extend(suite.needs().0);
            targets.extend(suite.needs().1);
        }
        tools.extend(self.machine.iter().flat_map(kernel::tools));
        setup.tools(&tools)?;
        let toolchain = (!targets.is_empty())
            .then(|| setup.toolchain(&[], &targets))
            .transpose()?;

        let parallel = suites.len() > 1;
        let run = Run {
            flags: self,
            report: Report::new(start, parallel),
            toolchain,
            runner: OnceLock::new(),
        };
        let queue = Mutex::new(suites.into_iter());
        let next = || queue.lock().expect("no suite panics").next();
        // Two workers are enough: Cargo spreads each build over the cores, and the second worker
        // fills the time that the first spends on one long compile or in one emulator.
        thread::scope(|scope| {
            scope.spawn(|| {
                if tools.contains(&Tool::Qemu) {
                    run.has_runner();
                }
                std::iter::from_fn(next).for_each(|suite| suite.run(&run));
            });
            std::iter::from_fn(next).for_each(|suite| suite.run(&run));
        });
        Ok(run.report.finish())
    }

    fn selection(&self) -> Vec<Suite> {
        let mut suites = match &self.suites[..] {
            [] if self.machine.is_some() || self.allocator.is_some() => vec![Suite::Kernel],
            [] if self.filter.is_some() => vec![Suite::Kernel],
            [] => Suite::value_variants().to_vec(),
            named => named.to_vec(),
        };
        suites.sort_unstable();
        suites.dedup();
        suites
    }
}
