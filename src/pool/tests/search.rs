//! The search before a refusal. Its cost is counted in steps, each of which is one hold of the lock.

use super::{DMA32, KIB, Rig, block, pages, run};
use crate::buddy::Space;
use crate::raw::align::PAGE_SIZE;
use crate::region::tests::{Ground, NOWHERE};

#[test]
fn the_count_of_frees_changes_with_a_free_and_not_with_a_block_from_the_bins() {
    let mut rig = Rig::new(64 * KIB);
    assert_eq!(rig.alloc(400), Some(0));
    let before = rig.pool().frees();
    rig.alloc(400).unwrap();
    assert_eq!(rig.pool().frees(), before);
    rig.free(0..400);
    assert_ne!(rig.pool().frees(), before);
}

#[test]
fn a_stretch_of_extents_and_buddy_blocks_serves_a_block_to_the_last_byte() {
    let mut rig = Rig::with_holes(64 * KIB, [1000..30_000, 40_000..41_000]);
    rig.flush();
    assert_eq!(rig.search(block(29_008)).0, None);
    assert_eq!((rig.search(block(29_000)).0, rig.fault()), (Some(1000), None));
}

#[test]
fn a_search_that_failed_is_not_repeated_until_something_is_freed() {
    let mut rig = Rig::with_holes(128 * KIB, (0..16).map(|it| pages(2 * it..2 * it + 1)));
    let want = run(3, Space::Pages);
    rig.flush();
    assert!(matches!(rig.search(want), (None, 2..)));
    assert_eq!(rig.search(want), (None, 1));
    rig.free(pages(5..6));
    assert_eq!(rig.search(want).0, Some(4 * PAGE_SIZE));
}

#[test]
fn there_is_no_search_for_more_than_is_free() {
    let mut rig = Rig::with_holes(64 * KIB, Some(pages(2..5)));
    for want in [run(4, Space::Pages), block(3 * PAGE_SIZE + 8)] {
        assert_eq!(rig.search(want), (None, 1));
    }
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn holes_that_are_too_small_cost_a_search_nothing() {
    let steps = |holes: usize| {
        let mut rig = Rig::on(Ground::empty());
        rig.ground.start = NOWHERE;
        rig.add_apart(0..4096, Some(DMA32));
        while rig.take(run(1, Space::Pages)).is_some() {}
        (0..holes).for_each(|index| rig.free_run(pages(2 * index + 1..2 * index + 2)));
        let (found, steps) = rig.search(run(2, Space::Pages));
        assert_eq!(found, None);
        steps
    };
    assert_eq!(steps(2000), steps(20));
}

/// A heap empties its caches after it has pressed the pool, and before it drains the bins.
#[test]
fn a_second_flush_drains_what_the_caches_have_just_given_back() {
    let mut rig = Rig::with_holes(64 * KIB, []);
    rig.flush();
    rig.pool().press();
    rig.free(pages(4..12));
    while rig.pool().drain_bins(PAGE_SIZE) {}
    assert_eq!(rig.pool().buddy.pages(), 8);
}

#[test]
fn a_search_after_a_flush_finds_what_the_caches_have_just_given_back() {
    let mut rig = Rig::on(Ground::with_memory(64 * KIB));
    rig.add_apart(0..16, Some(DMA32));
    assert_eq!(rig.alloc(64 * KIB), Some(0));
    rig.flush();
    rig.pool().press();
    rig.free(pages(2..6));
    // The quick way looks at one extent, and chooses this one, which is beyond the limit.
    rig.free(pages(10..12));
    let want = run(2, Space::Frames { from: 0, below: DMA32 + 8 });
    let found = rig.take(want).or_else(|| rig.search_pressed(want).0);
    assert_eq!(found, Some(2 * PAGE_SIZE));
}

#[test]
fn a_stretch_is_found_in_a_region_that_has_grown_by_less_than_a_page_at_a_time() {
    let mut rig = Rig::on(Ground::with_memory(64 * KIB));
    let mut from = rig.ground.inside(0..PAGE_SIZE);
    rig.add(from);
    for count in 2..=16 {
        // The metadata grows too, so the new data has no whole page.
        let to = rig.ground.inside(pages(0..count));
        // SAFETY: both plans have the same start, and the further bytes are the ground's.
        assert!(unsafe { rig.pool().extend(&from, &to) });
        from = to;
    }
    assert_eq!(rig.search(block(from.len)).0, Some(0));
    rig.free(9000..19_000);
    rig.flush();
    assert_eq!((rig.search(block(10_000)).0, rig.fault()), (Some(9000), None));
}

#[test]
fn a_flush_drains_the_extent_that_a_search_has_left_behind_its_block() {
    let mut rig = Rig::with_holes(64 * KIB, Some(pages(0..2)));
    rig.flush();
    // This extent is too short to be drained for the block, but grows by the rest of the block's page.
    rig.free(2 * PAGE_SIZE..3 * PAGE_SIZE + 104);
    assert_eq!(rig.search(block(5000)).0, Some(0));
    rig.flush();
    assert_eq!(rig.pool().buddy.pages(), 1);
}

#[test]
fn a_stretch_is_found_in_a_small_region_that_a_freed_run_had_all_of() {
    let mut rig = Rig::on(Ground::with_memory(64 * KIB));
    [0..2, 2..12, 12..16].into_iter().for_each(|pages| rig.add_apart(pages, None));
    assert_eq!(rig.alloc(64 * KIB), Some(0));
    rig.free(pages(1..15));
    rig.flush();
    // Both ends of this run are in sections of the bins, but the region between them is not.
    assert_eq!(rig.search(run(14, Space::Pages)).0, Some(PAGE_SIZE));
    rig.free_run(pages(1..15));
    assert_eq!(rig.search(block(14 * PAGE_SIZE)).0, Some(PAGE_SIZE));
    rig.free(13_000..23_000);
    rig.flush();
    assert_eq!((rig.search(block(10_000)).0, rig.fault()), (Some(13_000), None));
}
