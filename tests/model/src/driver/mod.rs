//! Makes calls on a heap, and holds each result against the shadow.

mod runs;
mod vm;

use std::alloc::Layout;
use std::iter;
use std::ops::Range;
use std::ptr::NonNull;

use kheap::{AllocError, Owner, PAGE_SIZE};

use crate::gaps::{gaps, must_serve_block, must_serve_pages, whole_pages};
use crate::pager::Pager;
use crate::{Block, Dice, Kind, MIB, Shadow, Subject, Tables, layout, scaled};

/// Beyond this many live blocks, a step frees.
const MOST_LIVE: usize = scaled(4000, 60);
/// One refusal in this many is held against the free stretches, which takes a walk.
const REFUSALS_PER_CHECK: usize = 8;

/// What the driver may assume of its heap.
#[derive(Clone, Debug, Default)]
pub struct Rules {
    /// The addresses of each region. Every block lies in them.
    pub regions: Vec<Range<usize>>,
    /// The most bytes to ask for.
    pub largest: usize,
    /// Whether every free stretch of the regions can serve a request.
    pub refusals_are_final: bool,
    /// What the heap keeps in stretches that look free.
    pub tables: Tables,
    /// The bytes at the end of the first region that `extend` may hold back.
    pub held_back: usize,
    /// Whether others call the heap too.
    pub is_shared: bool,
    /// Where physical address 0 is mapped, if the heap has frames.
    pub physical_offset: Option<usize>,
}

/// A heap and its shadow. Every method panics if they disagree.
pub struct Driver<S: ?Sized> {
    /// What it has handed out.
    pub shadow: Shadow,
    /// What may be assumed.
    pub rules: Rules,
    /// The calls made so far.
    pub calls: u64,
    /// The requests that were refused.
    pub refusals: usize,
    /// The size of the latest request, which the next one often repeats.
    last_size: usize,
    /// The heap.
    pub heap: S,
}

impl<S: Subject> Driver<S> {
    /// A driver for a heap with nothing live.
    pub fn new(heap: S, rules: Rules) -> Self {
        Self { heap, shadow: Shadow::default(), rules, calls: 0, refusals: 0, last_size: 24 }
    }
}

impl<S: Subject + ?Sized> Driver<S> {
    /// Allocates a block that must be served.
    #[track_caller]
    pub fn take(&mut self, size: usize, align: usize) -> NonNull<u8> {
        assert!(self.allocate(layout(size, align)), "{size} B at {align}: {}", self.heap.stats());
        self.newest()
    }

    /// Frees the block at `start`.
    pub fn give(&mut self, start: NonNull<u8>) {
        self.free(self.index_of(start));
    }

    /// Resizes the block at `start`, and returns where it is then.
    pub fn resize(&mut self, start: NonNull<u8>, size: usize) -> Option<NonNull<u8>> {
        self.reallocate(self.index_of(start), size).then(|| self.newest())
    }

    /// Allocates such blocks until one is refused, and returns them.
    pub fn fill(&mut self, size: usize, align: usize) -> Vec<NonNull<u8>> {
        iter::from_fn(|| self.allocate(layout(size, align)).then(|| self.newest())).collect()
    }

    /// The block that was handed out last.
    pub fn newest(&self) -> NonNull<u8> {
        self.shadow.blocks().last().expect("a live block").start
    }

    fn index_of(&self, start: NonNull<u8>) -> usize {
        self.shadow.blocks().iter().rposition(|block| block.start == start).expect("a live block")
    }

    /// Makes a call, or a burst of calls.
    pub fn step(&mut self, dice: &mut Dice<'_>) {
        let live = self.shadow.blocks().len();
        match if live > MOST_LIVE { 61 } else { dice.below(64) } {
            0..20 => drop(self.allocate(self.any_layout(dice))),
            20..38 if live != 0 => self.free(self.any_block(dice)),
            38..50 if live != 0 => self.resize_any(dice),
            50..54 => drop(self.take_run(dice)),
            54 if live != 0 => self.free_wrongly(dice),
            55..59 => {
                let layout = self.any_layout(dice);
                (0..dice.spread(MOST_LIVE / 8)).all(|_| self.allocate(layout));
            }
            59 => {
                let count = 1 << dice.below(4);
                (0..dice.spread(MOST_LIVE / 32)).all(|_| self.alloc_pages(count, PAGE_SIZE));
            }
            60..62 => (0..dice.spread(live).min(live)).for_each(|done| {
                // The newest first, or every other one.
                let left = live - done;
                self.free(if live.is_multiple_of(2) { left - 1 } else { 2 * done % left });
            }),
            62 if dice.one_in(8) => self.heap.flush(),
            63 if dice.one_in(2) => self.call_without_waiting(dice),
            63 if live != 0 => self.split_or_share(dice),
            _ => {}
        }
        self.last_size = self.shadow.blocks().last().map_or(24, |block| block.layout.size());
    }

    /// Allocates a block. Returns whether it was served.
    pub fn allocate(&mut self, layout: Layout) -> bool {
        self.calls += 1;
        match self.heap.allocate(layout) {
            Some(start) => self.adopt(start, layout, Kind::Bytes),
            None => {
                let size = self.heap.padded(layout);
                self.refused(layout, |gap| must_serve_block(gap, size, layout.align()))
            }
        }
    }

    /// Allocates a run of pages. Returns whether it was served.
    pub fn alloc_pages(&mut self, count: usize, align: usize) -> bool {
        self.calls += 1;
        let layout = layout(count * PAGE_SIZE, align);
        match self.heap.alloc_pages(count, align) {
            Ok(start) => self.adopt(start, layout, Kind::Pages),
            Err(_) => self.refused(layout, |gap| must_serve_pages(gap, layout.size(), align)),
        }
    }

    /// Frees the shadow's block at `index`.
    pub fn free(&mut self, index: usize) {
        let block = self.shadow.remove(index);
        self.calls += 1;
        match block.kind {
            // SAFETY: the block is live, and forgotten here.
            Kind::Bytes => unsafe { self.heap.deallocate(block.start, block.layout) },
            // SAFETY: as above.
            Kind::Object(cache) => unsafe { self.heap.free_object(cache, block.start) },
            Kind::Pages | Kind::Frames(_) => {
                self.release_other_owners(&block);
                assert_eq!(self.free_run(&block, 0, block.layout.size() / PAGE_SIZE), Ok(()));
            }
        }
    }

    /// Resizes the shadow's block at `index`. Returns whether that was served.
    pub fn reallocate(&mut self, index: usize, size: usize) -> bool {
        let block = self.shadow.remove(index);
        let new = layout(size, block.layout.align());
        self.calls += 1;
        // SAFETY: the block is live, and is forgotten here if the call succeeds.
        if let Some(start) = unsafe { self.heap.reallocate(block.start, block.layout, size) } {
            // SAFETY: the new block has that many bytes.
            unsafe { block.check_at(start, size) };
            assert!(size > block.layout.size() || start == block.start, "a shrink moved {block:?}");
            return self.adopt(start, new, Kind::Bytes);
        }
        assert!(size > block.layout.size(), "{block:?} may not shrink to {size}");
        block.check();
        // The block is out of the shadow, so its own bytes count as free.
        let padded = self.heap.padded(new);
        self.refused(new, |gap| must_serve_block(gap, padded, new.align()));
        self.shadow.insert(block);
        false
    }

    /// Checks the heap's invariants and its statistics.
    pub fn audit(&mut self) {
        assert_eq!(self.heap.validate(), Ok(()));
        let stats = self.heap.stats();
        let parts = stats.live + stats.rounding + stats.cached + stats.free + stats.metadata;
        assert_eq!(parts, stats.total, "{stats:?}");
        assert!(stats.peak >= stats.live && stats.largest <= stats.free, "{stats:?}");
        if self.rules.is_shared {
            return;
        }
        let cache = Pager::with(|pager| (pager.bytes(), pager.refusals.get())).unwrap_or_default();
        assert_eq!(stats.live, self.shadow.bytes() + cache.0, "{stats:?}");
        assert_eq!(stats.refusals, self.refusals + cache.1);
    }

    /// Checks that what the statistics call the largest block is served.
    pub fn take_largest(&mut self) {
        let stats = self.heap.stats();
        if stats.largest != 0 {
            assert!(self.allocate(layout(stats.largest, 8)), "the largest block of {stats:?}");
            self.free(self.shadow.blocks().len() - 1);
        }
    }

    /// Frees every block.
    pub fn free_all(&mut self) {
        (0..self.shadow.blocks().len()).for_each(|_| self.free(0));
    }

    /// Frees every block, and checks that all memory has merged back.
    pub fn finish(&mut self) {
        self.audit();
        self.free_all();
        Pager::with(|pager| pager.drop_all());
        self.audit();
        self.heap.flush();
        self.audit();
        let stats = self.heap.stats();
        assert_eq!((stats.live, stats.cached), (0, 0), "{stats:?}");
        // A small table may be an object of a slab, whose tail counts as rounding.
        let mut objects = 0;
        for run in self.heap.pages() {
            assert!(!matches!(run.owner, Owner::Pages | Owner::Cached), "{run:?}");
            if let Owner::Slab { used, .. } = run.owner {
                objects += used.max(1);
                assert!(objects <= self.rules.tables.count, "{run:?}");
            }
        }
        assert!(stats.rounding <= objects * 256, "{stats:?}");
    }

    fn any_layout(&self, dice: &mut Dice<'_>) -> Layout {
        let most = dice.pick(&[0, 64, 300, 300, 2000, 10_000, 100_000, self.rules.largest]);
        let size = match most {
            0 => self.last_size,
            _ if dice.one_in(128) => 0,
            _ => dice.spread(most.min(self.rules.largest)),
        };
        let most_bits = dice.pick(&[4, 4, 4, 4, 4, 8, 13, scaled(22, 14)]);
        layout(size, 1 << dice.below(most_bits))
    }

    /// An index into the shadow, which is not empty. Half of the time it is a new block's.
    fn any_block(&self, dice: &mut Dice<'_>) -> usize {
        let live = self.shadow.blocks().len();
        if dice.one_in(2) { dice.below(live) } else { live - dice.spread(live) }
    }

    fn resize_any(&mut self, dice: &mut Dice<'_>) {
        let index = self.any_block(dice);
        let block = &self.shadow.blocks()[index];
        let old = block.layout.size();
        let size = match dice.below(4) {
            0 => old.saturating_sub(dice.spread(old)).max(1),
            1 => old + dice.spread(old.max(64)),
            _ => self.any_layout(dice).size().max(1),
        };
        if block.kind == Kind::Bytes {
            self.reallocate(index, size);
        }
    }

    /// Allocates or frees as an NMI handler does. The heap is busy only if someone else uses it.
    fn call_without_waiting(&mut self, dice: &mut Dice<'_>) {
        self.calls += 1;
        if self.shadow.blocks().is_empty() || dice.one_in(2) {
            let layout = self.any_layout(dice);
            return match self.heap.try_allocate(layout) {
                None => {}
                Some(Ok(start)) => drop(self.adopt(start, layout, Kind::Bytes)),
                Some(Err(AllocError::Busy)) => assert!(self.rules.is_shared, "nobody is there"),
                // It cannot reach the CPUs' caches, so there may well be room.
                Some(Err(_)) => self.refusals += 1,
            };
        }
        let block = self.shadow.remove(self.any_block(dice));
        // SAFETY: the block is live, and is forgotten here if the call succeeds.
        let is_freed = block.kind == Kind::Bytes
            && unsafe { self.heap.try_deallocate(block.start, block.layout) };
        if !is_freed {
            self.shadow.insert(block);
        }
    }

    /// Checks the place of a block that the heap has just handed out, and enters it in the shadow.
    pub(crate) fn adopt(&mut self, start: NonNull<u8>, layout: Layout, kind: Kind) -> bool {
        let from = start.addr().get();
        // A block may run on into a region that touches its own.
        let mut at = from;
        while at == from || at < from + layout.size() {
            let region = self.rules.regions.iter().find(|region| region.contains(&at));
            at = region.unwrap_or_else(|| panic!("{start:?} with {layout:?} is in no region")).end;
        }
        if let Some(offset) = self.rules.physical_offset
            && !matches!(kind, Kind::Frames(_))
        {
            assert!(from.wrapping_sub(offset) >= MIB, "{start:?} is below 1 MiB");
        }
        Pager::with(|pager| pager.assert_apart(from..from + layout.size()));
        // SAFETY: the heap has just handed the block out.
        self.shadow.insert(unsafe { Block::fill(start, layout, kind, self.calls as usize) });
        true
    }

    fn refused(&mut self, layout: Layout, would_serve: impl Fn(&Range<usize>) -> bool) -> bool {
        self.refusals += 1;
        if self.rules.refusals_are_final && self.refusals % REFUSALS_PER_CHECK == 1 {
            let mut regions = self.rules.regions.clone();
            regions[0].end -= self.rules.held_back;
            let mut gaps = gaps(&regions, &self.shadow, &self.heap);
            // A page cache's runs are in the gaps, but a range that is cleared is whole pages.
            if Pager::with(|pager| pager.bytes() != 0) == Some(true) {
                gaps = gaps.iter().map(whole_pages).filter(|gap| !gap.is_empty()).collect();
            }
            let gap = self.rules.tables.false_refusal(&gaps, would_serve);
            assert!(
                gap.is_none(),
                "{layout:?} was refused, but {gap:x?} is free: {:x?}",
                self.rules
            );
        }
        false
    }
}
