//! The kernel's base: boot options, paging and exceptions.

use alloc::boxed::Box;
use core::hint::black_box;

use kernel_demo::{options, paging};
use x86_64::VirtAddr;
use x86_64::structures::paging::Translate;

#[test_case]
fn boot_options_arrive() {
    assert!(options::parse::<usize>("cpus").is_some_and(|cpus| cpus >= 1));
    assert_eq!(options::get("cpu"), None);
}

#[test_case]
fn a_box_can_be_read_through_its_frame() {
    let value = black_box(Box::new(0x1234_5678_u64));
    let address = VirtAddr::from_ptr(&*value);
    let physical = paging::with_tables(|tables| tables.translate_addr(address)).expect("mapped");
    // SAFETY: this is the box's own memory, at its other address.
    let seen = unsafe { paging::virtual_address(physical).as_ptr::<u64>().read_volatile() };
    assert_eq!(seen, *value);
    assert!(paging::is_mapped(address));
    assert!(!paging::is_mapped(VirtAddr::new(0xdead_0000_0000 >> 1)));
}

ktest::should_panic! {
    "double fault",
    fn a_stack_overflow_is_caught() {
        fn descend(depth: u64) -> u64 {
            if black_box(depth) == u64::MAX { 0 } else { black_box(descend(depth + 1)) + 1 }
        }
        descend(0);
    }
}
