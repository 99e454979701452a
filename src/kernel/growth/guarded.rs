//! Ranges that are mapped on their own, from frames that need not touch: large blocks, samples and stacks.
//!
//! ```text
//!  records   | Guard | Mapped ...            | Guard ... |
//!              at least a granule,             a granule, and room
//!              or the alignment                for the block to grow
//! ```
//!
//! [`Guarded`] says what else the records hold.

use core::alloc::Layout;

use super::area::{Place, Reservation, reserve};
use super::{Grower, Mapper, Window};
use crate::engine::Core;
use crate::error::AllocError;
use crate::pool::Pool;
use crate::raw::Bug;
use crate::raw::align::down;
use crate::raw::block::Block;
use crate::region::{Guarded, Kind, Page, Plane, Purpose};
use crate::tuning::KEPT_STACKS;

/// What a range is mapped for.
pub(super) struct Contents {
    pub(super) purpose: Purpose,
    pub(super) layout: Layout,
    /// Where in the range's first granule the block starts.
    pub(super) offset: usize,
    /// What it adds to the count of live bytes.
    pub(super) live: usize,
}

impl Contents {
    fn enter(&self, core: &mut Core, page: Page) {
        Guarded::at(&core.pool.map, page).fill(self.purpose, self.offset, self.layout.size());
        core.tally.add(self.live);
    }
}

/// Maps a range for `layout`, or takes an idle one of that size, and counts `live` bytes. The block
/// has the layout's size. One that `has_grown` gets addresses to double in, so that it seldom moves.
pub(super) fn map(
    heap: &dyn Grower,
    purpose: Purpose,
    layout: Layout,
    live: usize,
    has_grown: bool,
) -> Result<Block, AllocError> {
    let (contents, mut idle) = (Contents { purpose, layout, offset: 0, live }, None);
    heap.with_window(&mut |window, core| {
        let pages = window.growth.pages_for(layout.size());
        let fits = |_, range: Guarded<'_>| {
            range.purpose() != Purpose::Sample
                && range.pages() == pages
                && range.page.address() % layout.align() == 0
        };
        idle = window.take_idle(&core.pool, KEPT_STACKS, &fits);
        if let Some(page) = idle {
            contents.enter(core, page);
        }
    });
    let start = match idle {
        Some(page) => page.address(),
        None => map_new(heap, &contents, has_grown)?,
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
        let parts = [wanted.align, pages, wanted.least - wanted.align - pages];
        Guarded::at(&core.pool.map, page).begin(parts);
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
        let (align, pages) =
            (growth.pages_for(layout.align()), growth.pages_for(layout.size().max(1)));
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
        let (first, pages) = Guarded::at(&core.pool.map, Page::containing(start)).erase();
        window.mapped -= mapped;
        window.areas[window.guarded_area()].release(&core.pool, first.address(), pages);
    });
}

/// Frees the block of a range. It is unmapped now if the platform may wait, and otherwise by a later
/// call. The last few stacks stay mapped.
pub(super) fn free(heap: &dyn Grower, block: Block) {
    heap.with_window(&mut |window, core| window.make_idle(core, &block));
    if heap.may_wait() {
        unmap_idle(heap, KEPT_STACKS);
    }
}

/// Resizes the block of a range where it is. A large one maps more pages if the addresses behind it are
/// free, and unmaps those that it no longer needs if the platform may wait. A sample can only shrink.
pub(super) fn resize(heap: &dyn Grower, block: &Block, size: usize) -> bool {
    let mut seen = None;
    heap.with_window(&mut |window, core| {
        let range = window.range_of(&core.pool, block.start());
        let needs = match range.purpose() {
            Purpose::Sample if size > block.size() => return,
            Purpose::Sample => range.pages(),
            _ => window.growth.pages_for(size.max(1)),
        };
        seen = Some((window.growth.mapper(), range.page, range.pages(), needs));
    });
    let Some((mapper, page, has, needs)) = seen else { return false };
    let keeps = if needs < has && !heap.may_wait() { has } else { needs };
    if keeps > has && !map_behind(heap, page.plus(has), keeps - has) {
        return false;
    }
    heap.with_window(&mut |window, core| {
        let range = Guarded::at(&core.pool.map, page);
        if keeps != has {
            range.set_pages(keeps);
        }
        range.set_size(size);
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
            let is_surplus =
                |index, range: Guarded<'_>| index == kept || range.purpose() != Purpose::Stack;
            if let Some(page) = window.take_idle(pool, kept + 1, &is_surplus) {
                let range = Guarded::at(&pool.map, page);
                let sampler = window.growth.sampler.filter(|_| range.purpose() == Purpose::Sample);
                range.record().begin(Kind::GUARD, range.pages());
                window.guarded_pages -= range.pages();
                idle = Some((window.growth.mapper(), sampler, page, range.pages()));
            }
        });
        let Some((mapper, sampler, page, pages)) = idle else { break };
        // SAFETY: the range was freed, and is in no list now.
        unsafe { mapper.unmap(page.address(), pages) };
        match sampler {
            Some(sampler) => (sampler.quarantine)(heap, page),
            None => give_back(heap, page.address(), pages),
        }
        unmapped += pages;
    }
    unmapped
}

/// Maps a range at new addresses, and returns its start.
pub(super) fn map_new(
    heap: &dyn Grower,
    contents: &Contents,
    has_grown: bool,
) -> Result<usize, AllocError> {
    let layout = contents.layout;
    let roomy = has_grown.then(|| set_aside(heap, layout, true, layout.size()).ok()).flatten();
    let (mapper, start, pages) = roomy.map_or_else(|| set_aside(heap, layout, true, 0), Ok)?;
    // SAFETY: the pages were set aside just now.
    if !unsafe { mapper.map(start, pages) } {
        give_back(heap, start, pages);
        return Err(AllocError::OutOfMemory);
    }
    heap.with_window(&mut |window, core| {
        contents.enter(core, Page::containing(start));
        window.guarded_pages += pages;
    });
    Ok(start)
}

impl Window {
    /// Whether the live block at `address`, which is mapped on its own, is a sample.
    pub(in crate::kernel) fn is_sample(&self, pool: &Pool, address: usize) -> bool {
        self.range_of(pool, address).purpose() == Purpose::Sample
    }

    /// Frees the block of a range, and leaves it mapped.
    pub(in crate::kernel) fn make_idle(&mut self, core: &mut Core, block: &Block) {
        let range = self.range_of(&core.pool, block.start());
        range.set_freed();
        range.record().set_link(0, self.idle.replace(range.page));
        self.idle_pages += range.pages();
        core.tally.sub(block.size());
    }

    /// For a hardened heap: what is wrong with freeing `address`, which is in the second area.
    pub(in crate::kernel) fn find_bug(&self, pool: &Pool, address: usize) -> Option<Bug> {
        let page = Page::containing(down(address, self.growth.granule));
        let is_its_block = |range: &Guarded<'_>| {
            matches!(range.purpose(), Purpose::Large | Purpose::Sample)
                && range.block().start == address
        };
        match (Guarded::checked(&pool.map, page).filter(is_its_block), pool.map.find(address)) {
            (Some(range), _) => range.is_freed().then_some(Bug::DoubleFree),
            // Nothing is known of a range that is gone, but a block was there more likely than not.
            (None, Some(region))
                if region.has_data_at(address) && region.has(Plane::Absent, page) =>
            {
                Some(Bug::DoubleFree)
            }
            (None, _) => Some(Bug::ForeignFree),
        }
    }

    fn range_of<'a>(&self, pool: &'a Pool, block: usize) -> Guarded<'a> {
        Guarded::of_block(&pool.map, block, self.growth.granule)
    }

    fn guarded_area(&self) -> usize {
        usize::from(self.areas[1].pages != 0)
    }

    /// Takes the first of the first `tries` idle ranges that `is_wanted` accepts, which also gets its index.
    fn take_idle(
        &mut self,
        pool: &Pool,
        tries: usize,
        is_wanted: &dyn Fn(usize, Guarded<'_>) -> bool,
    ) -> Option<Page> {
        let (mut earlier, mut page) = (None, self.idle?);
        for index in 0..tries {
            let next = pool.map.record(page).link(0);
            if is_wanted(index, Guarded::at(&pool.map, page)) {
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
