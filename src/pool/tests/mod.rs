//! The pool alone. Bytes are named by their offset in the memory.

extern crate std;

mod blocks;
mod frames;
mod search;
mod survey;

use core::mem;
use core::ops::Range;
use std::vec::Vec;

use super::{Pool, Want};
use crate::buddy::{ALL_BANDS, Band, Request, Space};
use crate::raw::align::PAGE_SIZE;
use crate::raw::block::Block;
use crate::region::tests::Ground;
use crate::region::{Map, Page};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// A pool whose records lie outside its memory.
struct Rig {
    pool: Pool<[Band; ALL_BANDS]>,
    ground: Ground,
}

impl Rig {
    /// A pool that has the regions of `ground`, and none of their memory yet.
    fn on(mut ground: Ground) -> Self {
        Self {
            pool: Pool { map: mem::replace(&mut ground.map, Map::EMPTY), ..Pool::EMPTY },
            ground,
        }
    }

    /// One region of `size` bytes, all of them free.
    fn new(size: usize) -> Self {
        let mut rig = Self::on(Ground::new(&[size / PAGE_SIZE]));
        let all = rig.block(0..size);
        rig.pool().add_memory(all);
        rig
    }

    /// One region of `size` bytes, in which all but `free` is in live blocks of the bins.
    fn with_holes(size: usize, free: impl IntoIterator<Item = Range<usize>>) -> Self {
        let mut rig = Self::new(size);
        assert_eq!(rig.alloc(size), Some(0));
        free.into_iter().for_each(|bytes| rig.free(bytes));
        rig
    }

    /// A full pool with enough blocks of 256 bytes in its bins that their class has earned slabs.
    fn with_demand_for_slabs(size: usize) -> Self {
        let mut rig = Self::with_holes(size, Some(0..8 * KIB));
        rig.alloc_many(256, 32);
        rig
    }

    fn pool(&mut self) -> &mut Pool {
        &mut self.pool
    }

    fn block(&self, bytes: Range<usize>) -> Block {
        // SAFETY: each test names only bytes that it has, and never uses them.
        unsafe { self.ground.block(bytes.start, bytes.len()) }
    }

    fn offsets(&self, block: &Block) -> Range<usize> {
        block.start() - self.ground.start..block.end() - self.ground.start
    }

    fn take(&mut self, want: Want) -> Option<usize> {
        self.pool().take(&want).map(|block| self.offsets(&block).start)
    }

    fn alloc(&mut self, size: usize) -> Option<usize> {
        self.take(block(size))
    }

    fn alloc_many(&mut self, size: usize, count: usize) -> Vec<usize> {
        (0..count).map(|_| self.alloc(size).unwrap()).collect()
    }

    fn free(&mut self, bytes: Range<usize>) {
        let block = self.block(bytes);
        assert!(self.pool().free(block));
    }

    /// Frees whole pages of live blocks, straight to the buddy system.
    fn free_pages(&mut self, pages: Range<usize>) {
        let pages = self.block(pages.start * PAGE_SIZE..pages.end * PAGE_SIZE);
        self.pool.block_bytes -= pages.size();
        self.pool().release_pages(pages);
    }

    fn page(&self, index: usize) -> Page {
        Page::containing(self.ground.start).plus(index)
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
