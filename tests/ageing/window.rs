//! A growing heap that is trimmed now and then does not wander through its window.

use fastrand::Rng;
use kheap_model::machine::SimHeap;
use kheap_model::{KIB, MIB, layout};

use crate::with_growing_heap;

/// Keeps about 28 MiB live in blocks with mixed lifetimes, and trims the heap at regular steps. Now
/// and then a block is a brief buffer of up to 2 MiB. Gives the metadata after each trim.
fn churn_and_trim(heap: &SimHeap) -> Vec<usize> {
    const SLOTS: usize = 16_384;
    const BUSY_SLOTS: usize = 64;
    const TRIMS: usize = 100;
    const STEPS_BETWEEN_TRIMS: usize = 30_000;
    let (mut rng, mut slots) = (Rng::with_seed(1), vec![None; SLOTS]);
    let mut replace = |slot: usize, size| {
        if let Some((block, size)) = slots[slot].take() {
            // SAFETY: the block was allocated with this layout, and its slot is now empty.
            unsafe { heap.deallocate(block, layout(size, 8)) };
        }
        slots[slot] = heap.allocate(layout(size, 8)).ok().map(|block| (block, size));
    };
    let any_size = |rng: &mut Rng| {
        let low = 1 << rng.u32(0..14);
        low + rng.usize(0..low)
    };
    // The live bytes are level from the start, so any later rise in the metadata is drift.
    (0..SLOTS).for_each(|slot| replace(slot, any_size(&mut rng)));
    let round = |_| {
        for _ in 0..STEPS_BETWEEN_TRIMS {
            let among = if rng.u8(0..8) == 0 { SLOTS >> rng.u32(0..10) } else { BUSY_SLOTS };
            let is_buffer = among == BUSY_SLOTS && rng.u32(0..2000) == 0;
            let size = if is_buffer { rng.usize(1..=2048) * KIB } else { any_size(&mut rng) };
            replace(rng.usize(0..among), size);
        }
        heap.trim();
        heap.stats().metadata
    };
    (0..TRIMS).map(round).collect()
}

fn expect_no_drift(window: usize) {
    let (metadata, refusals) = with_growing_heap(
        window,
        |growth| growth.limit(64 * MIB),
        |heap| (churn_and_trim(heap), heap.stats().refusals),
    );
    let (early, late) = (metadata[metadata.len() / 10], metadata[metadata.len() - 1]);
    assert!(late <= 2 * early, "the metadata rose from {early} B to {late} B");
    assert_eq!(refusals, 0);
}

#[test]
fn a_trimmed_heap_keeps_its_metadata_level_in_a_wide_window() {
    expect_no_drift(1024 * MIB);
}

#[test]
fn a_trimmed_heap_does_not_use_up_a_narrow_window() {
    expect_no_drift(128 * MIB);
}
