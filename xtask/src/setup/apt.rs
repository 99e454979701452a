//! Installs Debian packages: directly as root, and through `sudo` only with the user's consent.

use std::io::{IsTerminal, stdin};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, ensure};

use crate::shell::{Shell, command, probe, with_progress};

/// Whether this system is Debian or one of its kin.
pub fn is_available() -> bool {
    probe(command("apt-get").arg("--version")).is_some()
}

/// Installs those of `packages` that are not installed yet.
pub fn install(packages: &[&str], sudo: bool) -> Result<()> {
    static UPDATED: AtomicBool = AtomicBool::new(false);

    let missing: Vec<_> =
        packages.iter().copied().filter(|package| !is_installed(package)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let list = missing.join(" ");
    let root = probe(command("id").arg("-u")).is_some_and(|id| id.trim() == "0");
    ensure!(
        root || sudo || consents(&list)?,
        "some Debian packages are missing. Run again as `cargo xtask --sudo ...`, or install them yourself:\n  \
         sudo apt-get install --no-install-recommends {list}"
    );

    let apt_get = || {
        let mut apt = command(if root { "env" } else { "sudo" });
        apt.args([
            "DEBIAN_FRONTEND=noninteractive",
            "apt-get",
            "-y",
            "-o",
            "DPkg::Lock::Timeout=300",
        ]);
        apt
    };
    eprintln!("Installing Debian packages: {list}");
    let shell = Shell::Terminal;
    if !UPDATED.swap(true, Ordering::Relaxed) && shell.read(apt_get().arg("update")).is_err() {
        eprintln!("Could not update every package list; going on with those at hand.");
    }
    let mut install = apt_get();
    install.args(["install", "--no-install-recommends"]).args(&missing);
    let report = with_progress("installing", || shell.read(&mut install))
        .with_context(|| format!("cannot install {list}"))?;
    // A package may displace another that conflicts with it, which the user should hear of.
    report
        .lines()
        .filter(|line| line.starts_with("Removing "))
        .for_each(|line| eprintln!("    {line}"));
    Ok(())
}

fn is_installed(package: &str) -> bool {
    probe(command("dpkg-query").args(["--show", "--showformat=${db:Status-Status}", package]))
        .is_some_and(|status| status == "installed")
}

fn consents(list: &str) -> Result<bool> {
    if !stdin().is_terminal() {
        return Ok(false);
    }
    eprint!("Run `sudo apt-get install {list}`? [y/N] ");
    let mut answer = String::new();
    stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim(), "y" | "Y" | "yes"))
}
