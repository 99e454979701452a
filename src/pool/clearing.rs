//! Runs that can be evicted, and the clearing of a range of them for one request.
//!
//! ```text
//!              start                    reserved             end
//!  reserving   | chosen | held | chosen | free | evictable   |
//!
//!              start                    cleared              reserved
//!  evicting    | chosen | held | chosen | held               |
//! ```
//!
//! First the whole range is *reserved*: its free pages are held, and its runs are *chosen*. A chosen run
//! is held too once it is freed, whoever frees it. So neither `evict` nor another CPU is given any of it.
//! Then the runs are evicted from the last one down, and what is held is joined into one. As in Boyer and
//! Moore's search for a string, a run that stays then rules out the most ranges, and what was evicted behind
//! it is of use to the next.
//!
//! Invariant: a run whose tag can evict is chosen if and only if it is not in the plane `Evictable`. Each
//! chosen or held run lies between `start` and `reserved` of exactly one clearing.

use core::ops::ControlFlow::{self, Break, Continue};
use core::ops::Range;

use super::Pool;
use crate::buddy::Free;
use crate::raw::access;
use crate::raw::align::PAGE_SIZE;
use crate::raw::block::Block;
use crate::region::{Kind, Page, Pages, Plane};
use crate::tuning::{STEP_WORK, STRETCH_WORK};

/// The runs that one hold of the lock has time for.
const STEP_RUNS: usize = STEP_WORK / STRETCH_WORK;

/// How far the clearing of one range has got.
pub(crate) struct Clearing {
    start: Page,
    /// No run starts between here and `cleared`, unless it has been split off since.
    next: Page,
    cleared: Page,
    reserved: Page,
    end: Page,
}

impl Clearing {
    pub(crate) fn new(first: Page, count: usize) -> Self {
        Self { start: first, next: first, cleared: first, reserved: first, end: first.plus(count) }
    }

    /// The pages that it has yet to give up.
    pub(crate) fn pages(&self) -> Range<Page> {
        self.start..self.reserved
    }
}

impl Pool {
    /// Gives a new run a tag.
    pub(crate) fn tag_run(&mut self, run: &Block, tag: u8, can_evict: bool) {
        let (first, count) = (Page::containing(run.start()), run.size() / PAGE_SIZE);
        let _never_too_many = self.map.record(first).reshape(count, tag, usize::MAX);
        if can_evict {
            let last = first.plus(count - 1);
            let region = self.map.region(last.address());
            let had_any = region.first_with(Plane::Evictable, region.section(last), true).is_some();
            self.map.fill(Plane::Evictable, first, count, true);
            if !had_any {
                self.sort_section(last);
            }
        }
    }

    /// Takes back a run whose tag can evict, or holds it if it is chosen. It then keeps its word.
    ///
    /// # Safety
    ///
    /// As for [`free_runs`](Self::free_runs), and it is one run.
    pub(crate) unsafe fn free_evictable_run(&mut self, run: Block) {
        let (first, count) = (Page::containing(run.start()), run.size() / PAGE_SIZE);
        if self.map.region(run.start()).has(Plane::Evictable, first) {
            self.map.fill(Plane::Evictable, first, count, false);
            // SAFETY: by this function's contract.
            unsafe { self.free_runs(run) };
        } else {
            let record = self.map.record(first);
            record.begin_tagged(Kind::HELD, count, record.frame_tag());
            access::forbid(run.start(), run.size());
        }
    }

    /// The run that has `page`, if it can be evicted and is not chosen.
    pub(super) fn evictable_run(&self, page: Page) -> Option<Range<Page>> {
        let is_evictable = self.map.region(page.address()).has(Plane::Evictable, page);
        let first = if is_evictable { self.run_containing(page)? } else { return None };
        Some(first..first.plus(self.map.record(first).pages()))
    }

    /// Takes one step. It ends with an error at a page that is neither free nor evictable any more.
    pub(crate) fn reserve(&mut self, clearing: &mut Clearing) -> ControlFlow<Result<(), Page>> {
        for _ in 0..STEP_RUNS {
            let page = clearing.reserved;
            if page >= clearing.end {
                (clearing.next, clearing.cleared) = (page, page);
                return Break(Ok(()));
            } else if let Some(run) = self.evictable_run(page) {
                self.map.fill(Plane::Evictable, run.start, run.end.since(run.start), false);
                // Only the first run can start before its page.
                (clearing.start, clearing.reserved) = (clearing.start.min(run.start), run.end);
            } else if let Some(block) = Free::containing(&self.map, page)
                && let end = block.reach(&self.map, clearing.end)
                && let Ok(pages) = self.buddy.claim(&self.map, page, end.since(page))
            {
                self.map.record(page).begin(Kind::HELD, pages.count());
                self.run_pages += pages.count();
                clearing.reserved = end;
            } else {
                return Break(Err(page));
            }
        }
        Continue(())
    }

    /// Joins the next runs of a reserved range that are held. It ends at one that is still to be evicted,
    /// or with `None` when all is held.
    pub(crate) fn next_to_evict(&mut self, clearing: &mut Clearing) -> ControlFlow<Option<Page>> {
        for _ in 0..STEP_WORK {
            if clearing.cleared == clearing.start {
                return Break(None);
            }
            let first = clearing.next.minus(1);
            let record = self.map.record(first);
            if record.kind() == Kind::PLAIN {
                clearing.next = first;
            } else if first.plus(record.pages()) != clearing.cleared {
                // Its owner has split it meanwhile.
                clearing.next = clearing.cleared;
            } else if record.kind() != Kind::HELD {
                return Break(Some(first));
            } else {
                if clearing.cleared != clearing.reserved {
                    self.map.record(clearing.cleared).clear();
                }
                record.begin(Kind::HELD, clearing.reserved.since(first));
                (clearing.next, clearing.cleared) = (first, first);
            }
        }
        Continue(())
    }

    /// Takes one step of a clearing's end: what is held becomes free pages, and what is chosen is no longer.
    /// A range that is all held takes one step.
    pub(crate) fn end_clearing(&mut self, clearing: &mut Clearing) -> ControlFlow<()> {
        for _ in 0..STEP_RUNS {
            if clearing.start == clearing.reserved {
                return Break(());
            }
            let (first, record) = (clearing.start, self.map.record(clearing.start));
            let count = record.pages();
            if record.kind() == Kind::HELD {
                record.clear();
                self.run_pages -= count;
                // SAFETY: by the module's invariant the pages were this clearing's, and they are `Plain` now.
                self.release_pages(unsafe { Pages::new(first, count) });
            } else {
                self.map.fill(Plane::Evictable, first, count, true);
            }
            clearing.start = first.plus(count);
        }
        Continue(())
    }

    /// As `FreeLists::sort_section`. Returns the page behind that section.
    pub(crate) fn sort_section(&mut self, page: Page) -> Page {
        self.buddy.sort_section(&self.map, page);
        self.map.region(page.address()).section(page).end
    }
}
