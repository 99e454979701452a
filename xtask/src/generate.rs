//! The files that are generated from the source: the C header and the listing of the public API.
//!
//! The generators are a program of their own, `xtask/generate`, so that the other commands do not
//! wait for them to compile.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::shell::{self, Shell, repo};

const LISTING: &str = "public-api.txt";
pub const C_HEADER: &str = "c-lib/kheap.h";

fn generator() -> Command {
    let mut cargo = shell::cargo();
    cargo.args(["run", "--locked", "--package=generate", "--"]);
    cargo
}

/// The text of `kheap.h`.
fn c_header(shell: &Shell) -> Result<String> {
    shell.read(generator().args(["header", "c-lib"]))
}

/// One line for each public item, with all features on.
fn api(shell: &Shell) -> Result<String> {
    // The project's own compiler, whatever builds the kernels: the format changes with each release.
    let mut rustdoc = shell::cargo();
    rustdoc.args(["rustdoc", "--locked", "--lib", "--all-features", "--target-dir=target/api"]);
    rustdoc.args(["-Zunstable-options", "--output-format=json"]);
    shell.run(rustdoc.env("RUSTC_BOOTSTRAP", "1"))?;
    shell.read(generator().args(["api", "target/api/doc/kheap.json"]))
}

/// `cargo xtask api`.
pub fn update_api() -> Result<()> {
    let listing = api(&Shell::Terminal)?;
    fs::write(repo(LISTING), &listing).with_context(|| format!("cannot write {LISTING}"))?;
    eprintln!("Wrote {LISTING}: {} items.", listing.lines().count());
    let header = c_header(&Shell::Terminal)?;
    fs::write(repo(C_HEADER), header).with_context(|| format!("cannot write {C_HEADER}"))?;
    eprintln!("Wrote {C_HEADER}.");
    Ok(())
}

/// Fails, and shows the difference, if the public API is not the one in the listing.
pub fn check_api(shell: &Shell) -> Result<()> {
    check(shell, LISTING, &api(shell)?)
}

/// Fails, and shows the difference, if the C header is not the one that the source gives.
pub fn check_c_header(shell: &Shell) -> Result<()> {
    check(shell, C_HEADER, &c_header(shell)?)
}

fn check(shell: &Shell, file: &str, current: &str) -> Result<()> {
    let saved = fs::read_to_string(repo(file)).with_context(|| format!("cannot read {file}"))?;
    changes(&saved, current).iter().for_each(|change| shell.say(change));
    // The order counts too: in C it is the layout of a struct.
    ensure!(
        saved.lines().eq(current.lines()),
        "the source no longer gives {file}. If that is meant, run `cargo xtask api`"
    );
    Ok(())
}

/// The lines that only `old` has, marked `-`, and those that only `new` has, marked `+`.
fn changes(old: &str, new: &str) -> Vec<String> {
    let mut added: Vec<_> = new.lines().collect();
    let mut changes = Vec::new();
    for line in old.lines() {
        match added.iter().position(|other| *other == line) {
            Some(index) => _ = added.remove(index),
            None => changes.push(format!("- {line}")),
        }
    }
    changes.extend(added.iter().map(|line| format!("+ {line}")));
    changes
}

#[cfg(test)]
mod tests {
    use super::changes;

    #[test]
    fn each_lost_or_new_line_is_a_change() {
        assert_eq!(changes("a\nb\n", "a\r\nb"), [""; 0]);
        assert_eq!(changes("a\nb\n", "a\nc\n"), ["- b", "+ c"]);
        assert_eq!(changes("a\na\n", "a\n"), ["- a"]);
    }
}
