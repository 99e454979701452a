//! kheap's `KernelHeap`, with caches for eight CPUs.

#![no_std]
#![no_main]

use kheap::{KernelHeap, Platform};

struct FirstCpu;

// SAFETY: the program starts no other CPU and enables no interrupt.
unsafe impl Platform for FirstCpu {
    fn cpu_id() -> usize {
        core::hint::black_box(0)
    }

    fn without_interrupts<R>(f: impl FnOnce() -> R) -> R {
        f()
    }
}

kheap_size::program!(KernelHeap<FirstCpu, 8> = KernelHeap::empty(), |heap, start, len| heap.add_region(start, len));
