//! The small tools that all layers share.

pub(crate) mod align;
pub(crate) mod bitmap;
pub(crate) mod list;
#[cfg(loom)]
pub mod model;
pub(crate) mod poison;
pub(crate) mod sync;
pub(crate) mod unwind;
