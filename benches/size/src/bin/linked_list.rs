//! `linked_list_allocator`'s locked heap.

#![no_std]
#![no_main]

use linked_list_allocator::LockedHeap;

kheap_size::program!(LockedHeap = LockedHeap::empty(), |heap, start, len| heap
    .lock()
    .init(start, len));
