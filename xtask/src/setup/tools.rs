//! The programs and libraries that come from the operating system.

use std::env;
use std::path::{self, Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};

use super::apt;
use crate::shell::{command, probe};

/// Something that a command needs beside Rust.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tool {
    Qemu,
    QemuWindow,
    QemuRiscv,
    QemuArm,
    Uefi,
    Grub,
    Xorriso,
    CCompiler,
    CppCompiler,
    Clang,
    Sqlite,
    Valgrind,
    Git,
    Gdb,
}

impl Tool {
    /// What it is, its Debian package, and what other systems call that.
    fn names(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::Qemu => ("qemu-system-x86_64", "qemu-system-x86", "qemu-system-x86 or qemu"),
            Self::QemuWindow => ("QEMU's window", "qemu-system-gui", "qemu-ui-gtk"),
            Self::QemuRiscv => {
                ("qemu-system-riscv64", "qemu-system-misc", "qemu-system-riscv or qemu")
            }
            Self::Uefi => ("UEFI firmware", "ovmf", "edk2-ovmf; or set OVMF_PATH to an OVMF.fd"),
            Self::QemuArm => {
                ("qemu-system-aarch64", "qemu-system-arm", "qemu-system-aarch64 or qemu")
            }
            Self::Grub => ("GRUB for the BIOS", "grub-pc-bin", "grub2-pc-modules or grub"),
            Self::Xorriso => ("xorriso", "xorriso", "xorriso or libisoburn"),
            Self::CCompiler => ("a C compiler", "gcc", "gcc or clang"),
            Self::CppCompiler => ("a C++ compiler", "g++", "gcc-c++, gcc or clang"),
            Self::Clang => ("Clang, to compile C for other CPUs", "clang", "clang"),
            Self::Sqlite => {
                ("SQLite's header and library", "libsqlite3-dev", "sqlite-devel or sqlite")
            }
            Self::Valgrind => ("valgrind", "valgrind", "valgrind"),
            Self::Git => ("git", "git", "git"),
            Self::Gdb => ("gdb 13 or later, with Python and for all CPUs", "gdb-multiarch", "gdb"),
        }
    }

    fn is_present(self) -> bool {
        let runs = |program| probe(command(program).arg("--version")).is_some();
        match self {
            Self::Qemu => runs("qemu-system-x86_64"),
            Self::QemuWindow => probe(command("qemu-system-x86_64").args(["-display", "help"]))
                .is_some_and(|list| list.lines().any(|name| name == "gtk" || name == "cocoa")),
            Self::QemuRiscv => runs("qemu-system-riscv64") && runs("qemu-system-riscv32"),
            Self::QemuArm => runs("qemu-system-aarch64"),
            Self::Uefi => uefi_firmware().is_some(),
            Self::Grub => grub_mkrescue().is_some(),
            Self::Xorriso => runs("xorriso"),
            Self::CCompiler => runs("cc"),
            Self::CppCompiler => env::var_os("CXX").is_some() || runs("c++"),
            Self::Clang => runs("clang"),
            Self::Sqlite => {
                probe(command("cc").args(["-E", "-include", "sqlite3.h", "-xc", "-"])).is_some()
            }
            Self::Valgrind => runs("valgrind"),
            Self::Git => runs("git"),
            Self::Gdb => gdb().is_some(),
        }
    }
}

/// The file of the UEFI firmware, if the user has named one or one is installed.
pub fn uefi_firmware() -> Option<PathBuf> {
    let named = env::var_os("OVMF_PATH").and_then(|file| path::absolute(file).ok());
    named.or_else(|| runner_options::FIRMWARE.iter().map(PathBuf::from).find(|file| file.is_file()))
}

/// The name of a gdb that has Python and knows other CPUs than the host's, if one is installed.
pub fn gdb() -> Option<&'static str> {
    // With -batch, the status is that of the last command.
    let test = ["-nx", "-batch", "-ex", "python gdb.execute('set architecture riscv:rv64')"];
    ["gdb-multiarch", "gdb"]
        .into_iter()
        .find(|program| probe(command(program).args(test)).is_some())
}

/// The command that makes a disk on which a BIOS boots GRUB, if that is installed.
pub fn grub_mkrescue() -> Option<Command> {
    let folders = ["/usr/lib/grub/i386-pc", "/usr/share/grub2/i386-pc"];
    let modules = folders.into_iter().find(|folder| Path::new(folder).is_dir())?;
    let runs = |program: &&str| probe(command(program).arg("--version")).is_some();
    let mut grub = command(["grub-mkrescue", "grub2-mkrescue"].into_iter().find(runs)?);
    // Left to choose, it would add every platform that is installed, and need more tools for them.
    grub.args(["--directory", modules]);
    Some(grub)
}

/// Installs those of `tools` that are missing, or says how to.
pub fn install(tools: &[Tool], sudo: bool) -> Result<()> {
    let mut missing: Vec<_> =
        tools.iter().filter(|tool| !tool.is_present()).map(|tool| tool.names()).collect();
    missing.sort_unstable();
    missing.dedup();
    if missing.is_empty() {
        return Ok(());
    }
    if !apt::is_available() {
        let lines = missing
            .iter()
            .map(|(what, _, package)| format!("\n  {what} (usually the package {package})"));
        bail!(
            "install these with your system's package manager, then try again:{}",
            lines.collect::<String>()
        );
    }
    apt::install(&missing.iter().map(|names| names.1).collect::<Vec<_>>(), sudo)
}
