//! The compiler for bare-metal code, from rustup or from Debian.
//!
//! Either way it is a stable release with unstable features switched on (`RUSTC_BOOTSTRAP`),
//! which the kernel and the bootloader need. The library itself is tested without.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::debian::Sysroot;
use super::{Setup, Source};
use crate::shell::{self, Shell, command, probe, with_progress};

/// A bare-metal target.
#[derive(Clone, Copy)]
pub struct Target {
    pub triple: &'static str,
    /// Whether programs are linked for it, or code is only checked.
    pub linked: bool,
}

impl Target {
    pub const X86_64: Self = Self::linked("x86_64-unknown-none");
    pub const UEFI: Self = Self::linked("x86_64-unknown-uefi");
    pub const AARCH64: Self = Self::linked("aarch64-unknown-none");
    pub const RISCV64: Self = Self::linked("riscv64imac-unknown-none-elf");
    pub const RISCV32: Self = Self::linked("riscv32imac-unknown-none-elf");

    pub const fn linked(triple: &'static str) -> Self {
        Self { triple, linked: true }
    }

    pub const fn checked(triple: &'static str) -> Self {
        Self { triple, linked: false }
    }
}

/// A compiler that can build kernels and the bootloader.
pub enum Toolchain {
    Rustup,
    Debian(Sysroot),
}

impl Toolchain {
    /// Finds or installs a compiler for `targets`.
    pub(super) fn find(setup: Setup, targets: &[Target]) -> Result<Self> {
        if setup.toolchain != Some(Source::Debian) {
            // Where Debian's compiler had to step in before, do not wait for rustup to fail again.
            let may_download = setup.toolchain.is_some() || !Sysroot::was_used();
            match rustup(targets, may_download) {
                Ok(()) => return Ok(Self::Rustup),
                Err(error) if setup.toolchain.is_some() => return Err(error),
                Err(error) if may_download => {
                    eprintln!("{error:#}\nTrying Debian's compiler instead.")
                }
                Err(_) => {}
            }
        }
        Sysroot::install(setup.sudo).map(Self::Debian).context(
            "no compiler for bare metal. Install rustup (https://rustup.rs) and run \
             `rustup toolchain install` in the checkout, or use Debian 12",
        )
    }

    /// Cargo for the host, with unstable features.
    pub fn host_cargo(&self) -> Command {
        let mut cargo = match self {
            Self::Rustup => shell::cargo(),
            Self::Debian(sysroot) => sysroot.cargo(),
        };
        // Flags meant for the host would replace those in a kernel's `.cargo/config.toml`, and a
        // target directory would be shared with the builds that the bootloader's script starts.
        for name in ["RUSTFLAGS", "CARGO_ENCODED_RUSTFLAGS", "CARGO_TARGET_DIR"] {
            cargo.env_remove(name);
        }
        cargo.env("RUSTC_BOOTSTRAP", "1");
        cargo
    }

    /// Cargo, able to build for `target`. The caller or its `.cargo/config.toml` selects it.
    pub fn cargo(&self, shell: &Shell, target: Target) -> Result<Command> {
        if let Self::Debian(sysroot) = self {
            sysroot.add_target(shell, self.host_cargo(), target)?;
        }
        Ok(self.host_cargo())
    }

    /// One of the LLVM programs that come with the compiler, set to start in `folder`.
    pub fn llvm_tool(&self, name: &str, folder: &Path) -> Result<Command> {
        let mut rustc = command(match self {
            Self::Rustup => "rustc".into(),
            Self::Debian(sysroot) => sysroot.rustc(),
        });
        let libraries = Shell::Terminal.read(rustc.arg("--print=target-libdir"))?;
        let mut tool = command(Path::new(libraries.trim_end()).with_file_name("bin").join(name));
        tool.current_dir(folder);
        Ok(tool)
    }
}

/// Makes sure that rustup has the compiler `version`.
pub fn old_compiler(version: &str) -> Result<()> {
    let installed =
        probe(command("rustup").args(["toolchain", "list"])).context("rustup is not installed")?;
    if installed.lines().any(|line| line.starts_with(&format!("{version}-"))) {
        return Ok(());
    }
    ensure!(!Sysroot::was_used(), "it is not installed: `rustup toolchain install {version}`");
    let flags = ["toolchain", "install", "--profile=minimal", "--no-self-update", version];
    download(&flags, &format!("Rust {version}"))
}

/// Makes sure that the project's own compiler has the standard library for `triple`.
pub fn hosted_target(triple: &str) -> Result<()> {
    let installed = probe(command("rustup").args(["target", "list", "--installed"]))
        .context("rustup is not installed")?;
    if installed.lines().any(|line| line == triple) {
        return Ok(());
    }
    ensure!(!Sysroot::was_used(), "it is not installed: `rustup target add {triple}`");
    download(&["target", "add", triple], triple)
}

/// Makes sure that rustup's toolchain has `targets`, and what the bootloader's build needs.
fn rustup(targets: &[Target], may_download: bool) -> Result<()> {
    let installed = probe(command("rustup").args(["component", "list", "--installed"]))
        .context("rustup is not installed")?;
    let mut missing = vec!["llvm-tools".to_owned(), "rust-src".to_owned()];
    missing.extend(targets.iter().map(|target| format!("rust-std-{}", target.triple)));
    missing.retain(|name| !installed.lines().any(|line| line == name || is_for_host(line, name)));
    missing.sort_unstable();
    missing.dedup();
    if missing.is_empty() {
        return Ok(());
    }

    let list = missing.join(" ");
    ensure!(may_download, "rustup lacks {list}");
    let mut flags = vec!["component", "add"];
    flags.extend(missing.iter().map(String::as_str));
    download(&flags, &list)
}

/// Runs rustup with `flags`, to install `what`.
pub(super) fn download(flags: &[&str], what: &str) -> Result<()> {
    eprintln!("Installing with rustup: {what}");
    let mut rustup = command("rustup");
    // Its stack says nothing about why a download failed.
    rustup.env_remove("RUST_BACKTRACE");
    let limit = Some(Duration::from_secs(300));
    let (status, _) =
        with_progress("installing", || Shell::Terminal.capture(rustup.args(flags), limit))?;
    ensure!(status.success(), "rustup could not install {what}");
    Ok(())
}

/// rustup lists a component that holds programs with the host's name appended.
fn is_for_host(line: &str, name: &str) -> bool {
    name == "llvm-tools" && line.starts_with(name)
}
