//! The free lists alone. Pages are named by their index in the address space of the test.

extern crate std;

mod bands;

use core::ops::Range;
use std::vec::Vec;

use super::{Band, Free, FreeLists, Request, Space};
use crate::raw::align::PAGE_SIZE;
use crate::region::tests::{Ground, scaled};
use crate::region::{Kind, Map, Page, Pages};

const START: usize = 1 << 30;

/// Two regions of 20 and 44 pages that touch.
struct Rig {
    ground: Ground,
    lists: FreeLists<[Band; 1]>,
}

fn page(index: usize) -> Page {
    Page::containing(START).plus(index)
}

impl Rig {
    fn new(free: impl IntoIterator<Item = Range<usize>>) -> Self {
        let mut rig = Self { ground: Ground::empty(), lists: FreeLists::EMPTY };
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
        // SAFETY: each test frees only pages that are not free.
        lists.release(map, unsafe { Pages::new(page(pages.start), pages.len()) });
    }

    /// The free blocks in the order of their addresses, after a check of the invariant.
    fn free(&mut self) -> Vec<Range<usize>> {
        let (lists, map) = self.parts();
        lists.validate(map).unwrap();
        let blocks = (0..64).filter_map(|index| Free::at(map, map.region(START), page(index)));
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
fn a_block_is_found_from_each_of_its_pages_and_from_its_end() {
    let mut rig = Rig::new([3..32, 40..42]);
    let free = rig.free();
    let map = &rig.ground.map;
    for index in 0..64 {
        let before = Free::before(map, map.region(START), page(index));
        let expected = free.iter().find(|block| block.end == index).map(|block| block.start);
        assert_eq!(before.map(|block| block.first.since(page(0))), expected, "{index}");
        let found = Free::containing(map, page(index));
        let expected = free.iter().find(|block| block.contains(&index)).map(|block| block.start);
        assert_eq!(found.map(|block| block.first.since(page(0))), expected, "{index}");
    }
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
fn the_bins_are_offered_the_start_of_a_stretch_that_is_long_enough() {
    let mut rig = Rig::new([3..30, 40..41]);
    let (lists, map) = rig.parts();
    let start = |count| lists.stretch_for_bins(map, count, 512).map(|it| it.first.since(page(0)));
    assert_eq!([8, 27, 28].map(start), [Some(3), Some(3), None]);
}

#[test]
fn the_free_blocks_are_exactly_the_pages_that_were_not_taken() {
    let (mut rig, mut rng) = (Rig::new(Some(0..64)), fastrand::Rng::with_seed(1));
    let (mut is_free, mut taken) = ([true; 64], Vec::<Range<usize>>::new());
    for _ in 0..scaled(10_000, 12) {
        let ((lists, map), count) = (rig.parts(), rng.usize(1..10));
        let pages = if rng.usize(..16) < taken.len() {
            let pages = taken.swap_remove(rng.usize(..taken.len()));
            is_free[pages.clone()].fill(true);
            rig.release(pages);
            None
        } else if rng.bool() {
            let first = rng.usize(..=64 - count);
            let claimed = lists.claim(map, page(first), count);
            let obstacle = (first..first + count).find(|&index| !is_free[index]);
            assert_eq!(claimed.as_ref().err().map(|it| it.since(page(0))), obstacle);
            claimed.ok()
        } else {
            let (align, most) = (1 << rng.usize(..4), rng.usize(1..4));
            let place = lists.place(map, &Request { count, align, space: Space::Pages }, most);
            let found = place.map(|place| lists.take(map, place).unwrap());
            match &found {
                Some(row) => {
                    assert_eq!((row.first().number() % align, row.count() % count), (0, 0));
                    assert!((1..=most).contains(&(row.count() / count)));
                }
                None => assert!(rig.free().iter().all(|block| block.len() < count.max(align))),
            }
            found
        };
        if let Some(pages) = pages {
            let first = pages.first().since(page(0));
            let pages = first..first + pages.count();
            assert!(!is_free[pages.clone()].contains(&false));
            is_free[pages.clone()].fill(false);
            taken.push(pages);
        }
        assert!(rig.free().into_iter().flatten().eq((0..64).filter(|&index| is_free[index])));
    }
}
