//! Resets the machine on purpose, which leaves the kernel no chance to say why.

#![no_std]
#![no_main]
#![feature(custom_test_frameworks)]
#![test_runner(kernel_demo::testing::run)]
#![reexport_test_harness_main = "test_main"]

use x86_64::structures::idt::InterruptDescriptorTable;

kernel_demo::test_kernel!(test_main);

#[test_case]
fn faults_with_no_handlers() {
    static EMPTY: InterruptDescriptorTable = InterruptDescriptorTable::new();
    EMPTY.load();
    x86_64::instructions::interrupts::int3();
}

#[test_case]
fn the_next_test_still_runs() {
    assert_eq!(kernel_demo::options::parse("skip"), Some(1), "this is the second boot");
}
