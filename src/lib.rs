//! A heap for kernels.
#![no_std]

mod lock;
mod platform;

pub use lock::DefaultLock;
pub use platform::Platform;
