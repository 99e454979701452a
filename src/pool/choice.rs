//! Choosing the range that is cheapest to clear, for a request that fits only if frames are evicted.
//!
//! ```text
//!  pages   | pinned | evictable | free | free | evictable | evictable | pinned |
//!                   '---- costs 1 page -------'
//!                                      '--------- costs 2 pages ------'
//! ```
//!
//! Like the thorough search, it reads the summaries in steps of bounded length, and keeps its place as an
//! address. It starts behind the last range that was cleared, as the clock algorithm does.
#![deny(unsafe_code)]

use core::ops::ControlFlow::{self, Break, Continue};

use super::Pool;
use crate::buddy::{Request, Zone};
use crate::raw::align::padding;
use crate::region::{Page, Plane, Region, WORD_PAGES};
use crate::tuning::{STEP_WORK, STRETCH_WORK};

/// What it costs to clear a range. Each field counts for more than any amount of the later ones.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Price {
    /// How many zones below `Normal` it would pin memory, which devices may need.
    depth: u8,
    pins_section: bool,
    pages: usize,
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
    /// Whether a range could not be cleared. From then on the first one that may do is chosen.
    has_failed: bool,
}

impl Choice {
    fn depth(&self, zone: Zone) -> u8 {
        if self.is_evictable { 0 } else { (Zone::Normal as u8).saturating_sub(zone as u8) }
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
        Choice { request, is_evictable, origin, next: origin, has_wrapped, best: None, has_failed }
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
            choice.next = match first < pages.end && count <= pages.end.since(first) {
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
        if let Some(pinned) = region.first_pinned(first..end, true) {
            let end = region.section(pinned).end;
            return region.first_pinned(pinned..end, false).unwrap_or(end);
        }
        let pins = |page| !choice.is_evictable && region.is_movable(page);
        let lacks = |end| count.saturating_sub(region.count(Plane::Free, first..end));
        let is_best = |price| choice.best.is_none_or(|(best, _)| price < best);
        // No range that starts in the rest of this section costs less than this.
        let depth = choice.depth(Zone::of(region, first));
        let least =
            Price { depth, pins_section: pins(first), pages: lacks(section_end.plus(count - 1)) };
        if !is_best(least) {
            return section_end;
        }
        // A run is evicted whole, also if it reaches out of the range.
        let start = self.evictable_run(first).map_or(first, |run| run.start);
        let reach = self.evictable_run(end.minus(1)).map_or(end, |run| run.end);
        let pins_section = least.pins_section || end > section_end && pins(end.minus(1));
        let price = Price { depth, pins_section, pages: lacks(end) + reach.since(start) - count };
        if is_best(price) {
            choice.best = Some((price, first));
        }
        // A long range moves on by a part of its length, so that the work for each page is bounded.
        first.plus(count.div_ceil(WORD_PAGES)).max(reach.minus(count))
    }
}
