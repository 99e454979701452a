//! The small types that every layer builds on, and that keep raw memory behind safe calls.
//!
//! The central one is [`Block`](block::Block). It owns a range of the heap's bytes and cannot be
//! copied, so a layer that has handed a block on cannot hand it out a second time.

pub(crate) mod access;
pub(crate) mod align;
pub(crate) mod bitmap;
pub(crate) mod block;
pub(crate) mod hardened;
pub(crate) mod list;
#[cfg(loom)]
pub mod model;
pub(crate) mod snapshot;
pub(crate) mod sync;
#[cfg(test)]
mod tests;
pub(crate) mod tree;
pub(crate) mod unwind;

pub(crate) use hardened::{Bug, Hardening};

/// Returns `value`, and tells the compiler that this branch is rare.
#[inline(always)]
pub(crate) fn rare<T>(value: T) -> T {
    #[cold]
    #[inline]
    fn cold() {}
    cold();
    value
}
