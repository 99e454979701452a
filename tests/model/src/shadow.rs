//! What a heap has handed out, and what each block must still hold.

use std::alloc::Layout;
use std::collections::BTreeMap;
use std::ops::Range;
use std::ptr::NonNull;
use std::slice;
use std::sync::LazyLock;

use crate::scaled;

/// A block up to this size is filled whole. A larger one gets its ends and some samples.
const WHOLE: usize = scaled(32 << 10, 1 << 10);
const SAMPLES: usize = scaled(32, 4);
const SAMPLE: usize = 64;

/// Each block holds a different stretch of this, so a shifted copy shows too.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; 3 * WHOLE];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    noise
});

/// Which call a block came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// `allocate`.
    Bytes,
    /// `alloc_pages`.
    Pages,
    /// `alloc_frames`, which gave this physical address.
    Frames(u64),
    /// The subject's named cache with this number.
    Object(usize),
}

/// A live block with known contents.
#[derive(Debug)]
pub struct Block {
    /// Its first byte.
    pub start: NonNull<u8>,
    /// What was asked for.
    pub layout: Layout,
    /// How it is freed.
    pub kind: Kind,
    /// Only frames can have more than one.
    pub(crate) owners: usize,
    tag: usize,
}

// SAFETY: it owns its bytes.
unsafe impl Send for Block {}

impl Block {
    /// Checks a new block's alignment, and fills it with contents that `tag` chooses.
    ///
    /// # Safety
    ///
    /// The bytes are the result's for as long as it is used.
    pub unsafe fn fill(start: NonNull<u8>, layout: Layout, kind: Kind, tag: usize) -> Self {
        let block = Self { start, layout, kind, owners: 1, tag: tag.wrapping_mul(40_503) % WHOLE };
        let address = if let Kind::Frames(at) = kind { at } else { start.addr().get() as u64 };
        assert!(address.is_multiple_of(layout.align() as u64), "{block:?} is not aligned");
        for (offset, noise) in block.contents(usize::MAX) {
            // SAFETY: the piece is inside the block.
            unsafe { start.add(offset).as_ptr().copy_from(noise.as_ptr(), noise.len()) };
        }
        block
    }

    /// Panics if the contents have changed.
    pub fn check(&self) {
        // SAFETY: by the contract of `fill`.
        unsafe { self.check_at(self.start, usize::MAX) }
    }

    /// Panics unless the first `size` bytes of the contents are at `start`.
    ///
    /// # Safety
    ///
    /// That many bytes, or the block's size if it is less, can be read there.
    pub unsafe fn check_at(&self, start: NonNull<u8>, size: usize) {
        for (offset, noise) in self.contents(size) {
            // SAFETY: by this function's contract.
            let found = unsafe { slice::from_raw_parts(start.add(offset).as_ptr(), noise.len()) };
            assert!(found == noise, "{self:?} has changed, at or after byte {offset}");
        }
    }

    /// Its addresses.
    pub fn range(&self) -> Range<usize> {
        self.start.addr().get()..self.start.addr().get() + self.layout.size()
    }

    /// The filled pieces below `limit`, each with its offset.
    fn contents(&self, limit: usize) -> impl Iterator<Item = (usize, &'static [u8])> {
        let size = self.layout.size();
        let samples = if size <= WHOLE { 0 } else { SAMPLES };
        let head = if size <= WHOLE { size } else { WHOLE / 8 };
        let pieces = (1..=samples).map(move |index| {
            let end = size - (size - head) / SAMPLES * (SAMPLES - index);
            end - SAMPLE..end
        });
        pieces.chain(Some(0..head)).filter(move |piece| piece.start < limit).map(move |piece| {
            let from = self.tag + piece.start % WHOLE;
            (piece.start, &NOISE[from..from + (piece.end.min(limit) - piece.start)])
        })
    }
}

/// The live blocks of one heap. No two overlap.
#[derive(Default)]
pub struct Shadow {
    blocks: Vec<Block>,
    ends: BTreeMap<usize, usize>,
    bytes: usize,
}

impl Shadow {
    /// Adds a block. It panics if that overlaps another.
    pub fn insert(&mut self, block: Block) {
        let Range { start, end } = block.range();
        let clash = self.overlap(start..end);
        assert!(clash.is_none(), "{block:?} overlaps {clash:x?}");
        self.ends.insert(start, end);
        self.bytes += block.layout.size();
        self.blocks.push(block);
    }

    /// The addresses of a block that has any of these, or starts where they do.
    pub fn overlap(&self, Range { start, end }: Range<usize>) -> Option<Range<usize>> {
        let (&other, &other_end) = self.ends.range(..end.max(start + 1)).next_back()?;
        (other_end > start || other == start).then_some(other..other_end)
    }

    /// Takes out the block at `index`, after checking its contents.
    pub fn remove(&mut self, index: usize) -> Block {
        let block = self.blocks.swap_remove(index);
        block.check();
        self.ends.remove(&block.range().start);
        self.bytes -= block.layout.size();
        block
    }

    /// The blocks, roughly from the oldest.
    pub fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    /// The sum of their sizes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}
