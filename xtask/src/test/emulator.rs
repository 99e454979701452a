//! The suites that boot `kernel-demo`: its tests on a range of machines, and its scenarios.

use std::fs;

use anyhow::ensure;
use runner_options::Machine;

use super::{Run, leaks, tour};
use crate::kernel::{self, Allocator, Demo, Scenario, name};
use crate::shell::Shell;
use crate::soak;

/// A screen of one colour packs into less than this.
const BLANK_PNG_BYTES: usize = 8 << 10;

const BIOS: bool = false;
const UEFI: bool = true;

/// A machine's firmware, CPUs, memory and model of CPU.
type Spec = (bool, u8, &'static str, Option<&'static str>);

/// QEMU's default CPU has neither `rdpid` nor `rdtscp`, nor pages of 1 GiB. `max` has them all.
const DEFAULT: Option<&str> = None;
const RDTSCP: Option<&str> = Some("qemu64,+rdtscp");
const MAX: Option<&str> = Some("max");

/// Both firmwares, one CPU and several, little memory and some beyond 4 GiB, and each way of reading a
/// CPU's number. The build on the checked heap has the tests of the plain one too.
const KERNEL_TESTS: [(Allocator, Spec); 3] = [
    (Allocator::Kheap, (BIOS, 4, "64M", RDTSCP)),
    (Allocator::Kheap, (UEFI, 1, "5G", MAX)),
    (Allocator::Checked, (UEFI, 4, "256M", DEFAULT)),
];

/// The tour runs once on each of kheap's allocators, and takes in the
/// machines that the tests leave out.
const DEMOS: [(Scenario, Allocator, Spec); 8] = [
    (Scenario::Tour, Allocator::Kheap, (UEFI, 4, "256M", DEFAULT)),
    (Scenario::Tour, Allocator::Checked, (BIOS, 1, "8G", DEFAULT)),
    (Scenario::Tour, Allocator::Hardened, (BIOS, 4, "64M", MAX)),
    (Scenario::Tour, Allocator::Locked, (UEFI, 1, "64M", DEFAULT)),
    (Scenario::Smp, Allocator::Kheap, (BIOS, 4, "256M", MAX)),
    (Scenario::PageCache, Allocator::Kheap, (BIOS, 4, "64M", DEFAULT)),
    (Scenario::Bugs, Allocator::Checked, (BIOS, 4, "256M", DEFAULT)),
    (Scenario::Bugs, Allocator::Hardened, (BIOS, 1, "64M", DEFAULT)),
];

fn machine((uefi, cpus, memory, model): Spec) -> Machine {
    let memory = memory.parse().expect("a valid size");
    Machine { uefi, cpus, memory, cpu_model: model.map(Into::into), ..Machine::default() }
}

fn describe(machine: &Machine) -> String {
    let firmware = if machine.uefi { "UEFI" } else { "BIOS" };
    let plural = if machine.cpus == 1 { "" } else { "s" };
    let model = machine.cpu_model.as_ref().map(|model| format!(" ({model})")).unwrap_or_default();
    format!("{firmware}, {} CPU{plural}{model}, {}", machine.cpus, machine.memory)
}

/// The tests in `kernel-demo/tests`.
pub fn kernel_tests(run: &Run<'_>) {
    if !run.has_runner() {
        return;
    }
    let flags = run.flags;
    let mut boots = Vec::new();
    if flags.machine.is_some() || flags.allocator.is_some() {
        let allocator = flags.allocator.unwrap_or(Allocator::Kheap);
        boots.push((allocator, flags.machine.clone().unwrap_or_default()));
    } else {
        boots.extend(KERNEL_TESTS.map(|(allocator, spec)| (allocator, machine(spec))));
    }
    for (allocator, machine) in boots {
        let name = format!("kernel tests on {}: {}", name(allocator), describe(&machine));
        run.report.step(&name, |shell| {
            let mut cargo = kernel::cargo(shell, run.toolchain())?;
            cargo.args(["test", allocator.features(), "--"]).args(machine.to_args());
            cargo.args(flags.nocapture.then_some("--nocapture"));
            shell.run(cargo.arg("--").args(&flags.filter))
        });
    }
}

/// The demo itself, whose exit status says whether its own checks held.
pub fn demos(run: &Run<'_>) {
    if !run.has_runner() {
        return;
    }
    let play = |shell: &Shell, demo: Demo| shell.run(&mut demo.command(shell, run.toolchain())?);
    let demo = |scenario, machine| Demo { allocator: None, scenario: Some(scenario), machine };

    for (scenario, allocator, spec) in DEMOS {
        let machine = machine(spec);
        let name =
            format!("demo: {} on {}: {}", name(scenario), name(allocator), describe(&machine));
        run.report.step(&name, |shell| {
            let demo = Demo { allocator: Some(allocator), ..demo(scenario, machine) };
            if (scenario, allocator) != (Scenario::Tour, Allocator::Kheap) {
                return play(shell, demo);
            }
            let printed = shell.read(&mut demo.command(shell, run.toolchain())?)?;
            shell.say(&printed);
            tour::check_tour(&printed)
        });
    }
    run.report.step("demo: leak, and its log symbolized", |shell| leaks::check(run, shell));
    run.report.step("demo: a short soak", |shell| play(shell, soak::scenario(3, 1)));
    run.report.step("demo: picture", |shell| {
        let folder = tempfile::tempdir()?;
        let file = folder.path().join("heap.png");
        let machine = Machine { screenshot: Some(file.clone()), ..Machine::default() };
        play(shell, demo(Scenario::Picture, machine))?;
        let picture = fs::read(file)?;
        ensure!(picture.starts_with(b"\x89PNG"), "the screenshot is not a PNG");
        ensure!(picture.len() > BLANK_PNG_BYTES, "the screenshot is blank");
        Ok(())
    });
}
