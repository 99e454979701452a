//! Which band a block is in. Physical memory is named by its MiB, and has no bytes behind it.

use core::ops::Range;

use crate::buddy::bands::{DMA, DMA32, LOW, NORMAL};
use crate::buddy::{ALL_BANDS, Band, FreeLists, Request, Space, Zone};
use crate::region::tests::Ground;
use crate::region::{Backing, Page, Pages};
use crate::tuning::BANDS_PER_ZONE;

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
        Self { ground, lists: FreeLists::EMPTY, first_frame: frames.start }
    }

    fn page(&self, frame: usize) -> Page {
        Page::containing(START).plus(frame.wrapping_sub(self.first_frame))
    }

    fn lists(&self) -> &FreeLists {
        &self.lists
    }

    fn make_room_for(&mut self, mibs: Range<usize>) {
        let frames = mibs.start * MIB..mibs.end * MIB;
        FreeLists::make_room_for(&mut self.lists, &self.ground.map, Backing::Physical, frames);
        self.lists().validate(&self.ground.map).unwrap();
    }

    fn release(&mut self, frames: Range<usize>) {
        // SAFETY: each test frees only frames that are not free.
        let pages = unsafe { Pages::new(self.page(frames.start), frames.len()) };
        FreeLists::release(&mut self.lists, &self.ground.map, pages);
    }

    fn take(&mut self, count: usize, align: usize) -> Option<usize> {
        self.take_in(Space::ALL_FRAMES, count, align)
    }

    fn take_in(&mut self, space: Space, count: usize, align: usize) -> Option<usize> {
        let request = Request { count, align, space };
        let place = FreeLists::place(&self.lists, &self.ground.map, &request, 1)?;
        let pages = FreeLists::take(&mut self.lists, &self.ground.map, place).unwrap();
        Some(self.ground.map.region(START).frame(pages.first()))
    }

    fn band_of(&self, frame: usize) -> usize {
        self.lists().band_of(self.ground.map.region(START), self.page(frame), false)
    }
}

#[test]
fn the_zones_meet_at_1_mib_16_mib_and_4_gib() {
    let rig = Rig::new(0..MIB);
    let bands = |edge: usize| [edge * MIB - 1, edge * MIB].map(|frame| rig.band_of(frame));
    assert_eq!([1, 16, 4096].map(bands), [[LOW, DMA], [DMA, DMA32], [DMA32, NORMAL]]);
}

#[test]
fn the_bands_share_out_the_memory_evenly_and_go_on_covering_it_as_it_grows() {
    let mut rig = Rig::new(0..MIB);
    rig.make_room_for(64..64 + 8 * BANDS_PER_ZONE);
    for height in 0..BANDS_PER_ZONE {
        let edges = [(64 + 8 * height) * MIB, (72 + 8 * height) * MIB - 1];
        assert_eq!(edges.map(|frame| rig.band_of(frame)), [DMA - 1 - height; 2]);
    }
    rig.make_room_for(32..1024);
    assert_eq!([32, 1023].map(|mib| rig.band_of(mib * MIB)), [DMA - 1, DMA32]);
}

#[test]
fn free_blocks_change_bands_with_the_floors_and_the_highest_goes_first() {
    let mut rig = Rig::new(16 * MIB..24 * MIB);
    // In one band, the smaller block would go first.
    rig.release(16 * MIB..18 * MIB);
    rig.release(20 * MIB..24 * MIB);
    rig.make_room_for(16..24);
    let taken = [(); 4].map(|()| rig.take(2 * MIB, 1));
    assert_eq!(taken, [Some(22 * MIB), Some(20 * MIB), Some(16 * MIB), None]);
}

#[test]
fn memory_below_1_mib_goes_only_to_a_request_that_asks_for_it() {
    let mut rig = Rig::new(MIB - 8..MIB + 1);
    rig.release(MIB - 8..MIB + 1);
    assert_eq!(FreeLists::census(&rig.lists, &rig.ground.map, Zone::Low)[3], 1);
    assert!(rig.lists().stretch_for_bins(&rig.ground.map, 2, 512).is_none());
    assert_eq!(rig.take_in(Space::Pages, 1, 1), Some(MIB));
    for space in [Space::Pages, Space::ALL_FRAMES, Space::Frames { from: 0, below: MIB + 1 }] {
        assert_eq!(rig.take_in(space, 1, 1), None);
    }
    assert_eq!(rig.take_in(Space::Frames { from: 0, below: MIB }, 8, 1), Some(MIB - 8));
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
        let place = request.place(region, rig.page(16 * MIB + 1)..rig.page(end));
        assert!(place == Some(rig.page(start)), "{end}");
    }
}
