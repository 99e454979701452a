//! `LockedHeap` with its table of caches.

#![no_std]
#![no_main]

use core::fmt::Display;

use kheap::LockedHeap;

kheap_size::program!(LockedHeap = LockedHeap::empty(), |heap, start, len| {
    heap.lock().init(start, len);
    core::hint::black_box(&heap.inspect().slabinfo() as &dyn Display);
});
