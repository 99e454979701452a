//! The optional ties to other crates, one for each feature.

#[cfg(any(feature = "allocator-api2", feature = "nightly"))]
mod allocator;
#[cfg(feature = "bootloader_api")]
mod bootloader;
#[cfg(feature = "critical-section")]
pub mod critical_section;
#[cfg(all(feature = "x86_64", target_arch = "x86_64"))]
pub mod x86_64;
