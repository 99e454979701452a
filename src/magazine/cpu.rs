//! What one CPU has to itself, and the common calls, which use nothing else.

use core::alloc::Layout;

use super::shelf::{Rack, Shelf};
use super::sizes::last_byte;
use super::stock::{RUNS, Stock, order_of};
use crate::engine::Tally;
use crate::raw::align::{MIN_BLOCK, PAGE_SIZE};
use crate::raw::block::Block;
use crate::raw::sync::Cell;
use crate::raw::{Hardening, access, rare};
use crate::region::{Finder, Record};

/// Two cache lines at a time, since processors fetch them in pairs.
///
/// It is not `Sync`. Its owner lends it to its own CPU only, and to the holder of the lock, who reads
/// what a shelf lets others read.
#[repr(C, align(128))]
pub(crate) struct Cpu {
    pub(crate) tally: Tally,
    /// The regions of the last run, and with the feature `hardened` of the last block.
    pub(crate) runs_region: Finder,
    pub(crate) blocks_region: Finder,
    pub(super) shelf: Shelf,
    /// What it has handed over to a request in trouble. This is the lock holder's.
    pub(super) handed: Shelf,
}

/// Each call that takes `live` adds it to the count of live bytes, or takes it away.
impl Cpu {
    pub(crate) const NEW: Self = Self {
        tally: Tally::new(),
        runs_region: Finder::NEW,
        blocks_region: Finder::NEW,
        shelf: Shelf::EMPTY,
        handed: Shelf::EMPTY,
    };

    /// How many more requests for blocks the common call may serve. Below zero it leaves them to the slow
    /// path, which sets it again. That is how a heap gets to guard one block in many.
    #[inline(always)]
    pub(crate) fn countdown(&self) -> &Cell<i32> {
        &self.shelf.countdown
    }

    /// The common request.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) fn pop_block(&self, layout: Layout, live: usize) -> Option<Block> {
        let left = self.countdown().get().wrapping_sub(1);
        self.countdown().set(left);
        if left < 0 {
            return rare(None);
        }
        let (rack, size) = self.shelf.rack_for(last_byte(layout))?;
        self.pop_from(rack, size, layout.align(), live)
    }

    /// The common free. Returns whether there was room for the block.
    ///
    /// # Safety
    ///
    /// The heap's pool has lent a block for this layout at `address`. If this returns true, it is not
    /// used again.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) unsafe fn push_block(&self, address: usize, layout: Layout, live: usize) -> bool {
        let Some((rack, size)) = self.shelf.rack_for(last_byte(layout)) else { return false };
        // SAFETY: by this function's contract.
        unsafe { self.push_to(rack, Block::new(address, size), true, live) }
    }

    /// Takes any block or object, if the top one is aligned to `align`.
    #[inline]
    pub(crate) fn pop(&self, stock: Stock, align: usize, live: usize) -> Option<Block> {
        self.pop_from(self.rack_of_blocks(stock)?, stock.size, align, live)
    }

    /// Keeps any block or object, if there is room.
    ///
    /// # Safety
    ///
    /// An item of this stock is at `address`. If this returns true, it is not used again.
    #[inline]
    pub(crate) unsafe fn push(&self, stock: Stock, address: usize, live: usize) -> bool {
        let Some(rack) = self.rack_of_blocks(stock) else { return false };
        // SAFETY: by this function's contract.
        unsafe {
            self.push_to(rack, Block::new(address, stock.size), stock.size >= MIN_BLOCK, live)
        }
    }

    /// The address of the run that [`pop_run`](Self::pop_run) would take, or 0.
    #[inline]
    pub(crate) fn top_run(&self, count: usize) -> usize {
        self.rack_of_runs(count).map_or(0, |rack| rack.items.top())
    }

    /// Takes a run of `count` pages and makes it live, if it is in the region of the last one. If
    /// `as_frames`, it is frames at the usual offset.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) fn pop_run(&self, count: usize, as_frames: bool) -> Option<usize> {
        let rack = self.rack_of_runs(count)?;
        let (address, size) = (rack.items.top(), count * PAGE_SIZE);
        // No region has the address 0, at which a list ends.
        let record = self.runs_region.last().record(address)?;
        let Some(next) = record.revive(as_frames) else { return rare(None) };
        // SAFETY: the run was the rack's, and leads to the others.
        unsafe { rack.items.set_top(next) };
        self.shelf.count(rack, -1, size);
        self.tally.add_quickly(size);
        access::allow(address, size);
        Some(address)
    }

    /// Keeps the run of `count` pages at `address`, if it is in the region of the last one, there is room,
    /// and `retire` then says yes to its record.
    ///
    /// # Safety
    ///
    /// If it does, the record is that of a `Cached` run of that length that CPUs may cache, and the run
    /// is not used again.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) unsafe fn push_run(
        &self,
        address: usize,
        count: usize,
        retire: impl FnOnce(&Record) -> bool,
    ) -> bool {
        let Some(rack) = self.rack_of_runs(count) else { return rare(false) };
        let (Some(record), size) = (self.runs_region.last().record(address), count * PAGE_SIZE)
        else {
            return false;
        };
        if address % PAGE_SIZE != 0 || !self.shelf.has_room(size) || !retire(record) {
            return rare(false);
        }
        self.shelf.count(rack, 1, size);
        access::forbid(address, size);
        record.set_next_run(rack.items.top());
        // SAFETY: by this function's contract.
        unsafe { rack.items.set_top(address) };
        self.tally.sub(size);
        true
    }

    /// The pages of the runs that it has, or has handed over. Any CPU may ask.
    pub(crate) fn run_pages(&self) -> usize {
        self.shelf.run_pages() + self.handed.run_pages()
    }

    /// Whether this CPU's table of racks has the byte at `address`.
    #[inline(always)]
    pub(crate) fn has_table_at(&self, address: usize) -> bool {
        self.shelf.has_table_at(address)
    }

    #[inline(always)]
    fn rack_of_runs(&self, count: usize) -> Option<&Rack> {
        self.shelf.runs.get(order_of(count)?)
    }

    /// The racks of runs have their links elsewhere, so they are left out.
    #[inline]
    fn rack_of_blocks(&self, stock: Stock) -> Option<&Rack> {
        if stock.key >= RUNS { self.shelf.rack(stock.key) } else { None }
    }

    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    fn pop_from(&self, rack: &Rack, size: usize, align: usize, live: usize) -> Option<Block> {
        // SAFETY: by the invariant of shelves, and each caller gives the size of the rack's stock.
        let block = unsafe { rack.items.pop(size, align) }?;
        self.shelf.count(rack, -1, size);
        self.tally.add_quickly(live);
        Some(block)
    }

    /// # Safety
    ///
    /// The block is an item of the rack's stock. If this returns false, it is still the caller's.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    unsafe fn push_to(&self, rack: &Rack, block: Block, has_two_words: bool, live: usize) -> bool {
        if !self.shelf.has_room(block.size()) {
            return rare(false);
        }
        self.shelf.count(rack, 1, block.size());
        // SAFETY: by this function's contract. No shelf has a budget before the secret is fixed.
        unsafe {
            Hardening::mark_cached(block.start(), block.size(), has_two_words);
            rack.items.push(block);
        }
        self.tally.sub(live);
        true
    }
}
