//! The tests that run inside the kernel. They are one binary, so that one boot serves them all.
//!
//! After each test, the framework checks that it leaked nothing and that `validate()` holds. Tests
//! adapt to the machine: they pass with 1 CPU or many, and with 64 MiB or 8 GiB.

#![no_std]
#![no_main]
#![feature(custom_test_frameworks)]
#![test_runner(kernel_demo::testing::run)]
#![reexport_test_harness_main = "test_main"]

extern crate alloc;

#[cfg(feature = "checked")]
mod checked;
mod collections;
mod machine;
mod traps;

// These need the `KernelHeap` to be the global allocator.
#[cfg(not(feature = "region"))]
mod cpus;
#[cfg(not(feature = "region"))]
mod frames;
#[cfg(not(feature = "region"))]
mod growth;
#[cfg(not(feature = "region"))]
mod interrupts;
#[cfg(not(feature = "region"))]
mod large;
#[cfg(not(feature = "region"))]
mod memory_map;
#[cfg(not(feature = "region"))]
mod pressure;
#[cfg(not(feature = "region"))]
mod sandbox;

kernel_demo::test_kernel!(test_main);
