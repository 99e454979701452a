//! The bins alone. Bytes are named by their offset in the memory.

extern crate std;

use core::ops::Range;
use std::vec::Vec;

use super::index::{BINS, bin_of};
use super::{Bins, Extent, SMALLEST, bin_floor};
use crate::raw::access::{WORD, poke};
use crate::raw::align::{GRANULE, PAGE_SIZE};
use crate::region::tests::{Ground, scaled};
use crate::region::{CELL, Mark};
use crate::tuning::{BINS_PER_DOUBLING, SECTION};

const SIZE: usize = 8 * PAGE_SIZE;
/// The start of the memory, the edge of a page, the edge between the regions, and the end of the memory.
const EDGES: [usize; 4] = [0, PAGE_SIZE, 2 * PAGE_SIZE, SIZE];

/// Bins on two regions that touch, and whose metadata is apart. At first every byte is live.
struct Rig {
    ground: Ground,
    bins: Bins,
}

impl Rig {
    fn new(free: impl IntoIterator<Item = Range<usize>>) -> Self {
        let mut rig = Self { ground: Ground::new(&[2, 6]), bins: Bins::EMPTY };
        free.into_iter().for_each(|bytes| _ = rig.give(bytes));
        rig
    }

    /// Frees live bytes, and returns the extent that they are then in. If they are too few for a block,
    /// they touch no extent.
    fn give(&mut self, bytes: Range<usize>) -> Range<usize> {
        let map = &self.ground.map;
        // SAFETY: each test frees only what is live, and leaves at least a block between two extents.
        let extent = unsafe {
            let mut block = self.ground.block(bytes.start, bytes.len());
            let region = map.region(block.start());
            if block.size() >= SMALLEST && Bins::is_well_inside(region, block.start(), block.size())
            {
                self.bins.give(region, block)
            } else {
                // Near the edge of a region, the neighbours are cut out and joined, as the pool does it.
                let sides = [
                    Bins::before(map, region, block.start()),
                    Bins::after(map, region, block.end()),
                ];
                for side in sides.into_iter().flatten() {
                    block.join(self.bins.cut(map, side, side.start(), side.size));
                }
                self.bins.insert(map, block)
            }
        };
        self.offsets(extent)
    }

    fn take(&mut self, size: usize, align: usize) -> Option<usize> {
        let map = &self.ground.map;
        // As the pool does it: the common call first, and then the general one.
        let block = self.bins.take(map.last_found(), size, align).or_else(|| {
            let extent = self.bins.find(size, align, 1)?;
            let start = extent.start().next_multiple_of(align);
            // SAFETY: the extent is free, and fits.
            Some(unsafe { self.bins.cut(map, extent, start, size) })
        })?;
        assert_eq!((block.size(), block.start() % align), (size, 0));
        Some(block.start() - self.ground.start)
    }

    fn walk(&mut self, least: usize) -> Option<Range<usize>> {
        self.bins.walk(least).map(|extent| self.offsets(extent))
    }

    fn offsets(&self, extent: Extent) -> Range<usize> {
        extent.start() - self.ground.start..extent.end() - self.ground.start
    }

    fn mark(&self, offset: usize) -> Mark<'_> {
        let (map, start) = (&self.ground.map, self.ground.start);
        map.mark(map.region(start), start + offset)
    }

    /// Checks that each of `free` is one extent, which both its neighbours see, and that there is no
    /// other extent or mark. They are in the order of their addresses, and empty ones are left out.
    #[track_caller]
    fn assert_free(&self, free: impl IntoIterator<Item = Range<usize>>) {
        let (map, start, marks) = (&self.ground.map, self.ground.start, self.ground.marks());
        assert_eq!(self.bins.validate(map, marks), Ok(()));
        let (mut bytes, mut cells) = (0, Vec::new());
        for extent in free.into_iter().filter(|extent| !extent.is_empty()) {
            assert!(self.mark(extent.start).get() && self.mark(extent.end).get(), "{extent:?}");
            let region = map.region(start + extent.start);
            // SAFETY: both marks are set, and by the caller's word they are those of this extent.
            let seen = unsafe {
                [
                    Bins::after(map, region, start + extent.start),
                    Bins::before(map, region, start + extent.end),
                ]
            };
            assert_eq!(seen.map(|it| self.offsets(it.unwrap())), [extent.clone(), extent.clone()]);
            cells.extend([extent.start / CELL, extent.end / CELL]);
            bytes += extent.len();
        }
        cells.dedup();
        assert_eq!((self.bins.free(), marks), (bytes, cells.len()));
    }
}

#[test]
fn the_bins_follow_one_another_in_small_steps_and_one_takes_the_rest() {
    for size in (SMALLEST..SECTION / 2).step_by(scaled(GRANULE, 40_088)) {
        let floor = bin_floor(size);
        assert!(floor <= size && size - floor <= floor / BINS_PER_DOUBLING, "{size}");
        assert_eq!((bin_of(floor), bin_of(floor - GRANULE) + 1), (bin_of(size), bin_of(size)));
    }
    assert!(bin_of(SECTION) == bin_of(isize::MAX as usize) && bin_of(SECTION) < BINS);
}

#[test]
fn a_freed_block_merges_with_neighbours_of_any_size_at_every_edge() {
    let sizes: &[usize] = if cfg!(miri) { &[8] } else { &[0, 8, 16, 24, 32, 40, 72] };
    for edge in EDGES {
        for from in (edge.saturating_sub(192)..edge + 40).step_by(scaled(GRANULE, 48)) {
            for (&left, &right) in sizes.iter().flat_map(|it| sizes.iter().map(move |to| (it, to)))
            {
                let block = from + left..from + left + SMALLEST;
                let (before, after) = (from..block.start, block.end..block.end + right);
                if after.end > SIZE {
                    continue;
                }
                let free = [before, after.clone()];
                let mut rig = Rig::new(free.clone().into_iter().filter(|it| !it.is_empty()));
                rig.assert_free(free);
                assert_eq!(rig.give(block), from..after.end);
                rig.assert_free(Some(from..after.end));
            }
        }
    }
}

#[test]
fn a_cut_leaves_scraps_of_any_size_on_both_sides_at_every_edge() {
    let sizes: &[usize] = if cfg!(miri) { &[16] } else { &[0, 8, 16, 24, 32, 40] };
    for edge in EDGES {
        for from in (edge.saturating_sub(128)..edge + 40).step_by(scaled(GRANULE, 64)) {
            for (&gap, &rest) in sizes.iter().flat_map(|it| sizes.iter().map(move |to| (it, to))) {
                let block = from + gap..from + gap + SMALLEST;
                let end = block.end + rest;
                if end > SIZE {
                    continue;
                }
                let mut rig = Rig::new(Some(from..end));
                let (extent, start) =
                    (rig.bins.find(SMALLEST, 1, 1).unwrap(), rig.ground.start + block.start);
                // SAFETY: the only extent has those bytes.
                unsafe { rig.bins.cut(&rig.ground.map, extent, start, SMALLEST) };
                rig.assert_free([from..block.start, block.end..end]);
                assert_eq!(rig.give(block), from..end);
                rig.assert_free(Some(from..end));
            }
        }
    }
}

#[test]
fn a_block_comes_from_the_front_of_the_closest_fit() {
    let mut rig = Rig::new([0..8000, 9000..11_000, 12_000..12_504]);
    assert_eq!([496, 1040, 1040].map(|size| rig.take(size, 8)), [12_000, 9000, 0].map(Some));
    rig.assert_free([1040..8000, 10_040..11_000, 12_496..12_504]);
}

#[test]
fn the_wilderness_is_cut_only_when_no_other_extent_will_do() {
    let mut rig = Rig::new([0..2000, 3000..4000, 5000..5600]);
    for end in [4000, 5600] {
        // SAFETY: a live block starts there.
        unsafe { rig.bins.set_wilderness(&rig.ground.map, rig.ground.start + end) };
    }
    assert_eq!([600, 1800, 600].map(|size| rig.take(size, 8)), [3000, 0, 5000].map(Some));
    rig.assert_free([1800..2000, 3600..4000]);
}

#[test]
fn the_padding_of_an_aligned_block_stays_free() {
    let mut rig = Rig::new([8..200, 1032..3000]);
    assert_eq!(rig.take(64, 256), Some(1280));
    rig.assert_free([8..200, 1032..1280, 1344..3000]);
}

#[test]
fn no_more_extents_of_a_bin_are_tried_than_the_caller_allows() {
    // The last that was freed is first in its list.
    let decoys = (1..=3).map(|index| index * 2000..index * 2000 + 1024);
    let rig = Rig::new(Some(0..1032).into_iter().chain(decoys));
    let found = [3, 4].map(|tries| rig.bins.find(1032, 8, tries).map(|it| rig.offsets(it)));
    assert_eq!(found, [None, Some(0..1032)]);
}

#[test]
fn a_walk_goes_from_the_largest_extent_down_and_can_be_taken_further() {
    let mut rig = Rig::new([104..5000, 6000..6400, 8000..9000, 16_000..SIZE]);
    let seen = [4000, 4000, 4000, 800, 800].map(|least| rig.walk(least));
    assert_eq!(seen, [Some(16_000..SIZE), Some(104..5000), None, Some(8000..9000), None]);
    rig.bins.restart_walk();
    assert_eq!(rig.walk(4000), Some(16_000..SIZE));
}

#[test]
fn a_walk_moves_on_if_its_next_extent_is_merged_away() {
    let mut rig = Rig::new([0..1024, 2000..3024, 3056..3200, 4000..5024]);
    assert_eq!(rig.walk(1024), Some(4000..5024));
    rig.give(3024..3056);
    assert_eq!([(); 2].map(|()| rig.walk(1024)), [Some(0..1024), None]);
}

#[test]
fn the_free_extents_are_exactly_the_gaps() {
    let (mut rig, mut rng) = (Rig::new(Some(0..SIZE)), fastrand::Rng::with_seed(1));
    let mut live = Vec::<Range<usize>>::new();
    let gaps = |live: &[Range<usize>]| -> Vec<_> {
        let ends = Some(0).into_iter().chain(live.iter().map(|block| block.end));
        let starts = live.iter().map(|block| block.start).chain([SIZE]);
        ends.zip(starts).map(|(start, end)| start..end).collect()
    };
    for _ in 0..scaled(10_000, 25) {
        let most = if rng.u8(..8) == 0 { 600 } else { 12 };
        let (size, align) =
            (rng.usize(4..most) * GRANULE, 1 << rng.usize(..13).min(rng.usize(..13)));
        if rng.usize(..200) < live.len() {
            rig.give(live.remove(rng.usize(..live.len())));
        } else if let Some(start) = rig.take(size, align) {
            assert!(gaps(&live).iter().any(|gap| gap.start <= start && start + size <= gap.end));
            live.insert(live.partition_point(|block| block.start < start), start..start + size);
        } else {
            // A good fit may miss an extent only in a bin where some are too short.
            assert!(gaps(&live).iter().all(|gap| bin_floor(gap.len()) < size + align));
        }
        rig.assert_free(gaps(&live));
    }
}

#[test]
fn validate_finds_a_lost_or_a_stray_mark() {
    for offset in [64, 320, 640, SIZE] {
        let rig = Rig::new(Some(64..320));
        rig.mark(offset).flip();
        let error = rig.bins.validate(&rig.ground.map, rig.ground.marks()).unwrap_err();
        assert!(error.what.contains("mark"), "{error}");
    }
}

#[test]
fn validate_names_the_damaged_tag() {
    let rig = Rig::new(Some(64..320));
    let tag = rig.ground.start + 320 - WORD;
    for (size, expected) in [(24, Err(tag)), (252, Err(tag)), (2 * SIZE, Err(tag)), (256, Ok(()))] {
        // SAFETY: the word is in a free extent.
        unsafe { poke(tag, size) };
        assert_eq!(rig.bins.validate(&rig.ground.map, 2).map_err(|it| it.address), expected);
    }
}

#[test]
fn validate_finds_more_free_bytes_than_the_scraps_can_have() {
    let mut rig = Rig::new(Some(96..120));
    rig.assert_free(Some(96..120));
    rig.bins.free += 8;
    assert!(rig.bins.validate(&rig.ground.map, rig.ground.marks()).is_err());
}
