//! The suites that boot `kernel-demo`: its tests on a range of machines, and its scenarios.

use std::fs;

use anyhow::ensure;
use clap::ValueEnum;
use runner_options::Machine;

use super::Run;
use crate::kernel::{self, Allocator, Demo, Scenario, name};
use crate::shell::Shell;
use crate::soak;

/// A screen of one colour packs into less than this.
const BLANK_PNG_BYTES: usize = 8 << 10;

const BIOS: bool = false;
const UEFI: bool = true;

/// Each firmware meets each count of CPUs, and both ends of the range of memory.
const MACHINES: [(bool, u8, &str); 4] =
    [(BIOS, 4, "64M"), (BIOS, 1, "8G"), (UEFI, 1, "64M"), (UEFI, 4, "8G")];

fn machine((uefi, cpus, memory): (bool, u8, &str)) -> Machine {
    Machine { uefi, cpus, memory: memory.parse().expect("a valid size"), ..Machine::default() }
}

fn describe(machine: &Machine) -> String {
    let firmware = if machine.uefi { "UEFI" } else { "BIOS" };
    format!(
        "{firmware}, {} CPU{}, {}",
        machine.cpus,
        if machine.cpus == 1 { "" } else { "s" },
        machine.memory
    )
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
        boots.extend(MACHINES.map(|spec| (Allocator::Kheap, machine(spec))));
        boots.push((Allocator::Checked, Machine::default()));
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

    for &allocator in Allocator::value_variants() {
        run.report.step(&format!("demo: tour on {}", name(allocator)), |shell| {
            play(
                shell,
                Demo { allocator: Some(allocator), ..demo(Scenario::Tour, Machine::default()) },
            )
        });
    }
    for (scenario, spec) in [
        (Scenario::Tour, (UEFI, 1, "64M")),
        (Scenario::Smp, (BIOS, 4, "256M")),
        (Scenario::Bugs, (BIOS, 4, "256M")),
    ] {
        let machine = machine(spec);
        let name = format!("demo: {} on {}", name(scenario), describe(&machine));
        run.report.step(&name, |shell| play(shell, demo(scenario, machine)));
    }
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
