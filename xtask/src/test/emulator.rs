//! The suites that boot `kernel-demo`: its tests on a range of machines, and its scenarios.

use anyhow::Result;
use runner_options::Machine;

use super::Run;
use crate::kernel::{self, Allocator, Demo};
use crate::shell::Shell;

const BIOS: bool = false;
const UEFI: bool = true;

/// Each firmware meets each count of CPUs, and both ends of the range of memory.
const MACHINES: [(bool, u8, &str); 4] = [
    (BIOS, 4, "64M"),
    (BIOS, 1, "8G"),
    (UEFI, 1, "64M"),
    (UEFI, 4, "8G"),
];

fn machine((uefi, cpus, memory): (bool, u8, &str)) -> Machine {
    Machine {
        uefi,
        cpus,
        memory: memory.parse().expect("a valid size"),
        ..Machine::default()
    }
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
    let machines = match (&flags.machine, flags.allocator) {
        (None, None) => MACHINES.map(machine).to_vec(),
        (chosen, _) => vec![chosen.clone().unwrap_or_default()],
    };
    for machine in machines {
        run.report
            .step(&format!("kernel tests: {}", describe(&machine)), |shell| {
                let mut cargo = kernel::cargo(shell, run.toolchain())?;
                cargo.args([
                    "test",
                    flags.allocator.unwrap_or(Allocator::Kheap).features(),
                    "--",
                ]);
                cargo
                    .args(machine.to_args())
                    .args(flags.nocapture.then_some("--nocapture"));
                shell.run(cargo.arg("--").args(&flags.filter))
            });
    }
}

/// The demo itself, whose exit status says whether its own checks held.
pub fn demos(run: &Run<'_>) {
    if !run.has_runner() {
        return;
    }
    let play = |shell: &Shell, allocator, scenario: &str, machine| -> Result<()> {
        let demo = Demo {
            allocator,
            scenario: Some(scenario.into()),
            machine,
        };
        shell.run(&mut demo.command(shell, run.toolchain())?)
    };
    run.report.step("demo: tour", |shell| {
        play(shell, Allocator::Kheap, "tour", Machine::default())
    });
    run.report.step("demo: tour by UEFI", |shell| {
        play(shell, Allocator::Kheap, "tour", machine((UEFI, 4, "256M")))
    });
}
