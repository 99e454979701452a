//! The summary: every byte counted once, the peak, and why a request was refused.

use std::iter;

use fastrand::Rng;
use kheap::{AllocError, Arena, Frames, LockedHeap, Stats};
use kheap_model::machine::{CPUS, Sim, on_cpu};

use crate::rig::{self, Block, KIB, Kernel, MIB, Subject, layout, on_both_heaps, sized};

on_both_heaps!(
    each_byte_moves_from_one_column_to_another,
    the_largest_block_is_served,
    too_little_memory_is_told_from_fragmentation,
);

#[track_caller]
pub fn assert_adds_up(stats: &Stats) {
    let sum = stats.live + stats.rounding + stats.cached + stats.free + stats.metadata;
    assert!(
        sum == stats.total && stats.live <= stats.peak && stats.largest <= stats.free,
        "{stats}"
    );
}

fn each_byte_moves_from_one_column_to_another<H: Subject>() {
    let heap = H::with_memory(MIB);
    let empty = heap.stats();
    assert_eq!((empty.total, empty.free + empty.metadata, empty.peak), (MIB, MIB, 0));

    let blocks = [1001, 20_003].map(|size| Block::new(heap, size).unwrap());
    let stats = heap.stats();
    assert_adds_up(&stats);
    let [small, large] = if H::HAS_CLASSES { [1024, 20_480] } else { [1008, 20_008] };
    let used = small + large;
    assert_eq!((stats.live, stats.rounding, stats.used()), (21_004, used - 21_004, used));

    let [small, _large] = blocks;
    drop(small);
    heap.flush();
    let stats = heap.stats();
    assert_eq!(
        (stats.live, stats.rounding, stats.cached, stats.peak),
        (20_003, large - 20_003, 0, 21_004)
    );
    assert_eq!((stats.free, stats.metadata), (empty.free - large, empty.metadata));
}

fn the_largest_block_is_served<H: Subject>() {
    let (heap, mut rng) = (H::with_memory(256 * KIB), Rng::with_seed(6));
    let cache = rig::cache("task", heap);
    let (mut blocks, mut objects) = (Vec::new(), Vec::new());
    for _ in 0..sized(3000) {
        blocks.extend(Block::new(heap, rng.usize(1..3000)));
        objects.extend(cache.alloc([0_u8; 300]));
        blocks.retain(|_| rng.u8(..100) != 0);
        objects.retain(|_| rng.u8(..100) != 0);
        let stats = heap.stats();
        assert_adds_up(&stats);
        assert!(stats.largest == 0 || Block::new(heap, stats.largest).is_some(), "{stats}");
    }
}

/// The heap's peak and the true one, after seeded calls on all CPUs.
fn peaks<H: Subject>(size: usize) -> (usize, usize) {
    let (heap, mut rng) = (H::with_memory(size), Rng::with_seed(7));
    let (mut blocks, mut live, mut peak) = (Vec::new(), 0, 0);
    for step in 0..sized(20_000) {
        on_cpu(rng.usize(..CPUS), || {
            if blocks.is_empty() || rng.u8(..10) < if step / 4000 % 2 == 0 { 7 } else { 3 } {
                let size = rng.usize(1..2000);
                blocks.push(Block::new(heap, size).unwrap());
                live += size;
            } else {
                live -= blocks.swap_remove(rng.usize(..blocks.len())).2.size();
            }
        });
        peak = peak.max(live);
    }
    assert_eq!(heap.stats().live, live);
    (heap.stats().peak, peak)
}

#[test]
fn the_peak_is_exact_or_within_what_the_cpus_cache() {
    let (reported, exact) = peaks::<LockedHeap>(4 * MIB);
    assert_eq!(reported, exact);
    let (reported, exact) = peaks::<Kernel>(4 * MIB);
    assert!(reported.abs_diff(exact) <= 4 * MIB / 32, "{reported} for {exact}");
}

fn too_little_memory_is_told_from_fragmentation<H: Subject>() {
    let heap = H::with_memory(256 * KIB);
    let refusal = |size| {
        let before = heap.stats().refusals;
        assert!(Block::new(heap, size).is_none());
        let (stats, last) = (heap.stats(), heap.stats().last_refusal.unwrap());
        assert_eq!((stats.refusals, last.size, last.align), (before + 1, size, 8));
        last.reason
    };
    assert_eq!((heap.stats().refusals, heap.stats().last_refusal), (0, None));
    assert_eq!(refusal(MIB), AllocError::OutOfMemory);

    let mut blocks: Vec<_> = iter::from_fn(|| Block::new(heap, 10_000)).collect();
    blocks.sort_by_key(|block| block.1);
    let _every_other: Vec<_> = blocks.into_iter().step_by(2).collect();
    assert_eq!(refusal(50_000), AllocError::Fragmented);
    assert_eq!(refusal(200_000), AllocError::OutOfMemory);
    assert!(heap.stats().external_fragmentation() > 800, "{}", heap.stats());
}

#[test]
fn each_kind_of_limit_is_named() {
    let reason = |stats: Stats| stats.last_refusal.map(|refusal| refusal.reason);

    let growing = rig::growing(MIB);
    assert_eq!(growing.allocate(layout(2 * MIB, 8)), Err(AllocError::Limit));
    assert_eq!(reason(growing.stats()), Some(AllocError::Limit));

    let arena = Arena::<Sim>::new(growing, 64 * KIB).unwrap();
    assert_eq!(arena.allocate(layout(100 * KIB, 8)), Err(AllocError::Limit));
    assert_eq!((reason(arena.stats()), arena.stats().total), (Some(AllocError::Limit), 64 * KIB));

    let high = Kernel::empty();
    // SAFETY: the memory is new, and is never freed.
    unsafe {
        high.add_physical(
            rig::memory(MIB).wrapping_sub(32 * MIB),
            iter::once(32 << 20..33 << 20),
            &[],
        )
    }
    .unwrap();
    assert_eq!(high.alloc_frames(Frames::new(1).below(16 << 20)), Err(AllocError::Limit));
    assert_eq!(reason(high.stats()), Some(AllocError::Limit));
}

#[test]
fn the_summary_prints_as_a_table() {
    let mut stats = LockedHeap::empty().stats();
    assert!(stats.to_string().starts_with("live     0 B   0.0%\n"));

    let heap = LockedHeap::with_memory(64 * KIB);
    assert!(Block::new(heap, 70_000).is_none());
    stats = heap.stats();
    (stats.total, stats.live, stats.rounding, stats.cached) = (10_000, 3000, 1000, 500);
    (stats.free, stats.metadata, stats.peak, stats.largest) = (5000, 500, 4321, 4000);
    let text = "\
live      3000 B  30.0%
rounding  1000 B  10.0%
cached     500 B   5.0%
free      5000 B  50.0%
metadata   500 B   5.0%
total    10000 B 100.0%
peak 4321 B, largest free block 4000 B
fragmentation: 25.0% internal, 20.0% external
refusals: 1; the last, 70000 B aligned to 8: too little memory is free";
    assert_eq!(stats.to_string(), text);
}
