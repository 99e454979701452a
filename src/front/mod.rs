//! The front cache: freed blocks wait here unmerged, so that the common call is one push or pop.
//!
//! ```text
//!  table   | 16 | 24 | 32 | ... |     one stack for each nominal size
//!            |         |
//!          block     block -> block
//! ```
//!
//! Invariant: the blocks are booked in the pool with their slot's size, and are together no more
//! than the budget.

mod stack;
mod table;

use core::ptr::NonNull;

pub(crate) use stack::{Pile, Stack};
pub(crate) use table::{Slot, Table};

use crate::error::{Corruption, ensure};
use crate::pool::Pool;

/// The cache may hold this share of the heap ...
const BUDGET_SHARE: usize = 32;
/// ... but no more than can be emptied in about a millisecond.
const LARGEST_BUDGET: usize = 4 << 20;
/// The largest cached size as a share of the heap. The table is as many bytes long.
const SIZE_SHARE: usize = 1024;
const SIZES: (usize, usize) = (256, 32 << 10);
/// The frees that go straight to the pool after the table was given up, before it is made again.
const REST: usize = 64;
/// The slots that one eviction looks at: four cache lines.
const SWEEP: usize = 32;

// SAFETY: a stack is an optional pointer.
unsafe impl Slot for Stack {}

/// Every call takes the same pool.
pub(crate) struct FrontCache {
    table: Table<Stack>,
    /// The part of the budget that is not used.
    room: usize,
    budget: usize,
    /// The size at which the next eviction looks first.
    hand: usize,
    /// The frees until the table is next opened.
    rest: usize,
}

impl FrontCache {
    pub(crate) const EMPTY: Self =
        Self { table: Table::CLOSED, room: 0, budget: 0, hand: 0, rest: 0 };

    /// The bytes in cached blocks.
    pub(crate) fn bytes(&self) -> usize {
        self.budget - self.room
    }

    #[inline(always)]
    pub(crate) fn pop(&mut self, size: usize, align: usize) -> Option<NonNull<u8>> {
        let block = self.table.slot(size)?.pop_aligned(align)?;
        self.room += size;
        Some(block)
    }

    /// Keeps a block if there is room. Returns whether there was.
    ///
    /// # Safety
    ///
    /// The block is the pool's, booked as `size`, no longer used, and derived from its region's pointer.
    #[inline(always)]
    pub(crate) unsafe fn push(&mut self, block: NonNull<u8>, size: usize) -> bool {
        let Some(room) = self.room.checked_sub(size) else { return false };
        let Some(stack) = self.table.slot(size) else { return false };
        // SAFETY: by this function's contract.
        unsafe { stack.push(block) };
        self.room = room;
        true
    }

    /// Called when a block of `size` bytes could not be pushed, so that a later one can.
    ///
    /// A full cache gives up one block, of each size in turn, so that sizes that are no longer asked
    /// for do not keep the budget.
    ///
    /// # Safety
    ///
    /// The pool is the one of all earlier calls.
    #[inline(always)]
    pub(crate) unsafe fn make_room(&mut self, pool: &mut Pool, size: usize) {
        if self.table.covers(size) {
            // SAFETY: by this function's contract.
            unsafe { self.evict(pool) };
        } else if !self.table.is_open() {
            self.open(pool);
        }
    }

    /// Gives all blocks and the table back to the pool. Returns whether there was any.
    ///
    /// # Safety
    ///
    /// The pool is the one of all earlier calls.
    #[cold]
    pub(crate) unsafe fn flush(&mut self, pool: &mut Pool) -> bool {
        if !self.table.is_open() {
            return false;
        }
        for (size, stack) in self.table.from(0) {
            // SAFETY: by the module's invariant.
            unsafe { stack.free_all(pool, size) };
        }
        // SAFETY: it was opened on this pool.
        unsafe { self.table.close(pool) };
        *self = Self { rest: REST, ..Self::EMPTY };
        true
    }

    /// Whether the heap has grown so much that the cache should be made again.
    pub(crate) fn is_outgrown(&self, pool: &Pool) -> bool {
        self.table.is_open() && !self.table.covers(largest_size(pool))
    }

    pub(crate) fn validate(&self, pool: &Pool) -> Result<(), Corruption> {
        let mut rest = self.bytes();
        for (size, stack) in self.table.iter().filter(|(_, stack)| !stack.is_empty()) {
            rest -= size * stack.validate(&pool.map, size, rest.checked_div(size).unwrap_or(0))?;
        }
        ensure(rest == 0, "the front cache has lost a block", 0)
    }

    #[inline(never)]
    fn open(&mut self, pool: &mut Pool) {
        if let Some(rest) = self.rest.checked_sub(1) {
            self.rest = rest;
            return;
        }
        self.table.open(pool, largest_size(pool));
        if self.table.is_open() {
            self.budget = (pool.total() / BUDGET_SHARE).min(LARGEST_BUDGET);
            self.room = self.budget;
        } else {
            self.rest = REST;
        }
    }

    /// # Safety
    ///
    /// The pool is the one of all earlier calls.
    #[inline(never)]
    unsafe fn evict(&mut self, pool: &mut Pool) {
        for (size, stack) in self.table.from(self.hand).take(SWEEP) {
            self.hand = size;
            if let Some(block) = stack.pop() {
                self.room += size;
                // SAFETY: by the module's invariant.
                unsafe { pool.free(block.addr(), size) };
                return;
            }
        }
        if !self.table.covers(self.hand + size_of::<u64>()) {
            self.hand = 0;
        }
    }
}

fn largest_size(pool: &Pool) -> usize {
    1 << (pool.total() / SIZE_SHARE).clamp(SIZES.0, SIZES.1).ilog2()
}
