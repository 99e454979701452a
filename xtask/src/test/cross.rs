//! Checks that the library compiles, with no warning, wherever it says that it does.

use anyhow::Result;

use super::Run;
use super::lint::clippy;
use crate::setup::{self, Target};
use crate::shell::{Shell, command};

const AARCH64: Target = Target::AARCH64;
const THUMBV6: Target = Target::checked("thumbv6m-none-eabi");
const RISCV32I: Target = Target::checked("riscv32i-unknown-none-elf");
pub const TARGETS: [Target; 4] = [Target::X86_64, AARCH64, THUMBV6, RISCV32I];

/// The features that need an atomic compare-and-swap.
const NEED_SWAP: [&str; 4] = ["spin", "spinning_top", "use_spin", "use_spin_nightly"];
/// The features that are only other names, and add no code of their own.
const ALIASES: [&str; 5] =
    ["alloc_ref", "const_mut_refs", "spinning_top", "use_spin", "use_spin_nightly"];
/// The features for boot protocols. Their crates are slow to build, and choose their own targets and
/// compilers. An example builds each protocol without the others.
const BOOT: [&str; 6] =
    ["bootloader_api", "device-tree", "dtoolkit", "limine", "multiboot2", "uefi"];
/// The features that add no code on x86_64.
const ELSEWHERE: [&str; 2] = ["aarch64", "riscv"];
/// The other features that need a newer compiler than the library's oldest.
const NEED_NEWER_RUST: [&str; 2] = ["lock_api-05", "nightly"];

pub fn all(run: &Run<'_>) {
    let library = &run.library;
    run.report.step("each feature alone", |shell| {
        let left_out = [&ALIASES[..], &BOOT, &ELSEWHERE].concat();
        for name in library.features.iter().filter(|name| !left_out.contains(&name.as_str())) {
            check(run, shell, Target::X86_64, &format!("--features={name}"))?;
        }
        Ok(())
    });
    run.report.step(AARCH64.triple, |shell| {
        check(run, shell, AARCH64, "--features=default")?;
        check(run, shell, AARCH64, &library.features_except(&BOOT))
    });
    run.report.step("no features", |shell| check(run, shell, THUMBV6, "--features="));
    for target in [THUMBV6, RISCV32I] {
        run.report.step(target.triple, |shell| {
            check(run, shell, target, &library.features_except(&[&NEED_SWAP[..], &BOOT].concat()))
        });
    }

    let version = &library.rust_version;
    let name = format!("Rust {version}");
    match setup::old_compiler(version) {
        Ok(()) => {
            run.report.step(&name, |shell| {
                let mut cargo = command("rustup");
                cargo.args(["run", version, "cargo", "check", "--locked", "--package=kheap"]);
                // Of the boot protocols, the first two are held to this compiler too.
                let features = library.features_except(&[&NEED_NEWER_RUST, &BOOT[2..]].concat());
                shell.run(cargo.args(["--target-dir=target/cross", &features]))
            });
        }
        // Clippy still holds every use of the standard library to that version.
        Err(reason) => run.report.skip(&name, &reason),
    }
}

fn check(run: &Run<'_>, shell: &Shell, target: Target, features: &str) -> Result<()> {
    let args = ["--package=kheap", "--target-dir=target/cross", "--no-default-features", features];
    let args = [&args[..], &["--target", target.triple]].concat();
    clippy(shell, run.toolchain().cargo(shell, target)?, &args)
}
