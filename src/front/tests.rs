//! The front cache on a pool, with no heap around them.

extern crate std;

use core::mem::MaybeUninit;
use core::ptr::NonNull;
use std::vec::Vec;

use super::{FrontCache, REST, budget};
use crate::pool::Pool;
use crate::region::{Backing, Plan};

const SIZE: usize = 1 << 20;

struct Rig {
    front: FrontCache,
    pool: Pool,
    _memory: Vec<MaybeUninit<u8>>,
}

impl Rig {
    /// A cache that has opened.
    fn new() -> Self {
        let mut memory = Vec::<MaybeUninit<u8>>::with_capacity(SIZE);
        let plan = Plan::inside(memory.as_mut_ptr().cast(), SIZE, Backing::Plain, 0).unwrap();
        let mut rig = Self { front: FrontCache::EMPTY, pool: Pool::new(), _memory: memory };
        // SAFETY: the memory lives as long as the pool.
        unsafe { rig.pool.add_region(&plan) }.unwrap();
        (0..REST).for_each(|_| _ = rig.cycle(16, 1));
        rig
    }

    fn take(&mut self, size: usize, align: usize) -> NonNull<u8> {
        let Self { front, pool, .. } = self;
        // SAFETY: there is only this pool.
        let cached = front.pop(size, align).or_else(|| unsafe { front.missed(pool, size, align) });
        cached.or_else(|| pool.alloc(size, align)).unwrap()
    }

    /// Returns whether the cache kept the block.
    fn give(&mut self, block: NonNull<u8>, size: usize) -> bool {
        // SAFETY: the tests give back only what they took.
        unsafe { self.front.push(block, size) || !self.pool.free(block.addr(), size) }
    }

    /// Takes `count` blocks and frees them. Returns how many the cache kept.
    fn cycle(&mut self, size: usize, count: usize) -> usize {
        let blocks: Vec<_> = (0..count).map(|_| self.take(size, 8)).collect();
        blocks.into_iter().filter(|&block| self.give(block, size)).count()
    }
}

#[test]
fn the_block_that_was_freed_last_is_served_first_if_it_is_aligned() {
    let mut rig = Rig::new();
    let blocks = [(); 4].map(|()| rig.take(40, 8));
    assert!(rig.give(blocks[1], 40) && rig.give(blocks[2], 40));
    let too_strict = 2 << blocks[2].addr().get().trailing_zeros();
    assert_eq!((rig.front.pop(40, too_strict), rig.front.pop(48, 8)), (None, None));
    assert_eq!(rig.front.pop(40, 8), Some(blocks[2]));
}

#[test]
fn a_size_that_nobody_asked_for_is_not_kept() {
    let mut rig = Rig::new();
    let block = rig.pool.alloc(400, 8).unwrap();
    assert!(!rig.give(block, 400));
}

#[test]
fn a_full_cache_keeps_to_its_budget_and_makes_room_for_a_new_size() {
    let mut rig = Rig::new();
    let budget = budget(&rig.pool);
    rig.cycle(1000, 2 * budget / 1000);
    assert!((budget - 1000..=budget).contains(&rig.front.bytes()));
    assert!((0..10).any(|_| rig.cycle(992, 4) != 0));
    assert!(rig.front.bytes() <= budget);
    assert_eq!(rig.front.validate(&rig.pool), Ok(()));
}

#[test]
fn a_flush_gives_back_every_block_and_the_table() {
    let mut rig = Rig::new();
    assert!([24, 512, 2000].into_iter().all(|size| rig.cycle(size, 5) != 0));
    assert_eq!(rig.pool.lent(), rig.front.bytes());
    // SAFETY: there is only this pool.
    unsafe { rig.front.flush(&mut rig.pool) };
    assert_eq!((rig.pool.booked, rig.front.bytes(), rig.pool.validate()), (0, 0, Ok(())));
}
