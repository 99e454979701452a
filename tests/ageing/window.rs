//! A growing heap that is trimmed now and then does not wander through its window.

use std::ptr::NonNull;

use fastrand::Rng;
use kheap::RawCache;
use kheap_model::machine::SimHeap;
use kheap_model::{KIB, MIB, Source, layout};

use crate::{with_growing_heap, with_heap_on};

/// Slots that each hold a block of a heap, or nothing.
struct Table<'a> {
    heap: &'a SimHeap,
    slots: Vec<Option<(NonNull<u8>, usize)>>,
}

impl<'a> Table<'a> {
    fn new(heap: &'a SimHeap, slots: usize) -> Self {
        Self { heap, slots: vec![None; slots] }
    }

    fn free(&mut self, slot: usize) {
        if let Some((block, size)) = self.slots[slot].take() {
            // SAFETY: the block was allocated with this layout, and its slot is now empty.
            unsafe { self.heap.deallocate(block, layout(size, 8)) };
        }
    }

    /// The slot stays empty if the request is refused.
    fn replace(&mut self, slot: usize, size: usize) {
        self.free(slot);
        self.slots[slot] = self.heap.allocate(layout(size, 8)).ok().map(|block| (block, size));
    }
}

/// Keeps about 28 MiB live in blocks with mixed lifetimes, and trims the heap at regular steps. Now
/// and then a block is a brief buffer of up to 2 MiB. Gives the metadata after each trim.
fn churn_and_trim(heap: &SimHeap) -> Vec<usize> {
    const SLOTS: usize = 16_384;
    const BUSY_SLOTS: usize = 64;
    const TRIMS: usize = 100;
    const STEPS_BETWEEN_TRIMS: usize = 30_000;
    let (mut rng, mut table) = (Rng::with_seed(1), Table::new(heap, SLOTS));
    let any_size = |rng: &mut Rng| {
        let low = 1 << rng.u32(0..14);
        low + rng.usize(0..low)
    };
    // The live bytes are level from the start, so any later rise in the metadata is drift.
    (0..SLOTS).for_each(|slot| table.replace(slot, any_size(&mut rng)));
    let round = |_| {
        for _ in 0..STEPS_BETWEEN_TRIMS {
            let among = if rng.u8(0..8) == 0 { SLOTS >> rng.u32(0..10) } else { BUSY_SLOTS };
            let is_buffer = among == BUSY_SLOTS && rng.u32(0..2000) == 0;
            let size = if is_buffer { rng.usize(1..=2048) * KIB } else { any_size(&mut rng) };
            table.replace(rng.usize(0..among), size);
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

/// A trim leaves holes that the heap cannot map again beside a buffer, since the two would exceed its limit.
#[test]
fn small_blocks_do_not_follow_large_buffers_through_the_window() {
    const SLOTS: usize = 3000;
    const STEPS: usize = 1_000_000;
    const STEPS_BETWEEN_TRIMS: usize = 20_000;
    const STEPS_BETWEEN_BUFFERS: usize = 500;
    const LIFE_OF_A_BUFFER: usize = 50;
    // About 17 MiB are live, so every buffer fits within the limit.
    let play = |heap: &SimHeap| {
        let (mut rng, mut table) = (Rng::with_seed(1), Table::new(heap, SLOTS + 1));
        for step in 1..=STEPS {
            let (among, low) = (rng.usize(1..=SLOTS), 1 << rng.u32(4..15));
            table.replace(rng.usize(0..among), low + rng.usize(0..low));
            match step % STEPS_BETWEEN_BUFFERS {
                0 => table.replace(SLOTS, rng.usize(1..=8 * MIB)),
                LIFE_OF_A_BUFFER => table.free(SLOTS),
                _ => {}
            }
            if step % STEPS_BETWEEN_TRIMS == 0 {
                heap.trim();
            }
        }
        heap.stats().refusals
    };
    assert_eq!(with_growing_heap(128 * MIB, |growth| growth.limit(32 * MIB), play), 0);
}

/// Unmapping a buffer's place costs a kernel a shootdown, so it must end once the holes are filled.
#[test]
fn a_trimmed_heap_soon_keeps_the_place_of_a_recurring_buffer() {
    const SLOTS: usize = 1000;
    let source = Source::new(64 * MIB);
    let play = |heap: &SimHeap| {
        let mut table = Table::new(heap, SLOTS + 1);
        (0..SLOTS).for_each(|slot| table.replace(slot, 12 * KIB));
        (0..SLOTS).step_by(2).for_each(|slot| table.free(slot));
        assert!(heap.trim() > MIB);
        let mut calls_in_100_rounds = || {
            let before = source.calls();
            for _ in 0..100 {
                table.replace(SLOTS, MIB);
                table.free(SLOTS);
                // After a flush, the next small request goes to the pool.
                heap.flush();
                table.replace(0, 100);
            }
            source.calls() - before
        };
        assert_ne!(calls_in_100_rounds(), 0);
        assert_eq!(calls_in_100_rounds(), 0);
    };
    with_heap_on(&source, |growth| growth, play);
}

/// Unmapping the place first would leave its partial granules mapped, and at the limit the object might not fit again.
#[test]
fn a_large_object_may_take_the_place_of_a_large_block() {
    const GRANULE: usize = 64 * KIB;
    let source = Source::with_granule(64 * MIB, GRANULE);
    let play = |heap: &SimHeap| {
        let cache = RawCache::create(heap, "large", layout(2 * GRANULE, 8)).unwrap();
        let mut table = Table::new(heap, 4);
        for (slot, size) in [MIB, 100 * KIB, MIB, 100 * KIB].into_iter().enumerate() {
            table.replace(slot, size);
        }
        table.free(0);
        assert_ne!(heap.trim(), 0);
        table.free(2);
        let calls = source.calls();
        assert!(cache.alloc().is_ok());
        assert_eq!(source.calls(), calls);
    };
    with_heap_on(&source, |growth| growth, play);
}
