//! The pool alone. Bytes are named by their offset in the memory.

extern crate std;

mod blocks;
mod frames;
mod model;
mod search;
mod sections;
mod survey;

use core::ops::Range;

use super::{Pool, Progress, Search, Want};
use crate::buddy::{ALL_BANDS, Band, Request, Space};
use crate::raw::align::PAGE_SIZE;
use crate::raw::block::Block;
use crate::region::tests::Ground;
use crate::region::{Page, Plan};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
/// The frames at 1 MiB and at 16 MiB. A section starts at the second.
const DMA: usize = MIB / PAGE_SIZE;
const DMA32: usize = 16 * DMA;

/// A pool, with the memory that it uses.
struct Rig {
    pool: Pool<[Band; ALL_BANDS]>,
    ground: Ground,
}

impl Rig {
    /// A pool that has no region yet.
    fn on(ground: Ground) -> Self {
        Self { pool: Pool::EMPTY, ground }
    }

    /// One region of `size` bytes, all of them free.
    fn new(size: usize) -> Self {
        let mut rig = Self::on(Ground::with_memory(size));
        rig.add_apart(0..size / PAGE_SIZE, None);
        rig
    }

    /// One region of `size` bytes, in which all but `free` is in live blocks of the bins.
    fn with_holes(size: usize, free: impl IntoIterator<Item = Range<usize>>) -> Self {
        let mut rig = Self::new(size);
        assert_eq!(rig.alloc(size), Some(0));
        free.into_iter().for_each(|bytes| rig.free(bytes));
        rig
    }

    /// Adds pages whose metadata is apart. They are physical if the first has a `frame`.
    fn add_apart(&mut self, pages: Range<usize>, frame: Option<usize>) {
        let plan = self.ground.apart(self.page(pages.start).address(), pages.len());
        self.add(frame.map_or(plan, |frame| plan.physical(frame)));
    }

    fn add(&mut self, plan: Plan) {
        let first = Page::containing(plan.start);
        // SAFETY: the plan's memory is the ground's, and each test adds it once. A test whose pages have
        // no memory behind them asks only for runs, which are never touched.
        unsafe { self.pool().add_region(&plan) }.unwrap();
        let frame = self.pool.map.region(plan.start).frame(first);
        self.pool().expect_frames(plan.backing, frame..frame + plan.pages());
    }

    fn pool(&mut self) -> &mut Pool {
        &mut self.pool
    }

    fn page(&self, index: usize) -> Page {
        Page::containing(self.ground.start).plus(index)
    }

    fn block(&self, bytes: Range<usize>) -> Block {
        // SAFETY: each test names only bytes that it has, and never uses them.
        unsafe { self.ground.block(bytes.start, bytes.len()) }
    }

    fn offsets(&self, block: &Block) -> Range<usize> {
        block.start() - self.ground.start..block.end() - self.ground.start
    }

    fn take(&mut self, want: Want) -> Option<usize> {
        let block = match want {
            Want::Block { size, align } => self.pool().alloc(size, align),
            Want::Run(request) => self.pool().alloc_run(&request),
        };
        block.map(|block| self.offsets(&block).start)
    }

    fn alloc(&mut self, size: usize) -> Option<usize> {
        self.take(block(size))
    }

    fn free(&mut self, bytes: Range<usize>) {
        let block = self.block(bytes);
        // SAFETY: each test frees only what is live. A part of a block of the bins is a block too.
        assert!(unsafe { self.pool().free(block) });
    }

    fn free_run(&mut self, bytes: Range<usize>) {
        let run = self.block(bytes);
        // SAFETY: each test frees only runs that are live.
        unsafe { self.pool().free_runs(run) };
    }

    /// Changes the size of a live block where it is, if it can.
    fn resize(&mut self, bytes: Range<usize>, size: usize) -> bool {
        let mut block = self.block(bytes);
        // SAFETY: each test resizes only blocks that are live.
        unsafe { self.pool().resize(&mut block, size) }
    }

    /// Moves the bins' whole pages to the buddy system.
    fn flush(&mut self) {
        self.pool().press();
        while self.pool().drain_bins(PAGE_SIZE) {}
        self.pool().relax();
    }

    /// Where a search finds `want`, and its steps. The pool is pressed already.
    fn search_pressed(&mut self, want: Want) -> (Option<usize>, usize) {
        let mut search = Search::NEW;
        for steps in 1..100_000 {
            match self.pool().search(&want, &mut search) {
                Progress::Found(block) => return (Some(self.offsets(&block).start), steps),
                Progress::NotFound => return (None, steps),
                Progress::Unfinished => {}
            }
        }
        panic!("the search does not end");
    }

    fn search(&mut self, want: Want) -> (Option<usize>, usize) {
        self.pool().press();
        let outcome = self.search_pressed(want);
        self.pool().relax();
        outcome
    }

    fn fault(&mut self) -> Option<&'static str> {
        self.pool().validate(0, &|_| None).err().map(|error| error.what)
    }
}

fn block(size: usize) -> Want {
    Want::Block { size, align: 8 }
}

fn run(count: usize, space: Space) -> Want {
    Want::Run(Request { count, align: 1, space })
}

/// The bytes of these pages.
fn pages(pages: Range<usize>) -> Range<usize> {
    pages.start * PAGE_SIZE..pages.end * PAGE_SIZE
}
