//! The bins alone. Bytes are named by their offset in the memory.

extern crate std;

use core::ops::Range;
use std::vec::Vec;

use super::{Bins, SMALLEST, bin_floor, bin_of};
use crate::raw::access::{WORD, poke};
use crate::raw::align::{GRANULE, PAGE_SIZE};
use crate::raw::block::Block;
use crate::region::Side;
use crate::region::tests::Ground;
use crate::tuning::{BEST_TRIES, CLOSER_TRIES, LARGEST_CHUNK};

const PAGES: usize = 8;
const SIZE: usize = PAGES * PAGE_SIZE;

/// Bins on two regions that touch. At first every byte is live.
struct Rig {
    ground: Ground,
    bins: Bins,
}

impl Rig {
    fn new(free: impl IntoIterator<Item = Range<usize>>) -> Self {
        let mut rig = Self { ground: Ground::new(&[2, PAGES - 2]), bins: Bins::EMPTY };
        rig.bins.keep(SIZE);
        free.into_iter().for_each(|bytes| assert_eq!(rig.give(bytes), None));
        rig
    }

    /// Frees live bytes, and returns the pages that the bins give up for it.
    fn give(&mut self, bytes: Range<usize>) -> Option<Range<usize>> {
        // SAFETY: each test frees only what is live, and never uses it.
        let block = unsafe { self.ground.block(bytes.start, bytes.len()) };
        let map = &self.ground.map;
        self.bins.give(map, map.region(block.start()), block).map(|pages| self.offsets(&pages))
    }

    fn take(&mut self, size: usize, align: usize) -> Option<usize> {
        self.bins.take(&self.ground.map, size, align, false).map(|block| self.offsets(&block).start)
    }

    fn offsets(&self, block: &Block) -> Range<usize> {
        block.start() - self.ground.start..block.end() - self.ground.start
    }

    /// Checks that each of `free` is one extent, which both its neighbours see, and that there is no
    /// other. What lies between them is live.
    #[track_caller]
    fn assert_free(&self, free: impl IntoIterator<Item = Range<usize>>) {
        let (map, mut bytes) = (&self.ground.map, 0);
        assert_eq!(self.bins.validate(map, self.ground.marks()), Ok(()));
        for extent in free {
            let region = map.region(self.ground.start + extent.start);
            for (offset, side) in [(extent.start, Side::Start), (extent.end, Side::End)] {
                // SAFETY: beyond each end is a live block, or no page of the bins.
                let size =
                    unsafe { self.bins.extent_at(map, region, self.ground.start + offset, side) };
                assert_eq!(size, extent.len(), "{extent:?} at {offset}");
            }
            bytes += extent.len();
        }
        assert_eq!(self.bins.free(), bytes);
    }
}

#[test]
fn a_bin_step_is_at_most_an_eighth() {
    let sizes = (SMALLEST..LARGEST_CHUNK).step_by(if cfg!(miri) { 4088 } else { GRANULE });
    for size in sizes {
        let floor = bin_floor(size);
        assert!(floor <= size && size - floor < floor / 8 + 1, "{size}");
        assert_eq!((bin_of(floor), bin_of(floor - GRANULE) + 1), (bin_of(size), bin_of(size)));
    }
}

#[test]
fn a_freed_block_merges_with_both_neighbours_around_the_edge_of_a_page_or_region() {
    for edge in [PAGE_SIZE, 2 * PAGE_SIZE] {
        for start in (edge - 80..edge + 48).step_by(if cfg!(miri) { 40 } else { GRANULE }) {
            for [left, right] in [[32, 32], [40, 56], [PAGE_SIZE / 2, PAGE_SIZE]] {
                let (from, end) = (start - left, start + 32);
                let mut rig = Rig::new([from..start, end..end + right]);
                rig.assert_free([from..start, end..end + right]);
                rig.give(start..end);
                rig.assert_free(Some(from..end + right));
                assert_eq!(rig.ground.marks(), 2);
            }
        }
    }
}

#[test]
fn a_scrap_too_small_for_a_list_merges_from_either_side() {
    for scrap in [8, 16, 24] {
        let starts = 2 * PAGE_SIZE - 64..2 * PAGE_SIZE + 40;
        for start in starts.step_by(if cfg!(miri) { 32 } else { GRANULE }) {
            let (left, right) = (start - 32..start, start + scrap..start + scrap + 32);
            for [first, second] in [[&left, &right], [&right, &left]] {
                let mut rig = Rig::new(Some(left.start..right.start));
                assert_eq!(rig.take(32, 8), Some(left.start));
                rig.assert_free(Some(start..right.start));
                rig.give(first.clone());
                rig.assert_free(Some(first.start.min(start)..first.end.max(right.start)));
                rig.give(second.clone());
                rig.assert_free(Some(left.start..right.end));
                assert_eq!(rig.ground.marks(), 2);
            }
        }
    }
}

#[test]
fn a_block_comes_from_the_closest_bin_that_is_sure_to_fit() {
    let mut rig = Rig::new([0..4000, 5000..6200, 7000..8024, 9000..9504]);
    assert_eq!([496, 1040, 1040].map(|size| rig.take(size, 8)), [9000, 5000, 0].map(Some));
    rig.assert_free([1040..4000, 6040..6200, 7000..8024, 9496..9504]);
}

#[test]
fn the_padding_of_an_aligned_block_stays_free() {
    let mut rig = Rig::new([8..200, 1032..3000]);
    assert_eq!(rig.take(64, 256), Some(1280));
    rig.assert_free([8..200, 1032..1280, 1344..3000]);
}

#[test]
fn a_bounded_number_of_closer_fits_are_tried() {
    for (decoys, is_found) in [(CLOSER_TRIES - 1, true), (CLOSER_TRIES, false)] {
        let decoys = (1..=decoys).map(|index| index * 400..index * 400 + 256);
        let mut rig = Rig::new(Some(0..280).into_iter().chain(decoys));
        assert_eq!(rig.take(280, 8), None);
        assert_eq!(rig.bins.take_closely(&rig.ground.map, 280, 8).is_some(), is_found);
    }
}

#[test]
fn a_row_has_as_many_blocks_as_fit_and_are_wanted() {
    let mut rig = Rig::new(Some(8..2000));
    for (most, expected) in [(2, 64..704), (100, 704..1984)] {
        let row = rig.bins.take_row(&rig.ground.map, 320, 64, most).unwrap();
        assert_eq!(rig.offsets(&row), expected);
    }
    rig.assert_free([8..64, 1984..2000]);
}

#[test]
fn a_long_extent_gives_up_the_whole_pages_behind_what_is_kept() {
    let mut rig = Rig::new([]);
    rig.bins.keep(PAGE_SIZE);
    assert_eq!(rig.give(104..8000), None);
    assert_eq!(rig.give(8000..20_000), Some(2 * PAGE_SIZE..4 * PAGE_SIZE));
    rig.assert_free([104..2 * PAGE_SIZE, 4 * PAGE_SIZE..20_000]);
    assert_eq!([2, 3].map(|page| rig.ground.record(page * PAGE_SIZE).marks()), [0, 0]);
}

#[test]
fn a_drain_takes_whole_pages_from_the_largest_extent_down() {
    let mut rig = Rig::new([104..5000, 8000..12_400, 16_000..SIZE]);
    let mut pages = Vec::new();
    rig.bins.restart_draining();
    while !rig.bins.is_drained() {
        pages.extend(rig.bins.drain(&rig.ground.map).map(|block| rig.offsets(&block)));
    }
    assert_eq!(pages, [4 * PAGE_SIZE..SIZE, 2 * PAGE_SIZE..3 * PAGE_SIZE]);
    rig.assert_free([104..5000, 8000..8192, 12_288..12_400, 16_000..16_384]);
}

#[test]
fn the_free_extents_are_exactly_the_gaps() {
    let (mut rig, mut rng) = (Rig::new(Some(0..SIZE)), fastrand::Rng::with_seed(1));
    let mut live = Vec::<Range<usize>>::new();
    for _ in 0..if cfg!(miri) { 40 } else { 10_000 } {
        let most = if rng.u8(..8) == 0 { 600 } else { 12 };
        let (size, align) =
            (rng.usize(4..most) * GRANULE, 1 << rng.usize(..13).min(rng.usize(..13)));
        if rng.usize(..150) < live.len() {
            rig.give(live.remove(rng.usize(..live.len())));
        } else if let Some(start) = rig.take(size, align) {
            assert_eq!(start % align, 0);
            live.insert(live.partition_point(|block| block.start < start), start..start + size);
        }
        let ends = Some(0).into_iter().chain(live.iter().map(|block| block.end));
        let starts = live.iter().map(|block| block.start).chain([SIZE]);
        rig.assert_free(ends.zip(starts).map(|gap| gap.0..gap.1).filter(|gap| !gap.is_empty()));
    }
}

#[test]
fn validate_finds_a_lost_or_a_stray_mark() {
    for (offset, side, is_set) in [(64, Side::Start, false), (640, Side::Start, true)] {
        let rig = Rig::new(Some(64..320));
        rig.ground.record(offset).set_mark(rig.ground.start + offset, side, is_set);
        let error = rig.bins.validate(&rig.ground.map, rig.ground.marks()).unwrap_err();
        assert!(error.what.contains("mark"), "{error}");
    }
}

#[test]
fn a_close_fit_is_the_smallest_of_a_bounded_number() {
    // The extents of a bin come out in the opposite order, so the one at 0 is the last to be tried.
    for (others, best) in [(BEST_TRIES - 1, 0), (BEST_TRIES, 1200)] {
        let other = |index: usize| index * 1200..index * 1200 + 1048 + index.min(2 + index % 2) * 8;
        let mut rig = Rig::new(Some(0..1040).into_iter().chain((1..=others).map(other)));
        let block = rig.bins.take(&rig.ground.map, 1024, 8, true).unwrap();
        assert_eq!(rig.offsets(&block).start, best);
    }
}

#[test]
fn the_largest_extent_need_not_be_the_first_of_its_bin() {
    assert_eq!(Rig::new([]).bins.largest(), None);
    let rig = Rig::new([0..1032, 2000..3096, 4000..5024, 6000..6400]);
    assert_eq!(rig.bins.largest(), Some(rig.ground.start + 2000..rig.ground.start + 3096));
}

#[test]
fn an_extent_gives_up_pages_from_twice_what_it_may_keep() {
    for (size, pages) in
        [(4 * PAGE_SIZE - 8, None), (4 * PAGE_SIZE, Some(2 * PAGE_SIZE..4 * PAGE_SIZE))]
    {
        let mut rig = Rig::new([]);
        rig.bins.keep(2 * PAGE_SIZE);
        assert_eq!(rig.give(0..size), pages);
    }
}

#[test]
fn an_extent_that_stays_in_its_bin_keeps_its_place_in_the_list() {
    let mut rig = Rig::new([40..1064, 2000..3024]);
    rig.give(8..40);
    assert_eq!(rig.take(1024, 8), Some(2000));
}

#[test]
fn validate_names_the_damaged_tag_or_the_extent_that_has_lost_one_mark() {
    let rig = Rig::new(Some(64..320));
    let (start, end) = (rig.ground.start + 64, rig.ground.start + 320);
    let fault = || rig.bins.validate(&rig.ground.map, 2).map_err(|error| error.address);
    for size in [24, 252, 2 * SIZE] {
        // SAFETY: the word is in a free extent.
        unsafe { poke(end - WORD, size) };
        assert_eq!(fault(), Err(end - WORD), "{size}");
    }
    // SAFETY: as above.
    unsafe { poke(end - WORD, 256) };
    assert_eq!(fault(), Ok(()));
    rig.ground.record(320).set_mark(end, Side::End, false);
    assert_eq!(fault(), Err(start));
}

#[test]
fn validate_finds_more_free_bytes_than_the_scraps_can_have() {
    let mut rig = Rig::new(Some(64..120));
    rig.take(32, 8).unwrap();
    rig.assert_free(Some(96..120));
    rig.bins.free += 8;
    assert!(rig.bins.validate(&rig.ground.map, rig.ground.marks()).is_err());
}

#[test]
fn a_scrap_at_the_start_of_a_page_merges_with_the_extent_before_it() {
    let rig = Rig::new([4000..PAGE_SIZE, PAGE_SIZE..PAGE_SIZE + 16]);
    rig.assert_free(Some(4000..PAGE_SIZE + 16));
    assert_eq!(rig.ground.marks(), 2);
}
