//! Runs of physical memory, which has no bytes behind it here.

use super::{DMA, DMA32, Rig, pages, run};
use crate::buddy::{Request, Space};
use crate::error::AllocError;
use crate::pool::Want;
use crate::raw::align::PAGE_SIZE;
use crate::region::tests::{Ground, NOWHERE};

/// A pool of `count` free frames at `start`, the first of which has the number `frame`.
fn physical(start: usize, frame: usize, count: usize) -> Rig {
    let mut rig = Rig::on(Ground::empty());
    rig.ground.start = start;
    rig.add_apart(0..count, Some(frame));
    rig
}

#[test]
fn a_cached_run_is_aligned_both_as_pages_and_as_frames() {
    for (frame, space, is_taken) in [
        (DMA32, Space::ALL_FRAMES, true),
        (DMA32 + 1, Space::ALL_FRAMES, false),
        (DMA32 + 1, Space::Pages, false),
    ] {
        let mut rig = physical(NOWHERE, frame, 16);
        let runs = rig.pool().alloc_cached_runs(&Request { count: 2, align: 2, space }, 1);
        assert_eq!((runs.is_some(), rig.fault()), (is_taken, None), "{frame}");
    }
}

#[test]
fn memory_below_1_mib_is_not_what_a_request_may_count_on() {
    let mut rig = physical(NOWHERE, DMA - 24, 32);
    assert_eq!((rig.pool().available(), rig.pool().usable()), (32 * PAGE_SIZE, 8 * PAGE_SIZE));
    assert_eq!(rig.pool().shortage(&run(9, Space::Pages)), AllocError::OutOfMemory);
}

#[test]
#[cfg_attr(kheap_asan, ignore = "the sanitizer cannot mark those addresses")]
fn runs_are_found_and_freed_at_both_ends_of_the_address_space() {
    for start in [PAGE_SIZE, 0usize.wrapping_sub(16 * PAGE_SIZE)] {
        let mut rig = physical(start, DMA32 + 1, 15);
        let huge = 1 << (usize::BITS - 14);
        for (count, align) in [(16, 1), (huge, 1), (1, huge), (9, 8)] {
            let want = Want::Run(Request { count, align, space: Space::ALL_FRAMES });
            assert_eq!((rig.take(want), rig.search(want).0), (None, None), "{count} by {align}");
        }
        let last = Space::Frames { from: DMA32 + 15, below: usize::MAX };
        for (want, found) in [(run(15, Space::Pages), 0..15), (run(1, last), 14..15)] {
            assert_eq!(rig.search(want).0, Some(found.start * PAGE_SIZE));
            rig.free_run(pages(found));
            assert_eq!((rig.pool().largest(0), rig.fault()), (15 * PAGE_SIZE, None));
        }
    }
}
