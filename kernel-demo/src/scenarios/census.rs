//! Counts of what is free in the buddy system.

use kernel_demo::heap::KHEAP;
use kheap::{ORDERS, Zone};

/// How many free blocks there are of each order, in the zones that any request may use.
pub fn free_blocks() -> [usize; ORDERS] {
    let zones = [Zone::Dma, Zone::Dma32, Zone::Normal, Zone::Virtual, Zone::Mapped];
    let zones = zones.map(|zone| KHEAP.inspect().free_blocks(zone));
    core::array::from_fn(|order| zones.iter().map(|zone| zone[order]).sum())
}
