//! Ranges that are mapped on their own, from frames that need not touch: large blocks, and stacks.
//!
//! ```text
//!  records   | Guard | Mapped ...            | Guard ... |
//!              at least a granule,             a granule, and room
//!              or the alignment                for the block to grow
//! ```
//!
//! The `Mapped` record has the logarithm of the first guard's pages in `used`. While the range is idle,
//! `free` says whether it is a stack that may be kept.

use core::alloc::Layout;

use super::area::{Place, Reservation, reserve};
use super::{Grower, Mapper, Window};
use crate::error::AllocError;
use crate::pool::Pool;
use crate::raw::block::Block;
use crate::region::{Kind, Page};
use crate::tuning::KEPT_STACKS;

/// Maps a range for `layout`, or takes an idle one of that size, and counts `live` bytes. The block
/// has the layout's size. One that `has_grown` gets addresses to double in, so that it seldom moves.
pub(super) fn map(
    heap: &dyn Grower,
    layout: Layout,
    live: usize,
    has_grown: bool,
) -> Result<Block, AllocError> {
    let mut start = None;
    heap.with_window(&mut |window, core| {
        let pages = window.growth.pages_for(layout.size());
        let fits = |_, page: Page| {
            core.pool.map.record(page).pages() == pages && page.address() % layout.align() == 0
        };
        start = window.take_idle(&core.pool, KEPT_STACKS, &fits).map(Page::address);
        core.tally.add(if start.is_some() { live } else { 0 });
    });
    let start = match start {
        Some(start) => start,
        None => map_new(heap, layout, live, has_grown)?,
    };
    // SAFETY: the range is mapped, and nobody else has it.
    Ok(unsafe { Block::new(start, layout.size()) })
}

/// Sets aside address space for `layout` between two guards, and returns its start and pages. They count
/// against the limit if they are `to_be_mapped`. The second guard is longer by `room` bytes.
pub(super) fn set_aside(
    heap: &dyn Grower,
    layout: Layout,
    to_be_mapped: bool,
    room: usize,
) -> Result<(Mapper, usize, usize), AllocError> {
    let (wanted, pages) =
        reservation(heap, layout, to_be_mapped, room).ok_or(AllocError::OutOfMemory)?;
    let reserved = reserve(heap, &wanted)?;
    let page = Page::containing(reserved.start).plus(wanted.align);
    heap.with_window(&mut |_, core| {
        let map = &core.pool.map;
        map.record(page.minus(wanted.align)).begin(Kind::GUARD, wanted.align);
        map.record(page).begin(Kind::GUARD, pages);
        map.record(page).used.set(wanted.align.ilog2() as u16);
        map.record(page.plus(pages)).begin(Kind::GUARD, wanted.least - wanted.align - pages);
    });
    Ok((reserved.mapper, page.address(), pages))
}

/// What [`set_aside`] asks for, and the pages between the guards.
fn reservation(
    heap: &dyn Grower,
    layout: Layout,
    to_be_mapped: bool,
    room: usize,
) -> Option<(Reservation, usize)> {
    let mut wanted = None;
    heap.with_window(&mut |window, _| {
        let growth = &window.growth;
        let (align, pages) = (growth.pages_for(layout.align()), growth.pages_for(layout.size()));
        let least = align + pages + growth.pages_for(room + 1);
        let unmapped = if to_be_mapped { least - pages } else { least };
        let (area, place) = (window.guarded_area(), Place::Lowest);
        wanted = Some((Reservation { area, least, extra: 0, align, unmapped, place }, pages));
    });
    wanted
}

/// Takes back the address space at `start` that [`set_aside`] gave, and forgets `mapped` pages.
pub(super) fn give_back(heap: &dyn Grower, start: usize, mapped: usize) {
    heap.with_window(&mut |window, core| {
        let (pool, page) = (&core.pool, Page::containing(start));
        let first = page.minus(1 << pool.map.record(page).used.get());
        let last = page.plus(pool.map.record(page).pages());
        let end = last.plus(pool.map.record(last).pages());
        [first, page, last].into_iter().for_each(|page| pool.map.record(page).clear());
        window.mapped -= mapped;
        window.areas[window.guarded_area()].release(pool, first.address(), end.since(first));
    });
}

/// Frees a block from [`map`]. It is unmapped now if the platform may wait, and otherwise by a later
/// call. The last few stacks stay mapped.
pub(super) fn free(heap: &dyn Grower, block: Block, is_stack: bool) {
    heap.with_window(&mut |window, core| {
        let page = Page::containing(block.start());
        let record = core.pool.map.record(page);
        record.free.set(is_stack.into());
        record.set_link(0, window.idle.replace(page));
        window.idle_pages += record.pages();
        core.tally.sub(block.size());
    });
    if heap.may_wait() {
        unmap_idle(heap, KEPT_STACKS);
    }
}

/// Resizes a block from [`map`] where it is. It maps more pages if the addresses behind it are free. It
/// unmaps those that it no longer needs, if the platform may wait.
pub(super) fn resize(heap: &dyn Grower, block: &Block, size: usize) -> bool {
    let (page, mut seen) = (Page::containing(block.start()), None);
    heap.with_window(&mut |window, core| {
        let (has, needs) =
            (core.pool.map.record(page).pages(), window.growth.pages_for(size.max(1)));
        seen = Some((window.growth.mapper(), has, needs));
    });
    let Some((mapper, has, needs)) = seen else { return false };
    let keeps = if needs < has && !heap.may_wait() { has } else { needs };
    if keeps > has && !map_behind(heap, page.plus(has), keeps - has) {
        return false;
    }
    heap.with_window(&mut |window, core| {
        let map = &core.pool.map;
        let guard = map.record(page.plus(has)).pages();
        map.record(page.plus(has)).clear();
        map.record(page.plus(keeps)).begin(Kind::GUARD, has + guard - keeps);
        map.record(page).begin(Kind::MAPPED, keeps);
        window.guarded_pages = window.guarded_pages + keeps - has;
        core.tally.add(size.wrapping_sub(block.size()));
    });
    if keeps < has {
        // SAFETY: the pages were the block's, which no longer has them.
        unsafe { mapper.unmap(page.plus(keeps).address(), has - keeps) };
        heap.with_window(&mut |window, _| window.mapped -= has - keeps);
    }
    true
}

/// Maps the first `pages` pages of the guard at `guard`, which is made longer if too little would be left.
fn map_behind(heap: &dyn Grower, guard: Page, pages: usize) -> bool {
    let (mut longer, mut mapper) = (None, None);
    heap.with_window(&mut |window, core| {
        let (had, area) = (core.pool.map.record(guard).pages(), window.guarded_area());
        let least = (pages + window.growth.pages_for(1)).saturating_sub(had);
        let place = Place::At(guard.plus(had));
        longer = (least != 0).then_some((
            had,
            Reservation { area, least, extra: 0, align: 1, unmapped: least, place },
        ));
    });
    if longer.as_ref().is_some_and(|(_, wanted)| reserve(heap, wanted).is_err()) {
        return false;
    }
    heap.with_window(&mut |window, core| {
        if let Some((had, wanted)) = &longer {
            core.pool.map.record(guard).begin(Kind::GUARD, had + wanted.least);
        }
        if pages <= window.room() {
            (window.mapped, mapper) = (window.mapped + pages, Some(window.growth.mapper()));
        }
    });
    let Some(mapper) = mapper else { return false };
    // SAFETY: the pages are the guard's, which is the caller's.
    let is_mapped = unsafe { mapper.map(guard.address(), pages) };
    if !is_mapped {
        heap.with_window(&mut |window, _| window.mapped -= pages);
    }
    is_mapped
}

/// Unmaps the idle ranges, but for up to `kept` stacks. Returns the pages.
pub(super) fn unmap_idle(heap: &dyn Grower, kept: usize) -> usize {
    // Other CPUs may free more meanwhile. That is left to them.
    let (mut unmapped, mut most) = (0, usize::MAX);
    while unmapped < most {
        let mut idle = None;
        heap.with_window(&mut |window, core| {
            let (pool, is_first) = (&core.pool, most == usize::MAX);
            most = if is_first { window.idle_pages } else { most };
            let is_surplus = |index, page| index == kept || pool.map.record(page).free.get() == 0;
            if let Some(page) = window.take_idle(pool, kept + 1, &is_surplus) {
                let pages = pool.map.record(page).pages();
                pool.map.record(page).begin(Kind::GUARD, pages);
                window.guarded_pages -= pages;
                idle = Some((window.growth.mapper(), page.address(), pages));
            }
        });
        let Some((mapper, start, pages)) = idle else { break };
        // SAFETY: the range was freed, and is in no list now.
        unsafe { mapper.unmap(start, pages) };
        give_back(heap, start, pages);
        unmapped += pages;
    }
    unmapped
}

fn map_new(
    heap: &dyn Grower,
    layout: Layout,
    live: usize,
    has_grown: bool,
) -> Result<usize, AllocError> {
    let roomy = has_grown.then(|| set_aside(heap, layout, true, layout.size()).ok()).flatten();
    let (mapper, start, pages) = roomy.map_or_else(|| set_aside(heap, layout, true, 0), Ok)?;
    // SAFETY: the pages were set aside just now.
    if !unsafe { mapper.map(start, pages) } {
        give_back(heap, start, pages);
        return Err(AllocError::OutOfMemory);
    }
    heap.with_window(&mut |window, core| {
        core.pool.map.record(Page::containing(start)).begin(Kind::MAPPED, pages);
        window.guarded_pages += pages;
        core.tally.add(live);
    });
    Ok(start)
}

impl Window {
    fn guarded_area(&self) -> usize {
        usize::from(self.areas[1].pages != 0)
    }

    /// Takes the first of the first `tries` idle ranges that `is_wanted` accepts, by its index and page.
    fn take_idle(
        &mut self,
        pool: &Pool,
        tries: usize,
        is_wanted: &dyn Fn(usize, Page) -> bool,
    ) -> Option<Page> {
        let (mut earlier, mut page) = (None, self.idle?);
        for index in 0..tries {
            let next = pool.map.record(page).link(0);
            if is_wanted(index, page) {
                match earlier {
                    Some(earlier) => pool.map.record(earlier).set_link(0, next),
                    None => self.idle = next,
                }
                self.idle_pages -= pool.map.record(page).pages();
                return Some(page);
            }
            (earlier, page) = (Some(page), next?);
        }
        None
    }
}
