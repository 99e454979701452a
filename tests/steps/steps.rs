//! No call grows faster than its job, in all or under one hold of the lock.
//!
//! These tests need the flags in `.cargo/config.toml`. Run `cargo xtask test steps`, or `cargo test` in
//! this folder. `--nocapture` shows the counts.

mod cases;
mod meter;
#[allow(dead_code, reason = "the tests of the rules use the rest")]
#[path = "../rules/support/owned.rs"]
mod owned;
mod rig;
mod scaling;
