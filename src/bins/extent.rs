//! A free extent, and the boundary tags by which its neighbours find it.
//!
//! ```text
//!  start                                    end
//!  | size | ...             | prev | next | size |
//!  ^ marked                               marked ^
//! ```
//!
//! The links are at the end, so an extent that loses its front stays in its list. An extent under
//! 32 bytes has only the sizes, and is in no list: it waits for a neighbour to be freed.

use core::num::NonZeroUsize;

use crate::raw::access::{WORD, peek, poke};
use crate::raw::block::Block;
use crate::region::CELL;

pub(super) const NEXT: usize = 2 * WORD;
pub(super) const PREV: usize = 3 * WORD;

/// Where a free extent is. It says so only until the bins change.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub(super) tail: Tail,
    pub(crate) size: usize,
}

impl Extent {
    #[inline(always)]
    pub(crate) fn start(self) -> usize {
        self.end().wrapping_sub(self.size)
    }

    /// The address after the last byte.
    #[inline(always)]
    pub(crate) fn end(self) -> usize {
        self.tail.0.get()
    }

    /// What is left on each side of a block that is cut from it. Either may be empty.
    #[inline]
    pub(crate) fn around(self, block: &Block) -> [Self; 2] {
        let before =
            Self { tail: Tail(block.pointer().addr()), size: block.start() - self.start() };
        [before, Self { size: self.end() - block.end(), ..self }]
    }

    /// The number of its marks. It has only one if both its ends are in one cell.
    #[inline]
    pub(super) fn marks(self) -> usize {
        1 + usize::from(self.start() ^ self.end() >= CELL)
    }

    /// The extent of `size` bytes that ends at `end`.
    ///
    /// # Safety
    ///
    /// `end` is not 0.
    #[inline(always)]
    pub(super) unsafe fn new(end: usize, size: usize) -> Self {
        // SAFETY: by this function's contract.
        Self { tail: Tail(unsafe { NonZeroUsize::new_unchecked(end) }), size }
    }

    /// # Safety
    ///
    /// Its bytes are free and the bins'. They are at least a word.
    #[inline(always)]
    pub(super) unsafe fn write_tags(self) {
        // SAFETY: by this function's contract.
        unsafe {
            poke(self.start(), self.size);
            poke(self.end().wrapping_sub(WORD), self.size);
        }
    }
}

/// The end of an extent, by which the lists name it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Tail(pub(super) NonZeroUsize);

impl Tail {
    #[inline(always)]
    pub(super) fn from_link(link: usize) -> Option<Self> {
        NonZeroUsize::new(link).map(Self)
    }

    #[inline(always)]
    pub(super) fn to_link(tail: Option<Self>) -> usize {
        if let Some(tail) = tail { tail.0.get() } else { 0 }
    }

    /// # Safety
    ///
    /// A free extent ends here.
    #[inline]
    pub(super) unsafe fn extent(self) -> Extent {
        // SAFETY: its last word is its size.
        Extent { tail: self, size: unsafe { peek(self.0.get().wrapping_sub(WORD)) } }
    }

    /// The link `NEXT` or `PREV`.
    ///
    /// # Safety
    ///
    /// A listed extent ends here.
    #[inline]
    pub(super) unsafe fn link(self, which: usize) -> usize {
        // SAFETY: a listed extent has its links.
        unsafe { peek(self.0.get().wrapping_sub(which)) }
    }

    /// # Safety
    ///
    /// A free extent of at least 32 bytes ends here.
    #[inline]
    pub(super) unsafe fn set_link(self, which: usize, link: usize) {
        // SAFETY: the extent is free, and large enough for links.
        unsafe { poke(self.0.get().wrapping_sub(which), link) }
    }
}
