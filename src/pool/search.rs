//! The thorough search, for a request that the lists cannot serve at once.
//!
//! It goes in steps of bounded length, between which the lock is let go:
//!
//! 1. Each extent that is as large as the request gives its whole pages to the buddy system. From
//!    then on, every stretch that could serve the request has a buddy block, unless it has no whole page.
//! 2. It reads the regions' summaries in the order of their addresses. It measures a stretch only where
//!    they show enough free pages in a row, or a free page that an extent may touch. So the holes that
//!    are too small cost it nothing. For a small block, it dissolves sparse slabs on its way.
//!
//! Its place is an address, so other CPUs may change the lists in between, and a stretch that stays
//! free is still found. While any search is under way the pool is *pressed*: the bins take no page
//! that they do not need, and keep none of a large extent. So no memory hides behind a search.

use core::mem;
use core::ops::Range;

use super::blocks::class_of;
use super::sections::LONGEST;
use super::{Pool, Want};
use crate::bins::{SMALLEST, bin_floor};
use crate::raw::align::{PAGE_SIZE, padding};
use crate::raw::block::Block;
use crate::region::{Page, Plane, Region, Row, WORD_PAGES};
use crate::slab::Slabs;
use crate::tuning::{SECTION, STEP_WORK, STRETCH_WORK};

pub(super) struct Pressure {
    /// The searches that are under way.
    searches: usize,
    /// At this count of frees, the bins' walk had drained what it had passed down to this size.
    drained: (usize, usize),
    /// What a search that began at this count of frees did not find.
    refused: Option<(usize, Want)>,
    /// The address that the last search had got to. The next starts there, as in next fit.
    rover: usize,
    /// The same for the choice of a range to clear.
    pub(super) clock: usize,
}

impl Pressure {
    pub(super) const NONE: Self =
        Self { searches: 0, drained: (0, LONGEST), refused: None, rover: 0, clock: 0 };
}

/// How far one search has got.
pub(crate) struct Search {
    /// The address that it started at, and the count of frees then.
    origin: Option<(usize, usize)>,
    next: usize,
    /// Whether it has passed the last region, and gone on from the first.
    has_wrapped: bool,
    /// Whether it ends after its first step, and so leaves the movable sections alone.
    pub(crate) is_shallow: bool,
}

impl Search {
    pub(crate) const NEW: Self =
        Self { origin: None, next: 0, has_wrapped: false, is_shallow: false };
}

pub(crate) enum Progress {
    Found(Block),
    Unfinished,
    NotFound,
}

impl Pool {
    #[inline(always)]
    pub(crate) fn is_pressed(&self) -> bool {
        self.pressure.searches != 0
    }

    /// A number that changes whenever memory is freed.
    pub(crate) fn frees(&self) -> usize {
        self.frees
    }

    pub(crate) fn press(&mut self) {
        self.pressure.searches += 1;
    }

    /// Undoes one [`press`](Self::press).
    pub(crate) fn relax(&mut self) {
        // Safe code may have put another heap in the lock since it was pressed.
        self.pressure.searches = self.pressure.searches.saturating_sub(1);
        if !self.is_pressed() && self.longest != LONGEST {
            self.pressure.drained = (self.frees, mem::replace(&mut self.longest, LONGEST));
        }
    }

    /// Moves the whole pages of some extents of `size` bytes or more to the buddy system. Returns
    /// whether any extents may be left.
    #[cold]
    #[inline(never)]
    pub(crate) fn drain_bins(&mut self, size: usize) -> bool {
        match self.pressure.drained {
            // Safe code has put another heap in the lock since that was pressed.
            _ if !self.is_pressed() => return false,
            _ if self.longest != LONGEST => {}
            (frees, longest) if frees == self.frees => self.longest = longest,
            _ => self.bins.restart_walk(),
        }
        // From here on, a free drains what it makes behind the walk.
        let size = bin_floor(size.clamp(PAGE_SIZE, SECTION - 1));
        self.longest = self.longest.min(size);
        // Each extent is drained, and then its section is looked at.
        for _ in 0..STEP_WORK / (2 * STRETCH_WORK) {
            let Some(extent) = self.bins.walk(size) else { return false };
            // SAFETY: the extent is free.
            unsafe { self.shed(extent) };
        }
        true
    }

    /// Takes one step. The pool is pressed.
    #[cold]
    #[inline(never)]
    pub(crate) fn search(&mut self, want: &Want, search: &mut Search) -> Progress {
        let is_hopeless = want.size() > self.available() && !self.may_dissolve(want);
        if is_hopeless || self.pressure.refused == Some((self.frees, *want)) {
            return Progress::NotFound;
        }
        if search.origin.is_none() {
            if let Some(block) = self.take_closely(want) {
                return Progress::Found(block);
            } else if self.drain_bins(want.size()) {
                return Progress::Unfinished;
            } else if search.is_shallow {
                return Progress::NotFound;
            }
            search.next = self.pressure.rover;
        }
        let (origin, frees) = *search.origin.get_or_insert((search.next, self.frees));
        let progress = self.scan(want, search);
        self.pressure.rover = search.next;
        if matches!(progress, Progress::Unfinished) && search.has_wrapped && search.next >= origin {
            self.pressure.refused = Some((frees, *want));
            return Progress::NotFound;
        }
        progress
    }

    /// Tries more of the extents that may or may not hold a block.
    fn take_closely(&mut self, want: &Want) -> Option<Block> {
        let Want::Block { size, align } = *want else { return None };
        let extent = self.bins.find(size.max(SMALLEST), align, STRETCH_WORK)?;
        let start = extent.start() + padding(extent.start(), align);
        // SAFETY: the extent is free, and fits.
        let bytes = unsafe { self.cut(extent, start, size.max(SMALLEST)) };
        Some(self.lend(bytes, size))
    }

    /// Reads the next words of the summaries.
    fn scan(&mut self, want: &Want, search: &mut Search) -> Progress {
        let request = want.pages();
        let (may_dissolve, mut work) = (self.may_dissolve(want), 0);
        // The pages that one unit of work passes. A word with no aligned page costs next to nothing.
        let pace = request.align.clamp(WORD_PAGES, SECTION / PAGE_SIZE) / 4;
        while work < STEP_WORK {
            let Some(region) = self.map.at_or_after(search.next) else {
                search.next = if search.has_wrapped { usize::MAX } else { 0 };
                search.has_wrapped = true;
                break;
            };
            let (pages, row) =
                (request.space.clamp(region, region.whole_pages()), request.row(region));
            let first = pages.start.max(Page::from_next(search.next));
            let end = pages.end.min(first.plus((STEP_WORK - work) * pace));
            // An extent of another region, or in a part of a page, may touch the first page.
            let is_edge = first == pages.start && first < end && region.has(Plane::Free, first);
            let found = if is_edge {
                Some(first)
            } else {
                first_candidate(region, &row, first..end, may_dissolve)
            };
            let Some(page) = found else {
                work += end.max(first).since(first) / pace + STRETCH_WORK;
                search.next = if end < pages.end { end.address() } else { region.data_end() };
                continue;
            };
            let (is_free, mut next) = (region.has(Plane::Free, page), page.plus(1));
            work += page.since(first) / pace + 1;
            if is_free {
                match self.take_around(want, page) {
                    Ok(block) => return Progress::Found(block),
                    Err(end) => (next, work) = (end, work + STRETCH_WORK),
                }
            } else if let Some(is_dissolved) = self.dissolve(page, want.size()) {
                work += STEP_WORK;
                if is_dissolved {
                    // The stretch before it may have grown, so that is looked at again.
                    search.next = page.minus(1).address();
                    return self.take_closely(want).map_or(Progress::Unfinished, Progress::Found);
                }
            }
            search.next = next.address();
        }
        Progress::Unfinished
    }

    /// A slab has a survivor, so the holes of two that touch are the most that can merge.
    #[inline(never)]
    fn may_dissolve(&self, want: &Want) -> bool {
        matches!(want, Want::Block { size, .. } if *size < 2 * PAGE_SIZE)
            && self.classes.iter().any(Slabs::has_room)
    }

    /// If `page` is a size class's slab that has half of `size` bytes free, gives its holes to the bins
    /// in case one serves `size` bytes, and returns whether it did.
    #[inline(never)]
    fn dissolve(&mut self, page: Page, size: usize) -> Option<bool> {
        let record = self.map.record(page);
        let (class, used) = (class_of(record)?, usize::from(record.used.get()));
        if PAGE_SIZE - used * class.size() < class.size().max(size / 2) {
            return None;
        }
        let slabs = &mut self.classes[class.index()];
        let Some(mut holes) = slabs.dissolve(&self.map, class, page, SMALLEST, size.max(SMALLEST))
        else {
            return Some(false);
        };
        self.padding += used * SMALLEST.saturating_sub(class.size());
        while let Some(mut hole) = holes.next() {
            // SAFETY: the page is `Plain` now. Only the first hole may have an extent before it.
            unsafe {
                if hole.start() == page.address() {
                    self.absorb_before(&mut hole);
                }
                self.release_bytes(hole);
            }
        }
        Some(true)
    }
}

/// The first of `pages` that is worth a closer look. If `wants_slabs`, any page of the bins is.
fn first_candidate(
    region: &Region,
    row: &Row,
    mut pages: Range<Page>,
    wants_slabs: bool,
) -> Option<Page> {
    while pages.start < pages.end {
        let Range { start, end } = region.section(pages.start);
        let is_near_bins =
            [pages.start.minus(1), pages.start, end].iter().any(|&it| region.has(Plane::Bins, it));
        let candidates = |index| match is_near_bins {
            false => region.starts(row, index),
            true if wants_slabs => {
                region.word(Plane::Bins, index) | region.word(Plane::Free, index)
            }
            true => region.starts(row, index) | seams(region, index),
        };
        // Elsewhere, the pages behind the last aligned one can start nothing.
        let unaligned = end.minus(1).number().wrapping_add(row.skew) & (row.align - 1);
        let last = end.minus(if is_near_bins { 0 } else { unaligned.min(end.since(start)) });
        if let Some(page) = Region::first_of(pages.start..pages.end.min(last), candidates) {
            return Some(page);
        }
        pages.start = end;
    }
    None
}

/// The free pages of one word that an extent may touch: those in or beside a section of the bins.
#[inline(never)]
fn seams(region: &Region, index: usize) -> usize {
    let bins = region.word(Plane::Bins, index);
    let below = region.word(Plane::Bins, index.wrapping_sub(1)) >> (WORD_PAGES - 1);
    let above = region.word(Plane::Bins, index + 1) << (WORD_PAGES - 1);
    region.word(Plane::Free, index) & (bins | bins << 1 | bins >> 1 | below | above)
}
