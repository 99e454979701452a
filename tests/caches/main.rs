//! Named caches and statistics, through the public API.
#![cfg(feature = "spin")]

#[cfg(feature = "checked")]
mod checked;
mod cpus;
mod model;
mod raw;
mod rig;
mod summary;
mod tables;
mod typed;
mod walk;
