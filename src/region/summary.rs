//! A region's summary: four bits for each page, with which a search passes over a section of 512
//! pages by reading a few words and no record.
//!
//! ```text
//!  pages     | extent | live | free | free | run | free | ...
//!  Free          0       0      1      1      0     1
//!  Bins          1       1      1      1      1     1           the same for a whole section
//!  Absent        0       0      0      0      0     0
//!  Evictable     0       0      0      0      1     0           if its tag can evict
//! ```
//!
//! Invariant: only the holder of the lock fills or searches it. It is atomic because a hardened free
//! reads the plane `Absent` without.

use core::ops::Range;
use core::ptr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::{Map, Page, Region};
use crate::raw::align::{PAGE_SHIFT, padding};

/// The pages that one word of a plane stands for.
pub(crate) const WORD_PAGES: usize = usize::BITS as usize;

/// One bit of every page.
#[derive(Clone, Copy)]
pub(crate) enum Plane {
    /// The page is in a free buddy block.
    Free,
    /// The page's section is the bins'.
    Bins,
    /// The page is address space that nobody has, with no memory behind it.
    Absent,
    /// The page is in a run whose tag can evict it, and which no request has chosen.
    Evictable,
}

/// What a search looks for: `count` pages in a row that have their bit in `plane`.
pub(crate) struct Row {
    pub(crate) plane: Plane,
    pub(crate) count: usize,
    /// The first page's number plus `skew` is a multiple of `align`.
    pub(crate) align: usize,
    pub(crate) skew: usize,
}

/// One word of each plane.
pub(super) type Summary = [AtomicUsize; 4];

impl Region {
    /// The word of `plane` with this index, which is 0 outside the region.
    #[inline]
    pub(crate) fn word(&self, plane: Plane, index: usize) -> usize {
        if let Some(summary) = self.summary(index) {
            summary[plane as usize].load(Relaxed)
        } else {
            0
        }
    }

    #[inline(never)]
    pub(crate) fn has(&self, plane: Plane, page: Page) -> bool {
        self.word(plane, page.number() / WORD_PAGES) >> (page.number() % WORD_PAGES) & 1 != 0
    }

    /// Sets or clears the bits of `pages`, which are in this region.
    #[inline(never)]
    pub(crate) fn fill(&self, plane: Plane, pages: Range<Page>, value: bool) {
        let (first, end) = (pages.start.number(), pages.end.number());

        let filled = if value { usize::MAX } else { 0 };
        let fill = |summary: &Summary, bits: usize| {
            let word = &summary[plane as usize];
            word.store(word.load(Relaxed) & !bits | filled & bits, Relaxed);
        };
        let (head, tail) =
            (usize::MAX << (first % WORD_PAGES), usize::MAX >> (end.wrapping_neg() % WORD_PAGES));
        match self.summaries(pages) {
            [] => {}
            [only] => fill(only, head & tail),
            [first, middle @ .., last] => {
                fill(first, head);
                let mut rest = middle;
                if let Plane::Absent = plane {
                    rest.iter().for_each(|summary| summary[plane as usize].store(filled, Relaxed));
                    rest = &[];
                }
                while let [summary, later @ ..] = rest {
                    // SAFETY: by the module's invariant, nobody else reads the other planes.
                    unsafe { *summary[plane as usize].as_ptr() = filled };
                    rest = later;
                }
                fill(last, tail);
            }
        }
    }

    /// The first of `pages`, which are in this region, whose bit in `plane` has this value.
    #[inline(never)]
    pub(crate) fn first_with(&self, plane: Plane, pages: Range<Page>, value: bool) -> Option<Page> {
        let flip = if value { 0 } else { usize::MAX };
        let (mut rest, mut wanted) =
            (self.summaries(pages.clone()), usize::MAX << (pages.start.number() % WORD_PAGES));
        while let [summary, later @ ..] = rest {
            // SAFETY: by the module's invariant, nobody writes the word meanwhile.
            let bits = (unsafe { *summary[plane as usize].as_ptr() } ^ flip) & wanted;
            if bits != 0 {
                let index = (pages.end.number() - 1) / WORD_PAGES - later.len();
                let page = Page::new(index * WORD_PAGES + bits.trailing_zeros() as usize);
                return if page < pages.end { Some(page) } else { None };
            }
            (rest, wanted) = (later, usize::MAX);
        }
        None
    }

    /// The first of `pages` whose bit is set in the word that `word` gives for its index.
    #[inline]
    pub(crate) fn first_of(pages: Range<Page>, word: impl Fn(usize) -> usize) -> Option<Page> {
        let mut next = pages.start.number();
        while next < pages.end.number() {
            let bits = word(next / WORD_PAGES) >> (next % WORD_PAGES);
            if bits != 0 {
                let page = Page::new(next + bits.trailing_zeros() as usize);
                return if page < pages.end { Some(page) } else { None };
            }
            next = (next | (WORD_PAGES - 1)) + 1;
        }
        None
    }

    /// How many of `pages`, which are in this region, have their bit in `plane`.
    pub(crate) fn count(&self, plane: Plane, pages: Range<Page>) -> usize {
        let (mut next, mut count) = (pages.start.number(), 0);
        while next < pages.end.number() {
            let bits = (WORD_PAGES - next % WORD_PAGES).min(pages.end.number() - next);
            let word = self.word(plane, next / WORD_PAGES) >> (next % WORD_PAGES);
            count += (word << (WORD_PAGES - bits)).count_ones() as usize;
            next += bits;
        }
        count
    }

    /// The first of `pages` that can neither be had nor cleared, or with `is_pinned` false, that can.
    pub(crate) fn first_pinned(&self, pages: Range<Page>, is_pinned: bool) -> Option<Page> {
        let flip = if is_pinned { usize::MAX } else { 0 };
        Self::first_of(pages, |index| {
            (self.word(Plane::Free, index) | self.word(Plane::Evictable, index)) ^ flip
        })
    }

    /// Whether the section of `page` is *movable*: some of it can be evicted, and the rest is free.
    pub(crate) fn is_movable(&self, page: Page) -> bool {
        let section = self.section(page);
        self.first_pinned(section.clone(), true).is_none()
            && self.first_with(Plane::Evictable, section, true).is_some()
    }

    /// The pages of one word at which `row` may start. This word and the next are all that it reads,
    /// and the row may run on beyond the region, so the caller checks the rest.
    #[inline(never)]
    pub(crate) fn starts(&self, row: &Row, index: usize) -> usize {
        let first = padding((index * WORD_PAGES).wrapping_add(row.skew), row.align);
        let mut low = if first < WORD_PAGES { self.word(row.plane, index) } else { 0 };
        if low == 0 {
            return 0;
        }
        let inside = self.whole_pages().end.number().saturating_sub(index * WORD_PAGES);
        let beyond = |inside: usize| if inside < WORD_PAGES { usize::MAX << inside } else { 0 };
        let mut high = self.word(row.plane, index + 1) | beyond(inside.saturating_sub(WORD_PAGES));
        // This quotient has every `align`th bit set.
        let aligned = if row.align < WORD_PAGES { usize::MAX / ((1 << row.align) - 1) } else { 1 };
        let (wanted, mut length) = (low & aligned << first, 1);
        low |= beyond(inside);
        // Each round doubles the length of the rows that the bits stand for.
        while low & wanted != 0 && length < row.count.min(WORD_PAGES) {
            let shift = length.min(row.count - length);
            low &= low >> shift | high << (WORD_PAGES - shift);
            (high, length) = (high & high >> shift, length + shift);
        }
        low & wanted
    }

    /// The words of `pages`, which are in this region.
    #[inline]
    fn summaries(&self, pages: Range<Page>) -> &[Summary] {
        if pages.start.number() >= pages.end.number() {
            return &[];
        }
        let (lowest, highest) =
            (pages.start.number() / WORD_PAGES, (pages.end.number() - 1) / WORD_PAGES);
        assert!(self.summary(lowest).is_some() && self.summary(highest).is_some());
        // SAFETY: the words lie between two that have a summary.
        unsafe {
            &*ptr::slice_from_raw_parts(self.summaries.wrapping_add(lowest), highest - lowest + 1)
        }
    }

    #[inline]
    fn summary(&self, index: usize) -> Option<&Summary> {
        const SHIFT: u32 = PAGE_SHIFT + WORD_PAGES.ilog2();
        let last = self.start.wrapping_add(self.span).wrapping_sub(1);
        if index < self.start >> SHIFT || index > last >> SHIFT || self.span == 0 {
            return None;
        }
        // SAFETY: by the invariant of regions, that word has a summary.
        Some(unsafe { &*self.summaries.wrapping_add(index) })
    }
}

impl Map {
    /// As [`Region::fill`], for `count` pages that may run on into further regions.
    #[inline(never)]
    pub(crate) fn fill(&self, plane: Plane, mut first: Page, count: usize, value: bool) {
        let end = first.plus(count);
        while first < end {
            let region = self.region(first.address());
            let last = Page::containing(region.start + (region.span - 1));
            let next = if last < end { last.plus(1) } else { end };
            region.fill(plane, first..next, value);
            first = next;
        }
    }
}
