//! What the pool says of itself.

use super::{KIB, MIB, Rig, block, run};
use crate::buddy::Space;
use crate::error::AllocError;
use crate::pool::Pool;
use crate::raw::align::PAGE_SIZE;
use crate::tuning::{CLOSER_TRIES, RECORDS_PER_STEP, RECORDS_PER_STRETCH, SCRAPS_SHARE};

#[test]
fn blocks_and_runs_are_lent_and_tables_and_the_tails_of_slabs_are_metadata() {
    let mut rig = Rig::new(MIB);
    rig.alloc_many(200, 22);
    rig.take(run(3, Space::Pages)).unwrap();
    rig.pool().alloc_table(1000).unwrap();
    let (lent, metadata) = (22 * 200 + 3 * PAGE_SIZE, 1000 + PAGE_SIZE % 200);
    assert_eq!(rig.pool().lent(), lent);
    assert_eq!(rig.pool().free_and_metadata(), (MIB - lent - metadata, metadata));
}

#[test]
fn the_largest_block_is_the_longest_stretch_of_extents_and_buddy_blocks() {
    let mut rig = Rig::with_holes(128 * KIB, [1000..2000, 7000..2 * PAGE_SIZE]);
    assert_eq!(rig.pool().largest(0), 2 * PAGE_SIZE - 7000);
    rig.free_pages(2..3);
    rig.free(3 * PAGE_SIZE..3 * PAGE_SIZE + 400);
    assert_eq!(rig.pool().largest(0), 3 * PAGE_SIZE + 400 - 7000);
    // The largest buddy block is not in the longest stretch.
    rig.free_pages(8..12);
    rig.free_pages(17..23);
    rig.free_pages(28..29);
    assert_eq!(rig.pool().largest(0), 6 * PAGE_SIZE);
}

#[test]
fn the_largest_block_is_looked_for_around_a_bounded_number_of_buddy_blocks() {
    let most = 2 * RECORDS_PER_STEP / RECORDS_PER_STRETCH;
    for (decoys, pages) in [(most - 1, 6), (most, 4)] {
        let mut rig = Rig::with_holes(512 * KIB, []);
        rig.free_pages(1..4);
        rig.free_pages(4..7);
        (0..decoys).for_each(|index| rig.free_pages(16 + 8 * index..20 + 8 * index));
        assert_eq!(rig.pool().largest(0), pages * PAGE_SIZE);
    }
}

#[test]
fn a_short_stretch_counts_whole_only_if_a_search_cannot_miss_it_among_others() {
    let mut rig = Rig::with_holes(64 * KIB, Some(800..1896));
    let many = CLOSER_TRIES / 2 * 1096 - 1096;
    assert_eq!([many - 8, many].map(|cached| rig.pool().largest(cached)), [1096, 1024]);
    for (extra, expected) in
        [(PAGE_SIZE - 8, 2 * PAGE_SIZE - 512), (PAGE_SIZE + 8, 2 * PAGE_SIZE + 8)]
    {
        let mut rig = Rig::with_holes(MIB, Some(2 * PAGE_SIZE..2 * PAGE_SIZE + extra));
        rig.free_pages(1..2);
        assert_eq!(rig.pool().largest(MIB), expected);
    }
}

#[test]
fn fragmentation_is_blamed_only_if_the_request_and_more_than_scraps_are_free() {
    let scraps = 64 * KIB / SCRAPS_SHARE;
    for (free, size, reason) in [
        (scraps, scraps, AllocError::Fragmented),
        (scraps, scraps + 8, AllocError::OutOfMemory),
        (scraps - 8, 1500, AllocError::OutOfMemory),
    ] {
        let mut rig = Rig::with_holes(64 * KIB, [0..1000, 5000..4000 + free]);
        assert_eq!(rig.pool().shortage(&block(size)), reason, "{size} of {free}");
    }
}

#[test]
fn the_extent_at_the_end_of_a_region_is_measured() {
    let mut rig = Rig::with_holes(64 * KIB, [0..400, 64 * KIB - 1000..64 * KIB]);
    let start = rig.ground.start;
    assert_eq!(rig.pool().free_at_end(start), 1000);
}

#[test]
fn validate_finds_bytes_that_are_lost_or_counted_twice() {
    let faults: [fn(&mut Pool); 3] = [
        |pool| pool.block_bytes += 8,
        |pool| pool.total += 256,
        // An object that has shrunk still counts as at least the smallest block.
        |pool| pool.block_bytes -= 256 - 8,
    ];
    for fault in faults {
        let mut rig = Rig::new(MIB);
        rig.alloc_many(256, 17);
        assert_eq!(rig.fault(), None);
        fault(rig.pool());
        assert_eq!(rig.fault(), Some("bytes are lost, or counted twice"));
    }
}
