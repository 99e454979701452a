//! `cargo xtask c-lib`: the archive and the header for C.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;

use crate::generate::C_HEADER;
use crate::setup::{Setup, Target, Toolchain};
use crate::shell::{Shell, repo};

/// Rust's targets whose code uses no floating-point or vector register, which a kernel does not save.
pub const I686: Target = Target::linked("i586-unknown-linux-gnu");
pub const AARCH64: Target = Target::linked("aarch64-unknown-none-softfloat");
/// It could use them, but has no reason to. Linkers refuse to mix its ABI with the soft-float one.
pub const RISCV64GC: Target = Target::linked("riscv64gc-unknown-none-elf");

/// What gdb's script looks for. The header does not declare them, since no kernel calls them.
const FOR_GDB: [&str; 2] = ["kheap_debug", "kheap_debug_space"];

/// What may follow the CPU in a triple. Each leaves the format ELF, and the calls those of System V.
const SYSTEMS: [&str; 8] = ["unknown", "pc", "none", "elf", "linux", "gnu", "musl", "softfloat"];

/// A target as the user names it, in Rust's way or in a C compiler's.
#[derive(Clone)]
pub struct Triple {
    name: String,
    built_as: Target,
}

impl Triple {
    pub fn parse(name: &str) -> Result<Self> {
        let is_elf = |(_, rest): &(&str, &str)| rest.split('-').all(|it| SYSTEMS.contains(&it));
        let built_as = match name.split_once('-').filter(is_elf) {
            Some(("x86_64", _)) => Some(Target::X86_64),
            Some(("i686" | "i586", _)) => Some(I686),
            Some(("riscv64" | "riscv64gc", _)) => Some(RISCV64GC),
            Some(("riscv64imac", _)) => Some(Target::RISCV64),
            Some(("aarch64", _)) => Some(AARCH64),
            _ => None,
        };
        let built_as = built_as.context(
            "the library is built as ELF, for x86_64-unknown-none, i686-unknown-none, \
             riscv64gc-unknown-none-elf, riscv64imac-unknown-none-elf and aarch64-unknown-none. \
             A C compiler's name for one of them, such as i686-elf, will do too",
        )?;
        Ok(Self { name: name.into(), built_as })
    }
}

/// The flags of `cargo xtask c-lib`.
#[derive(Args, Clone, Default)]
pub struct Options {
    /// Build for x86_64, i686, RISC-V 64 or AArch64, into target/c/TRIPLE [default: x86_64, into target/c]
    ///
    /// Give Rust's name, such as riscv64gc-unknown-none-elf, or a C compiler's, such as i686-elf.
    #[arg(long, value_name = "TRIPLE", value_parser = Triple::parse)]
    pub target: Option<Triple>,

    /// Stop at a write after free, and key each check with kheap_set_secret
    #[arg(long)]
    pub hardened: bool,

    /// As --hardened, and zero each block when it is freed
    #[arg(long)]
    pub zero_on_free: bool,
}

impl Options {
    /// The folder that gets `libkheap.a` and `kheap.h`.
    pub fn folder(&self) -> PathBuf {
        let folder = repo("target/c");
        self.target.as_ref().map_or(folder.clone(), |triple| folder.join(&triple.name))
    }

    fn rust_target(&self) -> Target {
        self.target.as_ref().map_or(Target::X86_64, |triple| triple.built_as)
    }

    /// The flag that selects them among the library's Cargo features.
    fn features(&self) -> &'static str {
        match self {
            Self { zero_on_free: true, .. } => "--features=zero-on-free",
            Self { hardened: true, .. } => "--features=hardened",
            _ => "--features=",
        }
    }
}

pub fn run(setup: Setup, options: Options) -> Result<()> {
    build(&Shell::Terminal, &setup.toolchain(&[], &[options.rust_target()])?, &options)?;
    eprintln!("Wrote libkheap.a and kheap.h in {}", options.folder().display());
    Ok(())
}

/// Builds the archive, and puts a copy of the header beside it.
///
/// Rust's own archive also holds a `memcpy`, and a `sqrt` and other functions that pass numbers
/// without SSE. A C program would pick those up in place of its own. So the archive is linked into
/// one object, in which only the names that start with `kheap_` stay visible. The others stay as
/// local symbols, for backtraces.
pub fn build(shell: &Shell, toolchain: &Toolchain, options: &Options) -> Result<()> {
    let (target, folder) = (options.rust_target(), options.folder());
    let mut cargo = toolchain.cargo(shell, target)?;
    cargo.current_dir(repo("c-lib")).args(["build", "--release", "--locked"]);
    shell.run(cargo.args(["--target", target.triple, options.features()]))?;
    let archive = repo("target/kernel").join(target.triple).join("release/libkheap_c.a");
    let header = header()?;

    fs::create_dir_all(&folder)?;
    let work = tempfile::tempdir_in(&folder)?;
    let tool = |name| toolchain.llvm_tool(name, work.path());
    shell.run(
        tool("rust-lld")?
            .args(["-flavor", "gnu", "--relocatable", "--gc-sections", "-o", "kheap.o"])
            .args(exports(&header).map(|name| format!("--undefined={name}")))
            .arg(archive),
    )?;
    shell.run(
        tool("llvm-objcopy")?
            .args(["--wildcard", "--keep-global-symbol=kheap_*", "--strip-debug"])
            .args(["--remove-section=.llvm*", "kheap.o"]),
    )?;
    shell.run(tool("llvm-ar")?.args(["crsD", "libkheap.a", "kheap.o"]))?;
    fs::write(work.path().join("kheap.h"), header)?;

    for name in ["libkheap.a", "kheap.h"] {
        let (new, file) = (work.path().join(name), folder.join(name));
        // An unchanged file keeps its date, so that `make` has nothing to rebuild.
        if fs::read(&file).ok() != Some(fs::read(&new)?) {
            fs::rename(new, &file).with_context(|| format!("cannot write {}", file.display()))?;
        }
    }
    Ok(())
}

/// The text of `kheap.h`.
fn header() -> Result<String> {
    fs::read_to_string(repo(C_HEADER)).with_context(|| format!("cannot read {C_HEADER}"))
}

/// The names that the archive exports: the functions that `header` declares, and those for gdb.
pub fn exports(header: &str) -> impl Iterator<Item = &str> {
    let before_brackets = header.split([' ', '*']).filter_map(|word| Some(word.split_once('(')?.0));
    // A name that ends in a bracket is that of a type, as in `(*kheap_writer)(void *context)`.
    before_brackets.filter(|name| name.starts_with("kheap_") && !name.ends_with(')')).chain(FOR_GDB)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_triple_is_known_by_its_cpu() {
        for (name, target) in [
            ("x86_64-elf", Target::X86_64),
            ("i686-unknown-none", I686),
            ("i686-linux-gnu", I686),
            ("riscv64-unknown-elf", RISCV64GC),
            ("riscv64imac-unknown-none-elf", Target::RISCV64),
            ("aarch64-unknown-none", AARCH64),
        ] {
            assert_eq!(Triple::parse(name).unwrap().built_as.triple, target.triple, "{name}");
        }
    }

    #[test]
    fn another_cpu_format_or_abi_is_refused_and_so_is_a_path() {
        let others = ["arm-none-eabi", "x86_64-unknown-uefi", "x86_64-linux-gnux32"];
        for name in others.into_iter().chain(["", "i686", "i686-", "i686-elf/../..", "/i686-elf"]) {
            assert!(Triple::parse(name).is_err(), "{name}");
        }
    }
}
