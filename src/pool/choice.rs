//! Choosing the range that is cheapest to clear, for a request that fits only if frames are evicted.
//!
//! ```text
//!  pages   | pinned | evictable | free | free | evictable | evictable | pinned |
//!                   '---- costs 1 page -------'
//!                                      '--------- costs 2 pages ------'
//! ```
//!
//! Like the thorough search, it reads the summaries in steps of bounded length, and keeps its place as an
//! address. It starts behind the last range that was cleared, as the clock algorithm does. A range
//! may run on into further regions, as free memory does.
#![deny(unsafe_code)]

use core::iter;
use core::ops::ControlFlow::{self, Break, Continue};
use core::ops::Range;

use super::Pool;
use crate::buddy::{Request, Zone};
use crate::raw::align::padding;
use crate::region::{Page, Plane, Region, WORD_PAGES};
use crate::tuning::{COMPARED_RANGES, STEP_WORK, STRETCH_WORK};

/// What it costs to clear a range. Each field counts for more than any amount of the later ones.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Price {
    /// How many zones below `Normal` it would pin memory, which devices may need.
    depth: u8,
    pins_section: bool,
    pages: usize,
}

impl Price {
    fn pins(self) -> (u8, bool) {
        (self.depth, self.pins_section)
    }
}

/// How far one choice has got. It goes once around memory.
pub(crate) struct Choice {
    request: Request,
    /// Whether what is asked for can be evicted itself, and so pins nothing.
    is_evictable: bool,
    /// The address that it started at.
    origin: usize,
    next: usize,
    has_wrapped: bool,
    best: Option<(Price, Page)>,
    /// The ranges that were weighed since the best one pinned less than all before.
    compared: usize,
    /// Whether a range could not be cleared. From then on the first one that may do is chosen.
    has_failed: bool,
}

impl Choice {
    fn depth(&self, zone: Zone) -> u8 {
        if self.is_evictable { 0 } else { (Zone::Normal as u8).saturating_sub(zone as u8) }
    }

    /// Keeps the range at `first` if it is the cheapest so far. Returns the price that a later one must beat.
    fn note(&mut self, price: Price, first: Page) -> Price {
        let best = self.best.get_or_insert((price, first));
        self.compared = if price.pins() < best.0.pins() { 1 } else { self.compared + 1 };
        if price < best.0 {
            *best = (price, first);
        }
        if self.compared >= COMPARED_RANGES {
            // From here on, only a range that pins less is better.
            best.0.pages = 0;
        }
        best.0
    }

    /// Goes on behind `obstacle`, which kept the chosen range from being cleared. So a request tries each
    /// run about once, however many of them say no.
    pub(crate) fn pass(&mut self, obstacle: Page) {
        (self.next, self.best) = (obstacle.plus(1).address(), None);
        if !self.has_failed {
            (self.origin, self.has_wrapped, self.has_failed) = (self.next, false, true);
        }
    }
}

impl Pool {
    pub(crate) fn begin_choice(&self, request: Request, is_evictable: bool) -> Choice {
        let (origin, has_wrapped, has_failed) = (self.pressure.clock, false, false);
        Choice {
            request,
            is_evictable,
            origin,
            next: origin,
            has_wrapped,
            best: None,
            compared: 0,
            has_failed,
        }
    }

    /// Takes one step. The last gives the first page of the range, if there is one.
    pub(crate) fn choose(&mut self, choice: &mut Choice) -> ControlFlow<Option<Page>> {
        let Request { count, align, space } = choice.request;
        // No range lacks fewer pages than this, and one page is not worth a longer look.
        let pages = count.saturating_sub(self.buddy.frames()).max(1);
        let depth = self.zones_in(space).map(|zone| choice.depth(zone)).min().unwrap_or(0);
        let enough = Price { depth, pins_section: false, pages };
        for _ in 0..STEP_WORK.div_ceil(STRETCH_WORK / 2 + count / WORD_PAGES) {
            let is_settled =
                choice.best.is_some_and(|(price, _)| choice.has_failed || price <= enough);
            if is_settled || choice.has_wrapped && choice.next >= choice.origin {
                let first = choice.best.map(|(_, first)| first);
                self.pressure.clock = first.map_or(0, |first| first.plus(count).address());
                return Break(first);
            }
            let Some(region) = self.map.at_or_after(choice.next) else {
                choice.next = if choice.has_wrapped { usize::MAX } else { 0 };
                choice.has_wrapped = true;
                continue;
            };
            let pages = space.clamp(region, region.whole_pages());
            let from = pages.start.max(Page::from_next(choice.next));
            let skew = choice.request.row(region).skew;
            let first = from.plus(padding(from.number().wrapping_add(skew), align));
            let range = first..first.plus(count);
            choice.next = match first < pages.end && space.clamp(region, range.clone()) == range {
                true => self.weigh(region, first, choice).address(),
                false => region.data_end(),
            };
        }
        Continue(())
    }

    /// Notes the range at `first` if it is the cheapest so far. Returns the next page that is worth a look.
    fn weigh(&self, region: &Region, first: Page, choice: &mut Choice) -> Page {
        let (count, section_end) = (choice.request.count, region.section(first).end);
        let end = first.plus(count);
        if let Some(next) = self.behind_obstacle(region, first..end) {
            return next;
        }
        let pins =
            |page: Page| !choice.is_evictable && self.map.region(page.address()).is_movable(page);
        let lacks = |end| {
            let free = self.parts(region, first..end).map(|(it, part)| it.count(Plane::Free, part));
            count.saturating_sub(free.sum())
        };
        let is_best = |price| choice.best.is_none_or(|(best, _)| price < best);
        // A long range moves on by a part of its length, so that the work for each page is bounded.
        let stride = first.plus(count.div_ceil(WORD_PAGES));
        // No range that starts in the rest of this section costs less than this.
        let depth = choice.depth(Zone::of(region, first));
        let least =
            Price { depth, pins_section: pins(first), pages: lacks(section_end.plus(count - 1)) };
        if !is_best(least) {
            return stride.max(section_end);
        }
        // A run is evicted whole, also if it reaches out of the range.
        let start = self.evictable_run(first).map_or(first, |run| run.start);
        let reach = self.evictable_run(end.minus(1)).map_or(end, |run| run.end);
        let pins_section = least.pins_section || end > section_end && pins(end.minus(1));
        let price = Price { depth, pins_section, pages: lacks(end) + reach.since(start) - count };
        let best = choice.note(price, first);
        // Each page further on wins at most one free page, so the next few ranges are no cheaper.
        let is_alike = best.pins() == least.pins();
        let dearer = if is_alike { (lacks(end) + 1).saturating_sub(best.pages) } else { 0 };
        stride.max(reach.minus(count)).max(first.plus(dearer).min(section_end))
    }

    /// If some of `pages` can neither be had nor cleared, a page behind the first such.
    fn behind_obstacle(&self, region: &Region, pages: Range<Page>) -> Option<Page> {
        let mut reached = pages.start;
        for (region, part) in self.parts(region, pages.clone()) {
            if let Some(pinned) = region.first_pinned(part.clone(), true) {
                let end = region.section(pinned).end;
                return Some(region.first_pinned(pinned..end, false).unwrap_or(end));
            }
            reached = part.end;
        }
        (reached < pages.end).then_some(reached)
    }

    /// What `region` has of `pages`, which start in it, and what each region has that continues it.
    fn parts<'a>(
        &'a self,
        region: &'a Region,
        pages: Range<Page>,
    ) -> impl Iterator<Item = (&'a Region, Range<Page>)> {
        let part = move |region: &'a Region, first| {
            (region, first..region.whole_pages().end.min(pages.end))
        };
        iter::successors(Some(part(region, pages.start)), move |&(region, Range { end, .. })| {
            let goes_on = end < pages.end && !region.contains(end.address());
            let next = goes_on.then(|| self.map.neighbour(region, end.address()))?;
            next.map(|_| part(self.map.region(end.address()), end))
        })
    }
}
