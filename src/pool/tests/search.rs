//! The search before a refusal. Its cost is counted in steps, each of which is one hold of the lock.

use super::{KIB, MIB, Rig, block, run};
use crate::buddy::{Free, Space};
use crate::pool::transfer::Stretch;
use crate::pool::{Progress, Search, Want};
use crate::raw::align::PAGE_SIZE;
use crate::slab::Class;
use crate::tuning::{RECORDS_PER_STEP, RECORDS_PER_STRETCH};

impl Rig {
    /// Where a search finds `want`, and its steps once the bins are drained.
    fn search(&mut self, want: Want) -> (Option<usize>, usize) {
        self.pool().press();
        while self.pool().drain_bins() {}
        let (mut search, mut steps) = (Search::NEW, 1);
        let found = loop {
            match self.pool().search(&want, &mut search) {
                Progress::Found(block) => break Some(self.offsets(&block).start),
                Progress::NotFound => break None,
                Progress::Unfinished => steps += 1,
            }
        };
        self.pool().relax();
        assert_eq!(self.fault(), None);
        (found, steps)
    }
}

/// A full pool of `size` bytes, but for these single pages.
fn with_free_pages(size: usize, pages: impl Iterator<Item = usize>) -> Rig {
    let mut rig = Rig::with_holes(size, []);
    pages.for_each(|page| rig.free_pages(page..page + 1));
    rig
}

/// A pool of 64 KiB, whose only free memory is in a slab of which only the first `live` objects of 256
/// bytes are live. The slab is the last page.
fn with_sparse_slab(live: usize) -> Rig {
    let mut rig = Rig::with_demand_for_slabs(64 * KIB);
    rig.free_pages(15..16);
    assert_eq!(rig.alloc_many(256, live)[0], 15 * PAGE_SIZE);
    rig
}

#[test]
fn the_count_of_frees_changes_with_each_free_and_with_nothing_else() {
    let mut rig = Rig::new(64 * KIB);
    let [first, _] = [(); 2].map(|()| rig.alloc(400).unwrap());
    let before = rig.pool().frees();
    rig.alloc(400).unwrap();
    assert_eq!(rig.pool().frees(), before);
    rig.free(first..first + 400);
    assert_ne!(rig.pool().frees(), before);
}

#[test]
fn a_search_that_failed_is_not_repeated_until_something_is_freed() {
    let (mut rig, want) = (with_free_pages(64 * KIB, [2, 5, 8].into_iter()), run(2, Space::Pages));
    assert!(matches!(rig.search(want), (None, 2..)));
    assert_eq!(rig.search(want), (None, 1));
    rig.free_pages(6..7);
    assert_eq!(rig.search(want).0, Some(5 * PAGE_SIZE));
}

#[test]
fn there_is_no_search_for_more_than_is_free_unless_slabs_may_help() {
    for (want, searches) in [
        (run(2, Space::Pages), false),
        (block(2 * PAGE_SIZE), false),
        (block(2 * PAGE_SIZE - 8), true),
    ] {
        let (found, steps) = with_free_pages(64 * KIB, 2..3).search(want);
        assert_eq!((found, steps > 1), (None, searches));
    }
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_step_reads_a_bounded_number_of_records_and_measures_fewer_stretches() {
    // The run starts at an odd page, so it is two buddy blocks.
    let steps_to = |page: usize, decoys: usize| {
        let pages = (0..decoys).map(|index| 2 * index).chain([page, page + 1]);
        let (found, steps) = with_free_pages(8 * MIB, pages).search(run(2, Space::Pages));
        assert_eq!(found, Some(page * PAGE_SIZE));
        steps
    };
    assert_eq!(steps_to(5 * RECORDS_PER_STEP - 1, 0), 5);
    assert_eq!(steps_to(5 * RECORDS_PER_STEP + 1, 0), 6);
    assert_eq!(steps_to(101, 10 * (RECORDS_PER_STEP / RECORDS_PER_STRETCH)), 11);
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_search_starts_where_the_last_one_ended_and_goes_round_once() {
    let pages =
        [1, 2, 4 * RECORDS_PER_STEP + 1, 4 * RECORDS_PER_STEP + 2, 4 * RECORDS_PER_STEP + 3];
    let mut rig = with_free_pages(8 * MIB, pages.into_iter().chain([100, 200]));
    assert_eq!(rig.search(run(3, Space::Pages)).0, Some(pages[2] * PAGE_SIZE));
    let (found, steps) = rig.search(run(3, Space::Pages));
    // There are eight steps of records. The rest go to the stretches, the turn and the end.
    assert!(found.is_none() && (10..=12).contains(&steps), "{steps}");
    assert_eq!(rig.search(run(2, Space::Pages)).0, Some(PAGE_SIZE));
}

#[test]
fn a_slab_is_dissolved_only_for_a_small_block_that_it_has_half_the_room_for() {
    for (live, size, found, stays) in [
        (4, 3000, Some(15 * PAGE_SIZE + 4 * 256), false),
        (12, 2 * 4 * 256, None, false),
        (12, 2 * 4 * 256 + 16, None, true),
    ] {
        let mut rig = with_sparse_slab(live);
        assert_eq!(rig.search(block(size)).0, found);
        assert_eq!(rig.pool().class(Class::of(256).unwrap()).slabs == 1, stays, "{live}, {size}");
    }
}

#[test]
fn slabs_that_cannot_help_cost_a_record_each_and_the_others_a_step() {
    let steps = |live: usize, size: usize| {
        let mut rig = Rig::with_demand_for_slabs(64 * KIB);
        rig.free_pages(8..12);
        // The holes are apart, so that no slab is dissolved.
        let objects = rig.alloc_many(256, 4 * 16);
        let is_hole = |at: &&usize| (1..2 * (16 - live)).contains(&(*at % PAGE_SIZE / 256));
        objects
            .iter()
            .filter(is_hole)
            .filter(|at| *at % 512 != 0)
            .for_each(|&at| rig.free(at..at + 256));
        let (found, steps) = rig.search(block(size));
        assert_eq!(found, None);
        steps
    };
    // Four holes are half of 2 KiB.
    assert!(steps(12, 2 * KIB) >= steps(12, 2 * KIB + 16) + 4);
    assert_eq!(steps(12, 2 * KIB + 16), steps(16, 2 * KIB + 16));
}

#[test]
fn a_stretch_is_measured_only_as_far_as_is_asked_and_over_few_extents() {
    let pages_from_1 = |rig: &mut Rig, reach: usize| {
        let first = Stretch::of_pages(Free { first: rig.page(1), order: 0 });
        rig.pool().measure(first, reach).len() / PAGE_SIZE
    };
    // The buddy blocks have 1, 2, 4 and 8 pages.
    let mut rig = with_free_pages(64 * KIB, 1..16);
    let reaches = [2 * PAGE_SIZE, 2 * PAGE_SIZE + 8, usize::MAX];
    assert_eq!(reaches.map(|reach| pages_from_1(&mut rig, reach)), [3, 7, 15]);
    // Buddy blocks and extents of one page take turns. It stops at the third extent.
    let mut rig = with_free_pages(64 * KIB, (1..12).step_by(2));
    (2..12).step_by(2).for_each(|page| rig.free(page * PAGE_SIZE..(page + 1) * PAGE_SIZE));
    assert_eq!(pages_from_1(&mut rig, usize::MAX), 6);
}
