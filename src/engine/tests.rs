//! When a cache gets its table of racks, and what it may hold as the heap fills.

extern crate std;

use core::alloc::Layout;
use core::ptr::NonNull;
use std::vec;
use std::vec::Vec;

use super::counts::Tally;
use super::{Face, blocks, pages};
use crate::Heap;
use crate::caching::Limits;
use crate::raw::align::PAGE_SIZE;
use crate::tuning::{DEPOT_BLOCKS, HEAP_BLOCKS, REQUESTS_BEFORE_TABLE};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// A heap on the start of some memory, so that it can be extended.
struct Rig {
    heap: Heap,
    _memory: Vec<u64>,
}

impl Rig {
    fn new(size: usize, spare: usize) -> Self {
        let mut memory = vec![0_u64; (size + spare) / 8];
        // SAFETY: the heap is dropped first, and nothing else uses the memory.
        Self { heap: unsafe { Heap::new(memory.as_mut_ptr().cast(), size) }, _memory: memory }
    }

    fn take(&mut self, size: usize) -> NonNull<u8> {
        self.heap.allocate(layout(size)).unwrap()
    }

    /// Takes `count` blocks, and then frees them all.
    fn burst(&mut self, size: usize, count: usize) {
        for block in (0..count).map(|_| self.take(size)).collect::<Vec<_>>() {
            // SAFETY: the block is live, and has this layout.
            unsafe { self.heap.deallocate(block, layout(size)) };
        }
    }

    /// The table's length, and the racks that are in use for one size each.
    fn table(&mut self) -> (usize, u32) {
        self.heap.with_cpu(|cpu| Some((cpu.racks.blocks.len(), cpu.racks.own))).unwrap()
    }

    fn hits(&mut self, size: usize) -> bool {
        blocks::allocate_cached(&mut self.heap, layout(size), size).is_some()
    }

    fn cached(&self) -> usize {
        self.heap.validate().unwrap();
        self.heap.stats().cached
    }
}

fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, 8).unwrap()
}

#[test]
fn a_heap_makes_its_table_only_after_some_requests() {
    let mut rig = Rig::new(MIB, 0);
    rig.burst(64, usize::from(REQUESTS_BEFORE_TABLE) - 1);
    assert_eq!((rig.table().0, rig.hits(64)), (0, false));
    rig.burst(64, 1);
    assert_eq!((rig.table().0, rig.hits(64)), (192, true));
}

#[test]
#[cfg_attr(any(miri, target_pointer_width = "32"), ignore = "too large, and for 64 bits")]
fn the_table_is_as_long_as_the_heap_can_afford() {
    let table = |size| {
        let mut rig = Rig::new(size, 0);
        rig.burst(64, 40);
        rig.table()
    };
    let sizes = [32 * KIB, 100 * KIB, MIB, 8 * MIB, 64 * MIB];
    assert_eq!(sizes.map(table), [(0, 128), (40, 128), (192, 128), (409, 345), (576, 512)]);
}

#[test]
#[cfg_attr(any(miri, target_pointer_width = "32"), ignore = "too large, and for 64 bits")]
fn a_table_grows_when_it_can_double_or_be_complete_and_keeps_its_blocks() {
    let mut rig = Rig::new(100 * KIB, 16 * MIB);
    let extend = |rig: &mut Rig, to: usize| {
        // SAFETY: the memory goes on that far.
        unsafe { rig.heap.extend(to - rig.heap.size()) };
        rig.heap.take_in(usize::MAX);
        // Only a request that misses makes the heap look at its table.
        let size = 64 + rig.table().0 / 8 * 8;
        (0..200).for_each(|_| _ = rig.take(size));
        rig.table().0
    };
    let lengths = [100, 200, 300, 450, 500, 7500].map(|kib| extend(&mut rig, kib * KIB));
    assert_eq!(lengths, [40, 40, 120, 120, 192, 192]);
    rig.burst(5000, 1);
    rig.burst(1000, 1);
    (0..300).for_each(|step| rig.burst(5008 + 8 * step, 1));
    rig.burst(5000, 20);
    assert_eq!(extend(&mut rig, 16 * MIB), 576);
    assert!(rig.hits(5000) && rig.hits(1000));
    // No call checks the size of an own rack, so none of them may have been a shared one.
    rig.heap.with_lock(|held| {
        let racks = held.cpu.as_ref().unwrap().racks.blocks.get();
        assert!(racks[128..512].iter().all(|rack| rack.size() == 0));
        assert!(racks[512..].iter().all(|rack| rack.size() >= 5000));
    });
}

#[test]
fn a_small_block_grows_by_moving_to_a_cached_one_and_a_larger_one_where_it_is() {
    let moves = |size: usize, new_size: usize| {
        let mut rig = Rig::new(MIB, 0);
        rig.burst(64, 40);
        rig.burst(new_size, 1);
        // The rest of a block that has shrunk is free, right behind it.
        let block = rig.take(2000);
        // SAFETY: the block is live, and has this layout.
        let block = unsafe { rig.heap.reallocate(block, layout(2000), size) }.unwrap();
        // SAFETY: the block is live, and has this layout.
        block != unsafe { rig.heap.reallocate(block, layout(size), new_size) }.unwrap()
    };
    assert_eq!([moves(256, 400), moves(264, 400), moves(256, 64)], [true, false, false]);
}

#[test]
fn a_cached_run_of_pages_is_not_passed_off_as_frames() {
    let mut rig = Rig::new(4 * MIB, 0);
    rig.heap.alloc_pages(1, PAGE_SIZE).unwrap();
    let taken =
        [true, false].map(|as_frames| pages::allocate_cached(&mut rig.heap, 1, 1, as_frames));
    assert_eq!(taken.map(|run| run.is_some()), [false, true]);
}

#[test]
#[cfg(feature = "spin")]
fn a_named_cache_counts_as_used_only_by_its_live_objects() {
    let mut rig = Rig::new(MIB, 0);
    let heap = crate::LockedHeap::empty();
    core::mem::swap(&mut *heap.lock(), &mut rig.heap);
    let cache = crate::RawCache::create(&heap, "a b", layout(600)).unwrap();
    let used = heap.lock().used();
    (0..2).for_each(|_| _ = cache.alloc().unwrap());
    cache.set_reserve(1).unwrap();
    assert_eq!(heap.lock().used() - used, 2 * 600);
    // Its one slab has room for six.
    let totals = heap.lock().with_lock(|held| held.core.named.totals());
    assert_eq!((totals.free + totals.cached, totals.tails), (4 * 600, PAGE_SIZE - 6 * 600));
    assert_eq!(std::format!("{:10}|", cache.name()), "a\\u{20}b  |");
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_heap_that_fills_gives_up_its_further_racks_and_their_blocks() {
    let mut rig = Rig::new(16 * MIB, 0);
    rig.burst(64, 40);
    rig.heap.with_lock(|held| assert!(held.core.pool.is_roomy()));
    let before = rig.cached();
    (0..100).for_each(|step| rig.burst(2048 + 8 * step, 1));
    assert!(rig.cached() > before + 200 * KIB && rig.hits(2048));

    let large = rig.take(2 * MIB);
    (0..1000).for_each(|_| rig.burst(MIB + 8, 1));
    assert_eq!((rig.table().1, rig.cached()), (128, before));
    // SAFETY: the block is live, and has this layout.
    unsafe { rig.heap.deallocate(large, layout(2 * MIB)) };
    (0..20).for_each(|_| rig.burst(MIB / 2, 1));
    assert_eq!(rig.table().1, 512);
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn the_budget_follows_the_free_memory() {
    let kept = |size: usize, live: usize| {
        let mut rig = Rig::new(size, 0);
        rig.take(live);
        rig.burst(1000, (size - live) / 4 / 1000);
        rig.cached()
    };
    let is_near = |kept: usize, bytes: usize| (bytes - bytes / 8..=bytes).contains(&kept);
    assert!(is_near(kept(64 * MIB, 8), 64 * MIB / 16));
    assert!(is_near(kept(16 * MIB, 8), 16 * MIB / 32));
    // The last refill came when three quarters of the 2 MiB were left.
    assert!(is_near(kept(16 * MIB, 14 * MIB), 1536 * KIB / 8));
}

#[test]
#[cfg_attr(miri, ignore = "too many calls")]
fn a_crowded_heap_fetches_short_batches_and_only_of_small_blocks() {
    let largest = |rig: &mut Rig| {
        let limits: Limits<false> =
            rig.heap.with_lock(|held| held.limits(&HEAP_BLOCKS, &DEPOT_BLOCKS));
        assert_eq!((limits.budget, limits.depot_budget), (MIB / 32, MIB / 8));
        limits.largest_batch
    };
    let fetches_ahead = |size, live| {
        let mut rig = Rig::new(MIB, 0);
        rig.take(live);
        (0..100).any(|_| (rig.take(size), rig.cached()).1 != 0)
    };
    let mut rig = Rig::new(MIB, 0);
    assert_eq!(largest(&mut rig), MIB / 32 / 4);
    rig.take(MIB / 2);
    assert!((900..KIB).contains(&largest(&mut rig)));
    assert_eq!([256, 264].map(|size| fetches_ahead(size, 8)), [true, true]);
    assert_eq!([256, 264].map(|size| fetches_ahead(size, MIB / 3)), [true, false]);
}

#[test]
fn the_first_run_brings_a_whole_batch_and_an_extension_frees_it_before_records_move() {
    let mut rig = Rig::new(4 * MIB, MIB);
    let page = rig.heap.alloc_pages(1, PAGE_SIZE).unwrap();
    assert_ne!(rig.cached(), 0);
    // SAFETY: the memory goes on that far, and the page is live.
    unsafe {
        rig.heap.extend(MIB);
        assert_eq!(rig.cached(), 0);
        assert_eq!(rig.heap.free_pages(page, 1), Ok(()));
    }
}

#[test]
fn a_tally_that_is_collected_passes_on_its_count_and_its_peak() {
    let (all, cpu) = (Tally::new(), Tally::new());
    all.add(100);
    cpu.add(50);
    cpu.sub(20);
    all.collect(&cpu);
    assert_eq!([all.live(), all.peak(), cpu.live(), cpu.peak()], [130, 150, 0, 0]);
}
