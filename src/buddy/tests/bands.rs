//! Which band a block is in. Physical memory is named by its MiB, and has no bytes behind it.

use core::ops::Range;

use crate::buddy::bands::{DMA, DMA32, LOW, NORMAL};
use crate::buddy::{ALL_BANDS, Band, FreeLists, Request, Space};
use crate::raw::align::PAGE_SIZE;
use crate::region::tests::Ground;
use crate::region::{Kind, Page};
use crate::tuning::{BANDS_PER_ZONE, SMALL_REGION};

const START: usize = 1 << 30;
/// The frames in a MiB.
const MIB: usize = 256;

/// One physical region, none of which is free at first.
struct Rig {
    ground: Ground,
    lists: FreeLists<[Band; ALL_BANDS]>,
    first_frame: usize,
}

impl Rig {
    fn new(frames: Range<usize>) -> Self {
        let mut ground = Ground::empty();
        ground.add_physical(START, frames.len(), frames.start);
        Self { ground, lists: FreeLists::new(Kind::FREE), first_frame: frames.start }
    }

    fn page(&self, frame: usize) -> Page {
        Page::containing(START).plus(frame.wrapping_sub(self.first_frame))
    }

    fn lists(&self) -> &FreeLists {
        &self.lists
    }

    fn make_room_for(&mut self, mibs: Range<usize>) {
        FreeLists::make_room_for(
            &mut self.lists,
            &self.ground.map,
            mibs.start * MIB,
            mibs.end * MIB,
        );
        self.lists().validate(&self.ground.map).unwrap();
    }

    fn release(&mut self, frames: Range<usize>) {
        let first = self.page(frames.start);
        FreeLists::release(&mut self.lists, &self.ground.map, first, frames.len());
    }

    fn take(&mut self, count: usize, align: usize) -> Option<usize> {
        let request = Request { count, align, space: Space::ALL_FRAMES };
        let first = FreeLists::take(&mut self.lists, &self.ground.map, &request)?;
        Some(self.ground.map.region(START).frame(first))
    }

    fn band_of(&self, frame: usize) -> usize {
        self.lists().band_of(self.ground.map.region(START), self.page(frame))
    }

    /// The MiB at which each band of `Dma32` starts, from the highest down.
    fn floors(&self) -> [usize; BANDS_PER_ZONE] {
        core::array::from_fn(|depth| {
            (16..4096).find(|mib| self.band_of(mib * MIB) <= DMA32 + depth).unwrap()
        })
    }
}

#[test]
fn the_zones_meet_at_1_mib_16_mib_and_4_gib() {
    let rig = Rig::new(0..MIB);
    let bands = |edge: usize| [edge * MIB - 1, edge * MIB].map(|frame| rig.band_of(frame));
    assert_eq!([1, 16, 4096].map(bands), [[LOW, DMA], [DMA, DMA32], [DMA32, NORMAL]]);
}

#[test]
fn a_small_region_is_in_the_last_band_of_its_zone() {
    let small = SMALL_REGION / PAGE_SIZE - 1;
    for (mib, top) in [(16, DMA32), (4096, NORMAL)] {
        let band = |pages| Rig::new(mib * MIB..mib * MIB + pages).band_of(mib * MIB);
        assert_eq!([small, small + 1].map(band), [top + BANDS_PER_ZONE - 1, top]);
    }
}

#[test]
fn the_bands_share_out_the_memory_and_widen_by_at_least_a_band() {
    let mut rig = Rig::new(0..MIB);
    rig.make_room_for(65..114);
    assert_eq!(rig.floors(), [107, 100, 93, 86, 79, 72, 16]);
    rig.make_room_for(65..114);
    rig.make_room_for(80..90);
    assert_eq!(rig.floors(), [107, 100, 93, 86, 79, 72, 16]);
    // From 65 to 121, and then from 57 to 121.
    rig.make_room_for(65..115);
    assert_eq!(rig.floors(), [113, 105, 97, 89, 81, 73, 16]);
    rig.make_room_for(64..121);
    assert_eq!(rig.floors()[5], 57 + 64 / 7);
}

#[test]
fn free_blocks_change_bands_with_the_floors_and_the_highest_goes_first() {
    let mut rig = Rig::new(16 * MIB..23 * MIB);
    assert_eq!(rig.lists().preferred_floor(), None);
    // In one band, the smaller block would go first.
    rig.release(17 * MIB..17 * MIB + 1);
    rig.release(22 * MIB..22 * MIB + 2);
    rig.make_room_for(16..23);
    for (mib, count) in [(22, 2), (17, 1)] {
        assert_eq!(rig.lists().preferred_floor(), Some((mib - 2) * MIB));
        (0..count).for_each(|index| assert_eq!(rig.take(1, 1), Some(mib * MIB + index)));
    }
}

#[test]
fn a_run_leaves_the_huge_frames_below_it_whole() {
    let mut rig = Rig::new(16 * MIB..24 * MIB);
    rig.release(16 * MIB..24 * MIB);
    assert_eq!(rig.take(3, 4), Some(22 * MIB));
    assert_eq!(rig.take(2 * MIB, 2 * MIB), Some(20 * MIB));
}

#[test]
fn an_aligned_run_passes_over_only_the_huge_frames_that_leave_it_room() {
    let rig = Rig::new(16 * MIB..24 * MIB);
    let request = Request { count: 4, align: 4, space: Space::ALL_FRAMES };
    for (end, start) in [(18 * MIB + 7, 16 * MIB + 4), (18 * MIB + 8, 18 * MIB + 4)] {
        let region = rig.ground.map.region(START);
        let place = request.place(region, rig.page(16 * MIB + 1), rig.page(end));
        assert!(place == Some(rig.page(start)), "{end}");
    }
}
