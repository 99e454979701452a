//! A CPU's cache of blocks: two magazines for each size, which go to the depot whole.
//!
//! With two, a CPU that hovers at the edge of one swaps them instead of taking the lock.
//!
//! Invariant: the blocks are booked in the pool with their slot's size, and are together no more
//! than the budget. A spare magazine is empty or full. Every call takes the heap's own pool and depot.

use core::alloc::Layout;
use core::mem::MaybeUninit;
use core::num::NonZeroUsize;
use core::ptr::NonNull;

use super::cpu::OnCpu;
use super::depot::Depot;
use crate::error::{Corruption, ensure};
use crate::front::{Slot, Stack, Table};
use crate::pool::Pool;
use crate::util::align::{GRANULE, nominal};

/// All CPUs together may hold this share of the heap in blocks.
const BUDGET_SHARE: usize = 32;
const LARGEST_BUDGET: usize = 512 << 10;
/// With less than this, a cache would not pay for its table.
const SMALLEST_BUDGET: usize = 2 << 10;
/// The largest cached size.
pub(super) const LARGEST_SIZE: usize = 8 << 10;
const MOST_BLOCKS: usize = 64;
/// The most blocks that one call takes from the pool. Each is a cache miss, with interrupts off.
const BATCH: usize = 32;
/// The slow calls after the table was given up, before it is made again.
const REST: usize = 64;

/// The blocks in a full magazine. It depends on the size alone, so magazines pass between CPUs.
pub(super) fn capacity(size: usize) -> usize {
    ((32 << 10) / size).clamp(4, MOST_BLOCKS)
}

/// New blocks on their way from the pool to a magazine.
pub(super) struct Batch {
    blocks: [MaybeUninit<NonNull<u8>>; BATCH],
    len: usize,
}

impl Batch {
    #[inline(always)]
    pub(super) fn new() -> Self {
        Self { blocks: [MaybeUninit::uninit(); BATCH], len: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }
}

pub(super) struct Magazines {
    loaded: Stack,
    spare: Stack,
    /// The blocks in `loaded`, and the most that it takes. Both are 0 in a slot not yet used.
    len: u16,
    capacity: u16,
    /// How many blocks the last fill from the pool asked for. It doubles with each.
    batch: u16,
}

// SAFETY: stacks and integers.
unsafe impl Slot for Magazines {}

pub(super) struct BlockCache {
    table: Table<Magazines>,
    budget: usize,
    /// The size at which the next eviction looks first.
    hand: usize,
    rest: usize,
}

impl BlockCache {
    pub(super) const EMPTY: Self = Self { table: Table::CLOSED, budget: 0, hand: 0, rest: 0 };

    /// Returns the bytes that it holds.
    pub(super) fn validate(&self, pool: &Pool) -> Result<usize, Corruption> {
        let sizes = self.table.iter().filter(|(_, slot)| slot.capacity != 0).map(|(size, slot)| {
            let full = capacity(size);
            let loaded = slot.loaded.validate(&pool.map, size, full)?;
            let spare = slot.spare.validate(&pool.map, size, full)?;
            let adds_up = loaded == slot.len.into() && (spare == 0 || spare == full);
            ensure(adds_up, "a magazine has lost a block", 0).map(|()| (loaded + spare) * size)
        });
        sizes.sum()
    }
}

impl OnCpu<'_> {
    #[inline(always)]
    pub(super) fn pop(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        let size = nominal(layout.size());
        let slot = self.own.blocks.table.slot(size)?;
        let block = slot.loaded.pop_aligned(layout.align())?;
        slot.len -= 1;
        self.counts.blocks.sub(size);
        self.counts.untold.add(layout.size());
        Some(block)
    }

    /// Keeps a block, if there is room and it is in the region used last.
    ///
    /// # Safety
    ///
    /// The block is the heap's, was asked for with `bytes`, and is no longer used.
    #[inline(always)]
    pub(super) unsafe fn push(&mut self, address: NonZeroUsize, bytes: usize) -> bool {
        let (size, hot) = (nominal(bytes), self.own.map.hot());
        if !hot.contains(address.get()) {
            return false;
        }
        let (block, budget) = (hot.pointer(address), self.own.blocks.budget);
        let slot = self.own.blocks.table.slot(size).filter(|slot| slot.len != slot.capacity);
        let Some(slot) = slot else { return false };
        let held = self.counts.blocks.get() + size;
        if held > budget {
            return false;
        }
        // SAFETY: by this function's contract. The pointer is good for all of the block.
        unsafe { slot.loaded.push(block) };
        slot.len += 1;
        self.counts.blocks.set(held);
        self.counts.untold.sub(bytes);
        true
    }

    /// Loads the spare magazine if the loaded one is empty. It needs no lock.
    pub(super) fn load_spare(&mut self, size: usize) {
        if let Some(slot) = self.own.blocks.table.slot(size)
            && slot.len == 0
            && !slot.spare.is_empty()
        {
            (slot.loaded, slot.len) = (slot.spare.take(), slot.capacity);
        }
    }

    /// Makes a full magazine the spare, if there is none. It needs no lock.
    pub(super) fn stow_loaded(&mut self, size: usize) {
        if let Some(slot) = self.own.blocks.table.slot(size)
            && slot.len == slot.capacity
            && slot.spare.is_empty()
        {
            (slot.spare, slot.len) = (slot.loaded.take(), 0);
            slot.capacity = capacity(size) as u16;
        }
    }

    /// Loads an empty magazine from the depot, or else fills `batch` from the pool for it.
    pub(super) fn refill(
        &mut self,
        pool: &mut Pool,
        depot: &mut Depot,
        layout: Layout,
        batch: &mut Batch,
    ) {
        let (size, align) = (nominal(layout.size()), layout.align());
        self.open(pool);
        let is_empty = self.own.blocks.table.slot(size).is_some_and(|slot| slot.len == 0);
        if !is_empty || size & (align - 1) != 0 {
            return;
        }
        let full = capacity(size);
        let most = full.min(self.own.blocks.budget / 4 / size);
        self.evict(pool, depot, most * size);
        let Some(slot) = self.own.blocks.table.slot(size) else { return };
        slot.capacity = full as u16;
        if let Some(magazine) = (most == full).then(|| depot.take_blocks(size)).flatten() {
            (slot.loaded, slot.len) = (magazine, slot.capacity);
            self.counts.blocks.add(full * size);
        } else {
            slot.batch = (slot.batch * 2).clamp(1, BATCH as u16).min(most as u16);
            batch.len = pool.alloc_many(size, align, &mut batch.blocks[..slot.batch.into()]);
            self.counts.blocks.add(batch.len * size);
        }
    }

    /// Links a batch into its magazine. That touches each block, so it is done with the lock free.
    ///
    /// # Safety
    ///
    /// The call before was the [`refill`](Self::refill) of this batch, for this size.
    pub(super) unsafe fn load(&mut self, batch: &Batch, size: usize) {
        let Some(slot) = self.own.blocks.table.slot(size) else { return };
        for block in batch.blocks[..batch.len].iter().rev() {
            // SAFETY: the pool wrote that many new blocks.
            unsafe { slot.loaded.push(block.assume_init()) };
        }
        slot.len += batch.len as u16;
    }

    /// Makes room for a block of `size` bytes, if that size is cached.
    pub(super) fn make_room(&mut self, pool: &mut Pool, depot: &mut Depot, size: usize) {
        self.open(pool);
        let Some(slot) = self.own.blocks.table.slot(size) else { return };
        if slot.len == slot.capacity && !slot.spare.is_empty() {
            self.counts.blocks.sub(capacity(size) * size);
            // SAFETY: by the module's invariant, it is a full magazine of this size.
            unsafe { depot.give_blocks(pool, slot.spare.take(), size) };
        }
        self.stow_loaded(size);
        self.evict(pool, depot, size);
    }

    pub(super) fn flush_blocks(&mut self, pool: &mut Pool) {
        let cache = &mut self.own.blocks;
        if !cache.table.is_open() {
            return;
        }
        for (size, slot) in cache.table.from(0) {
            // SAFETY: by the module's invariant.
            unsafe {
                slot.loaded.free_all(pool, size);
                slot.spare.free_all(pool, size);
            }
        }
        // SAFETY: it was opened on this pool.
        unsafe { cache.table.close(pool) };
        *cache = BlockCache { rest: REST, ..BlockCache::EMPTY };
        self.counts.blocks.set(0);
    }

    /// Gives up whole sizes in turn until `bytes` more fit in the budget.
    fn evict(&mut self, pool: &mut Pool, depot: &mut Depot, bytes: usize) {
        let cache = &mut self.own.blocks;
        while self.counts.blocks.get() + bytes > cache.budget {
            let holds = |slot: &Magazines| slot.len != 0 || !slot.spare.is_empty();
            let Some((size, slot)) = cache.table.from(cache.hand).find(|(_, slot)| holds(slot))
            else {
                // From the start, a search finds something unless the cache is empty.
                if core::mem::take(&mut cache.hand) == 0 {
                    return;
                }
                continue;
            };
            cache.hand = size + GRANULE;
            let spare = if slot.spare.is_empty() { 0 } else { capacity(size) };
            self.counts.blocks.sub((usize::from(slot.len) + spare) * size);
            // SAFETY: by the module's invariant.
            unsafe {
                slot.loaded.free_all(pool, size);
                if spare != 0 {
                    depot.give_blocks(pool, slot.spare.take(), size);
                }
            }
            (slot.len, slot.batch) = (0, 0);
        }
    }

    /// Makes the table if there is none, or again if the heap has outgrown it.
    #[inline]
    fn open(&mut self, pool: &mut Pool) {
        let budget = (pool.total() / BUDGET_SHARE / self.cpus).min(LARGEST_BUDGET);
        if budget >= SMALLEST_BUDGET.max(2 * self.own.blocks.budget) {
            self.reopen(pool, budget);
        }
    }

    #[cold]
    fn reopen(&mut self, pool: &mut Pool, budget: usize) {
        if let Some(rest) = self.own.blocks.rest.checked_sub(1) {
            self.own.blocks.rest = rest;
            return;
        }
        self.flush_blocks(pool);
        let cache = &mut self.own.blocks;
        cache.table.open(pool, (budget / 16).min(LARGEST_SIZE));
        (cache.budget, cache.rest) = if cache.table.is_open() { (budget, 0) } else { (0, REST) };
    }
}
