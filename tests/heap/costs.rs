//! What a call costs, in instructions: never more because the heap holds more.

use std::hint::black_box;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use kheap::{Buddy, Frames, Heap, PAGE_SIZE};
use kheap_model::steps::count;
use kheap_model::{KIB, MIB, Memory, Subject, layout};

use crate::rig::Kernel;

/// The calls that are counted, of the many that are made.
const SAMPLE: usize = 16;

/// The cost that `measure` finds on a `Heap` and on a `KernelHeap`.
fn on_both(size: usize, measure: impl Fn(&mut dyn Subject) -> usize) -> [usize; 2] {
    let (memory, kernel) = (Memory::new(size), Kernel::<true>::new(size));
    // SAFETY: the memory outlives the heap.
    [measure(&mut unsafe { Heap::new(memory.at(0), size) }), measure(&mut &*kernel)]
}

#[track_caller]
fn assert_within<const N: usize>(percent: usize, base: [usize; N], other: [usize; N]) {
    let holds = base.iter().zip(other).all(|(base, other)| other * 100 <= base * percent);
    assert!(holds, "{other:?} instructions are over {percent}% of {base:?}");
}

fn take(heap: &mut dyn Subject, size: usize, align: usize) -> NonNull<u8> {
    heap.allocate(layout(size, align)).unwrap()
}

fn give(heap: &mut dyn Subject, block: NonNull<u8>, size: usize, align: usize) {
    // SAFETY: each test frees a block once, with its layout.
    unsafe { heap.deallocate(block, layout(size, align)) }
}

#[test]
fn the_counter_sees_each_instruction_and_each_lock() {
    let spin =
        |rounds| count(|| (0..black_box(rounds)).for_each(|round: usize| _ = black_box(round)));
    assert!(spin(200).all >= spin(100).all + 200 && spin(100).locked == 0);
    let heap = kheap::LockedHeap::empty();
    assert_eq!(count(|| drop(black_box(&heap).lock())).locked, 1);
}

#[test]
fn the_common_call_of_a_cpu_uses_no_locked_instruction() {
    let kernel: Kernel = Kernel::with_ram(1 << 20..33 << 20);
    let round = || {
        for size in [8, 100, 2000] {
            let block = take(&mut &*kernel, size, 8);
            give(&mut &*kernel, block, size, 8);
        }
        kernel.give_all([kernel.alloc_frames(Frames::new(1)).unwrap()]);
    };
    (0..4).for_each(|_| round());
    assert_eq!(count(round).locked, 0);
}

#[test]
fn merging_buddies_costs_the_same_with_many_free() {
    let cost = |pairs: usize| {
        let mut storage = vec![MaybeUninit::uninit(); Buddy::storage_for(2 * pairs)];
        let mut buddy = Buddy::empty();
        buddy.add_region(0, 2 * pairs, &mut storage).unwrap();
        (0..2 * pairs).for_each(|_| _ = buddy.alloc(1, 1).unwrap());
        (0..pairs).for_each(|pair| buddy.free(2 * pair, 1).unwrap());
        [count(|| (0..SAMPLE).for_each(|pair| buddy.free(2 * pair + 1, 1).unwrap())).all]
    };
    assert_within(105, cost(100), cost(5000));
}

#[test]
fn a_call_costs_the_same_with_many_holes_that_do_not_fit() {
    let cost = |holes: usize| {
        // The search depends on how full the heap is, so that stays the same.
        on_both(holes * 100 * KIB, |heap| {
            let blocks: Vec<_> = (0..2 * holes).map(|_| take(heap, 33 * KIB, 8)).collect();
            blocks.iter().step_by(2).for_each(|&block| give(heap, block, 33 * KIB, 8));
            let calls = || {
                let larger = [(); 4].map(|()| take(heap, 34 * KIB, 8));
                larger.into_iter().for_each(|block| give(heap, block, 34 * KIB, 8));
                (0..4).for_each(|index| give(heap, blocks[4 * index + 1], 33 * KIB, 8));
            };
            count(calls).all
        })
    };
    assert_within(125, cost(200), cost(5000));
}

#[test]
fn a_call_costs_the_same_with_many_slabs() {
    let cost = |blocks: usize| {
        on_both(64 * MIB, |heap| {
            let blocks: Vec<_> = (0..blocks).map(|_| take(heap, 64, 8)).collect();
            blocks.iter().step_by(2).for_each(|&block| give(heap, block, 64, 8));
            heap.flush();
            count(|| (0..SAMPLE).for_each(|_| _ = take(heap, 64, 8))).all
        })
    };
    assert_within(125, cost(2000), cost(200_000));
}

#[test]
fn a_call_costs_the_same_with_many_regions() {
    let cost = |regions: usize| {
        let (memory, mut heap) = (Memory::new(regions * 64 * KIB), Heap::empty());
        for index in 0..regions {
            // SAFETY: the memory outlives the heap.
            unsafe { heap.add_region(memory.at(index * 64 * KIB), 48 * KIB) }.unwrap();
        }
        // The index of the regions takes room in some of them.
        let blocks: Vec<_> = (0..regions / 2).map(|_| take(&mut heap, 40 * KIB, 8)).collect();
        let spread = blocks.into_iter().step_by(regions / 2 / SAMPLE);
        [count(|| spread.for_each(|block| give(&mut heap, block, 40 * KIB, 8))).all]
    };
    assert_within(150, cost(32), cost(1024));
}

#[test]
fn tiny_blocks_at_page_alignment_cost_about_as_much_as_pages() {
    let cost = |size, align, earlier| {
        on_both(128 * MIB, |heap| {
            (0..earlier).for_each(|_| _ = take(heap, size, align));
            count(|| (0..SAMPLE).for_each(|_| _ = take(heap, size, align))).all
        })
    };
    // Each leaves a hole that no later one can use.
    let (tiny, [page, _]) = (cost(1, 4096, 16_000), cost(4096, 1, 16_000));
    assert_within(125, cost(1, 4096, SAMPLE), tiny);
    // A `KernelHeap` caches whole pages, but takes the lock for these.
    assert_within(200, [page], [tiny[0]]);
}

#[test]
fn the_last_frames_of_64_mib_cost_no_more_than_the_first() {
    let kernel: Kernel = Kernel::with_ram(16 << 20..96 << 20);
    let take = |frames| (0..frames).for_each(|_| _ = kernel.alloc_frames(Frames::new(1)).unwrap());
    let first = count(|| take(64)).all;
    take(64 * MIB / PAGE_SIZE);
    assert_within(150, [first], [count(|| take(64)).all]);
}

#[test]
fn a_repeated_refusal_costs_the_same_with_many_holes() {
    let cost = |size: usize, refuse: fn(&mut dyn Subject) -> bool| {
        on_both(size, |heap| {
            let pages: Vec<_> = std::iter::from_fn(|| heap.alloc_pages(1, 1).ok()).collect();
            for page in pages.into_iter().filter(|page| page.addr().get() & PAGE_SIZE == 0) {
                // SAFETY: the page is live and unused.
                unsafe { heap.free_pages(page, 1) }.unwrap();
            }
            assert!(refuse(heap));
            count(|| assert!(refuse(heap))).all
        })
    };
    let refusals: [fn(&mut dyn Subject) -> bool; 3] = [
        |heap| heap.alloc_pages(3, 1).is_err(),
        |heap| heap.allocate(layout(3 * PAGE_SIZE, 8)).is_none(),
        |heap| heap.allocate(layout(1 << 30, 8)).is_none(),
    ];
    for refuse in refusals {
        assert_within(125, cost(MIB, refuse), cost(16 * MIB, refuse));
    }
}

/// The first refusal makes the pages of the long holes loose, and the later ones leave them so.
#[test]
fn a_repeated_refusal_of_pages_costs_the_same_beside_a_free_section() {
    let cost = |holes: usize| {
        on_both(64 * MIB, |heap| {
            let section = heap.alloc_pages(512, 2 * MIB).unwrap();
            let blocks: Vec<_> = (0..2 * holes).map(|_| take(heap, 3 * MIB, 8)).collect();
            while heap.alloc_pages(64, 1).is_ok() {}
            blocks.into_iter().step_by(2).for_each(|block| give(heap, block, 3 * MIB, 8));
            // SAFETY: the pages are live and unused.
            unsafe { heap.free_pages(section, 512) }.unwrap();
            assert!(heap.alloc_pages(1024, 1).is_err());
            count(|| assert!(heap.alloc_pages(1024, 1).is_err())).all
        })
    };
    assert_within(125, cost(2), cost(8));
}

#[test]
fn extending_page_by_page_moves_little_metadata() {
    let memory = Memory::new(64 * MIB);
    // SAFETY: the memory outlives the heap.
    let mut heap = unsafe { Heap::new(memory.at(0), PAGE_SIZE) };
    let mut moved = 0;
    for _ in 1..64 * MIB / PAGE_SIZE {
        let before = heap.stats().metadata;
        // SAFETY: the page continues the region.
        unsafe { heap.extend(PAGE_SIZE) };
        moved += if heap.stats().metadata == before { 0 } else { before };
    }
    assert!(moved < 2 * heap.size(), "{moved} bytes");
    take(&mut heap, 63 * MIB, 8);
}
