//! Boots the kernels in `examples/`. The package suite boots the starter.

use anyhow::ensure;
use runner_options::Machine;

use super::Run;
use crate::example::Example;
use crate::kernel::name;
use crate::setup::{Target, Tool};

pub const TOOLS: &[Tool] = &[Tool::Qemu, Tool::Uefi, Tool::Grub, Tool::Xorriso, Tool::QemuArm];
/// The target of every example. The lint suite checks each for its own.
pub const TARGETS: &[Target] =
    &[Target::X86_64, Target::UEFI, Target::AARCH64, Target::RISCV64, Target::RISCV32];

pub fn all_but_riscv(run: &Run<'_>) {
    // Limine is in no registry, so no test may need it.
    run.report.step("example limine: build", |shell| {
        Example::Limine.build(shell, run.toolchain()).map(drop)
    });
    boot(run, Example::Multiboot2, 1, "the module is intact");
    boot(run, Example::Uefi, 1, "a block of 2 MiB is mapped");
    boot(run, Example::Aarch64, 4, "4 CPUs took");
}

pub fn riscv(run: &Run<'_>) {
    boot(run, Example::Riscv, 4, "4 CPUs took");
    boot(run, Example::Riscv32, 2, "32-bit");
}

/// A step that boots `example`, which must pass its own checks and print `expected`.
fn boot(run: &Run<'_>, example: Example, cpus: u8, expected: &str) {
    run.report.step(&format!("example {}", name(example)), |shell| {
        // The kernel writes to all of it, so less memory is quicker.
        let memory = "96M".parse().expect("a valid size");
        let machine = Machine { cpus, memory, ..Machine::default() };
        let output =
            example.boot(shell, &example.build(shell, run.toolchain())?, &machine, None)?;
        ensure!(output.contains(expected), "the kernel did not print {expected:?}");
        Ok(())
    });
}
