//! The heaps, through their public API.

mod model;
