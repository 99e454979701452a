//! The bins alone. Bytes are named by their offset in the region.
#![allow(clippy::single_range_in_vec_init)]

extern crate std;

mod check;
mod model;

use core::ops::Range;
use std::vec::Vec;

use super::index::{BINS, bin_of};
use super::{BEST_TRIES, Bins, CLOSER_TRIES, Extent, bin_floor};
use crate::region::Ground;
use crate::util::align::PAGE_SIZE;

const SIZE: usize = 32 * PAGE_SIZE;

struct Rig {
    ground: Ground,
    bins: Bins,
}

impl Rig {
    /// Bins in which these bytes are free, and all others count as live.
    fn new(free: &[Range<usize>]) -> Self {
        let mut rig = Self { ground: Ground::new(SIZE / PAGE_SIZE), bins: Bins::EMPTY };
        free.iter().for_each(|bytes| _ = rig.give(bytes.clone()));
        rig
    }

    fn give(&mut self, bytes: Range<usize>) -> Extent {
        // SAFETY: the tests free only what is live.
        unsafe { self.bins.give(&self.ground.region, self.ground.at(bytes.start), bytes.len()) }
    }

    fn take(&mut self, size: usize, align: usize) -> Option<usize> {
        self.bins.take(&self.ground.map, size, align).map(|block| self.ground.offset(block))
    }

    fn take_best(&mut self, size: usize, align: usize) -> Option<usize> {
        self.bins.take_best(&self.ground.map, size, align).map(|block| self.ground.offset(block))
    }

    fn take_closely(&mut self, size: usize, align: usize) -> Option<usize> {
        self.bins.take_closely(&self.ground.map, size, align).map(|block| self.ground.offset(block))
    }

    fn take_row(&mut self, size: usize, align: usize, most: usize) -> Option<(usize, usize)> {
        let (first, count) = self.bins.take_row(&self.ground.map, size, align, most)?;
        Some((self.ground.offset(first), count))
    }

    /// The runs of pages that a drain passes on, if it is stopped after `most`.
    fn drain(&mut self, least: usize, most: usize) -> Vec<(usize, usize)> {
        let mut runs = Vec::new();
        let is_stopped = self.bins.drain(&self.ground.map, least, |first, count| {
            runs.push((self.ground.index(first), count));
            runs.len() == most
        });
        assert_eq!(is_stopped, runs.len() == most);
        runs
    }

    fn range(&self, extent: Extent) -> Range<usize> {
        let start = self.ground.offset(extent.start());
        start..start + extent.size()
    }

    /// The listed extents in the order of their addresses, after a check of the invariant.
    fn listed(&self) -> Vec<Range<usize>> {
        assert_eq!(self.bins.validate(&self.ground.map), Ok(()));
        let mut listed: Vec<_> =
            self.bins.largest_from(0).map(|extent| self.range(extent)).collect();
        listed.sort_by_key(|extent| extent.start);
        listed
    }
}

#[test]
fn a_bin_step_is_at_most_an_eighth() {
    let mut floor = 8;
    for bin in 1..if usize::BITS == 64 { BINS } else { 200 } {
        let step = (1 << (floor / 8_usize).ilog2()).max(8);
        for size in [floor, floor + step - 8] {
            assert_eq!((bin_of(size), bin_floor(size)), (bin, floor), "{size}");
        }
        floor += step;
    }
    assert!(bin_of(isize::MAX as usize) < BINS && bin_floor(0) == 0);
    #[cfg(target_pointer_width = "64")]
    assert_eq!([119, 120].map(|gib| bin_of(gib << 30)), [BINS - 2, BINS - 1]);
}

#[test]
fn a_freed_block_merges_with_both_neighbours() {
    let mut rig = Rig::new(&[0..64, 200..240, 1000..5000]);
    for (block, merged) in
        [(64..96, 0..96), (160..200, 160..240), (96..160, 0..240), (240..1000, 0..5000)]
    {
        let extent = rig.give(block);
        assert_eq!(rig.range(extent), merged);
    }
    assert_eq!((rig.listed(), rig.bins.free()), ([0..5000].into(), 5000));
}

#[test]
fn an_extent_may_end_with_its_region() {
    let mut rig = Rig::new(&[]);
    let end = rig.ground.region.len();
    let extent = rig.give(SIZE - 2 * PAGE_SIZE..end);
    // SAFETY: the extent is free.
    assert!(unsafe { rig.bins.take_pages(&rig.ground.map, extent, 0) }.is_some());
    assert_eq!(
        [Rig::take, Rig::take_best].map(|take| take(&mut rig, 64, 8)),
        [Some(SIZE), Some(SIZE + 64)]
    );
    assert_eq!(rig.listed(), [SIZE + 128..end]);
}

#[test]
fn the_next_bin_serves_if_its_first_extent_happens_to_be_aligned() {
    assert_eq!(Rig::new(&[1024..1096, 8000..12_000]).take(64, 1024), Some(1024));
}

#[test]
fn a_block_comes_from_the_closest_bin() {
    let mut rig = Rig::new(&[0..4000, 5000..5200, 6000..6104, 7000..7064]);
    assert_eq!(rig.take(104, 8), Some(6000));
    assert_eq!(rig.take(72, 1), Some(5000));
    assert_eq!(rig.take(4008, 8), None);
    assert_eq!(rig.listed(), [0..4000, 5072..5200, 7000..7064]);
}

#[test]
fn an_extent_that_is_too_small_is_passed_over_for_the_next_bin() {
    let mut rig = Rig::new(&[0..1024, 2000..2000 + 1152, 8000..12_000]);
    assert_eq!(rig.take(1144, 8), Some(2000));
    assert_eq!(rig.take(1024, 8), Some(0));
}

#[test]
fn padding_is_counted_in_before_an_extent_is_trusted() {
    for take in [Rig::take, Rig::take_best] {
        let mut rig = Rig::new(&[8..72, 1032..1104, 2056..2176, 3080..3208, 8000..12_000]);
        assert_eq!(take(&mut rig, 64, 64), Some(3136));
        assert_eq!(take(&mut rig, 4000, 128), None);
    }
}

/// The size of the extent that `take_best` chooses, among these in the order of their list.
fn best_of(sizes: &[usize], size: usize) -> Option<usize> {
    let mut rig = Rig::new(&[]);
    for (index, size) in sizes.iter().enumerate().rev() {
        rig.give(index * PAGE_SIZE..index * PAGE_SIZE + size);
    }
    rig.take_best(size, 8).map(|block| sizes[block / PAGE_SIZE])
}

#[test]
fn the_best_fit_is_the_smallest_that_is_large_enough() {
    assert_eq!(best_of(&[2200, 2056, 2104, 2160, 3000], 2096), Some(2104));
    assert_eq!(best_of(&[2200, 2096, 2104], 2096), Some(2096));
    assert_eq!(best_of(&[2056, 2400, 2320, 3000], 2096), Some(2320));
    assert_eq!(best_of(&[2200, 2056, 2048], 1000), Some(2048));
    assert_eq!(best_of(&[2056, 1000], 2096), None);
}

#[test]
fn the_search_for_the_best_fit_is_bounded() {
    let falling: Vec<_> = (0..=BEST_TRIES).map(|index| 2296 - 8 * index).collect();
    assert_eq!(best_of(&falling, 2048), Some(falling[BEST_TRIES - 1]));
    assert_eq!(best_of(&[2200, 2200, 2104], 2096), Some(2200), "it stops at two alike");
}

#[test]
fn the_padding_of_an_aligned_block_stays_free() {
    let mut rig = Rig::new(&[8..2000]);
    assert_eq!(
        [(32, 16), (32, 1024)].map(|(size, align)| rig.take(size, align)),
        [Some(16), Some(1024)]
    );
    assert_eq!((rig.listed(), rig.bins.free()), ([48..1024, 1056..2000].into(), 1992 - 64));
    rig.give(16..48);
    assert_eq!(rig.listed(), [8..1024, 1056..2000]);
}

#[test]
fn a_bounded_number_of_closer_fits_are_tried() {
    for (decoys, found) in [(CLOSER_TRIES - 1, Some(0)), (CLOSER_TRIES, None)] {
        let mut rig = Rig::new(&[0..1144]);
        (1..=decoys).for_each(|index| _ = rig.give(index * 2048..index * 2048 + 1136));
        assert_eq!((rig.take(1144, 8), rig.take_closely(1144, 8)), (None, found));
    }
}

#[test]
fn a_row_has_as_many_blocks_as_fit() {
    let mut rig = Rig::new(&[8..1016]);
    assert_eq!(rig.take_row(128, 64, 2), Some((64, 2)));
    assert_eq!(rig.take_row(128, 128, 9), Some((384, 4)));
    assert_eq!(rig.take_row(128, 8, 9), None);
    assert_eq!(rig.listed(), [8..64, 320..384, 896..1016]);
}

#[test]
fn a_block_is_taken_from_a_given_extent_if_it_fits() {
    let mut rig = Rig::new(&[1000..1064]);
    let extent = rig.give(8..128);
    // SAFETY: the extent is free until the last of these.
    let mut take = |size, align| unsafe { rig.bins.take_in(&rig.ground.map, extent, size, align) };
    let taken = [take(128, 8), take(72, 64), take(64, 64)];
    assert_eq!(taken, [None, None, Some(rig.ground.at(64))]);
}

#[test]
fn whole_pages_are_taken_from_behind_what_is_kept() {
    let cases = [
        (0, Some((1, 4))),
        (4000, Some((1, 4))),
        (4008, Some((2, 3))),
        (16_296, None),
        (SIZE, None),
    ];
    for (keep, expected) in cases {
        let mut rig = Rig::new(&[]);
        let extent = rig.give(96..5 * PAGE_SIZE + 40);
        // SAFETY: the extent is free.
        let pages = unsafe { rig.bins.take_pages(&rig.ground.map, extent, keep) };
        assert_eq!(pages.map(|(first, count)| (rig.ground.index(first), count)), expected);
        assert_eq!(rig.listed().len(), 1 + usize::from(pages.is_some()));
    }
}

#[test]
fn a_drain_goes_from_the_largest_extent_down() {
    let free = [8..8000, 8192..12_288, 16_000..40_000, 49_152..61_440];
    assert_eq!(Rig::new(&free).drain(0, 9), [(4, 5), (12, 3), (2, 1)]);
    assert_eq!(Rig::new(&free).drain(8192, 9), [(4, 5), (12, 3)]);
    assert_eq!(Rig::new(&free).drain(0, 1), [(4, 5)]);
}

#[test]
fn only_extents_that_may_be_large_enough_are_walked() {
    let rig = Rig::new(&[0..64, 1000..2024, 3000..7000]);
    assert!(rig.bins.largest_from(1100).map(Extent::size).eq([4000, 1024]));
    assert_eq!(Rig::new(&[]).bins.largest_from(0).count(), 0);
}
