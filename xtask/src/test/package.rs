//! Does what a new user does: copies `examples/starter` out of the checkout, points it at kheap
//! and boots it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::{Run, manifests};
use crate::example::ALL_IS_WELL;
use crate::kernel;
use crate::setup::Target;
use crate::shell::{self, Shell, command, repo};

/// The package is source and Markdown, with no data or pictures.
const MAX_PACKAGE_BYTES: u64 = 512 << 10;
const STARTER_FILES: [&str; 3] = ["Cargo.toml", ".cargo/config.toml", "src/main.rs"];
/// How the starter's manifest names kheap while it is in the checkout.
const IN_CHECKOUT: &str = r#"path = "../..""#;

pub fn all(run: &Run<'_>) {
    // One folder for all steps, so that the starter's other dependencies are compiled once.
    let folder = tempfile::tempdir();
    let folder = || folder.as_ref().map(|folder| folder.path()).ok().context("no temporary folder");
    let mut package = None;
    run.report.step("users' manifests on the unpacked package", |shell| {
        let unpacked = unpack(run, shell, folder()?)?;
        let source = package.insert(format!("path = {}", quote(&unpacked.to_string_lossy())));
        manifests::check(shell, folder()?, source)
    });
    if !run.has_runner() {
        return;
    }
    run.report.step("starter on the unpacked package", |shell| {
        boot(run, shell, folder()?, package.as_ref().context("there is no package")?)
    });
    // The same source has just booted. What can differ is whether Cargo finds it in the repository.
    run.report.step("starter on a git URL", |shell| {
        let url = format!("file://{}", snapshot(shell)?.display());
        copy_starter(shell, folder()?, &format!("git = {}", quote(&url))).map(drop)
    });
}

/// A string as TOML reads it, which is as JSON writes it.
fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Makes the package, checks what is in it and unpacks it into `folder`.
fn unpack(run: &Run<'_>, shell: &Shell, folder: &Path) -> Result<PathBuf> {
    // The starter's build is the verification.
    let flags = ["--package=kheap", "--locked", "--allow-dirty", "--no-verify", "--quiet"];
    shell.run(shell::cargo().arg("package").args(flags).arg("--target-dir").arg(folder))?;
    let name = format!("kheap-{}", run.library.version);
    let file = folder.join(format!("package/{name}.crate"));

    let size = fs::metadata(&file)?.len();
    let listing = shell.read(command("tar").arg("-tzf").arg(&file))?;
    shell.say(format!("{name}.crate: {} files, {} KiB", listing.lines().count(), size >> 10));
    ensure!(size <= MAX_PACKAGE_BYTES, "the package is over {} KiB", MAX_PACKAGE_BYTES >> 10);
    let is_text = |file: &str| {
        [".rs", ".py", ".md", ".toml", ".toml.orig", ".lock", ".json", "-MIT", "-APACHE"]
            .iter()
            .any(|end| file.ends_with(end))
    };
    let data: Vec<_> = listing.lines().filter(|file| !is_text(file)).collect();
    ensure!(data.is_empty(), "the package holds {data:?}");
    for needed in ["README.md", "LICENSE-MIT", "LICENSE-APACHE"] {
        ensure!(listing.contains(&format!("{name}/{needed}\n")), "the package lacks {needed}");
    }
    shell.run(command("tar").arg("-xzf").arg(&file).arg("-C").arg(folder))?;
    Ok(folder.join(name))
}

/// Commits the working tree to a repository of the test's own, and returns its folder. So the
/// test sees changes that are not committed yet, and needs no history in the checkout.
fn snapshot(shell: &Shell) -> Result<PathBuf> {
    // Always the same URL, so that Cargo keeps one clone of it and not one for each run.
    let folder = repo("target/snapshot.git");
    let git = |args: &[&str]| {
        let mut git = command("git");
        git.env("GIT_DIR", &folder).env("GIT_WORK_TREE", repo("")).env_remove("GIT_INDEX_FILE");
        // The user's settings might ask for a signature or run hooks.
        git.env("GIT_CONFIG_GLOBAL", "/dev/null").env("GIT_CONFIG_NOSYSTEM", "1");
        shell.read(git.args(["-c", "user.name=xtask", "-c", "user.email="]).args(args))
    };
    git(&["init", "--quiet"])?;
    git(&["add", "--all"])?;
    if !git(&["status", "--porcelain"])?.is_empty() {
        git(&["commit", "--quiet", "--message=Snapshot"])?;
    }
    Ok(folder)
}

/// Copies the starter into `folder`, with kheap taken from `source`, and fetches what it depends on.
fn copy_starter(shell: &Shell, folder: &Path, source: &str) -> Result<PathBuf> {
    let starter = folder.join("starter");
    for name in STARTER_FILES {
        let text = fs::read_to_string(repo("examples/starter").join(name))?;
        ensure!(name != "Cargo.toml" || text.contains(IN_CHECKOUT), "no {IN_CHECKOUT} to replace");
        let file = starter.join(name);
        fs::create_dir_all(file.parent().expect("a file is in a folder"))?;
        fs::write(file, text.replace(IN_CHECKOUT, source))?;
    }
    // Cargo keeps the versions in it that the starter needs, and drops the rest.
    fs::copy(repo("examples/Cargo.lock"), starter.join("Cargo.lock"))?;
    // With the project's own Cargo: Debian 12's does not match its libgit2, and cannot clone.
    let mut fetch = shell::cargo();
    shell.run(fetch.current_dir(&starter).args(["fetch", "--target", Target::X86_64.triple]))?;
    Ok(starter)
}

/// Boots such a copy.
fn boot(run: &Run<'_>, shell: &Shell, folder: &Path, source: &str) -> Result<()> {
    let starter = copy_starter(shell, folder, source)?;
    let mut cargo = run.toolchain().cargo(shell, Target::X86_64)?;
    // The starter is stable Rust.
    cargo.env_remove("RUSTC_BOOTSTRAP");
    let output = shell.read(kernel::with_runner(&mut cargo).current_dir(starter).arg("run"))?;
    shell.say(output.trim_end());
    ensure!(output.contains(ALL_IS_WELL), "the kernel did not reach its last check");
    Ok(())
}
