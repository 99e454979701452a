//! What the pool says of itself.

use super::{KIB, Rig, block, pages, run};
use crate::buddy::Space;
use crate::error::AllocError;
use crate::pool::Pool;
use crate::raw::align::PAGE_SIZE;
use crate::region::tests::Ground;
use crate::tuning::SCRAPS_SHARE;

#[test]
fn blocks_and_runs_are_lent_and_tables_are_metadata() {
    let mut rig = Rig::new(64 * KIB);
    rig.alloc(2000).unwrap();
    rig.take(run(3, Space::Pages)).unwrap();
    rig.pool().alloc_table(1000).unwrap();
    let lent = 2000 + 3 * PAGE_SIZE;
    assert_eq!(rig.pool().lent(), lent);
    assert_eq!(rig.pool().free_and_metadata(), (64 * KIB - lent - 1000, 1000));
}

#[test]
fn the_largest_block_is_the_longest_stretch_of_extents_and_buddy_blocks() {
    let mut rig = Rig::with_holes(128 * KIB, [1000..2000, 7000..20_000]);
    assert_eq!(rig.pool().largest(0), 13_000);
    rig.flush();
    assert_eq!(rig.pool().largest(0), 13_000);
    // The largest buddy block is not in the longest stretch.
    rig.free(pages(8..12));
    rig.free(pages(17..23));
    rig.flush();
    assert_eq!(rig.pool().largest(0), 6 * PAGE_SIZE);
}

#[test]
fn fragmentation_is_blamed_only_if_the_request_and_more_than_scraps_are_free() {
    let scraps = 256 * KIB / SCRAPS_SHARE;
    for (free, size, reason) in [
        (scraps, scraps, AllocError::Fragmented),
        (scraps, scraps + 8, AllocError::OutOfMemory),
        (scraps - 8, scraps - 8, AllocError::OutOfMemory),
    ] {
        let mut rig = Rig::with_holes(256 * KIB, [0..400, 1000..600 + free]);
        assert_eq!(rig.pool().shortage(&block(size)), reason, "{size} of {free}");
    }
}

#[test]
fn the_extent_at_the_end_of_a_region_is_measured_and_grows_with_the_region() {
    let mut rig = Rig::on(Ground::with_memory(64 * KIB));
    let [from, to] = [10_000, 50_000].map(|end| rig.ground.inside(0..end));
    rig.add(from);
    assert_eq!(rig.search(block(from.len - 1000)).0, Some(0));
    assert_eq!(rig.pool().free_at_end(from.start), 1000);
    // SAFETY: both plans have the same start, and the further bytes are the ground's.
    assert!(unsafe { rig.pool().extend(&from, &to) });
    assert_eq!((rig.pool().free_at_end(to.start), rig.fault()), (to.len - from.len + 1000, None));
}

#[test]
fn validate_finds_bytes_that_are_lost_or_counted_twice() {
    let faults: [fn(&mut Pool); 3] =
        [|pool| pool.block_bytes += 8, |pool| pool.total += 256, |pool| pool.padding -= 8];
    for fault in faults {
        let mut rig = Rig::new(64 * KIB);
        rig.alloc(16).unwrap();
        assert_eq!(rig.fault(), None);
        fault(rig.pool());
        assert_eq!(rig.fault(), Some("bytes are lost, or counted twice"));
    }
}
