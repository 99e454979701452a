//! Hangs on purpose.

#![no_std]
#![no_main]
#![feature(custom_test_frameworks)]
#![test_runner(kernel_demo::testing::run)]
#![reexport_test_harness_main = "test_main"]

kernel_demo::test_kernel!(test_main);

#[test_case]
fn never_returns() {
    kernel_demo::exit::halt();
}

#[test_case]
fn the_next_test_still_runs() {
    assert_eq!(kernel_demo::options::parse("skip"), Some(1), "this is the second boot");
}
