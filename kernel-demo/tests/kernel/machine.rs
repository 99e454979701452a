//! The kernel's base: boot options, CPUs and paging.

use alloc::boxed::Box;
use core::hint::black_box;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kernel_demo::{apic, options, paging, smp};
use x86_64::VirtAddr;
use x86_64::structures::paging::Translate;

#[test_case]
fn boot_options_arrive() {
    assert!(options::parse::<usize>("cpus").is_some_and(|cpus| cpus >= 1));
    assert_eq!(options::get("cpu"), None);
}

#[test_case]
fn every_cpu_runs_under_its_own_number() {
    let seen = AtomicU64::new(0);
    smp::run_on_all(|cpu| {
        assert_eq!((smp::current(), apic::id()), (cpu, smp::apic_id(cpu)));
        seen.fetch_or(1 << cpu, Relaxed);
    });
    assert_eq!(Some(seen.into_inner().trailing_ones()), options::parse("cpus"));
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
