//! The free lists alone. Pages are named by their index in the address space of the test.

extern crate std;

mod bands;

use core::ops::Range;
use std::vec::Vec;

use super::{Band, FreeLists, PLAIN_BANDS, Request, Space};
use crate::raw::align::PAGE_SIZE;
use crate::region::tests::Ground;
use crate::region::{Kind, Map, Page};

const START: usize = 1 << 30;

/// Two regions of 20 and 44 pages that touch.
struct Rig {
    ground: Ground,
    lists: FreeLists<[Band; PLAIN_BANDS]>,
}

fn page(index: usize) -> Page {
    Page::containing(START).plus(index)
}

impl Rig {
    fn new(free: impl IntoIterator<Item = Range<usize>>) -> Self {
        let mut rig = Self { ground: Ground::empty(), lists: FreeLists::new(Kind::FREE) };
        rig.ground.add(START, 20).unwrap();
        rig.ground.add(START + 20 * PAGE_SIZE, 44).unwrap();
        free.into_iter().for_each(|pages| rig.release(pages));
        rig
    }

    fn parts(&mut self) -> (&mut FreeLists, &Map) {
        (&mut self.lists, &self.ground.map)
    }

    fn release(&mut self, pages: Range<usize>) {
        let (lists, map) = self.parts();
        lists.release(map, page(pages.start), pages.len());
    }

    fn take_stretch(&mut self, least: usize, step: usize) -> Option<Range<usize>> {
        let (lists, map) = self.parts();
        let (first, count) = lists.take_stretch(map, least, step)?;
        Some(first.since(page(0))..first.since(page(0)) + count)
    }

    /// The free blocks in the order of their addresses, after a check of the invariant.
    fn free(&mut self) -> Vec<Range<usize>> {
        let (lists, map) = self.parts();
        lists.validate(map).unwrap();
        let blocks = (0..64).filter_map(|index| lists.at(map, map.region(START), page(index)));
        blocks.map(|block| block.first.since(page(0))..block.end().since(page(0))).collect()
    }
}

#[test]
fn free_pages_become_the_fewest_aligned_blocks_across_regions_that_touch() {
    let mut rig = Rig::new(Some(3..21));
    assert_eq!(rig.free(), [3..4, 4..8, 8..16, 16..20, 20..21]);
    rig.release(21..33);
    rig.release(0..3);
    assert_eq!(rig.free(), [0..32, 32..33]);
}

#[test]
fn a_block_is_found_from_each_of_its_pages_and_from_no_other() {
    let mut rig = Rig::new([3..32, 40..42]);
    let free = rig.free();
    let (lists, map) = rig.parts();
    for index in 0..64 {
        let found = lists.containing(map, map.region(START), page(index));
        let expected = free.iter().find(|block| block.contains(&index)).map(|block| block.start);
        assert_eq!(found.map(|block| block.first.since(page(0))), expected, "{index}");
    }
}

#[test]
fn a_stretch_is_taken_from_its_start_to_the_next_step_or_to_its_end() {
    let mut rig = Rig::new(Some(3..30));
    assert_eq!(rig.take_stretch(6, 8), Some(3..16));
    assert_eq!(rig.take_stretch(15, 8), None);
    assert_eq!(rig.free(), [16..24, 24..28, 28..30]);
    assert_eq!(rig.take_stretch(5, 32), Some(16..30));
}

#[test]
fn joining_looks_around_no_more_blocks_than_it_may() {
    let mut rig = Rig::new([5..14, 32..40]);
    let request = Request { count: 9, align: 1, space: Space::Heap };
    let (lists, map) = rig.parts();
    assert!(lists.take(map, &request).is_none() && lists.take_joining(map, &request, 1).is_none());
    assert!(lists.take_joining(map, &request, 2) == Some(page(5)));
    assert_eq!((rig.free().len(), rig.parts().0.pages()), (1, 8));
}

#[test]
fn validate_finds_a_damaged_record_of_a_free_block() {
    let faults: [fn(&Map); 5] = [
        |map| map.record(page(8)).set_kind(Kind::FREE, 1),
        |map| map.record(page(8)).set_kind(Kind::RUN, 2),
        |map| map.record(page(9)).set_kind(Kind::RUN, 0),
        |map| map.record(page(8)).set_link(0, Some(page(8))),
        |map| map.record(page(8)).set_link(0, Some(page(1000))),
    ];
    for (index, fault) in faults.into_iter().enumerate() {
        let mut rig = Rig::new([8..12, 24..28]);
        let (lists, map) = rig.parts();
        fault(map);
        assert!(lists.validate(map).is_err(), "fault {index}");
    }
}

#[test]
fn a_stretch_starts_before_the_block_that_was_chosen_if_smaller_ones_lead_up_to_it() {
    let mut rig = Rig::new([1..16, 17..18]);
    assert_eq!(rig.take_stretch(8, 1), Some(1..9));
}
