//! kheap on 32-bit RISC-V with no firmware: a `Platform` in two functions, and a heap on two harts
//! whose interrupt handlers allocate.
//!
//! `cargo xtask run --example riscv32` boots it. In a copy, `cargo run` does.

#![no_std]
#![no_main]

extern crate alloc;

mod board;
mod work;

use core::hint::spin_loop;
use core::sync::atomic::{AtomicBool, Ordering};

use kheap::{KernelHeap, Platform};

const HARTS: usize = 2;

struct MachineMode;

// SAFETY: no two harts have the same id, and with interrupts off nothing else runs on a hart.
unsafe impl Platform for MachineMode {
    fn cpu_id() -> usize {
        riscv::register::mhartid::read()
    }

    fn without_interrupts<R>(f: impl FnOnce() -> R) -> R {
        riscv::interrupt::free(f)
    }
}

#[global_allocator]
static HEAP: KernelHeap<MachineMode, HARTS> = KernelHeap::empty();
// For gdb's `kheap` commands.
kheap::debugger!(HEAP);

unsafe extern "C" {
    /// From `memory.x`. Its address is the size.
    static _heap_size: u8;
}

#[riscv_rt::entry]
fn main(hart: usize) -> ! {
    static SECOND_IS_DONE: AtomicBool = AtomicBool::new(false);
    if hart != 0 {
        work::trade();
        HEAP.flush();
        SECOND_IS_DONE.store(true, Ordering::Release);
        loop {
            riscv::asm::wfi();
        }
    }

    let (start, size) = (riscv_rt::heap_start().cast(), (&raw const _heap_size).addr());
    // SAFETY: the linker script keeps this memory for the heap, and only hart 0 gets here.
    unsafe { HEAP.add_region(start, size) }.expect("the region is large enough");
    let fresh = HEAP.stats();
    println!("kheap on {}-bit RISC-V: {} KiB free", usize::BITS, fresh.free >> 10);

    work::collections();
    work::pages();
    work::exhaustion();

    board::wake(1);
    work::trade();
    while !SECOND_IS_DONE.load(Ordering::Acquire) {
        spin_loop();
    }
    work::finish_trading();

    HEAP.flush();
    HEAP.validate().expect("the heap is sound");
    let end = HEAP.stats();
    assert_eq!((end.used(), end.free), (0, fresh.free));
    println!("peak {} KiB; every byte is back", end.peak >> 10);
    board::exit(true)
}
