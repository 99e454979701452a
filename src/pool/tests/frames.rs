//! Runs of physical memory, which has no bytes behind it here.

use core::slice;

use super::{MIB, Rig, run};
use crate::buddy::{Request, Space};
use crate::caching::{Limits, Meter, Rack, Runs, Shelf, Supply};
use crate::error::AllocError;
use crate::raw::align::PAGE_SIZE;
use crate::raw::magazine::Magazine;
use crate::region::tests::Ground;

const START: usize = 1 << 30;
/// The frame at 16 MiB.
const DMA32: usize = 4096;

/// A pool of `pages` free frames, the first of which has the number `frame`.
fn physical(frame: usize, pages: usize) -> Rig {
    let mut ground = Ground::empty();
    ground.start = START;
    ground.add_physical(START, pages, frame);
    let mut rig = Rig::on(ground);
    rig.pool().expect_frames((frame * PAGE_SIZE) as u64, ((frame + pages) * PAGE_SIZE) as u64);
    let all = rig.block(0..pages * PAGE_SIZE);
    rig.pool.total = all.size();
    rig.pool().release_pages(all);
    rig
}

/// Takes one run for a cache, and returns whether there was one.
fn takes_a_run(rig: &mut Rig, count: usize, space: Space) -> bool {
    let request = Request { count, align: count, space };
    rig.pool().take_runs(&request, 1, &mut { Magazine::EMPTY }) == 1
}

#[test]
fn a_cached_run_is_aligned_both_as_pages_and_as_frames() {
    for (frame, space, is_taken) in [
        (DMA32, Space::ALL_FRAMES, true),
        (DMA32 + 1, Space::ALL_FRAMES, false),
        (DMA32 + 1, Space::Pages, false),
    ] {
        assert_eq!(takes_a_run(&mut physical(frame, 64), 2, space), is_taken, "{frame}");
    }
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn caches_are_told_of_a_floor_only_if_they_may_have_a_run_below_it() {
    // Each of the seven bands has 4 MiB, and the floor is a huge frame below the highest.
    let (mut rig, floor) = (physical(DMA32, 7 * 1024), 6 * 1024 - 512);
    assert!(takes_a_run(&mut rig, 1, Space::ALL_FRAMES));
    assert_eq!(rig.pool().preferred_floor(), None);
    for (page, expected) in [(floor, None), (floor - 1, Some(rig.page(floor).address()))] {
        let space = Space::Frames { from: DMA32 + page, below: DMA32 + page + 1 };
        assert!(takes_a_run(&mut rig, 1, space));
        assert_eq!(rig.pool().preferred_floor(), expected);
    }
}

#[test]
fn memory_below_1_mib_is_not_what_a_request_may_count_on() {
    let mut rig = physical(200, 64);
    assert_eq!((rig.pool().available(), rig.pool().usable()), (64 * PAGE_SIZE, 8 * PAGE_SIZE));
    assert_eq!(rig.pool().shortage(&run(9, Space::Pages)), AllocError::OutOfMemory);
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn the_depot_keeps_runs_unless_one_lies_below_the_floor() {
    for (frame, is_kept) in [(DMA32 + 7 * 1024, true), (DMA32 + 1024, false)] {
        let (mut rig, mut rack) = (physical(DMA32, 7 * 1024), Rack::UNUSED);
        let mut supply = Runs(rig.pool(), Space::Frames { from: 0, below: frame });
        let mut shelf = Shelf { racks: slice::from_mut(&mut rack), meter: &Meter::new() };
        let limits = Limits::<true> {
            budget: MIB,
            depot_budget: 0,
            magazine: MIB,
            first_batch: 4 * PAGE_SIZE,
            largest_batch: MIB,
        };
        shelf.refill(0, (PAGE_SIZE, 1), &limits, None, &mut supply);
        assert_eq!(
            (shelf.meter.held(), supply.is_worth_keeping(&mut shelf.racks[0])),
            (4 * PAGE_SIZE, is_kept)
        );
    }
}
