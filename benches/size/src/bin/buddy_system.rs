//! `buddy_system_allocator`'s locked heap.

#![no_std]
#![no_main]

use buddy_system_allocator::LockedHeap;

kheap_size::program!(LockedHeap<33> = LockedHeap::empty(), |heap, start, len| heap.lock().init(start.expose_provenance(), len));
