//! A shelf: a rack for each kind of item, and one budget in bytes for all of them.
//!
//! The racks of runs are part of it, so frames cost the heap nothing. The others are in a table, which is
//! a block of the pool.
//!
//! Invariant: a rack owns `count` items of its key's stock. On a CPU's shelf they are one list, and in
//! the depot a pile of magazines. Only the shelf's user changes it, and the budget and the table only
//! under the lock. So the holder of the lock can read how much any shelf holds.

use core::hint;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{Ordering::SeqCst, compiler_fence};

use super::sizes::classify;
use super::stock::{FIRST_NAMED, Magazine, RUNS, Stock};
use crate::engine::Core;
use crate::error::{Corruption, ensure};
use crate::pool::Pool;
use crate::raw::align::PAGE_SIZE;
use crate::raw::block::Block;
use crate::raw::list::FreeList;
use crate::raw::sync::{AtomicU32, Cell, Ordering::Relaxed, Published};
use crate::raw::{access, rare};
use crate::region::Map;
use crate::tuning::STEP_WORK;

/// All zeros is an empty one. Its size is a multiple of a granule, as that of a table must be.
#[repr(C, align(8))]
pub(super) struct Rack {
    pub(super) items: FreeList,
    count: AtomicU32,
    /// The length of its last batch.
    pub(super) batch: Cell<u32>,
}

impl Rack {
    const EMPTY: Self =
        Self { items: FreeList::EMPTY, count: AtomicU32::new(0), batch: Cell::new(0) };

    pub(super) fn count(&self) -> usize {
        self.count.load(Relaxed) as usize
    }

    /// Moves what `other` has here.
    fn take_over(&self, other: &Self) {
        debug_assert!(self.count() == 0);
        // SAFETY: the items change racks.
        unsafe {
            self.items.set_top(other.items.top());
            other.items.set_top(0);
        }
        self.count.store(other.count.load(Relaxed), Relaxed);
        self.batch.set(other.batch.replace(0));
        other.count.store(0, Relaxed);
    }
}

#[repr(C)]
pub(super) struct Shelf {
    /// A page if there is a table, and otherwise 0. One comparison with it settles nearly all calls.
    small: Cell<usize>,
    table: Cell<NonNull<Rack>>,
    /// The length of the table.
    racks: Cell<u32>,
    /// This is the CPU's, and lies here to share a cache line with what else the common call uses.
    pub(super) countdown: Cell<i32>,
    /// The part of the budget that is not used. It wraps below zero if the budget has shrunk.
    room: Published,
    budget: Published,
    /// The rack that gives up a magazine next, as the hand of the clock algorithm.
    hand: Cell<u32>,
    /// The common call serves larger blocks too, up to this many pages. It is 0 if there is no table.
    pages: Cell<u8>,
    /// Whether it has ever asked for a budget.
    pub(super) has_run: Cell<bool>,
    pub(super) runs: [Rack; RUNS],
}

const NO_TABLE: (NonNull<Rack>, u32) = (NonNull::dangling(), 0);

impl Shelf {
    pub(super) const EMPTY: Self = Self {
        small: Cell::new(0),
        pages: Cell::new(0),
        table: Cell::new(NonNull::dangling()),
        racks: Cell::new(0),
        countdown: Cell::new(i32::MAX),
        room: Published::new(0),
        budget: Published::new(0),
        hand: Cell::new(0),
        has_run: Cell::new(false),
        runs: [Rack::EMPTY; RUNS],
    };

    /// The bytes on all racks.
    pub(super) fn held(&self) -> usize {
        self.budget.get().wrapping_sub(self.room.get())
    }

    /// The pages on the racks of runs.
    #[inline]
    pub(super) fn run_pages(&self) -> usize {
        self.runs.iter().enumerate().map(|(order, rack)| rack.count() << order).sum()
    }

    #[inline(always)]
    pub(super) fn has_room(&self, bytes: usize) -> bool {
        self.room.get() as isize >= bytes as isize
    }

    /// Whether it has anything, or could take something without the lock.
    pub(super) fn is_open(&self) -> bool {
        self.budget.get() != 0 || self.held() != 0 || self.small.get() != 0
    }

    pub(super) fn budget(&self) -> usize {
        self.budget.get()
    }

    pub(super) fn set_budget(&self, budget: usize) {
        self.room.set(budget.wrapping_sub(self.held()));
        self.budget.set(budget);
    }

    /// Counts `count` more items of `size` bytes on `rack`, or fewer if it is negative.
    #[inline(always)]
    pub(super) fn count(&self, rack: &Rack, count: isize, size: usize) {
        rack.count.store(rack.count.load(Relaxed).wrapping_add(count as u32), Relaxed);
        self.room.sub(size.wrapping_mul(count as usize));
    }

    #[inline]
    pub(super) fn rack(&self, key: usize) -> Option<&Rack> {
        if key < RUNS { self.runs.get(key) } else { self.table().get(key - RUNS) }
    }

    /// The rack and the size of a block whose last byte is at the offset `last`, if the common call
    /// serves it.
    #[inline(always)]
    pub(super) fn rack_for(&self, last: usize) -> Option<(&Rack, usize)> {
        let (offset, size) = if last < self.small.get() {
            // SAFETY: that is at most a page.
            unsafe { hint::assert_unchecked(last < PAGE_SIZE) };
            classify(last)?
        } else {
            classify(rare(last)).filter(|_| last / PAGE_SIZE < self.pages.get() as usize)?
        };
        // SAFETY: there is a table, which has a rack for every class.
        Some((unsafe { self.table.get().byte_add(offset).as_ref() }, size))
    }

    /// Whether its table has the byte at `address`.
    #[inline(always)]
    pub(super) fn has_table_at(&self, address: usize) -> bool {
        address.wrapping_sub(self.table.get().addr().get()) < size_of_val(self.table())
    }

    /// The rack with this key. It makes a table that has one, if the budget is as large as that.
    /// The common call then serves blocks of up to `pages` pages, which is not 0.
    pub(super) fn open(&self, key: usize, pool: &mut Pool, pages: u8) -> Option<&Rack> {
        if self.rack(key).is_none() {
            let named =
                if key < FIRST_NAMED { 0 } else { (key - FIRST_NAMED + 1).next_power_of_two() };
            let len = FIRST_NAMED - RUNS + named;
            let size =
                len.checked_mul(size_of::<Rack>()).filter(|&size| size <= self.budget.get())?;
            let first = pool.alloc_table(size)?.pointer().cast::<Rack>();
            access::allow(first.addr().get(), size);
            // SAFETY: the block is ours and fits that many racks, which zeros are.
            let table = unsafe {
                first.write_bytes(0, len);
                NonNull::slice_from_raw_parts(first, len).as_ref()
            };
            table.iter().zip(self.table()).for_each(|(new, old)| new.take_over(old));
            self.free_table(pool);
            self.replace_table((first, len as u32));
        }
        self.set_pages(if self.table().is_empty() { 0 } else { pages });
        self.rack(key)
    }

    /// Gives the pool the table, whose racks are empty.
    #[inline(never)]
    pub(super) fn free_table(&self, pool: &mut Pool) {
        let size = size_of_val(self.table());
        let start = self.replace_table(NO_TABLE).0.addr().get();
        if self.set_pages(0) != 0 {
            access::forbid(start, size);
            // SAFETY: `open` took the block as a table, and nothing leads to it now.
            unsafe { pool.free_table(Block::new(start, size)) };
        }
    }

    /// Moves all that `other` has here, with its table. This one is not open. O(1).
    #[inline(never)]
    pub(super) fn take_over(&self, other: &Self) {
        debug_assert!(!self.is_open());
        self.set_pages(other.set_pages(0));
        self.replace_table(other.replace_table(NO_TABLE));
        self.runs.iter().zip(&other.runs).for_each(|(new, old)| new.take_over(old));
        self.room.set(other.held().wrapping_neg());
        other.room.set(0);
        other.budget.set(0);
    }

    /// Moves the hand to a rack, if that has at least `count` items.
    pub(super) fn point_at(&self, key: usize, count: usize) {
        if self.rack(key).is_some_and(|rack| rack.count() >= count) {
            self.hand.set(key as u32);
        }
    }

    /// The next rack from the hand on that has anything, with its stock. The hand moves past it. Among
    /// many named caches, it may take several calls to get there.
    pub(super) fn next_victim(&self, core: &Core) -> Option<(Stock, &Rack)> {
        let keys = RUNS + self.table().len();
        for _ in 0..if self.held() == 0 { 0 } else { FIRST_NAMED + STEP_WORK } {
            let key = Some(self.hand.get() as usize).filter(|&key| key < keys).unwrap_or(0);
            self.hand.set(key as u32 + 1);
            let rack = self.rack(key)?;
            if rack.count() != 0 {
                return Some((Stock::of_key(key, core)?, rack));
            }
        }
        None
    }

    /// On a CPU's shelf: takes up to `most` items off the top of a rack.
    pub(super) fn cut(&self, map: &Map, stock: Stock, most: usize) -> Option<Magazine> {
        let rack = self.rack(stock.key).filter(|rack| rack.count() != 0)?;
        let (top, count) = (rack.items.top(), rack.count().min(most.max(1)));
        // SAFETY: by the module's invariant. The list ends behind the items that leave.
        unsafe {
            let mut rest = 0;
            if count < rack.count() {
                let last = (1..count).fold(top, |item, _| stock.next(map, item));
                rest = stock.next(map, last);
                stock.set_next(map, last, 0);
            }
            rack.items.set_top(rest);
        }
        self.count(rack, -(count as isize), stock.size);
        Some(Magazine { stock, top, count })
    }

    /// On a CPU's shelf: gives the pool up to `most` items off the top of a rack.
    #[inline(never)]
    pub(super) fn give_back(&self, core: &mut Core, stock: Stock, most: usize) {
        if let Some(mut all) = self.cut(&core.pool.map, stock, usize::MAX) {
            all.give_back(core, most);
            self.load(all);
        }
    }

    /// On a CPU's shelf: puts a magazine on its rack, which is empty.
    pub(super) fn load(&self, magazine: Magazine) {
        if let Some(rack) = self.rack(magazine.stock.key) {
            debug_assert!(rack.count() == 0);
            // SAFETY: the items were the magazine's.
            unsafe { rack.items.set_top(magazine.top) };
            self.count(rack, magazine.count as isize, magazine.stock.size);
        }
    }

    /// On a CPU's shelf: puts up to `most` items from the pool on top of their rack.
    pub(super) fn fetch(&self, core: &mut Core, stock: Stock, most: usize) {
        if let Some(rack) = self.rack(stock.key) {
            let (top, count) = stock.fetch(core, most, rack.items.top());
            // SAFETY: the new items lead to the old ones.
            unsafe { rack.items.set_top(top) };
            self.count(rack, count as isize, stock.size);
        }
    }

    /// In the depot: lays a magazine on its pile, which has a rack.
    pub(super) fn pile(&self, map: &Map, magazine: Magazine) {
        if let Some(rack) = self.rack(magazine.stock.key) {
            self.count(rack, magazine.count as isize, magazine.stock.size);
            // SAFETY: the items were the magazine's.
            unsafe { rack.items.set_top(magazine.pile_on(map, rack.items.top())) };
        }
    }

    /// In the depot: takes the top magazine of a pile.
    pub(super) fn unpile(&self, map: &Map, stock: Stock) -> Option<Magazine> {
        let rack = self.rack(stock.key).filter(|rack| rack.count() != 0)?;
        // SAFETY: by the module's invariant.
        unsafe {
            let (magazine, below) = Magazine::unpile(stock, map, rack.items.top());
            rack.items.set_top(below);
            self.count(rack, -(magazine.count as isize), stock.size);
            Some(magazine)
        }
    }

    /// Checks that each rack has what it says.
    pub(super) fn validate(&self, core: &Core, is_depot: bool) -> Result<(), Corruption> {
        self.walk(core, is_depot, &mut |_| {})
    }

    /// Shows `visit` the bytes of each item. An item is checked before its links are followed.
    pub(super) fn walk(
        &self,
        core: &Core,
        is_depot: bool,
        visit: &mut dyn FnMut(Range<usize>),
    ) -> Result<(), Corruption> {
        const DAMAGED: Corruption = Corruption {
            what: "a cached block or frame is damaged, or was freed twice",
            address: 0,
        };
        let mut held = 0;
        for (key, rack) in self.runs.iter().chain(self.table()).enumerate() {
            let (mut left, mut top) = (rack.count(), rack.items.top());
            while top != 0 {
                let (stock, mut item, first) = (Stock::of_key(key, core).ok_or(DAMAGED)?, top, top);
                while item != 0 {
                    visit(item..item.saturating_add(stock.size));
                    let links =
                        stock.checked_links(&core.pool.map, item, is_depot && item == first);
                    let [next, label] = links.ok_or(DAMAGED)?;
                    top = if item != first {
                        top
                    } else if is_depot {
                        label
                    } else {
                        0
                    };
                    (item, left, held) =
                        (next, left.checked_sub(1).ok_or(DAMAGED)?, held + stock.size);
                }
            }
            ensure(left == 0, "a magazine has lost an item", 0)?;
        }
        ensure(held == self.held(), "a cache has lost an item", 0)
    }

    /// Sets the table's start and length, and returns the old ones. The length is 0 while the start changes,
    /// since a debugger may read the shelf between any two instructions.
    fn replace_table(&self, (first, racks): (NonNull<Rack>, u32)) -> (NonNull<Rack>, u32) {
        let old = (self.table.get(), self.racks.replace(0));
        compiler_fence(SeqCst);
        self.table.set(first);
        compiler_fence(SeqCst);
        self.racks.set(racks);
        old
    }

    /// Returns the old number.
    fn set_pages(&self, pages: u8) -> u8 {
        self.small.set(if pages == 0 { 0 } else { PAGE_SIZE });
        self.pages.replace(pages)
    }

    #[inline(always)]
    fn table(&self) -> &[Rack] {
        // SAFETY: the table is empty, or `open` has made it and it is this shelf's.
        unsafe {
            NonNull::slice_from_raw_parts(self.table.get(), self.racks.get() as usize).as_ref()
        }
    }
}
