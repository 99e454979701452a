//! Builds and boots the kernels in `examples/`, one for each way to boot.

mod disk;
mod qemu;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use runner_options::Machine;
use tempfile::TempDir;

use crate::gdb;
use crate::kernel::{self, name};
use crate::setup::{Setup, Target, Tool, Toolchain};
use crate::shell::{Shell, repo};

/// The line with which every example ends when all is well.
pub const ALL_IS_WELL: &str = "every byte is back";

/// A kernel in `examples/`, by the name of its folder.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Example {
    /// x86_64, by the bootloader crate
    Starter,
    /// x86_64, by Limine; needs --limine
    Limine,
    /// x86_64, by GRUB
    Multiboot2,
    /// x86_64, as a UEFI application
    Uefi,
    /// 64-bit RISC-V in supervisor mode, from a device tree
    Riscv,
    /// 32-bit RISC-V in machine mode, with a platform of its own; always two harts
    Riscv32,
    /// AArch64, from a device tree
    Aarch64,
}

/// The flags of `cargo xtask run` that choose an example in place of the demo.
#[derive(Args)]
pub struct Choice {
    /// Boot this kernel from examples/ instead
    #[arg(long, value_enum, value_name = "NAME", conflicts_with_all = ["allocator", "scenario"])]
    pub example: Option<Example>,

    /// A binary release of Limine, for --example limine
    #[arg(long, value_name = "FOLDER", env = "KHEAP_LIMINE")]
    pub limine: Option<PathBuf>,
}

impl Example {
    pub const fn target(self) -> Target {
        match self {
            Self::Starter | Self::Limine | Self::Multiboot2 => Target::X86_64,
            Self::Uefi => Target::UEFI,
            Self::Riscv => Target::RISCV64,
            Self::Riscv32 => Target::RISCV32,
            Self::Aarch64 => Target::AARCH64,
        }
    }

    fn tools(self) -> &'static [Tool] {
        match self {
            Self::Starter => &[Tool::Qemu],
            Self::Limine | Self::Uefi => &[Tool::Qemu, Tool::Uefi],
            Self::Multiboot2 => &[Tool::Qemu, Tool::Grub, Tool::Xorriso],
            Self::Riscv | Self::Riscv32 => &[Tool::QemuRiscv],
            Self::Aarch64 => &[Tool::QemuArm],
        }
    }

    /// Sets up, builds and boots the example. Returns `false` for a failure that has been explained.
    pub fn run(self, setup: Setup, machine: &Machine, limine: Option<&Path>) -> Result<bool> {
        let shell = Shell::Terminal;
        let file = self.build(&shell, &self.prepare(setup, machine, limine)?)?;
        if self == Self::Starter {
            return Ok(shell.status(&mut kernel::boot(file, machine))?.success());
        }
        self.boot(&shell, &file, machine, limine).map(|_| true)
    }

    /// Sets up, and builds the example for gdb.
    pub fn for_gdb(
        self,
        setup: Setup,
        machine: &Machine,
        limine: Option<&Path>,
    ) -> Result<gdb::Target> {
        ensure!(
            self != Self::Uefi,
            "--example uefi does not take --gdb: its symbols are in a PDB file, which gdb cannot read"
        );
        let shell = Shell::Terminal;
        let mut cargo = self.cargo(&shell, &self.prepare(setup, machine, limine)?)?;
        let file = kernel::build(&shell, gdb::with_variables(&mut cargo))?;
        self.target_for_gdb(&shell, file, machine, limine)
    }

    /// The way to boot `kernel` on this example's board, with its serial port as the output.
    pub fn target_for_gdb(
        self,
        shell: &Shell,
        kernel: PathBuf,
        machine: &Machine,
        limine: Option<&Path>,
    ) -> Result<gdb::Target> {
        if self == Self::Starter {
            return Ok(gdb::Target::of_runner(kernel, machine));
        }
        let folder = self.files(shell, &kernel, limine)?;
        Ok(gdb::Target {
            kernel,
            boot: qemu::live(self, folder.path(), machine)?,
            _files: Some(folder),
        })
    }

    /// Sets up all that it takes to build the example and boot it on `machine`.
    fn prepare(self, setup: Setup, machine: &Machine, limine: Option<&Path>) -> Result<Toolchain> {
        if self == Self::Starter {
            return kernel::prepare(setup, machine);
        }
        // Whatever is wrong with the flags is said before anything is installed.
        self.check_flags(machine)?;
        if self == Self::Limine {
            disk::limine_loader(limine)?;
        }
        setup.toolchain(self.tools(), &[self.target()])
    }

    /// Refuses the flags that only the demo's runner can honour.
    fn check_flags(self, machine: &Machine) -> Result<()> {
        let unsupported = [
            ("--uefi", machine.uefi && !self.tools().contains(&Tool::Uefi)),
            ("--icount", machine.icount),
            ("--gui", machine.gui),
            ("--screenshot", machine.screenshot.is_some()),
            ("--flamegraph", machine.flamegraph.is_some()),
            ("--ramdisk", machine.ramdisk.is_some()),
            ("--option", !machine.options.is_empty()),
        ];
        for (flag, is_given) in unsupported {
            ensure!(!is_given, "--example {} does not take {flag}", name(self));
        }
        // Its linker script has a fixed layout, above which QEMU puts a device tree.
        let is_too_small = self == Self::Riscv32 && machine.memory.bytes() < 64 << 20;
        ensure!(!is_too_small, "--example riscv32 needs --memory 64M or more");
        Ok(())
    }

    /// Builds the example, and returns its file.
    pub fn build(self, shell: &Shell, toolchain: &Toolchain) -> Result<PathBuf> {
        kernel::build(shell, &mut self.cargo(shell, toolchain)?)
    }

    fn cargo(self, shell: &Shell, toolchain: &Toolchain) -> Result<Command> {
        let mut cargo = toolchain.cargo(shell, self.target())?;
        cargo.current_dir(repo("examples").join(name(self))).args(["build", "--locked"]);
        Ok(cargo)
    }

    /// Boots the example's `file`, shows what it prints, and returns that if all was well.
    pub fn boot(
        self,
        shell: &Shell,
        file: &Path,
        machine: &Machine,
        limine: Option<&Path>,
    ) -> Result<String> {
        qemu::run(shell, self, self.files(shell, file, limine)?.path(), machine)
    }

    /// Makes a folder with the files that boot `file`.
    fn files(self, shell: &Shell, file: &Path, limine: Option<&Path>) -> Result<TempDir> {
        let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
        match self {
            Self::Starter => unreachable!("the demo's runner boots it"),
            Self::Limine => disk::limine(folder.path(), file, &disk::limine_loader(limine)?),
            Self::Multiboot2 => disk::grub(shell, folder.path(), file),
            Self::Uefi => disk::uefi(folder.path(), file),
            Self::Riscv | Self::Riscv32 | Self::Aarch64 => disk::bare(folder.path(), file),
        }?;
        Ok(folder)
    }
}
