//! A RISC-V kernel in supervisor mode, with its heap and its frames on the RAM of the device tree.
//!
//! `cargo xtask run --example riscv` boots it on four harts. In a copy, `cargo run` does.

#![no_std]
#![no_main]

mod board;

use core::ptr;

use kheap::riscv::RiscvPlatform;
use kheap::{KernelHeap, Platform};
use self_check::Kept;

/// The most harts that this kernel uses.
const CPUS: usize = 8;

#[global_allocator]
static HEAP: KernelHeap<RiscvPlatform, CPUS> = KernelHeap::empty();
// For gdb's `kheap` commands.
kheap::debugger!(HEAP);

// From `kernel.ld`. The stacks are part of the image.
unsafe extern "C" {
    static image_start: u8;
    static constants_end: u8;
    static image_end: u8;
}

extern "C" fn main(_hart: usize, tree: *const u8) -> ! {
    // Paging is off, so every address is a physical one.
    let offset = ptr::null_mut();
    let [start, constants, end] =
        [&raw const image_start, &raw const constants_end, &raw const image_end]
            .map(|at| at.addr());

    let code = ptr::slice_from_raw_parts(ptr::with_exposed_provenance(start), constants - start);
    // SAFETY: both are in RAM. OpenSBI passes the address of a device tree, which nothing changes.
    let kept = unsafe { [Kept::new("the kernel's image", code), Kept::device_tree(tree)] };

    // SAFETY: the tree reserves OpenSBI's memory, and all that this kernel uses is in its image.
    unsafe { HEAP.add_device_tree(offset, tree, start as u64..end as u64, &[]) }
        .expect("there is memory");
    set_up_hart(0);

    // Any hart may be the first, so each is tried. OpenSBI refuses the one that runs.
    let mut cpus = 1;
    for hart in 0..CPUS {
        // SAFETY: each number is given once, and is below `CPUS`.
        cpus += usize::from(cpus < CPUS && unsafe { board::start_hart(hart, cpus) });
    }
    // SAFETY: the stacks are in the image, all of which is RAM.
    unsafe { self_check::check_call_sites(start..end, &mut board::Serial) };
    self_check::run(&HEAP, cpus, &kept, &mut board::Serial);
    board::exit(true)
}

extern "C" fn other_main(_hart: usize, number: usize) -> ! {
    set_up_hart(number);
    self_check::join(&HEAP);
    board::sleep()
}

fn set_up_hart(number: usize) {
    assert_eq!(RiscvPlatform::cpu_id(), usize::MAX);
    // SAFETY: each hart comes here with a number of its own, and nothing else uses `tp`.
    unsafe { RiscvPlatform::register_cpu(number as u16) };
    assert_eq!(RiscvPlatform::cpu_id(), number);

    // The heap turns interrupts off while it works, and then leaves them as they were.
    RiscvPlatform::without_interrupts(|| ());
    assert!(!board::are_interrupts_on());
    board::enable_interrupts();
    assert!(!RiscvPlatform::without_interrupts(board::are_interrupts_on));
    assert!(board::are_interrupts_on());
}
