//! The tests that run inside the kernel. They are one binary, so that one boot serves them all.

#![no_std]
#![no_main]
#![feature(custom_test_frameworks)]
#![test_runner(kernel_demo::testing::run)]
#![reexport_test_harness_main = "test_main"]

extern crate alloc;

mod machine;

kernel_demo::test_kernel!(test_main);
