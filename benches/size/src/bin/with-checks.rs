//! `LockedHeap` inside a checked heap.

#![no_std]
#![no_main]

use kheap::LockedHeap;
use kheap::checked::{Checked, Hooks};

struct Panic;

impl Hooks for Panic {
    type Platform = kheap_size::FirstCpu;
}

kheap_size::program!(
    Checked<LockedHeap, Panic> = Checked::new(LockedHeap::empty()),
    |heap, start, len| heap.inner().lock().init(start, len)
);
