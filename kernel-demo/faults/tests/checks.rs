//! Tests that the framework itself must fail: a leak, and panics that are missing or wrong.

#![no_std]
#![no_main]
#![feature(custom_test_frameworks)]
#![test_runner(kernel_demo::testing::run)]
#![reexport_test_harness_main = "test_main"]

extern crate alloc;

use alloc::boxed::Box;
use core::hint::black_box;

kernel_demo::test_kernel!(test_main);

#[test_case]
fn leaks_a_box() {
    black_box(Box::leak(Box::new([0_u8; 64])));
}

ktest::should_panic! {
    // The leak check would panic with this word, and must not be taken for the test's own panic.
    "leak",
    fn returns_instead_of_panicking() {
        black_box(Box::leak(Box::new(1)));
    }
}

ktest::should_panic! {
    "the right reason",
    fn panics_for_another_reason() {
        panic!("the wrong reason");
    }
}

ktest::should_panic! {
    "on purpose",
    fn may_leak_when_it_must_panic() {
        black_box(Box::leak(Box::new(1)));
        panic!("on purpose");
    }
}
