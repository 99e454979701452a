//! Which layer serves a block, and how a block changes its size.

use super::{KIB, Rig, block, pages};
use crate::raw::align::{MIN_BLOCK, PAGE_SIZE};
use crate::slab::Class;
use crate::tuning::{LARGEST_CLASS, SLAB_SHARE};

impl Rig {
    /// A pool of 64 KiB that counts itself large enough for slabs of every class, until
    /// [`end_slabs`](Self::end_slabs). That is much quicker than a pool that is so large.
    fn with_slabs() -> Self {
        let mut rig = Self::new(64 * KIB);
        rig.pool.total += LARGEST_CLASS * SLAB_SHARE;
        rig
    }

    fn end_slabs(&mut self) {
        self.pool.total -= LARGEST_CLASS * SLAB_SHARE;
    }

    fn slabs(&mut self, size: usize) -> usize {
        self.pool().class(Class::of(size).unwrap()).slabs()
    }
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_larger_pool_has_slabs_for_larger_sizes() {
    let mut rig = Rig::new(2 * MIN_BLOCK * SLAB_SHARE);
    for (size, slabs) in [(MIN_BLOCK, 1), (2 * MIN_BLOCK, 1), (3 * MIN_BLOCK, 0)] {
        rig.alloc(size).unwrap();
        assert_eq!((rig.slabs(size), rig.fault()), (slabs, None), "{size}");
    }
}

#[test]
fn a_slab_is_cut_from_a_short_extent_and_merges_back_when_it_is_empty() {
    let mut rig = Rig::with_slabs();
    assert_eq!(rig.alloc(64 * KIB), Some(0));
    rig.free(pages(0..8));
    rig.free(40_000..46_000);
    assert_eq!(rig.alloc(64), Some(10 * PAGE_SIZE));
    rig.end_slabs();
    rig.free(10 * PAGE_SIZE..10 * PAGE_SIZE + 64);
    assert_eq!((rig.slabs(64), rig.alloc(6000), rig.fault()), (0, Some(40_000), None));
}

#[test]
fn an_object_that_has_shrunk_returns_to_its_slab_and_grows_only_within_its_class() {
    let mut rig = Rig::with_slabs();
    assert_eq!(rig.alloc(128), Some(0));
    rig.end_slabs();
    assert!(rig.resize(0..128, 16) && !rig.resize(0..16, 136) && rig.resize(0..16, 64));
    assert_eq!(rig.fault(), None);
    rig.free(0..64);
    assert_eq!((rig.pool().available(), rig.fault()), (64 * KIB, None));
}

#[test]
fn a_search_dissolves_a_sparse_slab_whose_survivors_are_then_freed_to_the_bins() {
    for size in [16, 24, 128] {
        let mut rig = Rig::with_slabs();
        assert_eq!(
            rig.pool().alloc_row(size, 8, 4).map(|row| rig.offsets(&row)),
            Some(0..4 * size)
        );
        rig.end_slabs();
        assert_eq!(rig.alloc(60 * KIB), Some(PAGE_SIZE));
        rig.free(size..2 * size);
        rig.free(2 * size..3 * size);
        assert_eq!(rig.alloc(3000), None);
        let start = rig.search(block(3000)).0.unwrap();
        assert_eq!((start, rig.slabs(size), rig.fault()), (3 * size + size.max(32), 0, None));
        for bytes in [0..size, 3 * size..4 * size, start..start + 3000] {
            rig.free(bytes);
        }
        assert_eq!((rig.alloc(PAGE_SIZE), rig.fault()), (Some(0), None));
    }
}

#[test]
fn a_row_has_as_many_blocks_as_fit_and_are_wanted() {
    let mut rig = Rig::with_holes(64 * KIB, Some(40..2000));
    for (most, expected) in [(2, 64..704), (100, 704..1984)] {
        let row = rig.pool().alloc_row(320, 64, most).unwrap();
        assert_eq!((rig.offsets(&row), rig.fault()), (expected, None));
    }
}

#[test]
fn a_block_grows_over_an_extent_and_the_free_pages_behind_that() {
    for (size, grows) in [(5008, true), (3 * PAGE_SIZE, true), (3 * PAGE_SIZE + 8, false)] {
        let mut rig = Rig::with_holes(64 * KIB, Some(5000..3 * PAGE_SIZE));
        rig.flush();
        assert_eq!((rig.resize(0..5000, size), rig.fault()), (grows, None));
        assert_eq!(rig.pool().available(), 3 * PAGE_SIZE - if grows { size } else { 5000 });
    }
}

#[test]
fn a_block_is_widened_over_the_stretches_on_both_sides() {
    for (size, expected) in
        [(17_008, 1000..18_008), (29_000, 1000..30_000), (29_008, 13_000..14_000)]
    {
        let mut rig = Rig::with_holes(64 * KIB, [1000..13_000, 14_000..30_000]);
        rig.flush();
        let mut block = rig.block(13_000..14_000);
        // SAFETY: the block is live.
        let is_widened = unsafe { rig.pool().widen(&mut block, size, 8) };
        assert_eq!(
            (is_widened, rig.offsets(&block), rig.fault()),
            (size <= 29_000, expected, None)
        );
    }
}
