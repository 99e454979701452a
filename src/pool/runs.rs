//! Runs of pages: from the buddy system, or from a hole in the bins where that saves a section.

use core::iter;

use super::Pool;
use crate::buddy::{Free, Request, Zone};
use crate::error::FreeError;
use crate::raw::access;
use crate::raw::align::PAGE_SIZE;
use crate::raw::block::Block;
use crate::region::{Kind, Page, Pages, Plane, Record};
use crate::tuning::{CACHED_ORDERS, SECTION};

impl Pool {
    /// Takes a live run, in a number of steps that does not depend on what the pool holds.
    pub(crate) fn alloc_run(&mut self, request: &Request) -> Option<Block> {
        let run = self.take_runs(request, 1)?;
        Some(self.begin_run(run, request))
    }

    /// The same for a run that will be evictable. It goes among memory that is not only if it must.
    pub(crate) fn alloc_movable_run(&mut self, request: &Request) -> Option<Block> {
        let run = match self.buddy.place_movable(&self.map, request) {
            Some(place) => self.buddy.take(&self.map, place)?.into_block()?,
            None => self.take_runs(request, 1)?,
        };
        Some(self.begin_run(run, request))
    }

    /// Takes up to `most` runs that lie side by side, for a CPU's cache. Their records are `Cached`.
    pub(crate) fn alloc_cached_runs(&mut self, request: &Request, most: usize) -> Option<Block> {
        debug_assert!(!request.space.is_limited());
        let runs = self.take_runs(request, most)?;
        self.begin_cached_runs(runs, request)
    }

    /// Records that `Plain` pages are runs in a cache, or frees them if no cache may have them.
    fn begin_cached_runs(&mut self, runs: Block, request: &Request) -> Option<Block> {
        let (first, count) = (Page::containing(runs.start()), runs.size() / PAGE_SIZE);
        // If any run lies beyond the frames that a cache can name, the last one does.
        let Some(is_frames) = self.is_cacheable(first.plus(count - request.count), request) else {
            self.release_pages(Pages::of(runs));
            return None;
        };
        for page in (0..count).step_by(request.count) {
            self.map.record(first.plus(page)).begin_cacheable(
                Kind::CACHED,
                request.count,
                is_frames,
            );
        }
        self.run_pages += count;
        Some(runs)
    }

    /// The record of the page that a user says starts at `address`, and calls `name`.
    pub(crate) fn run_record(&self, address: usize, name: u64) -> Result<&Record, FreeError> {
        let record = self.map.find(address).and_then(|region| region.record(address));
        record.filter(|_| address % PAGE_SIZE == 0).ok_or(FreeError::NotAllocated { address: name })
    }

    /// The first page of the run that has `page`, live or not. It takes a step for each page in between,
    /// unless the run is aligned to its length.
    pub(crate) fn run_containing(&self, page: Page) -> Option<Page> {
        let region = self.map.find(page.address())?;
        let has_page = |&(first, record): &(Page, &Record)| {
            record.kind().is_run() && page.since(first) < record.pages()
        };
        // Each round clears the lowest set bit of the frame's number.
        let aligned = iter::successors(Some(page), |&it| {
            Some(it.minus(1usize.checked_shl(region.frame(it).trailing_zeros())?))
        });
        let start = aligned
            .map_while(|it| Some((it, self.map.neighbour(region, it.address())?)))
            .find(|(_, record)| record.kind() != Kind::PLAIN);
        Some(start.filter(has_page).or_else(|| self.map.last_start(page).filter(has_page))?.0)
    }

    /// Makes two runs of the live one at `start`, of which the first has `first` pages and the word. It has
    /// more pages than that. If it is shared, the error calls it `name`.
    pub(crate) fn split_run(
        &mut self,
        start: Page,
        first: usize,
        name: u64,
    ) -> Result<(), FreeError> {
        let record = self.map.record(start);
        let (count, tag) = (record.pages(), record.frame_tag());
        debug_assert!(0 < first && first < count);
        record
            .reshape(first, tag, 1)
            .map_err(|owners| FreeError::Shared { address: name, owners })?;
        self.map.record(start.plus(first)).begin_tagged(Kind::RUN, count - first, tag);
        Ok(())
    }

    /// Takes back one run, or several that lie side by side and have one length. In the bins' sections
    /// they go where the other free pages are: into the extents, or among the loose pages.
    ///
    /// # Safety
    ///
    /// The pages are runs of this pool, live or cached.
    #[inline(never)]
    pub(crate) unsafe fn free_runs(&mut self, runs: Block) {
        let (first, end) = (Page::containing(runs.start()), Page::containing(runs.end()));
        let (mut page, length) = (first, self.map.record(first).pages());
        while page < end {
            self.map.record(page).clear();
            page = page.plus(length);
        }
        self.run_pages -= end.since(first);
        access::forbid(runs.start(), runs.size());
        let may_merge = runs.size() < SECTION && !self.has_loose_pages();
        if may_merge && self.is_in_bins(first) && self.is_in_bins(end.minus(1)) {
            self.block_bytes += runs.size();
            self.map.fill(Plane::Bins, first, end.since(first), true);
            // SAFETY: the pages are `Plain` now, and count as a block.
            unsafe { self.free(runs) };
        } else {
            self.release_pages(Pages::of(runs));
        }
    }

    /// Records that `Plain` pages are handed out as a run.
    pub(super) fn begin_run(&mut self, run: Block, request: &Request) -> Block {
        let first = Page::containing(run.start());
        match self.is_cacheable(first, request) {
            Some(is_frames) => {
                self.map.record(first).begin_cacheable(Kind::RUN, request.count, is_frames)
            }
            None => self.map.record(first).begin(Kind::RUN, request.count),
        }
        self.run_pages += request.count;
        run
    }

    /// If a CPU's cache may have the run at `first`, whether that is frames at the usual offset. One
    /// that had to be in a certain place goes back to the pool, where the next such request finds it.
    fn is_cacheable(&self, first: Page, request: &Request) -> Option<bool> {
        let (region, count) = (self.map.region(first.address()), request.count);
        let is_aligned = (count | first.number() | region.frame(first)) & (count - 1) == 0;
        let is_frames =
            self.map.has_usual_frames(region) && region.frame(first) < usize::MAX / PAGE_SIZE;
        let may_be = is_aligned && count < 1 << CACHED_ORDERS && !request.space.is_limited();
        if may_be && (is_frames || !request.space.is_physical()) { Some(is_frames) } else { None }
    }

    /// Takes the pages of up to `most` runs that lie side by side. A hole between blocks is used before a
    /// section is broken. Otherwise each time that memory ran short, the bins would get into the runs'
    /// section, and the runs would move on to another.
    #[inline(never)]
    fn take_runs(&mut self, request: &Request, most: usize) -> Option<Block> {
        // A cache asks for many rows in one hold of the lock, so it gets none while there are steps to take.
        if self.loose_from().is_some() && !self.spare_loose_pages(request) && most > 1 {
            return None;
        }
        let Some(place) = self.buddy.place(&self.map, request, most) else {
            return self.cut_runs(request, most, None);
        };
        if place.breaks_section
            && let Some(runs) = self.cut_runs(request, most, Some(self.zone_of(place.first)))
        {
            return Some(runs);
        }
        self.buddy.take(&self.map, place)?.into_block()
    }

    /// Lets the bins take back some of their loose pages before a run is placed, and returns whether that is
    /// all. They take none if memory is short, since the next search would only make the same ones loose again.
    #[cold]
    fn spare_loose_pages(&mut self, request: &Request) -> bool {
        let is_ample =
            self.buddy.has_whole_section() && self.buddy.place(&self.map, request, 1).is_some();
        !is_ample || self.take_back_loose()
    }

    fn zone_of(&self, page: Page) -> Zone {
        Zone::of(self.map.region(page.address()), page)
    }

    /// Cuts runs from one of the smallest extents that has one. If they could break a section of some zone
    /// `instead`, only a hole in that zone will do.
    #[inline(never)]
    fn cut_runs(&mut self, request: &Request, most: usize, instead: Option<Zone>) -> Option<Block> {
        let size = request.count.checked_mul(PAGE_SIZE)?;
        let (mut least, align) = (size, request.align.checked_mul(PAGE_SIZE)?);
        loop {
            let extent = self.bins.find(least, align, 1)?;
            let region = self.map.region(extent.start());
            let pages = Page::from_next(extent.start())..Page::containing(extent.end());
            let is_hole = extent.size < SECTION && Free::at(&self.map, region, pages.end).is_none();
            if let Some(first) = request.place(region, pages)
                && instead.is_none_or(|zone| is_hole && self.zone_of(first) == zone)
            {
                let runs = ((extent.end() - first.address()) / size).min(most);
                // SAFETY: the extent is free, and has those pages.
                return Some(unsafe { self.cut(extent, first.address(), runs * size) });
            }
            least = extent.size.checked_mul(2)?;
        }
    }
}
