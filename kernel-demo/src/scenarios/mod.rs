//! What the demo can show. A scenario checks what it prints, and panics if that does not hold.

mod tour;
mod units;

use bootloader_api::BootInfo;

type Play = fn(&mut BootInfo);

/// The scenarios that work on this build's allocator.
pub const ALL: &[(&str, Play)] = &[("tour", |_| tour::play())];

/// How many free blocks of each order the buddy system has, in the zones that any request may use.
#[cfg(not(feature = "peer"))]
fn census() -> [usize; kheap::ORDERS] {
    use kheap::Zone::{Dma, Dma32, Mapped, Normal, Virtual};

    let inspect = kernel_demo::heap::KHEAP.inspect();
    let zones = [Dma, Dma32, Normal, Virtual, Mapped].map(|zone| inspect.free_blocks(zone));
    core::array::from_fn(|order| zones.iter().map(|zone| zone[order]).sum())
}
