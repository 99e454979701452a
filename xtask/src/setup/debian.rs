//! Debian's compiler, made to look like a rustup toolchain without changing any system file.
//!
//! ```text
//! target/debian/VERSION/
//!   bin/                      Cargo, and wrappers that add `--sysroot`; first on PATH
//!   lib/rustlib/src           link to Debian's library source
//!   lib/rustlib/HOST/lib      link to Debian's standard library
//!   lib/rustlib/HOST/bin      links to the LLVM tools for the bootloader and the C library
//!   lib/rustlib/TARGET/lib    `core` and `alloc`, built from the source on first use
//! ```

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::{Target, apt};
use crate::shell::{Shell, command, probe, put_on_path, repo};

const FOLDER: &str = "target/debian";
const PACKAGES: [&str; 5] =
    ["rustc-web", "cargo-web", "rust-web-src", "rust-web-llvm", "rust-web-clippy"];

/// A private sysroot around Debian's compiler.
pub struct Sysroot {
    root: PathBuf,
}

impl Sysroot {
    /// Whether an earlier run made one.
    pub fn was_used() -> bool {
        repo(FOLDER).exists()
    }

    /// Installs the packages and lays out the sysroot, unless that has been done.
    pub fn install(sudo: bool) -> Result<Self> {
        ensure!(apt::is_available(), "this system does not use Debian's packages");
        apt::install(&PACKAGES, sudo)?;

        let version =
            probe(command("/usr/bin/rustc").arg("-vV")).context("Debian's rustc does not run")?;
        let field = |name: &str| {
            let value = version.lines().find_map(|line| line.strip_prefix(name));
            value.with_context(|| format!("`rustc -vV` does not say {name:?}"))
        };
        let llvm = field("LLVM version: ")?.split('.').next().unwrap_or_default();
        apt::install(&[&format!("lld-{llvm}"), &format!("llvm-{llvm}")], sudo)?;

        let root = repo(FOLDER).join(field("release: ")?);
        if !root.exists() {
            // Made aside and then renamed, so that an interrupted run leaves no half of one.
            fs::create_dir_all(repo(FOLDER))?;
            let draft = tempfile::tempdir_in(repo(FOLDER))?;
            lay_out(draft.path(), field("host: ")?, llvm).context("cannot lay out the sysroot")?;
            fs::rename(draft.keep(), &root)?;
        }
        Ok(Self { root })
    }

    /// Debian's compiler, set to use this sysroot.
    pub fn rustc(&self) -> PathBuf {
        self.root.join("bin/rustc")
    }

    /// Debian's Cargo, set to use this sysroot.
    pub fn cargo(&self) -> Command {
        let bin = self.root.join("bin");
        let mut cargo = command("/usr/bin/cargo");
        put_on_path(&mut cargo, &bin)
            .env("RUSTC", self.rustc())
            .env("RUSTDOC", bin.join("rustdoc"));
        // Clippy does not go through the wrapper, and reads this instead.
        cargo.env("SYSROOT", &self.root);
        for name in ["CARGO", "RUSTUP_TOOLCHAIN", "LD_LIBRARY_PATH"] {
            cargo.env_remove(name);
        }
        cargo
    }

    /// Builds `core` and `alloc` for `target` with `cargo`, once. Every later build shares them.
    pub fn add_target(&self, shell: &Shell, mut cargo: Command, target: Target) -> Result<()> {
        let folder = self.root.join("lib/rustlib").join(target.triple);
        fs::create_dir_all(&folder)?;
        let lock = fs::File::create(folder.join("lock"))?;
        lock.lock()?;
        if folder.join("lib").exists() {
            return Ok(());
        }

        shell.say(format!("Building core and alloc for {} (once)", target.triple));
        let work = tempfile::tempdir_in(&folder)?;
        let manifest = "[package]\nname = \"empty\"\nedition = \"2024\"\n[lib]\npath = \"lib.rs\"\n[workspace]\n";
        fs::write(work.path().join("Cargo.toml"), manifest)?;
        fs::write(work.path().join("lib.rs"), "#![no_std]\n")?;
        // Only x86_64 code is measured or shipped. The rest is better off being built quickly.
        let fast = target.triple == Target::X86_64.triple;
        shell.run(
            cargo
                .current_dir(work.path())
                .args([
                    if target.linked { "build" } else { "check" },
                    "--release",
                    "--target-dir=out",
                ])
                .args(["--target", target.triple])
                .args(["-Zbuild-std=core,alloc", "-Zbuild-std-features=compiler-builtins-mem"])
                .env("CARGO_PROFILE_RELEASE_OPT_LEVEL", if fast { "3" } else { "0" })
                .env("CARGO_PROFILE_RELEASE_DEBUG", if fast { "line-tables-only" } else { "none" })
                .env("RUSTFLAGS", "-Cforce-frame-pointers=yes -Cembed-bitcode=yes"),
        )?;
        let libraries = work.path().join("out").join(target.triple).join("release/deps");
        fs::rename(libraries, folder.join("lib"))
            .context("cannot move the libraries into the sysroot")
    }
}

fn lay_out(root: &Path, host: &str, llvm: &str) -> Result<()> {
    let (bin, rustlib) = (root.join("bin"), root.join("lib/rustlib"));
    let (system, tools) = (Path::new("/usr/lib/rustlib"), rustlib.join(host).join("bin"));
    fs::create_dir_all(&bin)?;
    fs::create_dir_all(&tools)?;

    symlink(system.join("src"), rustlib.join("src"))?;
    symlink(system.join(host).join("lib"), rustlib.join(host).join("lib"))?;
    for tool in fs::read_dir(system.join(host).join("bin"))? {
        let tool = tool?;
        symlink(tool.path(), tools.join(tool.file_name()))?;
    }
    for tool in ["llvm-ar", "llvm-objcopy", "llvm-objdump", "rust-lld"] {
        if !tools.join(tool).exists() {
            let name = tool.trim_start_matches("rust-");
            symlink(format!("/usr/bin/{name}-{llvm}"), tools.join(tool))?;
        }
    }

    for program in ["cargo", "cargo-clippy"] {
        symlink(Path::new("/usr/bin").join(program), bin.join(program))?;
    }
    for program in ["rustc", "rustdoc"] {
        let script =
            format!("#!/bin/sh\nexec /usr/bin/{program} --sysroot \"${{0%/bin/*}}\" \"$@\"\n");
        fs::write(bin.join(program), script)?;
        fs::set_permissions(bin.join(program), fs::Permissions::from_mode(0o755))?;
    }
    Ok(())
}
