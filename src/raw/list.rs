//! A free list: a stack of free blocks of one size, linked through their first words.
//!
//! ```text
//!  top --> | next | ... |     | next | ... |     | 0 | ... |
//!              '--------------^   '--------------^
//! ```

use super::access::{WORD, forbid, load, poke_cached};
use super::block::Block;
use super::sync::Cell;
use super::{Bug, Hardening};

/// It owns its blocks, and its holder knows their size. All zeros is an empty one.
#[repr(transparent)]
pub(crate) struct FreeList(Cell<usize>);

impl FreeList {
    pub(crate) const EMPTY: Self = Self(Cell::new(0));

    /// The address of the block that [`pop`](Self::pop) would give, or 0.
    #[inline(always)]
    pub(crate) fn top(&self) -> usize {
        self.0.get()
    }

    /// # Safety
    ///
    /// `top` is 0, or leads to linked items that the list owns from now on. If their links are not
    /// in their first words, neither `push` nor `pop` is ever called.
    #[inline(always)]
    pub(crate) unsafe fn set_top(&self, top: usize) {
        self.0.set(top);
    }

    /// # Safety
    ///
    /// The block has room for a link, and [`Hardening::fix_secret`] has been called.
    #[inline(always)]
    pub(crate) unsafe fn push(&self, block: Block) {
        debug_assert!(block.size() >= WORD);
        forbid(block.start(), block.size());
        // SAFETY: the block is ours now, and by this function's contract.
        unsafe { poke_cached(block.start(), self.0.replace(block.start())) };
    }

    /// Takes the top block, if that is aligned to `align`.
    ///
    /// # Safety
    ///
    /// The blocks have `size` bytes.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) unsafe fn pop(&self, size: usize, align: usize) -> Option<Block> {
        let top = self.top();
        if top == 0 || top & align.wrapping_sub(1) != 0 {
            return None;
        }
        // SAFETY: `push` took the block and set its link. It leaves the list here.
        unsafe {
            let Some(next) = Hardening::open_link(top, load(top)) else {
                // The panic handler may ask for this size, and must not come here again.
                (&raw const self.0).cast::<usize>().cast_mut().write_volatile(0);
                Hardening::stop(Bug::WriteAfterFree, top, size)
            };
            self.0.set(next);
            Some(Block::new(top, size))
        }
    }

    /// Counts the blocks, unless there are over `most` or a link is damaged.
    ///
    /// # Safety
    ///
    /// `is_sound` accepts only addresses of memory of the heap.
    pub(crate) unsafe fn count(
        &self,
        most: usize,
        is_sound: &dyn Fn(usize) -> bool,
    ) -> Option<usize> {
        let (mut block, mut count) = (self.top(), 0);
        while block != 0 {
            if count == most || !is_sound(block) {
                return None;
            }
            // SAFETY: by this function's contract.
            (block, count) = (Hardening::open_link(block, unsafe { load(block) })?, count + 1);
        }
        Some(count)
    }
}
