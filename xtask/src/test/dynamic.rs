//! `cargo xtask miri` and `cargo xtask sanitize`: the library's tests under tools that watch every
//! access to memory. They take too long to be part of `cargo xtask test`.
//!
//! The list of test files comes from Cargo, so a new file is run without being named here.

use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use runner_options::one_line;

use super::report::Report;
use crate::kernel::name;
use crate::library::{HARDENING, Library};
use crate::setup::{self, Setup, Tool};
use crate::shell::{self, Shell};

/// The name that selects the tests inside `src/`.
const UNIT_TESTS: &str = "lib";

/// The test file that has tests only for hardened heaps.
const ONLY_HARDENED: &str = "hardened";
/// The test files that run on hardened heaps.
const HARDENED: [&str; 2] = ["global", ONLY_HARDENED];

/// The tests read the environment and files, and the heap turns addresses back into pointers.
const MIRI_FLAGS: &str = "-Zmiri-disable-isolation -Zmiri-permissive-provenance";

/// The sanitizers' backtraces follow them, and so do the checked heap's call sites.
const FRAME_POINTERS: &str = "-Cforce-frame-pointers=yes";
/// These tests count instructions, or take more address space than a sanitizer can shadow.
const NOT_FOR_SANITIZERS: [&str; 4] = ["costs::", "stalls::", "cutting_in::", "huge::"];

/// Which tests to run. These are the flags of `cargo xtask miri`.
#[derive(Args)]
pub struct Selection {
    /// The test files to run, such as heap, or lib for the tests in src/ [default: all]
    #[arg(value_name = "FILE")]
    files: Vec<String>,

    /// Run only the tests whose names contain this text
    #[arg(long, value_name = "TEXT", value_parser = one_line)]
    filter: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Sanitizer {
    /// AddressSanitizer, to which the heap says which bytes are free
    Address,
    /// ThreadSanitizer, which finds data races
    Thread,
}

/// The flags of `cargo xtask sanitize`.
#[derive(Args)]
pub struct Sanitize {
    #[command(flatten)]
    selection: Selection,

    /// Run just this sanitizer [default: both]
    #[arg(long, value_enum, value_name = "SANITIZER")]
    only: Option<Sanitizer>,
}

/// One run of one test file.
struct Step<'a> {
    file: &'a str,
    filter: Option<&'a str>,
    is_hardened: bool,
}

impl Step<'_> {
    fn name(&self) -> String {
        format!("{}{}", self.file, if self.is_hardened { ", hardened" } else { "" })
    }

    /// Completes a `cargo test` command. Both tools allow unstable features, so those are on too.
    fn complete(&self, cargo: &mut Command, library: &Library, skipped: &[&str]) {
        let target =
            if self.file == UNIT_TESTS { "--lib".into() } else { format!("--test={}", self.file) };
        let features = library.features_except(if self.is_hardened { &[] } else { &HARDENING });
        cargo.args(["--locked", "--package=kheap", &features, &target]);
        cargo.arg("--").args(skipped.iter().map(|name| format!("--skip={name}")));
        cargo.arg("--").args(self.filter);
    }
}

impl Selection {
    /// Runs the tests under Miri, and returns whether all of them passed.
    pub fn miri(&self) -> Result<bool> {
        let (report, library) = (Report::new(Instant::now(), false), Library::read()?);
        let steps = self.steps(&library)?;
        setup::miri()?;
        for step in steps {
            let mut cargo = setup::nightly_cargo();
            // The user's own flags, such as a seed, come last and so win.
            let own = std::env::var("MIRIFLAGS").unwrap_or_default();
            cargo.env("MIRIFLAGS", format!("{MIRI_FLAGS} {own}")).args(["miri", "test"]);
            step.complete(&mut cargo, &library, &[]);
            report.step(&format!("Miri: {}", step.name()), |shell| shell.run(&mut cargo));
        }
        Ok(report.finish())
    }

    /// The runs of the chosen test files, first on plain heaps and then on hardened ones.
    fn steps<'a>(&'a self, library: &'a Library) -> Result<Vec<Step<'a>>> {
        let mut all = vec![UNIT_TESTS];
        all.extend(library.tests.iter().map(String::as_str));
        let named: Vec<_> = self.files.iter().map(String::as_str).collect();
        for file in &named {
            ensure!(all.contains(file), "there is no test file {file:?}. Try {}", all.join(", "));
        }
        let (files, filter) = (if named.is_empty() { all } else { named }, self.filter.as_deref());
        let plain = files.iter().filter(|&&file| file != ONLY_HARDENED).map(|file| (file, false));
        let hardened = files.iter().filter(|file| HARDENED.contains(file)).map(|file| (file, true));
        let steps = plain.chain(hardened);
        Ok(steps.map(|(file, is_hardened)| Step { file, filter, is_hardened }).collect())
    }
}

impl Sanitize {
    /// Runs the tests under the sanitizers, and returns whether all of them passed.
    pub fn run(&self, setup: Setup) -> Result<bool> {
        let (report, library) = (Report::new(Instant::now(), false), Library::read()?);
        let steps = self.selection.steps(&library)?;
        let toolchain = setup.toolchain(&[Tool::CCompiler], &[])?;
        // Naming the target keeps the sanitizer out of build scripts and procedural macros.
        let target = format!("--target={}", host_triple()?);
        let both = [Sanitizer::Address, Sanitizer::Thread];
        for sanitizer in both.into_iter().filter(|it| self.only.is_none_or(|only| only == *it)) {
            let name = name(sanitizer);
            for step in &steps {
                let mut cargo = toolchain.host_cargo();
                cargo.args(["test", &target, &format!("--target-dir=target/sanitize/{name}")]);
                match sanitizer {
                    // The library never uses the host's heap, and tests leak their `'static` tags on purpose.
                    Sanitizer::Address => cargo.env("ASAN_OPTIONS", "detect_leaks=0").env(
                        "RUSTFLAGS",
                        format!("-Zsanitizer=address --cfg kheap_asan {FRAME_POINTERS}"),
                    ),
                    // It must see the standard library's locks too, so that is built again.
                    Sanitizer::Thread => cargo
                        .env("RUSTFLAGS", format!("-Zsanitizer=thread {FRAME_POINTERS}"))
                        .arg("-Zbuild-std"),
                };
                step.complete(&mut cargo, &library, &NOT_FOR_SANITIZERS);
                let title = format!("{name} sanitizer: {}", step.name());
                report.step(&title, |shell| shell.run(&mut cargo));
            }
        }
        Ok(report.finish())
    }
}

fn host_triple() -> Result<String> {
    let version = Shell::Terminal.read(shell::cargo().arg("-vV"))?;
    let triple = version.lines().find_map(|line| line.strip_prefix("host: "));
    triple.map(Into::into).context("Cargo did not name the host")
}
