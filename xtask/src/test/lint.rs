//! rustfmt, clippy and rustdoc on every workspace, with warnings as errors.

use std::process::Command;

use anyhow::Result;
use clap::ValueEnum;

use super::{Run, host};
use crate::kernel::{self, Allocator};
use crate::setup::Target;
use crate::shell::{self, Shell, repo};

/// How a workspace is compiled.
#[derive(Clone, Copy)]
enum Kind {
    /// The library, its tests, the benchmarks and this program.
    Library,
    /// A program for the host.
    Host,
    /// The runner, whose bootloader needs the bare-metal compiler.
    Runner,
    /// The demo, with each allocator, and the kernels beside it.
    Demo,
    /// Other code for bare metal.
    Bare(Target),
}

/// Each workspace's folder. A test below fails if one is missing.
const WORKSPACES: &[(&str, Kind)] = &[
    (".", Kind::Library),
    ("fuzz", Kind::Host),
    ("xtask/generate", Kind::Host),
    ("benches/size", Kind::Bare(Target::X86_64)),
    ("c-lib", Kind::Bare(Target::X86_64)),
    ("examples/riscv", Kind::Bare(Target::RISCV64)),
    ("examples/starter", Kind::Bare(Target::X86_64)),
    ("kernel-demo", Kind::Demo),
    ("kernel-demo/runner", Kind::Runner),
];

pub fn all(run: &Run<'_>) {
    for &(folder, kind) in WORKSPACES {
        if matches!(kind, Kind::Runner) && !run.has_runner() {
            continue;
        }
        let name = if folder == "." { "the main workspace" } else { folder };
        run.report.step(&format!("lint {name}"), |shell| {
            let mut fmt = shell::cargo();
            let formatted =
                shell.run(fmt.current_dir(repo(folder)).args(["fmt", "--all", "--check"]));
            compile(run, shell, folder, kind).and(formatted)
        });
    }
}

/// Runs clippy, which includes all that `cargo check` does, and rustdoc where there are docs.
fn compile(run: &Run<'_>, shell: &Shell, folder: &str, kind: Kind) -> Result<()> {
    match kind {
        Kind::Library => {
            for features in ["--features=", &run.library.stable_features()] {
                clippy(shell, shell::cargo(), &["--workspace", "--all-targets", features])?;
                doc(shell, shell::cargo(), &["--package=kheap", features])?;
            }
            for (cargo, args) in [host::unstable(), host::modelled()] {
                clippy(shell, cargo, &args)?;
            }
            doc(shell, shell::cargo(), &["--workspace", "--exclude=kheap"])
        }
        Kind::Host => {
            let manifest = format!("--manifest-path={folder}/Cargo.toml");
            let mut cargo = shell::cargo();
            // Nothing is linked, so the fuzz targets need not wait for libFuzzer's C++ to compile.
            cargo.env("CUSTOM_LIBFUZZER_PATH", "/libunused.a");
            clippy(shell, cargo, &[&manifest, "--all-targets", "--target-dir=target"])
        }
        Kind::Runner => {
            let args = [&kernel::RUNNER_WORKSPACE[..], &["--workspace", "--all-targets"]].concat();
            clippy(shell, kernel::runner_cargo(run.toolchain()), &args)
        }
        Kind::Demo => {
            let cargo = || kernel::cargo(shell, run.toolchain());
            // Not `--all-targets`: that would look for the `test` crate, which bare metal lacks.
            let targets = ["--bins", "--lib", "--test=*"];
            clippy(shell, cargo()?, &[&targets[..], &["--workspace"]].concat())?;
            for allocator in Allocator::value_variants() {
                clippy(shell, cargo()?, &[&targets[..], &[allocator.features()]].concat())?;
            }
            doc(shell, cargo()?, &["--workspace"])
        }
        Kind::Bare(target) => {
            let mut cargo = run.toolchain().cargo(shell, target)?;
            cargo.current_dir(repo(folder)).env("CARGO_TARGET_DIR", repo("target/kernel"));
            clippy(shell, cargo, &["--target", target.triple])
        }
    }
}

/// Runs clippy with `args`, and allows no warning.
pub fn clippy(shell: &Shell, mut cargo: Command, args: &[&str]) -> Result<()> {
    shell.run(cargo.args(["clippy", "--locked"]).args(args).args(["--", "-Dwarnings"]))
}

fn doc(shell: &Shell, mut cargo: Command, args: &[&str]) -> Result<()> {
    cargo.args(["doc", "--locked", "--no-deps"]).args(args);
    shell.run(cargo.env("RUSTDOCFLAGS", "-Dwarnings"))
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::{Path, PathBuf};

    use super::*;

    fn workspaces(folder: &Path, found: &mut Vec<PathBuf>) {
        let manifest = fs::read_to_string(folder.join("Cargo.toml")).unwrap_or_default();
        if manifest.lines().any(|line| line == "[workspace]") {
            found.push(folder.into());
        }
        for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
            let name = entry.file_name().to_string_lossy().into_owned();
            if entry.file_type().unwrap().is_dir() && name != "target" && !name.starts_with('.') {
                workspaces(&entry.path(), found);
            }
        }
    }

    #[test]
    fn every_workspace_is_linted() {
        let mut found = Vec::new();
        workspaces(&repo(""), &mut found);
        found.retain(|folder| !WORKSPACES.iter().any(|(listed, _)| repo(listed) == *folder));
        assert_eq!(found, [] as [PathBuf; 0]);
    }
}
