//! `cargo xtask test`: picks the suites, sets up for them and runs them side by side.

mod c;
mod cross;
mod dynamic;
mod emulator;
mod examples;
mod faults;
mod gdb;
mod host;
mod leaks;
mod lint;
mod manifests;
mod package;
mod report;
mod tour;

use std::sync::{Mutex, OnceLock};
use std::thread;
use std::time::Instant;

use anyhow::Result;
use clap::{Args, ValueEnum};
use runner_options::{Machine, one_line};

use crate::kernel::{self, Allocator};
use crate::library::Library;
use crate::setup::{Setup, Target, Tool, Toolchain};
pub use dynamic::{Sanitize, Selection};
use report::Report;

/// A group of steps. They start in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
enum Suite {
    /// The tests inside the kernel, by BIOS and UEFI, on 1 and 4 CPUs, from 64 MiB to 5 GiB
    Kernel,
    /// The demo on each allocator, and its scenarios
    Demo,
    /// gdb's commands on a hung kernel, on x86_64 and RISC-V
    Gdb,
    /// Kernels that fail on purpose, to prove that the runner notices
    Faults,
    /// The tests and doctests on the host
    Host,
    /// The public API against public-api.txt
    Api,
    /// rustfmt, clippy and rustdoc on all code, with no warning allowed
    Lint,
    /// Instruction counts against their budgets, and the replay inside a kernel
    Guard,
    /// The C library in a hosted program, under SQLite and in kernels for four CPUs
    C,
    /// The protocol between CPUs, in every interleaving
    Loom,
    /// How the steps of each slow call grow with the machine
    Steps,
    /// The heaps' tests and the rules, as 32-bit programs
    #[value(name = "32-bit")]
    Narrow,
    /// The examples for Multiboot2, UEFI and AArch64, and a build of that for Limine
    Examples,
    /// The RISC-V examples, in 64 and 32 bits
    Riscv,
    /// The library for other CPUs, with each feature alone, and on its oldest compiler
    Cross,
    /// Users' manifests and the starter kernel, outside the checkout, on the package and a git URL
    Package,
}

impl Suite {
    /// The tools and bare-metal targets that the suite needs.
    fn needs(self) -> (&'static [Tool], &'static [Target]) {
        use Tool::*;
        match self {
            Self::Kernel | Self::Demo => (&[Qemu, Uefi], &[Target::X86_64]),
            Self::Gdb => (&[Qemu, QemuRiscv, Tool::Gdb], &[Target::X86_64, Target::RISCV64]),
            Self::Faults => (&[Qemu], &[Target::X86_64]),
            Self::Host | Self::Steps | Self::Narrow => (&[CCompiler], &[]),
            Self::Api | Self::Loom => (&[], &[]),
            Self::Lint => (&[CCompiler, CppCompiler], examples::TARGETS),
            Self::Guard => (&[CCompiler, CppCompiler, Valgrind, Qemu], &[Target::X86_64]),
            Self::C => (c::TOOLS, c::TARGETS),
            Self::Examples => (examples::TOOLS, &[Target::X86_64, Target::UEFI, Target::AARCH64]),
            Self::Riscv => (&[QemuRiscv], &[Target::RISCV64, Target::RISCV32]),
            Self::Cross => (&[], &cross::TARGETS),
            Self::Package => (&[Git, Qemu], &[Target::X86_64]),
        }
    }

    /// Whether it runs unasked. These two build so much that a run would take over a quarter of an hour.
    fn is_usual(&self) -> bool {
        !matches!(self, Self::Guard | Self::Loom)
    }

    /// Whether two suites build the same files, so that one must follow the other.
    fn shares_files(&self, other: &Self) -> bool {
        let groups =
            [Self::Kernel..=Self::Faults, Self::Host..=Self::Lint, Self::Examples..=Self::Riscv];
        groups.iter().any(|group| group.contains(self) && group.contains(other))
    }

    fn run(self, run: &Run<'_>) {
        match self {
            Self::Kernel => emulator::kernel_tests(run),
            Self::Demo => emulator::demos(run),
            Self::Gdb => gdb::all(run),
            Self::Faults => faults::all(run),
            Self::Host => host::tests(run),
            Self::Api => _ = run.report.step("public API", crate::generate::check_api),
            Self::Lint => lint::all(run),
            Self::Guard => host::guard(run),
            Self::C => c::all(run),
            Self::Loom => host::loom(run),
            Self::Steps => host::steps(run),
            Self::Narrow => host::in_32_bits(run),
            Self::Examples => examples::all_but_riscv(run),
            Self::Riscv => examples::riscv(run),
            Self::Cross => cross::all(run),
            Self::Package => package::all(run),
        }
    }
}

/// The flags of `cargo xtask test`.
#[derive(Args)]
#[command(
    after_help = "Any flag for the machine, or --allocator, runs the kernel suite on that one machine."
)]
pub struct Tests {
    /// The suites to run [default: all but guard and loom]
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
    library: Library,
    toolchain: Option<Toolchain>,
    runner: OnceLock<bool>,
}

impl Run<'_> {
    fn toolchain(&self) -> &Toolchain {
        self.toolchain.as_ref().expect("a suite that builds for bare metal names its targets")
    }

    /// Builds the runner, or waits for the thread that is building it. Returns whether it exists.
    fn has_runner(&self) -> bool {
        *self.runner.get_or_init(|| {
            self.report.step("build the bootloader and the runner", |shell| {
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
        let toolchain =
            (!targets.is_empty()).then(|| setup.toolchain(&[], &targets)).transpose()?;

        let jobs = suites.chunk_by(Suite::shares_files);
        let run = Run {
            flags: self,
            report: Report::new(start, jobs.clone().count() > 1),
            library: Library::read()?,
            toolchain,
            runner: OnceLock::new(),
        };
        let jobs = Mutex::new(jobs);
        let work = || {
            let next = || jobs.lock().expect("no suite panics").next();
            std::iter::from_fn(next).flatten().for_each(|suite| suite.run(&run));
        };
        // Two workers are enough: Cargo spreads each build over the cores, and the second worker
        // fills the time that the first spends on one long compile or in one emulator.
        thread::scope(|scope| {
            scope.spawn(work);
            work();
        });
        Ok(run.report.finish())
    }

    fn selection(&self) -> Vec<Suite> {
        let mut suites = match &self.suites[..] {
            [] if self.machine.is_some() || self.allocator.is_some() => vec![Suite::Kernel],
            [] if self.filter.is_some() => vec![Suite::Kernel, Suite::Host],
            [] => Suite::value_variants().iter().copied().filter(Suite::is_usual).collect(),
            named => named.to_vec(),
        };
        suites.sort_unstable();
        suites.dedup();
        suites
    }
}
