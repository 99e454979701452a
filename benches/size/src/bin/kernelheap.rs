//! kheap's `KernelHeap`, with caches for eight CPUs.

#![no_std]
#![no_main]

use kheap::KernelHeap;
use kheap_size::FirstCpu;

kheap_size::program!(KernelHeap<FirstCpu, 8> = KernelHeap::empty(), |heap, start, len| heap.add_region(start, len));
