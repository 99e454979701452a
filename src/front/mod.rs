//! The front cache: freed blocks wait here unmerged, so that the common call is one push or pop.
//!
//! ```text
//!  table   | 16 | 24 | 32 | ... | 1024 | 4096 | - | 1032 | - | ... |
//!           '-- a slot for each size --'-- shared by a hash ------'
//! ```
//!
//! A block that nobody will ask for is better merged. So a slot keeps only as many blocks as were
//! asked of it, and a large size has its slot only until another is asked for.
//!
//! Invariant: the blocks are booked in the pool with their slot's size, and are together no more
//! than the budget.

mod stack;
mod table;
#[cfg(test)]
mod tests;

use core::mem::MaybeUninit;
use core::ptr::NonNull;

pub(crate) use stack::{Pile, Stack};
pub(crate) use table::{Slot, Table};

use crate::error::{Corruption, ensure};
use crate::pool::Pool;
use crate::slab::LARGEST_CLASS;
use crate::util::align::GRANULE;

/// The cache may hold this share of the heap ...
const BUDGET_SHARE: usize = 32;
/// ... but no more than can be emptied in about a millisecond.
const LARGEST_BUDGET: usize = 4 << 20;
/// One block may take this share of the budget.
const BLOCK_SHARE: usize = 16;
/// Heaps from this size get the whole table. Smaller ones cache only the slabs' sizes.
const FULL_HEAP: usize = 512 << 10;
/// The largest size with a slot of its own.
const LARGEST_OWN: usize = 1024;
const SHARED_SLOTS: usize = 128;
/// The requests that go straight to the pool before the table is made, or made again.
const REST: usize = 32;
/// The slots that one eviction looks at.
const SWEEP: usize = 8;
/// A size with this much credit is fetched a batch at a time, while the heap is roomy.
const EAGER: u32 = 64;
const BATCH: usize = 16;
/// How deep a stack is searched for a block that is aligned.
const DEPTH: usize = 4;

struct Shelf {
    stack: Stack,
    /// The size of its blocks, or 0 if it has never been asked.
    size: u32,
    /// How many more blocks it takes.
    credit: u32,
}

// SAFETY: a stack, which is an optional pointer, and integers.
unsafe impl Slot for Shelf {}

impl Shelf {
    #[inline(always)]
    fn size(&self) -> usize {
        self.size as usize
    }

    /// Takes a batch of blocks from the pool, and returns the bytes.
    ///
    /// # Safety
    ///
    /// The pool is that of the cache, and `align` divides the size.
    #[inline(never)]
    unsafe fn stock(&mut self, pool: &mut Pool, align: usize) -> usize {
        let mut blocks = [MaybeUninit::uninit(); BATCH];
        let count = pool.alloc_many(self.size(), align, &mut blocks);
        for block in blocks[..count].iter().rev() {
            // SAFETY: the pool wrote that many new blocks.
            unsafe { self.stack.push(block.assume_init()) };
        }
        count * self.size()
    }

    /// Gives a block to the pool, and returns the bytes.
    ///
    /// # Safety
    ///
    /// The pool is that of the cache.
    #[inline(never)]
    unsafe fn evict(&mut self, pool: &mut Pool) -> usize {
        let Some(block) = self.stack.pop() else { return 0 };
        // SAFETY: by the module's invariant.
        unsafe { pool.free(block.addr(), self.size()) };
        self.size()
    }
}

/// Every call takes the same pool.
#[repr(C)]
pub(crate) struct FrontCache {
    table: Table<Shelf>,
    /// The part of the budget that is not used.
    room: usize,
    budget: usize,
    /// The key at which the next eviction looks first.
    hand: usize,
    /// The requests until the table is next opened.
    rest: usize,
}

impl FrontCache {
    pub(crate) const EMPTY: Self =
        Self { table: Table::CLOSED, room: 0, budget: 0, hand: 0, rest: REST };

    /// The bytes in cached blocks.
    pub(crate) fn bytes(&self) -> usize {
        self.budget - self.room
    }

    #[inline(always)]
    pub(crate) fn pop(&mut self, size: usize, align: usize) -> Option<NonNull<u8>> {
        let shelf = self.table.slot(key(size)).filter(|shelf| shelf.size() == size)?;
        shelf.credit = shelf.credit.wrapping_add(1);
        let block = shelf.stack.pop_aligned(align)?;
        self.room += size;
        Some(block)
    }

    /// Keeps a block if there is room. Returns whether there was.
    ///
    /// # Safety
    ///
    /// The block is the pool's, booked as `size`, no longer used, and derived from its region's
    /// pointer.
    #[inline(always)]
    pub(crate) unsafe fn push(&mut self, block: NonNull<u8>, size: usize) -> bool {
        let Some(shelf) = self.table.slot(key(size)) else { return false };
        if shelf.size() != size || shelf.credit == 0 || self.room < size {
            return false;
        }
        // SAFETY: by this function's contract.
        unsafe { shelf.stack.push(block) };
        shelf.credit -= 1;
        self.room -= size;
        true
    }

    /// Called when [`pop`](Self::pop) has failed. It may yet find a block, and otherwise gets ready
    /// to keep the one that the pool will give. It frees at most two blocks.
    ///
    /// # Safety
    ///
    /// The pool is the one of all earlier calls.
    #[inline(always)]
    pub(crate) unsafe fn missed(
        &mut self,
        pool: &mut Pool,
        size: usize,
        align: usize,
    ) -> Option<NonNull<u8>> {
        let Some(shelf) = self.table.slot(key(size)) else {
            if !self.table.is_open() {
                self.open(pool);
            }
            return None;
        };
        let found = if shelf.size() != size {
            if !shelf.stack.is_empty() {
                // SAFETY: by this function's contract.
                self.room += unsafe { shelf.evict(pool) };
            } else if size <= self.budget / BLOCK_SHARE {
                // The first request earns no credit: most large sizes never come again.
                (shelf.size, shelf.credit) = (size as u32, 0);
            }
            None
        } else if !shelf.stack.is_empty() {
            let found = shelf.stack.find_aligned(align, DEPTH);
            // Without one, the slot still has enough blocks of this size.
            shelf.credit = shelf.credit.wrapping_sub(found.is_none().into());
            found
        } else if shelf.credit >= EAGER
            && size & (align - 1) == 0
            && self.room / BATCH >= size
            && pool.is_roomy()
        {
            // SAFETY: by this function's contract.
            self.room -= unsafe { shelf.stock(pool, align) };
            shelf.stack.pop()
        } else {
            None
        };
        if found.is_some() {
            self.room += size;
            return found;
        }
        if self.room < self.budget / BLOCK_SHARE {
            // SAFETY: by this function's contract.
            unsafe { self.make_room(pool) };
        }
        None
    }

    /// Gives all blocks and the table back to the pool.
    ///
    /// # Safety
    ///
    /// The pool is the one of all earlier calls.
    #[cold]
    pub(crate) unsafe fn flush(&mut self, pool: &mut Pool) {
        for (_, shelf) in self.table.from(0) {
            // SAFETY: by the module's invariant.
            unsafe { shelf.stack.free_all(pool, shelf.size()) };
        }
        // SAFETY: it was opened on this pool, if at all.
        unsafe { self.table.close(pool) };
        *self = Self::EMPTY;
    }

    /// Whether the heap has grown so much that the cache should be made again.
    pub(crate) fn is_outgrown(&self, pool: &Pool) -> bool {
        self.table.is_open() && budget(pool) >= 2 * self.budget
    }

    pub(crate) fn validate(&self, pool: &Pool) -> Result<(), Corruption> {
        let mut rest = self.bytes();
        for (_, shelf) in self.table.iter() {
            let most = rest.checked_div(shelf.size()).unwrap_or(0);
            rest -= shelf.size() * shelf.stack.validate(&pool.map, shelf.size(), most)?;
        }
        ensure(rest == 0, "the front cache has lost a block", 0)
    }

    /// Gives up a block, of each size in turn, so that sizes that are no longer asked for do not keep
    /// the budget.
    ///
    /// # Safety
    ///
    /// The pool is the one of all earlier calls.
    #[inline(never)]
    unsafe fn make_room(&mut self, pool: &mut Pool) {
        let found =
            self.table.from(self.hand).take(SWEEP).find(|(_, shelf)| !shelf.stack.is_empty());
        if let Some((key, shelf)) = found {
            self.hand = key;
            // SAFETY: by this function's contract.
            self.room += unsafe { shelf.evict(pool) };
        } else {
            self.hand += SWEEP * GRANULE;
            self.hand = if self.table.covers(self.hand) { self.hand } else { 0 };
        }
    }

    #[cold]
    fn open(&mut self, pool: &mut Pool) {
        self.rest -= 1;
        if self.rest == 0 {
            let whole = LARGEST_OWN + SHARED_SLOTS * GRANULE;
            self.table.open(pool, if pool.total() >= FULL_HEAP { whole } else { LARGEST_CLASS });
            let budget = if self.table.is_open() { budget(pool) } else { 0 };
            (self.budget, self.room, self.rest) = (budget, budget, REST);
        }
    }
}

fn budget(pool: &Pool) -> usize {
    (pool.total() / BUDGET_SHARE).min(LARGEST_BUDGET)
}

/// Where a size is in the table: at its own place, or at a hash if that comes first.
#[inline(always)]
fn key(size: usize) -> usize {
    const GOLDEN: u32 = 0x9e37_79b9;
    let own = size / GRANULE;
    let hash = (own as u32).wrapping_mul(GOLDEN) >> (u32::BITS - SHARED_SLOTS.ilog2());
    own.min(LARGEST_OWN / GRANULE + 1 + hash as usize) * GRANULE
}
