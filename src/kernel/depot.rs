//! The depot: full magazines and lists of runs, on their way from one CPU to another.
//!
//! It is behind the lock, so any CPU can empty it. A list goes in or out in O(1).
//!
//! Invariant: its blocks and its runs are each no more than the budget. Every call takes the heap's
//! own pool.

use super::magazines::{LARGEST_SIZE, capacity};
use super::runs::{CACHED_ORDERS, RunList};
use crate::error::{Corruption, ensure};
use crate::front::{Pile, Slot, Stack, Table};
use crate::pool::Pool;
use crate::region::Page;

/// The share of the heap that it may hold in blocks, and again in runs ...
const BUDGET_SHARE: usize = 8;
/// ... up to this many bytes of each.
const LARGEST_BUDGET: usize = 32 << 20;

// SAFETY: a pile is an optional pointer.
unsafe impl Slot for Pile {}

pub(super) struct Depot {
    piles: Table<Pile>,
    /// The first run of the top list of each order. Its record leads to the next list.
    lists: [Option<Page>; CACHED_ORDERS],
    block_bytes: usize,
    run_bytes: usize,
    /// The size at which the next eviction looks first.
    hand: usize,
}

impl Depot {
    pub(super) const EMPTY: Self = Self {
        piles: Table::CLOSED,
        lists: [None; CACHED_ORDERS],
        block_bytes: 0,
        run_bytes: 0,
        hand: 0,
    };

    pub(super) fn bytes(&self) -> usize {
        self.block_bytes + self.run_bytes
    }

    pub(super) fn take_blocks(&mut self, size: usize) -> Option<Stack> {
        let magazine = self.piles.slot(size)?.pop()?;
        self.block_bytes -= capacity(size) * size;
        Some(magazine)
    }

    /// Keeps a magazine, or gives its blocks to the pool.
    ///
    /// # Safety
    ///
    /// It is full, of the pool's blocks that are booked as `size`.
    pub(super) unsafe fn give_blocks(&mut self, pool: &mut Pool, mut magazine: Stack, size: usize) {
        let (bytes, budget) =
            (capacity(size) * size, (pool.total() / BUDGET_SHARE).min(LARGEST_BUDGET));
        if !self.piles.is_open() && budget >= 16 * LARGEST_SIZE {
            self.piles.open(pool, LARGEST_SIZE);
        }
        if self.block_bytes + bytes > budget {
            self.evict(pool);
        }
        // SAFETY: by this function's contract. A nominal size has room for two pointers.
        unsafe {
            match self.piles.slot(size).filter(|_| self.block_bytes + bytes <= budget) {
                Some(pile) => {
                    pile.push(magazine);
                    self.block_bytes += bytes;
                }
                None => magazine.free_all(pool, size),
            }
        }
    }

    pub(super) fn take_runs(&mut self, pool: &Pool, order: usize) -> Option<RunList> {
        let (list, next) = list_at(pool, self.lists[order]?);
        self.lists[order] = next;
        self.run_bytes -= list.bytes(order);
        Some(list)
    }

    /// Keeps a list, or gives its runs to the pool.
    pub(super) fn give_runs(&mut self, pool: &mut Pool, list: RunList, order: usize) {
        let budget = (pool.total() / BUDGET_SHARE).min(LARGEST_BUDGET);
        let Some(top) = list.top.filter(|_| self.run_bytes + list.bytes(order) <= budget) else {
            return list.free_all(pool, order);
        };
        let record = pool.map.record(top);
        record.used.set(list.len as u16);
        record.set_link(1, self.lists[order].replace(top));
        self.run_bytes += list.bytes(order);
    }

    /// Gives a few lists to the pool. Returns whether that leaves more.
    pub(super) fn flush_some(&mut self, pool: &mut Pool) -> bool {
        for order in 0..CACHED_ORDERS {
            if let Some(list) = self.take_runs(pool, order) {
                list.free_all(pool, order);
            }
            if self.block_bytes != 0 {
                self.evict(pool);
            }
        }
        self.bytes() != 0
    }

    /// Gives everything to the pool.
    #[cold]
    pub(super) fn flush(&mut self, pool: &mut Pool) {
        for (size, pile) in self.piles.from(0) {
            while let Some(mut magazine) = pile.pop() {
                // SAFETY: `give_blocks` was promised that they are the pool's, of this size.
                unsafe { magazine.free_all(pool, size) };
            }
        }
        // SAFETY: it was opened on this pool.
        unsafe { self.piles.close(pool) };
        for order in 0..CACHED_ORDERS {
            while let Some(list) = self.take_runs(pool, order) {
                list.free_all(pool, order);
            }
        }
        *self = Self::EMPTY;
    }

    pub(super) fn validate(&self, pool: &Pool) -> Result<(), Corruption> {
        let mut rest = self.block_bytes;
        for (size, pile) in self.piles.iter().skip(1) {
            rest -= size * pile.validate(&pool.map, size, rest / size)?;
        }
        ensure(rest == 0, "the depot has lost a block", 0)?;
        let mut held = 0;
        for (order, mut next) in self.lists.into_iter().enumerate() {
            while let Some(top) = next {
                let is_sound = held < self.run_bytes && pool.map.find(top.address()).is_some();
                ensure(is_sound, "the depot's lists are damaged", top.address())?;
                let list;
                (list, next) = list_at(pool, top);
                held += list.validate(&pool.map, order)?;
            }
        }
        ensure(held == self.run_bytes, "the depot has lost a frame", 0)
    }

    /// Gives up one magazine, of each size in turn, so that no size keeps the budget for ever.
    fn evict(&mut self, pool: &mut Pool) {
        let found = self.piles.from(self.hand).find_map(|(size, pile)| Some((size, pile.pop()?)));
        self.hand = found.as_ref().map_or(0, |&(size, _)| size);
        if let Some((size, mut magazine)) = found {
            self.block_bytes -= capacity(size) * size;
            // SAFETY: `give_blocks` was promised that they are the pool's, of this size.
            unsafe { magazine.free_all(pool, size) };
        }
    }
}

/// The list whose first run is `top`, and the first run of the list below it.
fn list_at(pool: &Pool, top: Page) -> (RunList, Option<Page>) {
    let record = pool.map.record(top);
    (RunList { top: Some(top), len: record.used.get().into() }, record.link(1))
}
