//! The small tools that all layers share.

pub(crate) mod align;
pub(crate) mod bitmap;
pub(crate) mod list;
pub(crate) mod poison;
pub(crate) mod sync;
