//! Set-up: finds or installs what a command needs, and does nothing when it is all there.

mod apt;
mod debian;
mod nightly;
mod toolchain;
mod tools;

use anyhow::Result;
use clap::{Args, ValueEnum};

pub use nightly::{miri, nightly_cargo};
pub use toolchain::{Target, Toolchain, hosted_target, old_compiler};
pub use tools::{Tool, gdb, grub_mkrescue, uefi_firmware};

/// How set-up may go about its work.
#[derive(Args, Clone, Copy)]
#[command(next_help_heading = "Set-up")]
pub struct Setup {
    /// Where the bare-metal compiler comes from [default: rustup if it can, else debian]
    #[arg(long, global = true, env = "KHEAP_TOOLCHAIN", value_name = "SOURCE")]
    toolchain: Option<Source>,

    /// Install missing Debian packages through sudo, without asking first
    #[arg(long, global = true)]
    sudo: bool,
}

/// A source of the bare-metal compiler.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Source {
    /// Components of the toolchain in rust-toolchain.toml
    Rustup,
    /// Debian 12's rustc-web and its library source
    Debian,
}

impl Setup {
    /// Makes sure of `tools`.
    pub fn tools(self, tools: &[Tool]) -> Result<()> {
        tools::install(tools, self.sudo)
    }

    /// Makes sure of `tools`, and of a compiler that can build for `targets`.
    pub fn toolchain(self, tools: &[Tool], targets: &[Target]) -> Result<Toolchain> {
        self.tools(tools)?;
        Toolchain::find(self, targets)
    }
}
