//! A small x86_64 kernel that shows kheap at work.
//!
//! The demo in `main.rs` and every test kernel share this library. [`init`] reads in the order in
//! which a kernel comes to life, and each device has a module of its own. Start at [`heap`] to see
//! what kheap asks of a kernel.

#![no_std]
#![feature(abi_x86_interrupt)]

extern crate alloc;

pub mod address_space;
pub mod apic;
pub mod backtrace;
pub mod clock;
pub mod exit;
pub mod firmware;
pub mod gdt;
pub mod heap;
pub mod interrupts;
pub mod lock;
#[cfg(not(feature = "peer"))]
pub mod objects;
pub mod options;
pub mod page_cache;
pub mod paging;
mod panic;
pub mod screen;
pub mod serial;
pub mod smp;
pub mod testing;
pub mod thread;
pub mod timer;
#[cfg(not(feature = "region"))]
pub mod workload;

use bootloader_api::config::Mapping;
use bootloader_api::{BootInfo, BootloaderConfig};
use ktest::Event;

/// What the kernel asks of the bootloader.
pub const BOOT_CONFIG: BootloaderConfig = {
    let mut config = BootloaderConfig::new_default();
    // With all of physical memory mapped at an offset, the kernel can reach any frame.
    config.mappings.physical_memory = Some(Mapping::Dynamic);
    // The bootloader keeps to the upper half, which leaves the lower half to the kernel.
    config.mappings.dynamic_range_start = Some(0xffff_8000_0000_0000);
    config.kernel_stack_size = 256 * 1024;
    config
};

/// Takes the machine from the bootloader's hands to where `Box` and `Vec` work on every CPU.
///
/// # Safety
///
/// Call it once, first thing, with what the bootloader passed to a kernel that was started with
/// [`BOOT_CONFIG`].
pub unsafe fn init(boot: &BootInfo) {
    serial::init();
    println!("{}", Event::Base(boot.kernel_image_offset));
    gdt::init();
    interrupts::init();

    // SAFETY: each step runs once, on the first CPU, after those that it builds on. What they are
    // told about the machine comes from the bootloader and the firmware.
    unsafe {
        smp::register(0);
        paging::init(boot);
        heap::init(boot);

        let devices = firmware::read(boot);
        clock::init(devices.hpet);
        apic::init(devices.local_apic);
        timer::init();
        smp::start_others(&devices.apic_ids);
    }
    x86_64::instructions::interrupts::enable();
}
