//! A kernel whose `Box`, `Vec` and page frames come from all of RAM, through kheap.

#![no_std]
#![no_main]

extern crate alloc;

use alloc::vec::Vec;
use core::fmt::Write;
use core::panic::PanicInfo;

use bootloader_api::config::Mapping;
use bootloader_api::{BootInfo, BootloaderConfig, entry_point};
use kheap::KernelHeap;
use kheap::x86_64::X86Platform;
use uart_16550::SerialPort;
use x86_64::instructions::{hlt, port::Port};
use x86_64::structures::paging::{FrameAllocator, FrameDeallocator, PhysFrame};

/// Safe to call from interrupt handlers, and with a cache for each of up to 8 CPUs.
#[global_allocator]
static HEAP: KernelHeap<X86Platform, 8> = KernelHeap::empty();

const CONFIG: BootloaderConfig = {
    let mut config = BootloaderConfig::new_default();
    // The heap reaches RAM through this mapping.
    config.mappings.physical_memory = Some(Mapping::Dynamic);
    config
};

entry_point!(main, config = &CONFIG);

/// Prints a line to the serial port, which never fails.
macro_rules! println {
    ($($text:tt)*) => { _ = writeln!(serial(), $($text)*) };
}

fn main(boot: &'static mut BootInfo) -> ! {
    serial().init();
    // SAFETY: nothing else uses the memory that the bootloader calls usable.
    let bytes = unsafe { HEAP.add_boot_memory(boot, &[]) }.expect("there is memory");
    // SAFETY: no other CPU has this number.
    unsafe { X86Platform::register_cpu(0) };
    println!("kheap has {} MiB", bytes >> 20);

    let squares: Vec<u64> = (1..=1000).map(|n| n * n).collect();
    println!("a Vec of squares, which add up to {}", squares.iter().sum::<u64>());

    // `&HEAP` is also the frame allocator that the `x86_64` crate's page tables ask for.
    let mut frames = &HEAP;
    let frame: PhysFrame = frames.allocate_frame().expect("a frame is free");
    println!("a frame at {:#x}\n{}", frame.start_address(), HEAP.stats());

    drop(squares);
    // SAFETY: the frame came from this heap, and is not in use.
    unsafe { frames.deallocate_frame(frame) };
    assert_eq!(HEAP.stats().live, 0);
    println!("every byte is back");
    exit(true)
}

fn serial() -> SerialPort {
    // SAFETY: every PC has a 16550 UART at this port.
    unsafe { SerialPort::new(0x3f8) }
}

/// Ends QEMU. The runner turns `success` into its exit status.
fn exit(success: bool) -> ! {
    // SAFETY: the runner puts an `isa-debug-exit` device at this port, which touches no memory.
    unsafe { Port::<u32>::new(0xf4).write(if success { 0x10 } else { 0x11 }) };
    loop {
        hlt();
    }
}

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    println!("{info}");
    exit(false)
}
