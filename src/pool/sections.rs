//! How memory flows between the buddy system and the bins: one way, and in large pieces.
//!
//! ```text
//!  section   |    bins    |    bins    |    free    |    free    |    runs    |    runs    |
//!             ---- the bins go up ---->                          <---- runs go down -------
//! ```
//!
//! The bins take a section at a time from the start of a free stretch, which is where their last one
//! ended. They give whole sections back. So blocks get into the runs' sections only when memory is short, or
//! in the middle of a flush.
//!
//! A flush or a search takes single pages out of the bins' sections. Those are *loose*, and the bins
//! take them all back before they serve another block. Otherwise what is left at the ends of a long
//! stretch would look like a small hole, and blocks would creep into that stretch. So would runs, each of
//! which therefore has the bins take some back first.

use core::ops::Range;

use super::Pool;
use crate::bins::{Bins, Extent, SMALLEST};
use crate::buddy::{Free, Space};
use crate::raw::align::{PAGE_SIZE, down, padding};
use crate::raw::block::Block;
use crate::region::{Page, Pages, Plane, Region, WORD_PAGES};
use crate::tuning::{FIT_TRIES, SECTION, STEP_WORK, STRETCH_WORK};

/// An extent of this size has a whole section. Waiting for it keeps one from moving to and fro.
pub(super) const LONGEST: usize = 2 * SECTION;
pub(super) const NO_PAGES: Range<Page> = Page::new(usize::MAX)..Page::new(0);

impl Pool {
    #[inline(always)]
    pub(super) fn has_loose_pages(&self) -> bool {
        self.loose.end != NO_PAGES.end
    }

    /// The page from which on the bins have loose pages to take back now, if there are any.
    pub(crate) fn loose_from(&self) -> Option<Page> {
        if self.has_loose_pages() && !self.is_pressed() { Some(self.loose.start) } else { None }
    }

    /// An extent that holds a block, from new pages if the bins have none. It fails if there are more
    /// loose pages than one call takes back.
    #[inline]
    pub(super) fn extent_for(&mut self, size: usize, align: usize) -> Option<Extent> {
        if self.loose_from().is_some() && !self.take_back_loose() {
            return None;
        } else if let Some(extent) = self.bins.find(size, align, FIT_TRIES) {
            return Some(extent);
        }
        let count = size.checked_add(align.saturating_sub(PAGE_SIZE))?.div_ceil(PAGE_SIZE);
        // If pages are still loose, a search has them, and the bins' holes are among the small buddy blocks.
        let wanted = if self.has_loose_pages() { count } else { SECTION / PAGE_SIZE };
        let start = self.buddy.stretch_for_bins(&self.map, count, wanted)?.first.address();
        self.take_sections(start + padding(start, align), size)
    }

    /// Whether the bins have `size` bytes at hand, or could take pages for them at once.
    pub(crate) fn has_room_for(&self, size: usize) -> bool {
        let count = size.div_ceil(PAGE_SIZE);
        self.bins.find(size.max(SMALLEST), 1, 1).is_some()
            || self.buddy.stretch_for_bins(&self.map, count, count).is_some()
    }

    /// Gives the bins at least the `size` free bytes at `end`, where a page and a block or an extent of theirs end.
    #[cold]
    pub(super) fn continue_bins(&mut self, end: usize, size: usize) -> Option<Extent> {
        Free::at(&self.map, self.map.region(end - 1), Page::containing(end))?;
        self.take_sections(end, size)
    }

    /// Gives the bins `count` free pages, and makes their sections the bins'. Returns their extent.
    #[inline(never)]
    pub(super) fn adopt(&mut self, first: Page, count: usize) -> Option<Extent> {
        let block = self.buddy.claim(&self.map, first, count).ok()?.into_block()?;
        // SAFETY: the pages were free, and so is their extent.
        unsafe {
            let extent = self.give_sections(block);
            let (region, next) = (self.map.region(extent.start()), Page::containing(extent.end()));
            if Free::at(&self.map, region, next).is_some() {
                self.bins.set_wilderness(&self.map, extent.end());
            }
            Some(extent)
        }
    }

    /// As [`adopt`](Self::adopt), for any bytes.
    ///
    /// # Safety
    ///
    /// They have no marks inside, and their pages are `Plain`. There are at least 32.
    #[inline(never)]
    pub(super) unsafe fn give_sections(&mut self, mut bytes: Block) -> Extent {
        let (first, end) = (Page::from_next(bytes.start()), Page::containing(bytes.end()));
        if first < end {
            self.map.fill(Plane::Bins, first, end.since(first), true);
            self.assign_section(first);
            self.assign_section(end.minus(1));
        }
        self.frees = self.frees.wrapping_add(1);
        // SAFETY: by this function's contract.
        unsafe {
            self.absorb_before(&mut bytes);
            self.merge_forward(bytes)
        }
    }

    /// Gives the bins bytes however few, or none.
    ///
    /// # Safety
    ///
    /// They have no marks inside, and their pages are `Plain`. No extent ends where they start.
    #[inline(never)]
    pub(super) unsafe fn release_bytes(&mut self, bytes: Block) {
        if bytes.size() != 0 {
            // SAFETY: by this function's contract.
            unsafe {
                let extent = self.merge_forward(bytes);
                self.note_freed(extent);
            }
        }
    }

    /// Gives the bins a block's bytes, even at the edge of a region.
    ///
    /// # Safety
    ///
    /// They have no marks inside, and their pages are `Plain`. There are at least 32.
    #[inline(never)]
    pub(super) unsafe fn free_bytes(&mut self, mut bytes: Block) {
        // SAFETY: by this function's contract.
        unsafe {
            self.absorb_before(&mut bytes);
            self.release_bytes(bytes);
        }
    }

    /// Joins the extent that ends where `bytes` start to them, if there is one.
    ///
    /// # Safety
    ///
    /// No extent starts or ends in the 32 bytes behind their start.
    pub(super) unsafe fn absorb_before(&mut self, bytes: &mut Block) {
        // SAFETY: by this function's contract.
        unsafe {
            if let Some(before) =
                Bins::before(&self.map, self.map.region(bytes.start()), bytes.start())
            {
                bytes.join(self.bins.cut(&self.map, before, before.start(), before.size));
            }
        }
    }

    /// Gives pages to the buddy system. A section that then has no block is no longer the bins'.
    #[inline(never)]
    pub(super) fn release_pages(&mut self, pages: Pages) {
        let (first, count) = (pages.first(), pages.count());
        let last = first.plus(count - 1);
        let (is_first_theirs, is_last_theirs) = (self.is_in_bins(first), self.is_in_bins(last));
        self.frees = self.frees.wrapping_add(1);
        self.buddy.release(&self.map, pages);
        self.map.fill(Plane::Bins, first, count, false);
        if is_first_theirs {
            self.assign_section(first);
        }
        if is_last_theirs && !self.share_a_section(first, last) {
            self.assign_section(last);
        }
    }

    #[inline]
    fn share_a_section(&self, first: Page, last: Page) -> bool {
        self.map.region(last.address()).section(last).contains(&first)
    }

    /// Whether the section of `page` is the bins'.
    #[inline]
    pub(super) fn is_in_bins(&self, page: Page) -> bool {
        self.map.region(page.address()).has(Plane::Bins, page)
    }

    /// # Safety
    ///
    /// A free has just made this extent.
    #[inline(always)]
    pub(super) unsafe fn note_freed(&mut self, extent: Extent) {
        self.frees = self.frees.wrapping_add(1);
        if extent.size >= self.longest {
            // SAFETY: by this function's contract.
            unsafe { self.shed(extent) };
        }
    }

    /// Takes bytes out of an extent that may just have got new pages. What is left of it is shed as if it had
    /// been freed, so that none of it hides behind a search.
    ///
    /// # Safety
    ///
    /// As for [`Bins::cut`].
    #[inline(never)]
    pub(super) unsafe fn cut(&mut self, extent: Extent, start: usize, size: usize) -> Block {
        // SAFETY: by this function's contract. Shedding one side leaves the other as it is.
        unsafe {
            let block = self.bins.cut(&self.map, extent, start, size);
            if extent.size - size >= self.longest {
                for side in extent.around(&block) {
                    if side.size >= self.longest {
                        self.shed(side);
                    }
                }
            }
            block
        }
    }

    /// Gives an extent's whole sections to the buddy system, or during a search its whole pages.
    ///
    /// # Safety
    ///
    /// The extent is free.
    #[cold]
    #[inline(never)]
    pub(super) unsafe fn shed(&mut self, extent: Extent) {
        let unit = if self.longest == LONGEST { SECTION } else { PAGE_SIZE };
        let skew = self.map.region(extent.start()).frame(Page::new(0)).wrapping_mul(PAGE_SIZE);
        let gap = padding(extent.start().wrapping_add(skew), unit);
        let size = down(extent.size.saturating_sub(gap), unit);
        if size == 0 {
            return;
        }
        // SAFETY: the gap and the pages fit in the extent. What is before the pages is another extent or none.
        unsafe {
            let pages = self.bins.cut(&self.map, extent, extent.start() + gap, size);
            if extent.end() == self.bins.wilderness() {
                self.bins.set_wilderness(&self.map, pages.start());
            }
            self.release_pages(Pages::of(pages));
        }
    }

    /// Gives the bins the free pages for the `size` bytes at `start`, and those that follow in the last
    /// one's section. While a search is under way, they take none that they do not need.
    #[inline(never)]
    fn take_sections(&mut self, start: usize, size: usize) -> Option<Extent> {
        let (first, count) = (Page::containing(start), size.div_ceil(PAGE_SIZE));
        let (block, end) = (Free::containing(&self.map, first)?, first.plus(count));
        let frame = self.map.region(start).frame(end);
        let more = if self.is_pressed() { 0 } else { padding(frame, SECTION / PAGE_SIZE) };
        self.adopt(first, block.reach(&self.map, end.plus(more)).max(end).since(first))
    }

    /// Makes one extent of `bytes` and the extent behind them, if there is one.
    ///
    /// # Safety
    ///
    /// As for [`release_bytes`](Self::release_bytes), and there are some.
    #[inline(never)]
    unsafe fn merge_forward(&mut self, mut bytes: Block) -> Extent {
        // SAFETY: by this function's contract. Once they have the extent behind them, they touch none.
        unsafe {
            if let Some(after) = Bins::after(&self.map, self.map.region(bytes.start()), bytes.end())
            {
                bytes.join(self.bins.cut(&self.map, after, after.start(), after.size));
            }
            self.bins.insert(&self.map, bytes)
        }
    }

    /// Makes the section of `page` the bins', unless it has nothing but free pages and runs. Its free pages are
    /// then loose.
    #[inline(never)]
    pub(super) fn assign_section(&mut self, page: Page) {
        let region = self.map.region(page.address());
        let section = Space::Pages.clamp(region, region.section(page));
        let is_used = may_have_blocks(region, section.clone());
        region.fill(Plane::Bins, section.clone(), is_used);
        if is_used && let Some(loose) = region.first_with(Plane::Free, section.clone(), true) {
            self.loose = self.loose.start.min(loose)..self.loose.end.max(section.end);
        }
    }

    /// Takes one step, from the lowest loose page up. Returns whether none is left.
    #[cold]
    #[inline(never)]
    pub(super) fn take_back_loose(&mut self) -> bool {
        let mut work = 0;
        while work < STEP_WORK && self.loose.start < self.loose.end {
            let Some(region) = self.map.at_or_after(self.loose.start.address()) else { break };
            let first = self.loose.start.max(region.whole_pages().start);
            let end = region.whole_pages().end.min(first.plus(STRETCH_WORK * WORD_PAGES));
            let is_loose =
                |index| region.word(Plane::Free, index) & region.word(Plane::Bins, index);
            match Region::first_of(first..end, is_loose)
                .and_then(|it| Free::containing(&self.map, it))
            {
                Some(block) => {
                    let end =
                        block.reach(&self.map, region.section(block.first).end.max(block.end()));
                    self.adopt(block.first, end.since(block.first));
                    // Each stretch is joined to its neighbours, and then its section is looked at.
                    (self.loose.start, work) = (end, work + STRETCH_WORK);
                }
                None if end == region.whole_pages().end => {
                    self.loose.start = region.data_pages().end
                }
                None => self.loose.start = end,
            }
            work += STRETCH_WORK;
        }
        if work < STEP_WORK || self.loose.start >= self.loose.end {
            self.loose = NO_PAGES;
        }
        !self.has_loose_pages()
    }
}

/// Whether any of `pages` may be neither free nor in a run.
fn may_have_blocks(region: &Region, pages: Range<Page>) -> bool {
    let mut next = pages.start;
    for index in pages.start.number() / WORD_PAGES..pages.end.number().div_ceil(WORD_PAGES) {
        let mut used = !region.word(Plane::Free, index);
        while used != 0 {
            let page = Page::new(index * WORD_PAGES + used.trailing_zeros() as usize);
            if next <= page && page < pages.end {
                match region.record(page.address()) {
                    Some(record) if record.kind().is_run() => next = page.plus(record.pages()),
                    _ => return true,
                }
            }
            used &= used - 1;
        }
    }
    false
}
