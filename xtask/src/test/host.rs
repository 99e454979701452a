//! The suites that run on the host: the tests, also in 32 bits, loom's models and the counts.

use std::process::Command;

use anyhow::{Result, ensure};
use kheap_rep::bundled_path;

use super::Run;
use crate::{bench, setup, shell};

/// The flags that select the benchmarks. Their peers take minutes to compile, and some are in C and
/// C++. So their tests use the same profile as the measurements, and share one build.
const BENCHMARKS: [&str; 2] = ["--package=kheap-bench", "--release"];

/// The host tests spend their time in the project's own code, so other crates are not optimised.
const PLAIN_DEPENDENCIES: &str = r#"--config=profile.test.package."*".opt-level=0"#;

/// Cargo and the arguments for the tests of `core`'s `Allocator`, which is unstable.
///
/// The boot protocols' crates are left out. They depend on procedural macros, which Cargo would
/// compile again each time that `RUSTC_BOOTSTRAP` changes.
pub fn unstable() -> (Command, Vec<&'static str>) {
    let mut cargo = shell::cargo();
    cargo.env("RUSTC_BOOTSTRAP", "1");
    let features = "--features=nightly,checked,allocator-api2,allocator-api2-04,device-tree";
    (cargo, vec!["--test=integrations", features, "--profile=dev"])
}

/// A step that runs `cargo test` with `args`, and with the user's choice of tests and output.
fn step(run: &Run<'_>, name: &str, mut cargo: Command, args: &[&str]) {
    // Line tables take an eighth of a build's time, and a failed test names its line without them.
    cargo
        .args(["test", "--locked", "--no-fail-fast", "--config=profile.test.debug=false"])
        .args(args);
    cargo.args((!args.contains(&"--")).then_some("--"));
    cargo.args(run.flags.nocapture.then_some("--nocapture")).arg("--").args(&run.flags.filter);
    run.report.step(name, |shell| shell.run(&mut cargo));
}

pub fn tests(run: &Run<'_>) {
    let features = run.library.stable_features();
    let packages = ["--package=kheap", "--package=kheap-rep", "--package=kheap-ageing"];
    step(
        run,
        "host tests",
        shell::cargo(),
        &[&packages[..], &[&features, PLAIN_DEPENDENCIES]].concat(),
    );
    // The same packages and features again, so that only the library is compiled anew.
    let hardened = [&packages[..], &[&features, PLAIN_DEPENDENCIES, "--test=hardened"]].concat();
    let args = [&hardened[..], &["--features=hardened"]].concat();
    step(run, "host tests with hardened", shell::cargo(), &args);
    // Zeroing adds little to that, so its build is a quick one and leaves out the long tests.
    let skipped = ["--", "--skip=planted::", "--skip=model::", "--skip=secret::"];
    let args = [&hardened[..], &["--features=zero-on-free", "--profile=dev"], &skipped].concat();
    step(run, "host tests with zero-on-free", shell::cargo(), &args);
    // The limits on the stack are tightest without optimisation, so that file shares this build.
    let (cargo, args) = unstable();
    let name = "host tests with the nightly feature, and the stack unoptimised";
    step(run, name, cargo, &[&args[..], &["--test=stack"]].concat());
    // In the profile that this program was built with, so that nothing is compiled again.
    step(run, "xtask's own tests", shell::cargo(), &["--package=xtask", "--profile=dev"]);
}

pub fn loom(run: &Run<'_>) {
    step(run, "loom", shell::cargo(), &["--package=kheap-loom"]);
}

pub fn steps(run: &Run<'_>) {
    let mut cargo = shell::cargo();
    // That folder's configuration has the flags that count steps, and these would replace them.
    cargo.current_dir(shell::repo("tests/steps"));
    cargo.env_remove("RUSTFLAGS").env_remove("CARGO_ENCODED_RUSTFLAGS");
    step(run, "steps of the slow calls", cargo, &[]);
}

/// A program for this target is linked statically, so the host needs no 32-bit libraries.
const NARROW_TARGET: &str = "i686-unknown-linux-musl";

/// Runs the tests that do most arithmetic on sizes and addresses, where a `usize` has 32 bits.
pub fn in_32_bits(run: &Run<'_>) {
    let name = "host tests in 32 bits";
    if let Err(reason) = prepare_32_bits() {
        // The example for 32-bit RISC-V still runs, since Debian's compiler can build that.
        return run.report.skip(name, &reason);
    }
    let mut cargo = shell::cargo();
    // The compiler's own linker, since the host's may know nothing of 32 bits.
    cargo.env("CARGO_TARGET_I686_UNKNOWN_LINUX_MUSL_LINKER", "rust-lld");
    let build = ["--target", NARROW_TARGET, "--target-dir=target/32-bit", PLAIN_DEPENDENCIES];
    let tests = ["--package=kheap", "--test=heap", "--test=rules"];
    // These are slow, and vary the order of the CPUs rather than the numbers.
    let skipped = ["--", "--skip=races::", "--skip=refusal_search::"];
    step(run, name, cargo, &[&build[..], &tests, &skipped].concat());
}

fn prepare_32_bits() -> Result<()> {
    let can_run = cfg!(all(target_arch = "x86_64", target_os = "linux"));
    ensure!(can_run, "only Linux on x86_64 runs programs for {NARROW_TARGET}");
    setup::hosted_target(NARROW_TARGET)
}

pub fn guard(run: &Run<'_>) {
    run.report.step("instruction counts", |shell| shell.run(bench::host().arg("guard")));
    // The benchmarks' own code is quick to compile and to test without optimisation.
    let own_code = ["opt-level=0", "debug-assertions=true", "overflow-checks=true"]
        .map(|setting| format!("--config=profile.release.package.kheap-bench.{setting}"));
    let own_code = own_code.each_ref().map(String::as_str);
    let args = [&BENCHMARKS[..], &["--package=kheap-stack"], &own_code].concat();
    step(run, "the benchmarks' own tests", shell::cargo(), &args);
    if run.has_runner() {
        run.report.step("replay inside a kernel", |shell| {
            let trace = bench::kernel::load(&bundled_path("linux-spawn"))?;
            // This only shows that the benchmark works, so it shares the build of the other kernels.
            bench::kernel::measure(shell, run.toolchain(), "dev", &trace, 120)?;
            Ok(())
        });
    }
}
