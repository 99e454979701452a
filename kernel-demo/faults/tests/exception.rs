//! Raises a CPU exception on purpose.

#![no_std]
#![no_main]
#![feature(custom_test_frameworks)]
#![test_runner(kernel_demo::testing::run)]
#![reexport_test_harness_main = "test_main"]

kernel_demo::test_kernel!(test_main);

#[test_case]
fn reads_an_unmapped_page() {
    // SAFETY: nothing is mapped there, so the read faults, and the handler never returns.
    unsafe { core::arch::asm!("mov {0}, [{0}]", inout(reg) 0x7777_dead_0000_u64 => _) };
}

#[test_case]
fn the_next_test_still_runs() {
    assert_eq!(kernel_demo::options::parse("skip"), Some(1), "this is the second boot");
}
