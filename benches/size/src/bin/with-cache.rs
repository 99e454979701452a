//! `LockedHeap` with one typed cache.

#![no_std]
#![no_main]

use kheap::{Cache, LockedHeap};

static TASKS: Cache<[u64; 8], LockedHeap> = Cache::new("task", &HEAP);

kheap_size::program!(LockedHeap = LockedHeap::empty(), |heap, start, len| {
    heap.lock().init(start, len);
    core::hint::black_box(TASKS.alloc([0; 8]))
});
