//! The record of one page, as Linux has a `struct page`.
//!
//! ```text
//!  kind    | words[0]     words[1]  | detail   tag          used      free
//!  --------+------------------------+------------------------------------------------
//!  Plain   | 128 marks of the bins  |
//!  Free    | next         prev      | order    blocks       band      blocks
//!  Slab    | next         prev      | mixed    owner        objects   first hole
//!  Run     | pages        user's    | length   owners, tag  owners past 65,535
//!  Cached  | label        next      | length
//!  Held    | pages        user's    | length   tag
//!  Guard   |              pages     |
//!  Mapped  | next         pages     |
//! ```
//!
//! The lowest bit of `words[0]` is a mark of the bins in every kind of record, since a free extent may
//! end where any page starts. So a page's edge is no special case for them.
//!
//! Invariant: only the first page of a block, slab or run says what it is. The others are `Plain`
//! and have no marks, as are the bins' pages that hold no end of a free extent. So any number of
//! pages change hands by a write to one record.

use crate::raw::align::{PAGE_SHIFT, PAGE_SIZE};
use crate::raw::block::Block;
use crate::raw::sync::{AtomicU32, Cell, Ordering};

/// The bytes that one mark stands for.
pub(crate) const CELL: usize = PAGE_SIZE / 128;

/// The number of a page: its address over the page size.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Page(usize);

impl Page {
    /// The number is that of an address, or one more than the last such.
    #[inline(always)]
    pub(crate) const fn new(number: usize) -> Self {
        Self(number)
    }

    #[inline]
    pub(crate) fn containing(address: usize) -> Self {
        Self(address >> PAGE_SHIFT)
    }

    /// The first page that starts at or after `address`.
    #[inline]
    pub(crate) fn from_next(address: usize) -> Self {
        Self(address.div_ceil(PAGE_SIZE))
    }

    #[inline(always)]
    pub(crate) fn number(self) -> usize {
        self.0
    }

    #[inline]
    pub(crate) fn address(self) -> usize {
        self.0 << PAGE_SHIFT
    }

    #[inline]
    pub(crate) fn plus(self, pages: usize) -> Self {
        Self(self.0.wrapping_add(pages))
    }

    #[inline]
    pub(crate) fn minus(self, pages: usize) -> Self {
        Self(self.0.wrapping_sub(pages))
    }

    /// The pages from `earlier` to here.
    #[inline]
    pub(crate) fn since(self, earlier: Self) -> usize {
        self.0.wrapping_sub(earlier.0)
    }
}

/// Pages in a row that nobody but their holder uses. Their records are `Plain`, and have no marks but
/// at the two edges. Unlike a [`Block`], they may be frame 0, and need not be mapped.
pub(crate) struct Pages {
    first: Page,
    count: usize,
}

impl Pages {
    /// # Safety
    ///
    /// The pages are as the type says, and the caller's to give away.
    #[inline(always)]
    pub(crate) unsafe fn new(first: Page, count: usize) -> Self {
        Self { first, count }
    }

    /// The pages of a block that starts and ends at the edges of pages.
    #[inline]
    pub(crate) fn of(block: Block) -> Self {
        debug_assert!((block.start() | block.size()) % PAGE_SIZE == 0);
        let first = Page::from_next(block.start());
        Self { first, count: Page::containing(block.end()).0.saturating_sub(first.0) }
    }

    #[inline(always)]
    pub(crate) fn first(&self) -> Page {
        self.first
    }

    #[inline(always)]
    pub(crate) fn count(&self) -> usize {
        self.count
    }

    /// Their bytes. It is `None` only for the page at null, which no heap has.
    #[inline]
    pub(crate) fn into_block(self) -> Option<Block> {
        if self.first.address() == 0 {
            return None;
        }
        // SAFETY: the bytes were this value's.
        Some(unsafe { Block::new(self.first.address(), self.count << PAGE_SHIFT) })
    }
}

/// What starts at a page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Kind(pub(super) u32);

impl Kind {
    /// Nothing: the page is the bins', or inside something that starts earlier.
    pub(crate) const PLAIN: Self = Self(0);
    /// A free buddy block.
    pub(crate) const FREE: Self = Self(1 << 5);
    /// Pages that are set aside for the request that is having a range cleared.
    pub(crate) const HELD: Self = Self(2 << 5);
    pub(crate) const SLAB: Self = Self(3 << 5);
    /// Pages that were handed out.
    pub(crate) const RUN: Self = Self(4 << 5);
    /// A run that waits in a magazine.
    pub(crate) const CACHED: Self = Self(5 << 5);
    /// Address space that is taken, and that the heap leaves unmapped.
    pub(crate) const GUARD: Self = Self(6 << 5);
    /// A block or a stack that is mapped on its own, between two guards.
    pub(crate) const MAPPED: Self = Self(7 << 5);

    /// Whether it is a run, live or not.
    #[inline]
    pub(crate) fn is_run(self) -> bool {
        matches!(self, Self::RUN | Self::CACHED | Self::HELD)
    }
}

/// A record's state is one word, so that it changes at once. It has the detail in its lowest bits,
/// then the kind, and then the tag.
pub(super) const DETAIL: u32 = (1 << 5) - 1;
pub(super) const KIND: u32 = 7 << 5;
pub(super) const TAG_SHIFT: u32 = 8;

/// The bit that says whether a free extent starts or ends in one cell.
#[derive(Clone, Copy)]
pub(crate) struct Mark<'a> {
    word: &'a Cell<u64>,
    bit: u64,
}

impl Mark<'_> {
    /// As [`Record::mark`], in fewer instructions.
    ///
    /// # Safety
    ///
    /// `records` is where the record of page 0 would be, and the page of `address` has one.
    #[inline(always)]
    pub(super) unsafe fn among(records: *const Record, address: usize) -> Self {
        // A record is three words, and the first two stand for half a page each.
        let index = (address >> (PAGE_SHIFT - 1)).wrapping_add(address >> PAGE_SHIFT);
        // SAFETY: by this function's contract.
        let word = unsafe { &*records.cast::<Cell<u64>>().wrapping_add(index) };
        Self { word, bit: 1 << (address / CELL % 64) }
    }

    #[inline]
    pub(crate) fn get(self) -> bool {
        self.word.get() & self.bit != 0
    }

    #[inline]
    pub(crate) fn set(self, marked: bool) {
        self.word.set(if marked {
            self.word.get() | self.bit
        } else {
            self.word.get() & !self.bit
        });
    }

    /// Flips it, and returns whether it was set.
    #[inline]
    pub(crate) fn flip(self) -> bool {
        self.word.replace(self.word.get() ^ self.bit) & self.bit != 0
    }
}

/// All zeros is a valid record: `Plain`, with no marks.
///
/// The holder of the heap's lock owns every record, but for the state and `words[1]` of a `Run` or
/// `Cached` one. Those belong to whoever has the run. Anybody may read a state, and whoever shares a
/// frame may change it.
#[repr(C)]
pub(crate) struct Record {
    pub(super) words: [Cell<u64>; 2],
    pub(super) state: AtomicU32,
    pub(crate) used: Cell<u16>,
    pub(crate) free: Cell<u16>,
}

const _: () = assert!(size_of::<Record>() == 24);

impl Record {
    #[inline]
    pub(crate) fn kind(&self) -> Kind {
        Kind(self.state.load(Ordering::Relaxed) & KIND)
    }

    /// A number below 32, whose meaning depends on the kind.
    #[inline]
    pub(crate) fn detail(&self) -> usize {
        (self.state.load(Ordering::Relaxed) & DETAIL) as usize
    }

    #[inline]
    pub(crate) fn set_kind(&self, kind: Kind, detail: usize) {
        self.set_state(kind, detail, 0);
    }

    /// A number below 2<sup>24</sup>.
    #[inline]
    pub(crate) fn tag(&self) -> usize {
        (self.state.load(Ordering::Relaxed) >> TAG_SHIFT) as usize
    }

    #[inline]
    pub(crate) fn set_state(&self, kind: Kind, detail: usize, tag: usize) {
        self.state.store(kind.0 | detail as u32 | (tag as u32) << TAG_SHIFT, Ordering::Relaxed);
    }

    /// A number of 40 bits, in the tag and in `free`.
    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.tag() << u16::BITS | self.free.get() as usize
    }

    #[inline]
    pub(crate) fn set_count(&self, count: usize) {
        self.set_state(self.kind(), self.detail(), count >> u16::BITS);
        self.free.set(count as u16);
    }

    /// Makes the page `Plain`, with no marks but that of its start.
    #[inline]
    pub(crate) fn clear(&self) {
        self.words[0].set(self.words[0].get() & 1);
        self.words[1].set(0);
        self.set_kind(Kind::PLAIN, 0);
    }

    /// Link 0 is the next page in a list, and link 1 the one before.
    #[inline]
    pub(crate) fn link(&self, which: usize) -> Option<Page> {
        // A link is a page's number plus one, so that 0 can stand for none. It lies above the mark.
        match (self.words[which % 2].get() >> 1) as usize {
            0 => None,
            link => Some(Page(link - 1)),
        }
    }

    #[inline]
    pub(crate) fn set_link(&self, which: usize, page: Option<Page>) {
        let (word, link) =
            (&self.words[which % 2], if let Some(page) = page { page.0 + 1 } else { 0 });
        word.set((link as u64) << 1 | if which == 0 { word.get() & 1 } else { 0 });
    }

    /// The mark of the cell of `address`, which is the start of this page, or any address in it if the
    /// page is the bins'.
    #[inline]
    pub(crate) fn mark(&self, address: usize) -> Mark<'_> {
        Mark { word: &self.words[address / CELL / 64 % 2], bit: 1 << (address / CELL % 64) }
    }

    /// The number of marks.
    #[inline]
    pub(crate) fn marks(&self) -> usize {
        match self.kind() {
            // Nearly all pages have none.
            Kind::PLAIN if self.words[0].get() | self.words[1].get() == 0 => 0,
            Kind::PLAIN => self.words.iter().map(|word| word.get().count_ones() as usize).sum(),
            _ => self.mark(0).get().into(),
        }
    }
}
