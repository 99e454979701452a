//! Runs of pages, for users and for the slabs of named caches.
#![deny(unsafe_code)]

use core::ptr::NonNull;

use super::Pool;
use crate::buddy::{Request, Space, begin_run, check_run};
use crate::region::Page;
use crate::util::align::PAGE_SIZE;
use crate::{AllocError, FreeError};

/// Checks a user's request for `count` pages aligned to `align` bytes.
#[inline(always)]
pub(crate) fn page_request(
    count: usize,
    align: usize,
    space: Space,
) -> Result<Request, AllocError> {
    let is_valid =
        (1..=isize::MAX as usize / PAGE_SIZE).contains(&count) && align.is_power_of_two();
    let request = Request { count, align: (align / PAGE_SIZE).max(1), space };
    is_valid.then_some(request).ok_or(AllocError::Invalid)
}

impl Pool {
    /// Takes `Plain` pages from the buddy system. If `thorough`, it wins pages back from the bins
    /// and joins blocks where it has to.
    #[inline]
    pub(crate) fn take_pages(&mut self, request: Request, thorough: bool) -> Option<Page> {
        let first = self.buddy.take(&self.map, request);
        first.or_else(|| thorough.then(|| self.win_back(request))?)
    }

    /// Gives `Plain` pages to the buddy system.
    pub(crate) fn release_pages(&mut self, first: Page, count: usize) {
        self.known.forget();
        self.buddy.release(&self.map, first, count);
    }

    /// Hands pages from [`take_pages`](Self::take_pages) out as a run.
    #[inline]
    pub(crate) fn begin_run(&mut self, first: Page, count: usize) {
        self.runs += count;
        begin_run(self.map.record(first), count);
    }

    /// Counts pages that a CPU's cache has made into runs.
    pub(crate) fn count_runs(&mut self, pages: usize) {
        self.runs += pages;
    }

    /// Takes back pages that were runs, and whose records are cleared.
    pub(crate) fn end_runs(&mut self, first: Page, pages: usize) {
        self.runs -= pages;
        self.release_pages(first, pages);
    }

    /// Takes back a run, if there is a live one of this length.
    pub(crate) fn free_run(&mut self, first: Page, count: usize) -> Result<(), FreeError> {
        check_run(&self.map, first, count)?.clear();
        self.end_runs(first, count);
        Ok(())
    }

    /// A pointer to one of the pool's pages.
    #[inline]
    pub(crate) fn page_pointer(&self, page: Page) -> NonNull<u8> {
        self.map.region(page.address()).page_pointer(page)
    }

    /// Why `request` has just failed.
    pub(crate) fn run_shortage(&self, request: Request) -> AllocError {
        match self.shortage(request.count * PAGE_SIZE) {
            AllocError::Fragmented if request.space.is_limited() => AllocError::Limit,
            _ if self.buddy.is_exhausted(request.space) => AllocError::OutOfMemory,
            shortage => shortage,
        }
    }

    #[cold]
    fn win_back(&mut self, request: Request) -> Option<Page> {
        if request.count * PAGE_SIZE > self.available() {
            return None;
        }
        let mut found = None;
        if !self.known.drained {
            self.known.drained = !self.bins.drain(&self.map, 0, |first, count| {
                self.buddy.release(&self.map, first, count);
                // With a limit, each try may be a scan.
                if !request.space.is_limited() {
                    found = self.buddy.take(&self.map, request);
                }
                found.is_some()
            });
        }
        found.or_else(|| self.buddy.take_joining(&self.map, request))
    }
}
