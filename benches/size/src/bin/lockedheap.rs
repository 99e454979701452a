//! kheap's `LockedHeap`.

#![no_std]
#![no_main]

use kheap::LockedHeap;

kheap_size::program!(LockedHeap = LockedHeap::empty(), |heap, start, len| heap
    .lock()
    .init(start, len));
