//! Which layer serves a block, and where.

use super::{KIB, MIB, Rig};
use crate::raw::align::PAGE_SIZE;
use crate::slab::Class;
use crate::tuning::{AMPLE_MEMORY, FEW_BLOCKS, NOTABLE_SHARE};

/// How many blocks of `size` bytes come from the bins before their class gets a slab, in a pool of
/// `total` bytes that has `live` bytes in another block.
fn demand_before_a_slab(total: usize, live: usize, size: usize) -> usize {
    let mut rig = Rig::new(total);
    assert!(live == 0 || rig.alloc(live).is_some());
    let opens_a_slab = |_: &usize| {
        rig.alloc(size).unwrap();
        rig.pool().class(Class::of(size).unwrap()).slabs != 0
    };
    (0..).find(opens_a_slab).unwrap()
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn with_ample_memory_a_few_blocks_earn_a_slab_unless_their_size_is_rare() {
    let total = AMPLE_MEMORY + 4 * MIB;
    assert_eq!(demand_before_a_slab(total, 0, 64), FEW_BLOCKS);
    // Ten blocks are just over the notable share of what is in use, and nine are under it.
    assert_eq!(demand_before_a_slab(total, (10 * 64 - 32) * NOTABLE_SHARE, 64), 10);
}

#[test]
fn with_enough_memory_a_page_of_blocks_earns_a_slab() {
    assert_eq!(demand_before_a_slab(MIB, 0, 256), PAGE_SIZE / 256);
}

#[test]
fn with_scarce_memory_a_class_must_be_a_page_and_an_eighth_of_the_heap() {
    assert_eq!(demand_before_a_slab(64 * KIB, 0, 256), 8 * KIB / 256);
    assert_eq!(demand_before_a_slab(16 * KIB, 0, 256), PAGE_SIZE / 256);
}

#[test]
fn a_tiny_class_earns_a_slab_by_what_the_bins_lose_on_it() {
    // The bins pad 16 bytes to 32. Half a page must be lost, or less if the class is most of the heap.
    assert_eq!(demand_before_a_slab(64 * KIB, 8 * KIB, 16), PAGE_SIZE / 2 / 16);
    assert_eq!(demand_before_a_slab(64 * KIB, 0, 16), PAGE_SIZE / 16 / 16);
    assert_eq!(demand_before_a_slab(64 * KIB, 40 * 16, 16), 40);
}

#[test]
fn a_row_of_a_class_is_whole_slabs_or_as_many_as_there_is_room_for() {
    for (free_pages, row_pages) in [(8, 4), (2, 1)] {
        let mut rig = Rig::with_demand_for_slabs(64 * KIB);
        rig.free_pages(8..8 + free_pages);
        let row = rig.pool().alloc_row(256, 8, 5 * 16).unwrap();
        assert_eq!((row.size(), rig.fault()), (row_pages * PAGE_SIZE, None));
    }
}

#[test]
fn a_new_slab_takes_the_last_page_of_an_extent_before_a_free_page() {
    let mut rig = Rig::with_demand_for_slabs(512 * KIB);
    rig.free(20_000..31_000);
    rig.free_pages(32..128);
    assert_eq!((rig.alloc(256), rig.fault()), (Some(6 * PAGE_SIZE), None));
}

#[test]
fn the_bins_give_a_row_only_until_the_pool_is_crowded() {
    for (live, blocks) in [(16 * KIB, 3), (16 * KIB + 8, 1)] {
        let mut rig = Rig::new(64 * KIB);
        rig.alloc(live).unwrap();
        rig.pool().bins.keep(64 * KIB);
        let spare = rig.alloc(4000).unwrap();
        rig.free(spare..spare + 4000);
        assert_eq!(rig.pool().alloc_row(400, 8, 3).unwrap().size(), blocks * 400);
    }
}

#[test]
fn new_pages_join_the_extent_that_ends_where_they_start() {
    let mut rig = Rig::with_holes(64 * KIB, Some(7000..2 * PAGE_SIZE));
    rig.free_pages(2..3);
    assert_eq!((rig.alloc(4000), rig.fault()), (Some(7000), None));
}

#[test]
fn a_block_grows_over_an_extent_and_just_the_pages_that_it_needs() {
    for (size, grows) in [(2 * PAGE_SIZE, true), (3 * PAGE_SIZE, true), (3 * PAGE_SIZE + 8, false)]
    {
        let mut rig = Rig::with_holes(64 * KIB, Some(5000..2 * PAGE_SIZE));
        rig.free_pages(2..3);
        let mut block = rig.block(0..5000);
        assert_eq!((rig.pool().resize(&mut block, size), rig.fault()), (grows, None));
        assert_eq!(rig.pool().available(), 3 * PAGE_SIZE - if grows { size } else { 5000 });
    }
}

#[test]
fn a_pressed_pool_gives_the_bins_no_page_that_they_do_not_need() {
    for (is_pressed, pages) in [(false, MIB / 32 / PAGE_SIZE), (true, 1)] {
        let mut rig = Rig::new(MIB);
        if is_pressed {
            rig.pool().press();
        }
        rig.alloc(1000).unwrap();
        assert_eq!(rig.pool().bins.free(), pages * PAGE_SIZE - 1000);
    }
}
