//! rustfmt, clippy and rustdoc on both workspaces, with warnings as errors.
//!
//! Clippy does all that `cargo check` does, so nothing is checked apart from it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde_json::Value;

use super::{Run, examples, host};
use crate::example::Example;
use crate::kernel::{self, Allocator, name};
use crate::setup::{Target, Toolchain};
use crate::shell::{self, Shell, repo};

/// The folders of the two workspaces. A test below fails if there is a third.
const HOST: &str = ".";
const BARE_METAL: &str = "examples";

pub fn all(run: &Run<'_>) {
    run.report.step("rustfmt", |shell| {
        [HOST, BARE_METAL].into_iter().try_for_each(|folder| {
            shell.run(shell::cargo().current_dir(repo(folder)).args(["fmt", "--all", "--check"]))
        })
    });
    run.report.step("lint the code for the host", |shell| on_host(run, shell));
    run.report.step("lint the code for bare metal", |shell| on_bare_metal(run, shell));
    if run.has_runner() {
        run.report.step("lint the runner", |shell| {
            // Built as a test, so that the runner which other steps are using stays in its place.
            let build = ["test", "--no-run", "--profile=dev"];
            let cargo = kernel::runner_cargo(run.toolchain());
            clippy_on_built(run, shell, cargo, &build, &kernel::RUNNER_PACKAGE)
        });
    }
}

fn on_host(run: &Run<'_>, shell: &Shell) -> Result<()> {
    let cargo = || {
        let mut cargo = shell::cargo();
        // Nothing is linked, so the fuzz targets need not wait for libFuzzer's C++ to compile.
        cargo.env("CUSTOM_LIBFUZZER_PATH", "/libunused.a");
        cargo
    };
    let features = run.library.stable_features();
    let programs = ["kernel-runner", "xtask", "generate"].map(|it| format!("--exclude={it}"));
    let workspace =
        [&["--workspace", &features][..], &programs.each_ref().map(String::as_str)].concat();
    clippy(shell, cargo(), &[&workspace[..], &["--all-targets"]].concat())?;
    doc(shell, cargo(), &workspace)?;
    for tool in ["--package=xtask", "--package=generate"] {
        clippy_on_built(run, shell, cargo(), &["test", "--no-run", "--profile=dev"], &[tool])?;
    }
    // The library alone, since the other members would turn some of its features on. The suite `cross`
    // lints it with those off.
    doc(shell, cargo(), &["--package=kheap"])?;
    clippy(shell, cargo(), &["--package=kheap", "--test=hardened", "--features=zero-on-free"])?;
    // The listing of the public API has checked the crates that all features need.
    let mut unstable = cargo();
    unstable.env("RUSTC_BOOTSTRAP", "1");
    clippy(shell, unstable, &["--package=kheap", "--all-features", "--target-dir=target/api"])?;
    let (cargo, args) = host::unstable();
    clippy(shell, cargo, &args)
}

/// Checks each member in its own folder, so that it has its own target and its own features.
fn on_bare_metal(run: &Run<'_>, shell: &Shell) -> Result<()> {
    let demo = repo("kernel-demo");
    for folder in members(shell, BARE_METAL)?.iter().filter(|folder| !folder.starts_with(&demo)) {
        let target = target_of(folder).with_context(|| {
            format!("{}/.cargo/config.toml names no target that set-up knows", folder.display())
        })?;
        let mut cargo = run.toolchain().cargo(shell, target)?;
        cargo.current_dir(folder);
        if is_built_by_a_suite(folder) {
            clippy_on_built(run, shell, cargo, &["build"], &[])?;
        } else {
            clippy(shell, cargo, &[])?;
        }
    }

    let cargo = || kernel::cargo(shell, run.toolchain());
    clippy(shell, cargo()?, &["-pkheap-c", "--features=kheap-c/hardened"])?;
    let packages = ["-pkernel-demo", "-pfaults", "-pktest", "-preplay"];
    // Not `--all-targets`: that would look for the `test` crate, which bare metal lacks.
    let targets = ["--bins", "--lib", "--test=*"];
    clippy(shell, cargo()?, &[&targets[..], &packages].concat())?;
    for allocator in Allocator::value_variants().iter().filter(|&&it| it != Allocator::Kheap) {
        clippy(shell, cargo()?, &[&targets[..], &[allocator.features()]].concat())?;
    }
    doc(shell, cargo()?, &packages)
}

/// Whether `folder` holds an example that is built in the checkout. The starter is built in a copy.
fn is_built_by_a_suite(folder: &Path) -> bool {
    let mut examples =
        Example::value_variants().iter().filter(|it| !matches!(it, Example::Starter));
    examples.any(|&example| folder == repo(BARE_METAL).join(name(example)))
}

/// The folder of each member of the workspace in `folder`.
fn members(shell: &Shell, folder: &str) -> Result<Vec<PathBuf>> {
    let mut cargo = shell::cargo();
    cargo.current_dir(repo(folder)).args(["metadata", "--no-deps", "--format-version=1"]);
    let metadata: Value = serde_json::from_str(&shell.read(&mut cargo)?)?;
    let folder =
        |member: &Value| Some(Path::new(member["manifest_path"].as_str()?).parent()?.into());
    let members = metadata["packages"].as_array().and_then(|all| all.iter().map(folder).collect());
    members.context("Cargo did not list the workspace's members")
}

/// The target that Cargo builds for in `folder`.
fn target_of(folder: &Path) -> Option<Target> {
    let config = fs::read_to_string(folder.join(".cargo/config.toml")).ok()?;
    let triple = config.lines().find_map(|line| line.strip_prefix("target = "))?.trim_matches('"');
    examples::TARGETS.iter().copied().find(|target| target.triple == triple)
}

/// Runs clippy with `args`, and allows no warning.
pub fn clippy(shell: &Shell, mut cargo: Command, args: &[&str]) -> Result<()> {
    shell.run(cargo.args(["clippy", "--locked"]).args(args).args(["--", "-Dwarnings"]))
}

/// As [`clippy`], for a small package whose dependencies another suite builds.
///
/// `cargo clippy` would check each dependency again, although it is already compiled. So this runs
/// the Cargo command `build`, with clippy as the compiler for the workspace's own code alone.
fn clippy_on_built(
    run: &Run<'_>,
    shell: &Shell,
    mut cargo: Command,
    build: &[&str],
    args: &[&str],
) -> Result<()> {
    // With Debian's compiler, the `clippy-driver` on the path may belong to another one.
    if !matches!(run.toolchain(), Toolchain::Rustup) {
        return clippy(shell, cargo, args);
    }
    cargo.env("RUSTC_WORKSPACE_WRAPPER", "clippy-driver").env("CLIPPY_ARGS", "-Dwarnings");
    shell.run(cargo.args(build).arg("--locked").args(args))
}

fn doc(shell: &Shell, mut cargo: Command, args: &[&str]) -> Result<()> {
    cargo.args(["doc", "--locked", "--no-deps"]).args(args);
    shell.run(cargo.env("RUSTDOCFLAGS", "-Dwarnings"))
}

#[cfg(test)]
mod tests {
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
        found.retain(|folder| ![HOST, BARE_METAL].map(repo).contains(folder));
        assert_eq!(found, [] as [PathBuf; 0]);
    }
}
