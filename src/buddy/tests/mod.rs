//! The buddy system alone. Pages are named by their index in the region.
#![allow(clippy::single_range_in_vec_init)]

extern crate std;

mod check;
mod model;
mod standalone;
mod zones;

use core::ops::Range;
use std::vec::Vec;

use super::{Blocks, Request, Space, Zone};
use crate::region::{Backing, Ground, Kind};

struct Rig {
    ground: Ground,
    blocks: Blocks,
}

impl Rig {
    /// 64 pages with no physical address, of which these are free.
    fn new(free: &[Range<usize>]) -> Self {
        Self::on(Ground::new(64), free)
    }

    /// 64 frames from number `first`, of which these are free.
    fn physical(first: usize, free: &[Range<usize>]) -> Self {
        Self::on(Ground::backed(64, Backing::Physical, first), free)
    }

    fn on(ground: Ground, free: &[Range<usize>]) -> Self {
        let mut rig = Self { ground, blocks: Blocks::new(Kind::FREE) };
        free.iter().for_each(|pages| rig.release(pages.clone()));
        rig
    }

    fn release(&mut self, pages: Range<usize>) {
        self.blocks.release(&self.ground.map, self.ground.page(pages.start), pages.len());
    }

    fn take(&mut self, count: usize, align: usize, space: Space) -> Option<usize> {
        let first = self.blocks.take(&self.ground.map, Request { count, align, space });
        first.map(|first| self.ground.index(first))
    }

    fn take_joining(&mut self, count: usize, align: usize, space: Space) -> Option<usize> {
        let first = self.blocks.take_joining(&self.ground.map, Request { count, align, space });
        first.map(|first| self.ground.index(first))
    }

    fn take_some(&mut self, order: usize, most: usize) -> Option<Range<usize>> {
        let (first, count) = self.blocks.take_some(&self.ground.map, order, most)?;
        Some(self.ground.index(first)..self.ground.index(first) + count)
    }

    fn take_stretch(&mut self, least: usize, step: usize) -> Option<Range<usize>> {
        let (first, count) = self.blocks.take_stretch(&self.ground.map, least, step)?;
        Some(self.ground.index(first)..self.ground.index(first) + count)
    }

    /// The free blocks in the order of their addresses, after a check of the invariant.
    fn free(&self) -> Vec<Range<usize>> {
        assert_eq!(self.blocks.validate(&self.ground.map), Ok(()));
        let blocks =
            Zone::ALL.into_iter().flat_map(|zone| self.blocks.iter(&self.ground.map, zone, 0));
        let mut free: Vec<_> = blocks
            .map(|block| self.ground.index(block.first)..self.ground.index(block.end()))
            .collect();
        free.sort_by_key(|block| block.start);
        free
    }
}

#[test]
fn free_pages_become_the_fewest_aligned_blocks() {
    let mut rig = Rig::new(&[3..21]);
    assert_eq!(rig.free(), [3..4, 4..8, 8..16, 16..20, 20..21]);
    assert_eq!(rig.blocks.pages(), 18);
    assert_eq!(rig.blocks.census(&rig.ground.map, Zone::Virtual)[..5], [2, 0, 2, 1, 0]);
    rig.release(21..32);
    rig.release(0..3);
    assert_eq!(rig.free(), [0..32]);
}

#[test]
fn blocks_are_aligned_by_their_frames() {
    assert_eq!(Rig::physical(4096 + 3, &[0..16]).free(), [0..1, 1..5, 5..13, 13..15, 15..16]);
}

#[test]
fn a_run_comes_from_the_smallest_block_that_will_do() {
    let mut rig = Rig::new(&[0..16, 20..24, 30..32]);
    assert_eq!(rig.take(3, 1, Space::Heap), Some(20));
    assert_eq!(rig.take(1, 4, Space::Heap), Some(0));
    assert_eq!(rig.take(9, 1, Space::Heap), None);
    assert_eq!(rig.free(), [1..2, 2..4, 4..8, 8..16, 23..24, 30..32]);
}

#[test]
fn blocks_that_touch_are_joined_as_a_last_resort() {
    let mut rig = Rig::new(&[1..15, 20..24]);
    assert_eq!(rig.take_joining(4, 1, Space::Heap), Some(20));
    assert_eq!(rig.take_joining(8, 8, Space::Heap), None);
    assert_eq!(rig.take_joining(13, 1, Space::Heap), Some(1));
    assert_eq!(rig.free(), [14..15]);
}

#[test]
fn a_failed_scan_is_not_repeated_until_something_is_freed() {
    let mut rig = Rig::new(&[1..3, 9..11]);
    assert_eq!(rig.take_joining(3, 1, Space::Heap), None);
    let refused = rig.blocks.refused;
    // Only a scan would find this page.
    rig.release(3..4);
    assert!(rig.blocks.refused.is_none());
    rig.blocks.refused = refused;
    assert_eq!(rig.take_joining(3, 1, Space::Heap), None);
    assert_eq!(rig.take_joining(3, 1, Space::Pages), Some(1));
}

#[test]
fn a_batch_comes_from_the_smallest_block() {
    let mut rig = Rig::new(&[1..2, 4..8, 32..64]);
    assert_eq!(rig.take_some(1, 8), Some(4..8));
    assert_eq!(rig.take_some(1, 8), Some(32..40));
    assert_eq!(rig.take_some(0, 8), Some(1..2));
    assert_eq!(rig.take_some(5, 32), None);
    assert_eq!(rig.free(), [40..48, 48..64]);
}

#[test]
fn a_batch_is_aligned_by_its_address_too() {
    let mut rig = Rig::physical(4096 + 2, &[2..6]);
    assert_eq!(rig.take_some(2, 4), None);
    assert_eq!(rig.take_some(1, 4), Some(2..6));
}

#[test]
fn a_stretch_is_taken_from_its_start_to_the_next_step() {
    let mut rig = Rig::new(&[3..40, 42..44]);
    assert_eq!(rig.take_stretch(4, 1), Some(3..7));
    assert_eq!(rig.take_stretch(5, 8), Some(7..16));
    assert_eq!(rig.take_stretch(16, 16), Some(16..32));
    assert_eq!(rig.take_stretch(3, 64), Some(32..40));
    assert_eq!(rig.take_stretch(3, 1), None);
    assert_eq!(rig.free(), [42..44]);
}

#[test]
fn a_stretch_that_is_too_short_is_left_alone() {
    let mut rig = Rig::new(&[2..9]);
    let Rig { ground, blocks } = &mut rig;
    let block = blocks.at(&ground.region, ground.page(2)).unwrap();
    assert_eq!(blocks.take_from(&ground.map, block, 8, 1), None);
    assert_eq!(blocks.take_from(&ground.map, block, 7, 1), Some(7));
}

#[test]
fn a_block_is_found_from_either_end() {
    let Rig { ground, blocks } = &Rig::new(&[0..8, 12..14, 16..17]);
    let before = |index| blocks.before(&ground.region, ground.page(index));
    let ends = (0..32).filter_map(|end| Some(ground.index(before(end)?.first)..end));
    assert!(ends.eq([0..8, 12..14, 16..17]));
    assert!(
        (0..32).filter(|&at| blocks.at(&ground.region, ground.page(at)).is_some()).eq([0, 12, 16])
    );
}

#[test]
fn the_largest_blocks_come_first() {
    let Rig { ground, blocks } = &mut Rig::new(&[1..2, 4..8, 16..32]);
    assert!(blocks.iter(&ground.map, Zone::Virtual, 2).map(|block| block.pages()).eq([16, 4]));
    assert!(!blocks.is_exhausted(Space::Heap) && blocks.is_exhausted(Space::ALL_FRAMES));
    let taken = core::iter::from_fn(|| blocks.take_largest(&ground.map, Zone::Virtual));
    assert!(taken.take(4).map(|block| block.pages()).eq([16, 4, 1]));
    assert!(blocks.is_exhausted(Space::Heap) && blocks.pages() == 0);
}
