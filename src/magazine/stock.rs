//! What a rack holds, where its items keep their links, and how they leave and enter the pool.
//!
//! A *magazine* is a list of items that changes hands whole. In the depot, magazines lie on one
//! another. Each item has a second link for that, so they need no memory of their own.
//!
//! ```text
//!  pile --> | next | below | --> | next | count | --> ...     a magazine
//!                      |
//!                      v
//!           | next | below | --> | next | count | --> ...     the one below it
//! ```
//!
//! A block or an object has its links in its first two words, and a run has them in its record.

use core::alloc::Layout;
use core::mem;

use super::sizes::{CLASSES, class, size_of_class};
use crate::buddy::{Request, Space};
use crate::engine::Core;
use crate::engine::named::Descriptor;

use crate::raw::Hardening;
use crate::raw::access::{WORD, load, peek, peek_in, poke_cached};
use crate::raw::align::{GRANULE, MIN_BLOCK, PAGE_SIZE};
use crate::raw::block::Block;
use crate::region::{Kind, Map, Page};
use crate::slab;
use crate::tuning::{CACHED_ORDERS, STEP_WORK, STRETCH_WORK};

/// The keys of runs are their orders. Those of blocks, and then those of named caches, follow.
pub(super) const RUNS: usize = CACHED_ORDERS;
pub(super) const FIRST_NAMED: usize = RUNS + CLASSES;

/// One kind of item.
#[derive(Clone, Copy)]
pub(crate) struct Stock {
    /// The place of its rack on every shelf.
    pub(super) key: usize,
    pub(crate) size: usize,
    source: Source,
}

#[derive(Clone, Copy)]
enum Source {
    /// Runs. New ones come from this space.
    Runs(Space),
    /// Blocks. New ones have this alignment.
    Blocks(usize),
    Named(&'static Descriptor),
}

/// A list of `count` items of a stock, which it owns.
pub(super) struct Magazine {
    pub(super) stock: Stock,
    pub(super) top: usize,
    pub(super) count: usize,
}

/// The order of runs of `count` pages, if they are cached.
#[inline(always)]
pub(super) fn order_of(count: usize) -> Option<usize> {
    let order = (count | 1 << (RUNS - 1)).trailing_zeros() as usize;
    if count == 1 << order { Some(order) } else { None }
}

impl Stock {
    /// The runs of `count` pages, if they are cached.
    pub(crate) fn runs(count: usize, space: Space) -> Option<Self> {
        let key = order_of(count).filter(|_| !space.is_limited())?;
        Some(Self { key, size: count * PAGE_SIZE, source: Source::Runs(space) })
    }

    /// The blocks of this layout's class, if it has one.
    #[inline]
    pub(crate) fn blocks(layout: Layout) -> Option<Self> {
        let (class, size) = class(layout)?;
        Some(Self { key: RUNS + class, size, source: Source::Blocks(layout.align()) })
    }

    /// The objects of a `static` cache.
    #[inline]
    pub(crate) fn named(cache: &'static Descriptor) -> Self {
        Self { key: Self::key_of(cache), size: cache.shape.stride, source: Source::Named(cache) }
    }

    /// Until a cache is registered, no shelf has a rack with its key.
    #[inline]
    pub(super) fn key_of(cache: &Descriptor) -> usize {
        FIRST_NAMED + (cache.tag.get() - slab::CLASSES)
    }

    /// The stock of a rack that has items.
    pub(super) fn of_key(key: usize, core: &Core) -> Option<Self> {
        match key {
            ..RUNS => Self::runs(1 << key, Space::Pages),
            RUNS..FIRST_NAMED => {
                Some(Self { key, size: size_of_class(key - RUNS), source: Source::Blocks(1) })
            }
            _ => {
                let cache = core.named.at_or_after(key - FIRST_NAMED + slab::CLASSES)?;
                // SAFETY: only a `static` cache has items on a rack.
                Some(Self::named(unsafe { cache.as_ref() }))
            }
        }
    }

    /// Whether the depot should have the first `count` items of a list. They must have room for the second
    /// link, and runs must lie within `reach` bytes of the first.
    ///
    /// A run that is used again stays where it is, so scattered runs are better freed. Frames in use then
    /// drift to the top of memory, and leave huge frames free below.
    ///
    /// # Safety
    ///
    /// The caller owns the list at `top`, which has that many.
    pub(super) unsafe fn is_worth_keeping(
        self,
        map: &Map,
        top: usize,
        count: usize,
        reach: usize,
    ) -> bool {
        let Source::Runs(_) = self.source else { return self.size >= MIN_BLOCK };
        // SAFETY: by this function's contract.
        let next =
            |run, _| Some(unsafe { self.next(map, run) }).filter(|next| next.abs_diff(top) < reach);
        (1..count).try_fold(top, next).is_some()
    }

    /// Whether a cached item is sure to do for the request that this stock was made for.
    pub(super) fn suits(self, item: usize) -> bool {
        matches!(self.source, Source::Blocks(align) if item & (align - 1) == 0)
    }

    /// Takes up to `most` items from the pool, and links them in front of `top`. Returns the new top, and
    /// how many there are.
    pub(super) fn fetch(self, core: &mut Core, most: usize, mut top: usize) -> (usize, usize) {
        let (mut count, mut rows) = (0, 0);
        while count < most
            && rows < STEP_WORK
            && let Some(row) = self.take_row(core, most - count)
        {
            rows += 1;
            // The lowest comes out first.
            let mut item = row.end();
            while item != row.start() {
                item -= self.size;
                // SAFETY: the row's items are ours.
                unsafe { self.set_next(&core.pool.map, item, top) };
                (top, count) = (item, count + 1);
            }
        }
        (top, count)
    }

    fn take_row(self, core: &mut Core, most: usize) -> Option<Block> {
        match self.source {
            Source::Runs(space) => {
                let count = self.size / PAGE_SIZE;
                core.pool.alloc_cached_runs(&Request { count, align: count, space }, most)
            }
            // Blocks in a row are aligned only if their size is a multiple of the alignment.
            Source::Blocks(align) if self.size & (align - 1) != 0 => None,
            Source::Blocks(align) => core.pool.alloc_row(self.size, align, most),
            Source::Named(cache) => core.take_objects(cache, most),
        }
    }

    /// # Safety
    ///
    /// The caller owns this item, which is in a list.
    #[inline]
    pub(super) unsafe fn next(self, map: &Map, item: usize) -> usize {
        match self.source {
            Source::Runs(_) => map.record(Page::containing(item)).next_run(),
            // SAFETY: by this function's contract.
            _ => unsafe { peek_in(item, self.size) },
        }
    }

    /// # Safety
    ///
    /// The caller owns this item.
    #[inline]
    pub(super) unsafe fn set_next(self, map: &Map, item: usize, next: usize) {
        match self.source {
            Source::Runs(_) => map.record(Page::containing(item)).set_next_run(next),
            // SAFETY: by this function's contract. No shelf has a budget before the secret is fixed.
            _ => unsafe { poke_cached(item, next) },
        }
    }

    /// The links of an item that has not been trusted yet, if it is one and they are not damaged. Only an
    /// item that is labelled has the second.
    pub(super) fn checked_links(
        self,
        map: &Map,
        item: usize,
        is_labelled: bool,
    ) -> Option<[usize; 2]> {
        if !map.holds(item, self.size) {
            return None;
        } else if let Source::Runs(_) = self.source {
            let record = map.record(Page::containing(item));
            let is_run = record.kind() == Kind::CACHED && record.pages() == self.size / PAGE_SIZE;
            return (is_run && item % PAGE_SIZE == 0).then(|| [record.next_run(), record.label()]);
        }
        // SAFETY: the words are memory of the heap, and an item that is labelled has two.
        let link = |at| Hardening::open_link(at, unsafe { load(at) });
        Some([link(item)?, if is_labelled { link(item + WORD)? } else { 0 }])
    }

    /// # Safety
    ///
    /// The caller owns this item, and has set its label.
    unsafe fn label(self, map: &Map, item: usize) -> usize {
        match self.source {
            Source::Runs(_) => map.record(Page::containing(item)).label(),
            // SAFETY: by this function's contract.
            _ => unsafe { peek(item + WORD) },
        }
    }

    /// # Safety
    ///
    /// The caller owns this item, which has room for two links.
    unsafe fn set_label(self, map: &Map, item: usize, label: usize) {
        match self.source {
            Source::Runs(_) => map.record(Page::containing(item)).set_label(label),
            // SAFETY: by this function's contract.
            _ => unsafe { poke_cached(item + WORD, label) },
        }
    }
}

impl Magazine {
    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.count * self.stock.size
    }

    /// Lays it on the magazine whose top item is `below`, and returns the pile's new top.
    pub(super) fn pile_on(self, map: &Map, below: usize) -> usize {
        assert!(self.stock.size >= MIN_BLOCK);
        // SAFETY: the items are ours. A hardened heap expects a link to be a multiple of a granule.
        unsafe {
            self.stock.set_label(map, self.top, below);
            if self.count > 1 {
                self.stock.set_label(map, self.stock.next(map, self.top), self.count * GRANULE);
            }
        }
        self.top
    }

    /// Takes the magazine at `top` off its pile, and returns the pile's new top too.
    ///
    /// # Safety
    ///
    /// That came from [`pile_on`](Self::pile_on) with this stock, and is the caller's.
    pub(super) unsafe fn unpile(stock: Stock, map: &Map, top: usize) -> (Self, usize) {
        // SAFETY: by this function's contract.
        unsafe {
            let second = stock.next(map, top);
            let count = if second == 0 { 1 } else { stock.label(map, second) / GRANULE };
            (Self { stock, top, count }, stock.label(map, top))
        }
    }

    /// Gives the pool up to `most` items, or as many as one hold of the lock has time for. Runs that touch
    /// go back in one call.
    pub(super) fn give_back(&mut self, core: &mut Core, most: usize) {
        let (stock, mut runs, mut work) = (self.stock, None::<Block>, 0);
        let left = self.count.saturating_sub(most);
        // SAFETY: the items are ours, and came from where they go. Each link is read before its item goes.
        unsafe {
            while self.count != left && work < STEP_WORK {
                let item = Block::new(self.top, stock.size);
                (self.top, self.count) = (stock.next(&core.pool.map, self.top), self.count - 1);
                work += STRETCH_WORK / 4;
                match (stock.source, &mut runs) {
                    (Source::Blocks(_), _) => _ = core.pool.free(item),
                    (Source::Named(cache), _) => core.give_object(cache, item),
                    (Source::Runs(_), Some(runs)) if core.pool.map.are_neighbours(runs, &item) => {
                        runs.join(item)
                    }
                    (Source::Runs(_), Some(runs)) => {
                        core.pool.free_runs(mem::replace(runs, item));
                        work += STRETCH_WORK / 4;
                    }
                    (Source::Runs(_), None) => runs = Some(item),
                }
            }
            if let Some(runs) = runs {
                core.pool.free_runs(runs);
            }
        }
    }
}
