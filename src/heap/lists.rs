//! The cache of a [`Heap`](super::Heap): a free list for each small size, and one for each named cache.
//!
//! A freed block waits in its list unmerged, unless the lists hold their share of the unbroken free
//! memory. Each request that finds its list empty merges two blocks back, once they hold half of that. So
//! the lists follow the sizes in demand, and vanish as the heap fills or breaks up.

use core::ops::Range;

use crate::engine::named::Descriptor;
use crate::engine::{Caches, Core};
use crate::error::{Corruption, ensure};
use crate::raw::align::{GRANULE, MIN_BLOCK};
use crate::raw::block::Block;
use crate::raw::list::FreeList;
use crate::raw::{Hardening, rare};
use crate::tuning::{CACHE_SHARE, LARGEST_LISTED, STEP_WORK, STRETCH_WORK};

const LISTS: usize = (LARGEST_LISTED - MIN_BLOCK) / GRANULE + 1;

/// Working out the budget costs about one instruction for each of this many slow calls.
const TICKS: u32 = 32;

#[inline(always)]
fn index_of(size: usize) -> usize {
    size.wrapping_sub(MIN_BLOCK) / GRANULE
}

/// Invariant: a list has blocks that the heap's pool lent with its size, or that are in no region.
#[repr(C)]
pub(crate) struct Lists {
    /// The part of the budget that is not used. It is negative if the budget has shrunk.
    room: isize,
    budget: usize,
    /// The slow calls that are left until the budget is worked out again.
    ticks: u32,
    /// The list that merges its blocks next, as the hand of the clock algorithm. Beyond the sizes, it
    /// goes through the tags of named caches.
    hand: u32,
    /// Merges a listed object of a named cache. It is set when one is first listed, so a kernel that has
    /// none lacks the code.
    merge_object: fn(&mut Self, &mut Core) -> bool,
    lists: [FreeList; LISTS],
}

impl Lists {
    pub(super) const EMPTY: Self = Self {
        room: 0,
        budget: 0,
        ticks: 0,
        hand: 0,
        merge_object: |_, _| false,
        lists: [FreeList::EMPTY; LISTS],
    };

    /// The bytes in all lists.
    #[inline]
    pub(super) fn held(&self) -> usize {
        self.budget.wrapping_sub(self.room as usize)
    }

    /// Takes the top block of `size` bytes, if that is aligned to `align`.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(super) fn pop(&mut self, size: usize, align: usize) -> Option<Block> {
        // SAFETY: by the type's invariant.
        let block = unsafe { self.lists.get(index_of(size))?.pop(size, align) }?;
        self.room = self.room.wrapping_add(size as isize);
        Some(block)
    }

    /// Keeps a block that its user has freed, if there is a list and room for it.
    ///
    /// # Safety
    ///
    /// The block is as the type's invariant says. If this returns true, it is not used again.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(super) unsafe fn push(&mut self, address: usize, size: usize) -> bool {
        let Some(list) = self.lists.get(index_of(size)) else { return false };
        if self.room < size as isize {
            return rare(false);
        }
        self.room = self.room.wrapping_sub(size as isize);
        // SAFETY: by this function's contract. There is no budget before the secret is fixed.
        unsafe {
            Hardening::mark_cached(address, size, true);
            list.push(Block::new(address, size));
        }
        true
    }

    /// Takes a listed object of a cache that the heap has registered.
    #[inline]
    pub(crate) fn pop_object(&mut self, cache: &Descriptor) -> Option<Block> {
        // SAFETY: the list has objects of this cache.
        let object = unsafe { cache.listed.pop(cache.shape.stride) }?;
        self.room += object.size() as isize;
        Some(object)
    }

    /// As [`push`](Self::push), for an object.
    ///
    /// # Safety
    ///
    /// It is one of this `static` cache, which the heap has registered.
    #[inline]
    pub(crate) unsafe fn push_object(&mut self, cache: &Descriptor, address: usize) -> bool {
        let size = cache.shape.stride;
        if self.room < size as isize {
            return false;
        }
        (self.room, self.merge_object) = (self.room - size as isize, Self::merge_named);
        // SAFETY: as in `push`.
        unsafe {
            Hardening::mark_cached(address, size, size >= MIN_BLOCK);
            cache.listed.push(Block::new(address, size));
        }
        true
    }

    /// Lets the budget follow the free memory now and then. Every slow call does this.
    #[inline]
    pub(crate) fn tick(&mut self, core: &Core) {
        match self.ticks.checked_sub(1) {
            Some(ticks) => self.ticks = ticks,
            None => self.follow(core),
        }
    }

    /// While a search is under way, there is no budget.
    #[cold]
    #[inline(never)]
    fn follow(&mut self, core: &Core) {
        Hardening::fix_secret();
        let budget = if core.pool.is_pressed() { 0 } else { core.pool.unbroken() / CACHE_SHARE };
        (self.room, self.budget) = (budget.wrapping_sub(self.held()) as isize, budget);
        self.ticks = TICKS;
    }

    /// What a request does that has found its list empty.
    #[inline]
    pub(crate) fn miss(&mut self, core: &mut Core) {
        self.tick(core);
        if self.room < (self.budget / 2) as isize {
            self.merge(core, 2);
        }
    }

    /// Checks the lists, and shows `visit` the bytes of each block on the way.
    pub(super) fn walk(&self, core: &Core, visit: &dyn Fn(Range<usize>)) -> Result<(), Corruption> {
        let named = core.named.iter_from(0).map(|cache| cache.listed.len() * cache.shape.stride);
        let mut held: usize = named.sum();
        for (list, size) in self.lists.iter().zip((MIN_BLOCK..).step_by(GRANULE)) {
            let is_block = |at: usize| {
                visit(at..at.saturating_add(size));
                at % GRANULE == 0 && core.pool.map.holds(at, size)
            };
            // SAFETY: the test accepts only memory of the heap.
            let count = unsafe { list.count(self.held() / size, &is_block) };
            let what = "a cached block or frame is damaged, or was freed twice";
            held += count.ok_or(Corruption { what, address: 0 })? * size;
        }
        ensure(held == self.held(), "a cache has lost an item", 0)
    }

    /// Gives the pool up to `count` blocks.
    #[inline(never)]
    fn merge(&mut self, core: &mut Core, mut count: usize) {
        // Two rounds of the hand find all that there is.
        let mut rounds = 2;
        while count != 0 && self.held() != 0 && rounds != 0 {
            if self.hand as usize >= LISTS {
                match (self.merge_object)(self, core) {
                    true => count -= 1,
                    false => (self.hand, rounds) = (0, rounds - 1),
                }
            } else if let Some(block) = self.pop(MIN_BLOCK + self.hand as usize * GRANULE, 1) {
                // SAFETY: by the type's invariant.
                unsafe { core.pool.free(block) };
                count -= 1;
            } else {
                self.hand += 1;
            }
        }
    }

    fn merge_named(&mut self, core: &mut Core) -> bool {
        while let Some(cache) = core.named.at_or_after(self.hand as usize - LISTS) {
            // SAFETY: it is registered, and only a `static` cache has objects in its list.
            unsafe {
                if let Some(object) = self.pop_object(cache.as_ref()) {
                    core.give_object(cache.as_ref(), object);
                    return true;
                }
                self.hand = (LISTS + cache.as_ref().tag.get() + 1) as u32;
            }
        }
        false
    }
}

impl Caches for Lists {
    fn give_back(&mut self, core: &mut Core, _: &mut bool) -> bool {
        let before = self.held();
        self.merge(core, STEP_WORK / STRETCH_WORK);
        self.follow(core);
        self.held() != before
    }
}
