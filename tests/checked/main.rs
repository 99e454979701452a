//! The checked heap, through its public API.
#![cfg(all(feature = "checked", feature = "spin"))]

#[cfg(all(target_arch = "x86_64", target_os = "linux", not(miri), not(kheap_asan)))]
mod debugger;
mod describe;
mod frames;
mod leaks;
mod moved;
mod planted;
mod pressure;
mod reports;
mod rig;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod scan;
#[cfg(all(target_arch = "x86_64", not(miri)))]
mod stack;
#[cfg(not(miri))]
mod unwinding;
mod workloads;
