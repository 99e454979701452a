//! An AArch64 kernel, with its heap and its frames on the RAM of the device tree.
//!
//! `cargo xtask run --example aarch64` boots it on four CPUs. In a copy, `cargo run` does.

#![no_std]
#![no_main]

mod board;

use core::ptr;

use kheap::aarch64::Aarch64Platform;
use kheap::{KernelHeap, Platform};
use self_check::Kept;

/// The most CPUs that this kernel uses.
const CPUS: usize = 8;

#[global_allocator]
static HEAP: KernelHeap<Aarch64Platform, CPUS> = KernelHeap::empty();
// For gdb's `kheap` commands.
kheap::debugger!(HEAP);

// From `kernel.ld`. The stacks and the page table are part of the image.
unsafe extern "C" {
    static image_start: u8;
    static constants_end: u8;
    static image_end: u8;
}

extern "C" fn main() -> ! {
    // `start.s` maps each physical address at the same virtual one.
    let offset = ptr::null_mut();
    // QEMU has put a device tree there, which nothing changes.
    let tree = ptr::with_exposed_provenance(board::DEVICE_TREE);
    let [start, constants, end] =
        [&raw const image_start, &raw const constants_end, &raw const image_end]
            .map(|at| at.addr());

    let code = ptr::slice_from_raw_parts(ptr::with_exposed_provenance(start), constants - start);
    // SAFETY: both are in RAM.
    let kept = unsafe { [Kept::new("the kernel's image", code), Kept::device_tree(tree)] };

    // SAFETY: the tree describes this machine, and all that this kernel uses is in its image.
    unsafe { HEAP.add_device_tree(offset, tree, start as u64..end as u64, &[]) }
        .expect("there is memory");
    set_up_cpu(0);

    let cpus = 1 + (1..CPUS).take_while(|&number| board::start_cpu(number)).count();
    // SAFETY: the stacks are in the image, all of which is RAM.
    unsafe { self_check::check_call_sites(start..end, &mut board::Serial) };
    self_check::run(&HEAP, cpus, &kept, &mut board::Serial);
    board::power_off()
}

extern "C" fn other_main(number: usize) -> ! {
    set_up_cpu(number);
    self_check::join(&HEAP);
    board::sleep()
}

fn set_up_cpu(number: usize) {
    assert_eq!(Aarch64Platform::cpu_id(), usize::MAX);
    // SAFETY: each CPU comes here with a number of its own, and nothing else uses `TPIDRRO_EL0`.
    unsafe { Aarch64Platform::register_cpu(number as u16) };
    assert_eq!(Aarch64Platform::cpu_id(), number);

    // The heap turns interrupts off while it works, and then leaves them as they were.
    Aarch64Platform::without_interrupts(|| ());
    assert!(!board::are_interrupts_on());
    board::enable_interrupts();
    assert!(!Aarch64Platform::without_interrupts(board::are_interrupts_on));
    assert!(board::are_interrupts_on());
}
