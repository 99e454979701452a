//! Checks that the library compiles, with no warning, wherever it says that it does.

use anyhow::Result;

use super::Run;
use super::lint::clippy;
use crate::setup::{self, Target};
use crate::shell::{Shell, command};

const AARCH64: Target = Target::checked("aarch64-unknown-none");
const THUMBV6: Target = Target::checked("thumbv6m-none-eabi");
const RISCV32I: Target = Target::checked("riscv32i-unknown-none-elf");
pub const TARGETS: [Target; 4] = [Target::X86_64, AARCH64, THUMBV6, RISCV32I];

/// The features that need an atomic compare-and-swap.
const NEED_SWAP: [&str; 1] = ["spin"];
/// The features that need 64-bit addresses.
const NEED_64_BITS: [&str; 1] = ["bootloader_api"];

pub fn all(run: &Run<'_>) {
    let library = &run.library;
    run.report.step("each feature alone", |shell| {
        let mut alone = library.features.iter().map(|name| format!("--features={name}"));
        alone.try_for_each(|features| check(run, shell, Target::X86_64, &features))?;
        check(run, shell, Target::X86_64, "--features=")?;
        check(run, shell, Target::X86_64, "--all-features")
    });
    run.report.step(AARCH64.triple, |shell| {
        check(run, shell, AARCH64, "--features=default")?;
        check(run, shell, AARCH64, "--all-features")
    });
    for target in [THUMBV6, RISCV32I] {
        run.report.step(target.triple, |shell| {
            check(run, shell, target, "--features=")?;
            check(run, shell, target, &library.features_except(&[NEED_SWAP, NEED_64_BITS].concat()))
        });
    }

    let version = &library.rust_version;
    let name = format!("Rust {version}");
    match setup::old_compiler(version) {
        Ok(()) => {
            run.report.step(&name, |shell| {
                let mut cargo = command("rustup");
                cargo.args(["run", version, "cargo", "check", "--locked", "--package=kheap"]);
                shell.run(cargo.args(["--target-dir=target/cross", &library.stable_features()]))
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
