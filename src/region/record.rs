//! The record of one page.
//!
//! ```text
//!  kind      | words[0]    words[1]  | order      tag     used, free
//!  ----------+-----------------------+-------------------------------------
//!  Plain     | 128 marks of the bins |
//!  Free      | next        prev      | of block
//!  Absent    | next        prev      | of block
//!  Slab      | next        prev      |            owner   objects, first hole
//!  Run       |             pages     | or pages
//!  Cached    | next        next list | pages              runs in the list
//! ```
//!
//! Invariant: only the first page of a block, slab or run says what it is. The others are `Plain`
//! and have no marks, as are the bins' pages that hold no end of a free extent. So any number of
//! pages change hands by a write to one record.

use core::num::NonZeroUsize;

use crate::util::align::{PAGE_SHIFT, PAGE_SIZE};
use crate::util::sync::{AtomicU8, Cell, Ordering};

/// The bytes that one mark stands for.
pub(crate) const CELL: usize = PAGE_SIZE / 128;

/// The number of a page: its address over the page size. It is kept plus one, so that an `Option`
/// of it is one word.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Page(NonZeroUsize);

impl Page {
    /// The number is that of an address, or one more than the last such.
    #[inline(always)]
    pub(crate) fn new(number: usize) -> Self {
        Self(NonZeroUsize::new(number.wrapping_add(1)).unwrap_or(NonZeroUsize::MAX))
    }

    #[inline(always)]
    pub(crate) fn containing(address: usize) -> Self {
        Self::new(address >> PAGE_SHIFT)
    }

    #[inline(always)]
    pub(crate) fn number(self) -> usize {
        self.0.get() - 1
    }

    #[inline(always)]
    pub(crate) fn address(self) -> usize {
        self.number() << PAGE_SHIFT
    }

    #[inline(always)]
    pub(crate) fn plus(self, pages: usize) -> Self {
        Self::new(self.number().wrapping_add(pages))
    }

    #[inline(always)]
    pub(crate) fn minus(self, pages: usize) -> Self {
        Self::new(self.number().wrapping_sub(pages))
    }

    /// The pages from `earlier` to here.
    #[inline(always)]
    pub(crate) fn since(self, earlier: Self) -> usize {
        self.0.get() - earlier.0.get()
    }
}

/// What starts at a page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Kind(u8);

impl Kind {
    /// Nothing: the page is the bins', or inside something that starts earlier.
    pub(crate) const PLAIN: Self = Self(0);
    /// A free buddy block.
    pub(crate) const FREE: Self = Self(1);
    /// A buddy block of address space with no memory behind it.
    pub(crate) const ABSENT: Self = Self(2);
    pub(crate) const SLAB: Self = Self(3);
    /// Pages that were handed out.
    pub(crate) const RUN: Self = Self(4);
    /// A run that waits in a CPU's cache.
    pub(crate) const CACHED: Self = Self(5);
}

/// All zeros is a valid record: `Plain`, with no marks.
///
/// The holder of the heap's lock owns every record, but for a `Run` or `Cached` one. That belongs to
/// whoever has the run, who may switch it between these two kinds and write `words[0]`.
#[repr(C)]
pub(crate) struct Record {
    words: [Cell<u64>; 2],
    kind: AtomicU8,
    pub(crate) order: Cell<u8>,
    pub(crate) tag: Cell<u16>,
    pub(crate) used: Cell<u16>,
    pub(crate) free: Cell<u16>,
}

// 0.59% of a page.
const _: () = assert!(size_of::<Record>() == 24);

impl Record {
    #[inline(always)]
    pub(crate) fn kind(&self) -> Kind {
        Kind(self.kind.load(Ordering::Relaxed))
    }

    #[inline(always)]
    pub(crate) fn set_kind(&self, kind: Kind) {
        self.kind.store(kind.0, Ordering::Relaxed);
    }

    /// Makes the page `Plain`, with no marks.
    #[inline(always)]
    pub(crate) fn clear(&self) {
        self.words[0].set(0);
        self.words[1].set(0);
        self.set_kind(Kind::PLAIN);
    }

    /// Link 0 is the next page in a list, and link 1 the one before.
    #[inline(always)]
    pub(crate) fn link(&self, which: usize) -> Option<Page> {
        NonZeroUsize::new(self.words[which].get() as usize).map(Page)
    }

    #[inline(always)]
    pub(crate) fn set_link(&self, which: usize, page: Option<Page>) {
        self.words[which].set(page.map_or(0, |page| page.0.get() as u64));
    }

    /// The length of a run.
    #[inline(always)]
    pub(crate) fn pages(&self) -> usize {
        match self.order.get() {
            0 => self.words[1].get() as usize,
            short => short.into(),
        }
    }

    /// Gives a run its length. Only a run whose length is in `order` may go to a CPU's cache.
    #[inline(always)]
    pub(crate) fn set_pages(&self, pages: usize) {
        self.order.set(0);
        self.words[1].set(pages as u64);
    }

    /// Whether a free extent starts or ends in the cell of `address`, which is in this page.
    #[inline(always)]
    pub(crate) fn is_marked(&self, address: usize) -> bool {
        let (word, bit) = self.mark_of(address);
        self.kind() == Kind::PLAIN && word.get() & bit != 0
    }

    #[inline(always)]
    pub(crate) fn set_mark(&self, address: usize, marked: bool) {
        let (word, bit) = self.mark_of(address);
        word.set(if marked { word.get() | bit } else { word.get() & !bit });
    }

    /// The number of marks of a `Plain` page.
    pub(crate) fn marks(&self) -> usize {
        self.words.iter().map(|word| word.get().count_ones() as usize).sum()
    }

    #[inline(always)]
    fn mark_of(&self, address: usize) -> (&Cell<u64>, u64) {
        let cell = address / CELL;
        (&self.words[cell / 64 % 2], 1 << (cell % 64))
    }
}
