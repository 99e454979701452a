//! A kernel whose `Box`, `Vec` and page frames come from all of RAM, through kheap.
//!
//! `cargo xtask run --example starter` boots it. To boot a copy, run
//! `cargo xtask cargo --in FOLDER run` in kheap's checkout.

#![no_std]
#![no_main]

extern crate alloc;

use alloc::vec::Vec;
use core::fmt::Write;
use core::panic::PanicInfo;
use core::ptr;

use bootloader_api::config::Mapping;
use bootloader_api::{BootInfo, BootloaderConfig, entry_point};
use kheap::x86_64::X86Platform;
use kheap::{Frames, KernelHeap};
use uart_16550::SerialPort;
use x86_64::instructions::{hlt, port::Port};
use x86_64::structures::paging::{FrameAllocator, FrameDeallocator, PhysFrame};

/// Safe to call from interrupt handlers, and with a cache for each of up to 8 CPUs.
#[global_allocator]
static HEAP: KernelHeap<X86Platform, 8> = KernelHeap::empty();
// For gdb's `kheap` commands.
kheap::debugger!(HEAP);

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
    let checksums_at_boot = checksums(boot);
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

    println!("wrote to all {} other frames", overwrite_every_frame());
    assert_eq!(checksums(boot), checksums_at_boot);
    println!("the kernel's image and the memory map are intact");

    drop(squares);
    // SAFETY: the frame came from this heap, and is not in use.
    unsafe { frames.deallocate_frame(frame) };
    assert_eq!(HEAP.stats().live, 0);
    println!("every byte is back");
    exit(true)
}

/// Takes every free frame, fills it, and frees them all again. Returns how many there were.
///
/// This and `checksums` show that the heap has only memory that is free. Your kernel needs neither.
fn overwrite_every_frame() -> usize {
    // Only a request that asks for it gets memory below 1 MiB.
    let requests = [Frames::new(1), Frames::new(1).below(1 << 20)];
    let words = |frame| HEAP.frame_pointer(frame).expect("it is the heap's").cast::<[u64; 512]>();
    // The frames form a list: each is filled with the address of the one before.
    let (mut last, mut count) = (0, 0);
    while let Some(frame) = requests.iter().find_map(|&request| HEAP.alloc_frames(request).ok()) {
        // SAFETY: the frame is ours alone.
        unsafe { words(frame).write([last; 512]) };
        (last, count) = (frame, count + 1);
    }
    for _ in 0..count {
        // SAFETY: the frame is ours, and is not used after it is freed.
        unsafe {
            let before = words(last).as_ref()[0];
            HEAP.free_frames(last, 1).expect("the frame was handed out once");
            last = before;
        }
    }
    count
}

/// Checksums of the kernel's constants and code, and of the memory map.
fn checksums(boot: &BootInfo) -> [u64; 2] {
    // The linker puts the constants and the code between these two.
    unsafe extern "C" {
        static __executable_start: u8;
        static etext: u8;
    }
    let mix = |sum: u64, value: u64| sum.wrapping_mul(31).wrapping_add(value);
    let image = (&raw const __executable_start).expose_provenance()..(&raw const etext).addr();
    // SAFETY: the bootloader has mapped the image.
    let image = image.map(|at| unsafe { ptr::with_exposed_provenance::<u8>(at).read_volatile() });
    // SAFETY: it reads from a reference. Being volatile, the read is really made each time.
    let map = boot.memory_regions.iter().map(|region| unsafe { ptr::read_volatile(region) });
    [image.map(u64::from).fold(0, mix), map.flat_map(|it| [it.start, it.end]).fold(0, mix)]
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
