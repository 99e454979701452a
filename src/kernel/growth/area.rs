//! Address space for growth, and the records of its pages.
//!
//! An area gets records a segment at a time, so that metadata follows use. Each segment is a region
//! whose metadata is at the area's end, so all segments touch and act as one. Their summaries say which
//! pages are absent, and the lowest that will do are always used first.

use core::ops::ControlFlow;

use super::{Grower, Mapper, Window};
use crate::error::{AllocError, Corruption, ensure};
use crate::pool::Pool;
use crate::raw::align::{PAGE_SIZE, down};
use crate::region::{Map, Page, Plan, Plane, Region, Row, WORD_PAGES};
use crate::tuning::{LEAST_SEGMENT, STRETCH_WORK};

pub(super) struct Area {
    /// The addresses that are neither in a segment nor hold the metadata of one.
    start: usize,
    end: usize,
    /// The pages of all its address space.
    pub(super) pages: usize,
    /// How many pages of its segments are absent. None of them is below `lowest`.
    absent: usize,
    pub(super) lowest: Page,
}

/// A request for address space in one of the window's areas. All numbers are of pages.
pub(super) struct Reservation {
    pub(super) area: usize,
    pub(super) least: usize,
    /// What to take beyond `least`, if it is to be had.
    pub(super) extra: usize,
    pub(super) align: usize,
    /// How many of the pages stay unmapped, and so do not count against the limit.
    pub(super) unmapped: usize,
    pub(super) place: Place,
}

#[derive(Clone, Copy)]
pub(super) enum Place {
    /// The lowest that has room.
    Lowest,
    /// The same, if that is below this page, and the pages can be spared.
    SpareBelow(Page),
    /// This one, where the pages continue something.
    At(Page),
}

/// Pages that are set aside, and the way to map them.
pub(super) struct Reserved {
    pub(super) mapper: Mapper,
    pub(super) start: usize,
    pub(super) pages: usize,
}

/// How far a reservation has got.
enum Step {
    Done(Result<Reserved, AllocError>),
    /// The search goes on from this page.
    From(Page),
    NeedsSegment,
}

/// A segment whose address space is set aside, and the pages for its metadata.
struct Segment {
    start: usize,
    pages: usize,
    metadata: usize,
    metadata_pages: usize,
}

impl Segment {
    fn plan(&self, mapper: Mapper) -> Plan {
        Plan::apart(self.start, self.pages, mapper.start.with_addr(self.metadata))
            .mapped(self.metadata_pages)
    }
}

impl Area {
    pub(super) fn new(start: usize, end: usize) -> Self {
        Self {
            start,
            end,
            pages: (end - start) / PAGE_SIZE,
            absent: 0,
            lowest: Page::containing(start),
        }
    }

    pub(super) fn validate(&self, map: &Map) -> Result<(), Corruption> {
        let pages = (self.lowest.number()..self.start / PAGE_SIZE).map(Page::new);
        let absent = pages.filter(|&page| absent_from(map, page, 1) != 0).count();
        ensure(absent == self.absent, "the count of pages that are not mapped is wrong", 0)
    }

    /// Takes back `Plain` pages that are not mapped.
    pub(super) fn release(&mut self, pool: &Pool, start: usize, pages: usize) {
        pool.map.fill(Plane::Absent, Page::containing(start), pages, true);
        (self.absent, self.lowest) =
            (self.absent + pages, self.lowest.min(Page::containing(start)));
    }

    /// One step of the search for the lowest place from `next` on. It ends with that place, or with `None`.
    fn search(
        &mut self,
        map: &Map,
        wanted: &Reservation,
        next: Page,
    ) -> ControlFlow<Option<Page>, Page> {
        let next = next.max(self.lowest);
        let region = map.at_or_after(next.address()).filter(|region| region.start() < self.start);
        let Some(region) = region.filter(|_| self.absent >= wanted.least) else {
            return ControlFlow::Break(None);
        };
        let first = next.max(region.whole_pages().start);
        let end = region.whole_pages().end.min(first.plus(STRETCH_WORK * WORD_PAGES));
        if next == self.lowest {
            self.lowest = region.first_with(Plane::Absent, first..end, true).unwrap_or(end);
        }
        let row = Row { plane: Plane::Absent, count: wanted.least, align: wanted.align, skew: 0 };
        let Some(page) = Region::first_of(first..end, |index| region.starts(&row, index)) else {
            return ControlFlow::Continue(end);
        };
        match absent_from(map, page, wanted.least) {
            count if count < wanted.least => ControlFlow::Continue(page.plus(count)),
            _ => ControlFlow::Break(Some(page)),
        }
    }
}

/// How many pages from `first` on are absent, up to `most`.
fn absent_from(map: &Map, first: Page, most: usize) -> usize {
    let (mut next, end) = (first, first.plus(most));
    while next < end
        && let Some(region) =
            map.find(next.address()).filter(|region| region.has(Plane::Absent, next))
    {
        let last = region.whole_pages().end.min(end);
        next = region.first_with(Plane::Absent, next..last, false).unwrap_or(last);
    }
    next.since(first)
}

/// Sets address space aside, and counts the part that is to be mapped.
pub(super) fn reserve(heap: &dyn Grower, wanted: &Reservation) -> Result<Reserved, AllocError> {
    let mut next = Page::new(0);
    loop {
        let mut step = Step::Done(Err(AllocError::Limit));
        heap.with_window(&mut |window, core| step = window.take(&core.pool, wanted, next));
        next = match step {
            Step::Done(reserved) => return reserved,
            Step::From(next) => next,
            Step::NeedsSegment => add_segment(heap, wanted).map(|()| Page::new(0))?,
        };
    }
}

fn add_segment(heap: &dyn Grower, wanted: &Reservation) -> Result<(), AllocError> {
    let mut next = None;
    heap.with_window(&mut |window, _| {
        next = window.next_segment(wanted).zip(Some(window.growth.mapper()));
    });
    let Some((segment, mapper)) = &next else { return Err(AllocError::Limit) };
    // SAFETY: the pages were set aside just now.
    let is_mapped = unsafe { mapper.map(segment.metadata, segment.metadata_pages) };
    if is_mapped {
        // SAFETY: the metadata is mapped, and ours. This takes long, so it is done with no lock held.
        unsafe { segment.plan(*mapper).clear_records() };
    }
    heap.with_window(&mut |window, core| {
        // SAFETY: the segment is the one that was set aside, and that says whether it is mapped.
        unsafe { window.finish_segment(&mut core.pool, wanted.area, segment, is_mapped) };
        heap.publish(&core.pool);
    });
    if is_mapped { Ok(()) } else { Err(AllocError::OutOfMemory) }
}

impl Window {
    /// One step of [`reserve`].
    fn take(&mut self, pool: &Pool, wanted: &Reservation, next: Page) -> Step {
        let Some(spare) = self.room().checked_sub(wanted.least - wanted.unmapped) else {
            return Step::Done(Err(AllocError::Limit));
        };
        let area = &mut self.areas[wanted.area];
        let found = match wanted.place {
            Place::At(first) => ControlFlow::Break(Some(first)),
            _ => area.search(&pool.map, wanted, next),
        };
        let first = match (found, wanted.place) {
            (ControlFlow::Continue(next), _) => return Step::From(next),
            (ControlFlow::Break(first), Place::SpareBelow(end))
                if first.is_none_or(|first| first >= end)
                    || pool.is_pressed()
                    || spare < wanted.extra =>
            {
                return Step::Done(Err(AllocError::Limit));
            }
            (ControlFlow::Break(Some(first)), _) => first,
            (ControlFlow::Break(None), _) => return Step::NeedsSegment,
        };
        // Half of the room is left for other CPUs, and for records.
        // While another request is in trouble, it may need all of the room.
        let extra = if pool.is_pressed() { 0 } else { wanted.extra.min(spare / 2) };
        let most = wanted.least + down(extra, self.growth.granule / PAGE_SIZE);
        let is_in_area = (area.lowest..=Page::containing(area.start)).contains(&first);
        let seen = if matches!(wanted.place, Place::At(_)) { 0 } else { wanted.least };
        let count = if is_in_area {
            seen + absent_from(&pool.map, first.plus(seen), most - seen)
        } else {
            0
        };
        if count < wanted.least {
            let is_at_end = first.plus(count).address() == area.start;
            return if is_at_end { Step::NeedsSegment } else { Step::Done(Err(AllocError::Limit)) };
        }
        pool.map.fill(Plane::Absent, first, count, false);
        area.absent -= count;
        self.mapped += count - wanted.unmapped;
        Step::Done(Ok(Reserved {
            mapper: self.growth.mapper(),
            start: first.address(),
            pages: count,
        }))
    }

    /// Sets aside a segment half as large as the heap is so far, or as the request needs.
    fn next_segment(&mut self, wanted: &Reservation) -> Option<Segment> {
        let spare = self.room().checked_sub(wanted.least - wanted.unmapped)?;
        let (growth, needed) = (&self.growth, wanted.least.saturating_add(wanted.align - 1));
        let pages = (self.mapped / 2).max(LEAST_SEGMENT).min(self.limit());
        let area = &mut self.areas[wanted.area];
        let left = (area.end - area.start) / PAGE_SIZE;
        // Its records must not eat the limit, and other CPUs may need a segment while it is on its way.
        let sizes = |pages: usize| {
            let size = growth.pages_for(pages.max(needed).min(left) * PAGE_SIZE) * PAGE_SIZE;
            (size, growth.pages_for(Plan::metadata(size / PAGE_SIZE)))
        };
        let (size, metadata_pages) = match sizes(pages.min(left / 2)) {
            (_, metadata_pages) if metadata_pages > spare => sizes(0),
            usual => usual,
        };
        let pages = (size / PAGE_SIZE).min(left.checked_sub(metadata_pages)?);
        let may_help =
            pages != 0 && pages + area.absent >= wanted.least && wanted.align <= area.pages;
        if !may_help || metadata_pages > spare {
            return None;
        }
        let segment = Segment {
            start: area.start,
            pages,
            metadata: area.end - metadata_pages * PAGE_SIZE,
            metadata_pages,
        };
        (area.start, area.end) = (area.start + pages * PAGE_SIZE, segment.metadata);
        self.mapped += metadata_pages;
        Some(segment)
    }

    /// # Safety
    ///
    /// The segment came from [`next_segment`](Self::next_segment) for this area, and is finished once.
    /// If `is_mapped`, its metadata is, and its records are cleared.
    unsafe fn finish_segment(
        &mut self,
        pool: &mut Pool,
        area: usize,
        segment: &Segment,
        is_mapped: bool,
    ) {
        let (area, size) = (&mut self.areas[area], segment.metadata_pages * PAGE_SIZE);
        if is_mapped {
            // SAFETY: the metadata is mapped, and the window is the heap's, so no region overlaps it.
            unsafe { pool.add_addresses(&segment.plan(self.growth.mapper()), size) };
            return area.release(pool, segment.start, segment.pages);
        }
        self.mapped -= segment.metadata_pages;
        // The address space is used again, unless a later segment was set aside meanwhile.
        if area.end == segment.metadata {
            (area.start, area.end) = (segment.start, segment.metadata + size);
        }
    }
}
