//! Builds the runner and the kernels in `kernel-demo/`, and boots the demo.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use runner_options::Machine;

use crate::gdb;
use crate::setup::{Setup, Target, Tool, Toolchain};
use crate::shell::{self, Shell, repo, with_progress};

const RUNNER: &str = "kernel-runner";

/// The demo's global allocator.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Allocator {
    /// kheap's KernelHeap over all of RAM
    Kheap,
    /// The same with the feature hardened, which stops at a bad free or a write after free
    Hardened,
    /// The same inside kheap's checked heap, which reports bugs and leaks
    Checked,
    /// kheap's LockedHeap on a mapped region
    Locked,
    /// linked_list_allocator on the same region
    LinkedList,
    /// talc on the same region
    Talc,
}

impl Allocator {
    /// The flag that selects it among the kernel's Cargo features.
    pub fn features(self) -> &'static str {
        match self {
            Self::Kheap => "--features=",
            Self::Hardened => "--features=hardened",
            Self::Checked => "--features=checked",
            Self::Locked => "--features=locked",
            Self::LinkedList => "--features=linked-list",
            Self::Talc => "--features=talc",
        }
    }
}

/// What the demo does once it has booted.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Scenario {
    /// Collections, buddy blocks, slabs, and running out of memory
    Tour,
    /// All CPUs allocate, and free each other's blocks, under timer interrupts
    Smp,
    /// Copy an address space on write, and catch the overflow of a guarded stack
    Fork,
    /// Fill RAM with a page cache, then take DMA buffers and huge frames from under its readers
    PageCache,
    /// Commit each kind of heap bug, and show the checked heap's report and the hardened heap's stop
    Bugs,
    /// Leak blocks and frames slowly beside a healthy cache, and find both leaks
    Leak,
    /// Hang with the heap's lock held, for --gdb to look into
    Hang,
    /// Draw the heap on the screen while a workload runs
    Picture,
    /// A long run with injected failures; see `cargo xtask soak`
    Soak,
}

/// A value as it is spelled on the command line.
pub fn name(value: impl ValueEnum) -> String {
    let value = value.to_possible_value().expect("no value is hidden");
    value.get_name().into()
}

/// The flags of `cargo xtask run`.
#[derive(Args)]
pub struct Demo {
    /// The global allocator [default: kheap, or checked for leak and hang, or checked and then hardened for bugs]
    #[arg(long, value_enum)]
    pub allocator: Option<Allocator>,

    /// What to show [default: tour, or picture with --gui or --screenshot, or leak with --flamegraph]
    #[arg(long, value_enum)]
    pub scenario: Option<Scenario>,

    #[command(flatten)]
    pub machine: Machine,
}

impl Demo {
    /// Sets up, builds and boots the demo.
    pub fn run(&self, setup: Setup) -> Result<ExitStatus> {
        let shell = Shell::Terminal;
        let toolchain = prepare(setup, &self.machine)?;
        let status = shell.status(&mut self.command(&shell, &toolchain)?)?;
        // A window or a screenshot is of one boot, and the hardened heap takes one for each bug.
        let has_second_half = (self.scenario, self.allocator) == (Some(Scenario::Bugs), None);
        if !has_second_half || !status.success() || self.wants_screen() {
            return Ok(status);
        }
        shell.say("\n==> The hardened heap stops at a bug, so each one takes a boot of its own.");
        let machine = self.machine.clone();
        let stops = Self { allocator: Some(Allocator::Hardened), machine, ..*self };
        shell.status(&mut stops.command(&shell, &toolchain)?)
    }

    fn wants_screen(&self) -> bool {
        self.machine.gui || self.machine.screenshot.is_some()
    }

    /// Builds the demo, and returns the command that boots it.
    pub fn command(&self, shell: &Shell, toolchain: &Toolchain) -> Result<Command> {
        Ok(self.target(shell, &mut cargo(shell, toolchain)?, &self.machine)?.boot)
    }

    /// Sets up, and builds the demo for gdb.
    pub fn for_gdb(&self, setup: Setup, machine: &Machine) -> Result<gdb::Target> {
        let shell = Shell::Terminal;
        let mut cargo = cargo(&shell, &prepare(setup, machine)?)?;
        self.target(&shell, gdb::with_variables(&mut cargo), machine)
    }

    /// Builds the demo with `cargo`, to be booted on `machine`.
    pub fn target(
        &self,
        shell: &Shell,
        cargo: &mut Command,
        machine: &Machine,
    ) -> Result<gdb::Target> {
        let mut machine = machine.clone();
        let usual = match machine.flamegraph {
            Some(_) => Scenario::Leak,
            None if self.wants_screen() => Scenario::Picture,
            None => Scenario::Tour,
        };
        let scenario = self.scenario.unwrap_or(usual);
        let allocator = self.allocator.unwrap_or(match scenario {
            Scenario::Bugs | Scenario::Leak | Scenario::Hang => Allocator::Checked,
            _ => Allocator::Kheap,
        });
        machine.options.push(format!("scenario={}", name(scenario)));
        let kernel = build(shell, cargo.args(["build", allocator.features()]))?;
        Ok(gdb::Target::of_runner(kernel, &machine))
    }
}

/// What it takes to boot `machine`.
pub fn tools(machine: &Machine) -> Vec<Tool> {
    let wanted = [(Tool::Qemu, true), (Tool::Uefi, machine.uefi), (Tool::QemuWindow, machine.gui)];
    wanted.into_iter().filter_map(|(tool, wanted)| wanted.then_some(tool)).collect()
}

/// Sets up all that it takes to build a kernel and boot it on `machine`.
pub fn prepare(setup: Setup, machine: &Machine) -> Result<Toolchain> {
    let has_display = cfg!(target_os = "macos")
        || ["DISPLAY", "WAYLAND_DISPLAY"].into_iter().any(|name| env::var_os(name).is_some());
    ensure!(
        !machine.gui || has_display,
        "--gui needs a display, and DISPLAY is not set. --screenshot FILE.png needs none"
    );
    let toolchain = setup.toolchain(&tools(machine), &[Target::X86_64])?;
    with_progress("building the bootloader", || build_runner(&Shell::Terminal, &toolchain))?;
    Ok(toolchain)
}

fn runner() -> PathBuf {
    repo("target/runner/debug").join(RUNNER)
}

/// The flags that select the runner. Cargo starts from the checkout, so that the kernels'
/// `.cargo/config.toml` does not apply. The folder is the runner's own, because its compiler may
/// not be the one that builds the rest of the workspace.
pub const RUNNER_PACKAGE: [&str; 3] =
    ["--package=kernel-runner", "--features=bootloader", "--target-dir=target/runner"];

/// Cargo, able to build the runner.
pub fn runner_cargo(toolchain: &Toolchain) -> Command {
    let mut cargo = toolchain.host_cargo();
    // Nobody reads the debug information of the runner or the bootloader, and it is slow to make.
    for profile in ["DEV", "RELEASE", "STAGE_3", "STAGE_4"] {
        cargo.env(format!("CARGO_PROFILE_{profile}_DEBUG"), "false");
    }
    cargo
}

/// Builds the runner, and with it the bootloader.
pub fn build_runner(shell: &Shell, toolchain: &Toolchain) -> Result<()> {
    let mut cargo = runner_cargo(toolchain);
    cargo.args(["build", "--locked"]).args(RUNNER_PACKAGE);
    if runner().exists() {
        cargo.arg("--quiet");
    } else {
        eprintln!("Building the bootloader. This takes a few minutes, once.");
    }
    shell.run(&mut cargo)
}

/// Cargo, in the demo's folder.
pub fn cargo(shell: &Shell, toolchain: &Toolchain) -> Result<Command> {
    let mut cargo = toolchain.cargo(shell, Target::X86_64)?;
    cargo.current_dir(repo("kernel-demo"));
    Ok(cargo)
}

/// Runs a Cargo command that builds one program, and returns the program's file.
pub fn build(shell: &Shell, cargo: &mut Command) -> Result<PathBuf> {
    // The compiler's errors go to standard error as text; the messages are of no use to a reader.
    let (status, messages) =
        shell.capture(cargo.arg("--message-format=json-render-diagnostics"), None)?;
    ensure!(status.success(), "the kernel did not build");
    let program = messages.lines().rev().find_map(|line| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        message["executable"].as_str().map(PathBuf::from)
    });
    program.context("Cargo built no program")
}

/// The command that boots `kernel`, from the user's own folder, where their paths make sense.
pub fn boot(kernel: PathBuf, machine: &Machine) -> Command {
    let mut runner = Command::new(runner());
    // A scenario may be written as tests, whose output is what it shows.
    runner.args(machine.to_args()).args(["--nocapture", "--"]).arg(kernel);
    runner
}

/// `cargo xtask cargo`: any Cargo command, with the toolchain and runner that kernels need.
pub fn forward(setup: Setup, folder: &Path, args: &[OsString]) -> Result<ExitStatus> {
    ensure!(folder.is_dir(), "{} is not a folder", folder.display());
    let has = |words: &[&str]| args.iter().any(|arg| words.iter().any(|word| arg == word));
    let toolchain = if has(&["run", "r", "test", "t"]) {
        prepare(
            setup,
            &Machine { uefi: has(&["--uefi"]), gui: has(&["--gui"]), ..Machine::default() },
        )?
    } else {
        setup.toolchain(&[], &[Target::X86_64])?
    };
    let shell = Shell::Terminal;
    let mut cargo = cargo(&shell, &toolchain)?;
    shell.status(with_runner(&mut cargo).current_dir(folder).args(args))
}

/// Makes `cargo` boot kernels with this checkout's runner, whatever their own settings name.
pub fn with_runner(cargo: &mut Command) -> &mut Command {
    // By name and not by path, since Cargo would split a path at its spaces.
    let folder = runner().with_file_name("");
    shell::put_on_path(cargo, &folder).env("CARGO_TARGET_X86_64_UNKNOWN_NONE_RUNNER", RUNNER)
}
