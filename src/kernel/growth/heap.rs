//! Mapping more pages for the pool, and giving its free pages back.

use super::area::{Place, Reservation, Reserved, reserve};
use super::{Grower, Window, guarded};
use crate::engine::{Core, Need};
use crate::error::AllocError;
use crate::pool::{Pool, Want};
use crate::raw::Hardening;
use crate::raw::align::PAGE_SIZE;
use crate::raw::block::Block;
use crate::region::{Page, Purpose};
use crate::tuning::{GROWTH_SHARE, LEAST_GROWTH, STEP_WORK, STRETCH_WORK};

/// Serves `need` from new memory. If `thoroughly`, it may first give back memory that is free.
pub(super) fn grow(
    heap: &dyn Grower,
    need: &mut Need,
    thoroughly: bool,
) -> Result<Block, AllocError> {
    // The source itself asks for frames, and so does a kernel that holds the lock of its page tables.
    // So a request for frames or pages never calls the source.
    if matches!(need.want, Want::Run(_)) {
        return Err(AllocError::OutOfMemory);
    }
    let (ram, mut refusal, mut is_alone) = (heap.ram(), None, false);
    let mut wanted =
        Reservation { area: 0, least: 0, extra: 0, align: 0, unmapped: 0, place: Place::Lowest };
    let mut behind = None;
    heap.with_window(&mut |window, core| {
        let growth = &window.growth;
        is_alone = window.maps_alone(need);
        wanted.least = growth.pages_for(need.want.size());
        wanted.extra = ((window.mapped - window.guarded_pages) / GROWTH_SHARE).max(LEAST_GROWTH);
        // The source may take its frames from this heap. Asking for more than the heap has would get it
        // refused, and would call the kernel's hook, for pages that nobody needs.
        if let (1.., Some(spare)) =
            (ram, (core.pool.available() / PAGE_SIZE).checked_sub(wanted.least))
        {
            wanted.extra = wanted.extra.min(spare / 2);
        }
        wanted.align = growth.pages_for(need.layout.align());
        // A block that grows at the end of what is mapped needs only the pages that it lacks.
        behind = need.shortfall(core).filter(|&(end, _)| end % growth.granule == 0).map(
            |(end, bytes)| Reservation {
                least: growth.pages_for(bytes.max(1)),
                place: Place::At(Page::containing(end)),
                ..wanted
            },
        );
        refusal = window.rules_out(wanted.least, ram);
    });
    if let Some(refusal) = refusal {
        return Err(refusal);
    }
    if thoroughly {
        wanted.extra = 0;
        return regrow(heap, need, &wanted, is_alone);
    } else if is_alone {
        return guarded::map(heap, Purpose::Large, need.layout, need.live, need.is_resize);
    }
    if let Some(behind) = &behind
        && let Ok(block) = extend(heap, need, behind)
    {
        return Ok(block);
    }
    extend(heap, need, &wanted).or_else(|_| extend(heap, need, &Reservation { extra: 0, ..wanted }))
}

/// Serves `need` from new memory, after giving back what is free.
fn regrow(
    heap: &dyn Grower,
    need: &mut Need,
    wanted: &Reservation,
    is_alone: bool,
) -> Result<Block, AllocError> {
    let (mut rounds, mut found) = (Rounds::FIRST, Err(AllocError::Limit));
    while found.is_err() && rounds.begin(heap) {
        found = if is_alone {
            guarded::map(heap, Purpose::Large, need.layout, need.live, false)
        } else {
            Err(AllocError::Limit)
        };
        // The upper half of the window may be full while the lower is not.
        if matches!(found, Err(AllocError::Limit)) {
            found = extend(heap, need, wanted);
        }
    }
    found
}

/// The last attempts of a request to map pages, while the pool is pressed.
///
/// Free pages that are scattered count towards the limit, and keep frames from the source, so each
/// round begins by unmapping them. The spare pages that another CPU has on their way arrive too late
/// for that, and so earn another round. No CPU asks for spare pages while the pool is pressed, so the
/// rounds come to an end.
pub(super) struct Rounds {
    /// The window's `arrivals` when the last round began.
    arrivals: Option<usize>,
}

impl Rounds {
    pub(super) const FIRST: Self = Self { arrivals: None };

    /// Begins a round, unless it could find nothing that the last one did not.
    pub(super) fn begin(&mut self, heap: &dyn Grower) -> bool {
        let (last, mut sampler) = (self.arrivals, None);
        heap.with_window(&mut |window, _| {
            (self.arrivals, sampler) = (Some(window.arrivals), window.growth.sampler);
        });
        let is_due = self.arrivals != last;
        if is_due && heap.may_wait() {
            if last.is_none() {
                heap.flush_all();
            }
            trim(heap);
        }
        // The request may need the addresses that freed samples hold.
        if let Some(sampler) = sampler.filter(|_| is_due) {
            (sampler.release)(heap, 0);
        }
        is_due
    }
}

/// Unmaps all that is free, and returns the pages. The pool is pressed.
pub(super) fn trim(heap: &dyn Grower) -> usize {
    heap.flush();
    let mut trimmed = guarded::unmap_idle(heap, 0);
    // Other CPUs may free more meanwhile. That is left to the next call.
    let mut most = 0;
    heap.with_window(&mut |window, _| most = trimmed + window.mapped);
    while trimmed < most {
        let largest = |window: &Window, pool: &mut Pool| {
            pool.remove_mapped(window.growth.granule / PAGE_SIZE)
        };
        let Some(count) = unmap(heap, largest) else { break };
        trimmed += count;
    }
    // The source may have freed its frames to this CPU's cache.
    heap.flush();
    trimmed
}

/// Unmaps a few long stretches that lie above pages which were trimmed, so that small blocks go to those pages.
///
/// At its limit the heap cannot map them beside a large block, as [`fill_holes`] would. Small blocks would then
/// settle in that block's place, the next large one would go above them, and so on through the whole window.
pub(super) fn unmap_strays(heap: &dyn Grower) {
    let stray = |window: &Window, pool: &mut Pool| {
        pool.remove_stretch(window.areas[0].lowest, LEAST_GROWTH * PAGE_SIZE, window.growth.granule)
    };
    for _ in 0..STEP_WORK / STRETCH_WORK {
        if unmap(heap, stray).is_none() {
            break;
        }
    }
}

/// Unmaps the pages that `remove` takes out of the pool, and returns how many they are.
fn unmap(heap: &dyn Grower, remove: fn(&Window, &mut Pool) -> Option<Block>) -> Option<usize> {
    let mut free = None;
    heap.with_window(&mut |window, core| {
        free = remove(window, &mut core.pool).zip(Some(window.growth.mapper()));
    });
    let (pages, mapper) = free?;
    let (start, count) = (pages.start(), pages.size() / PAGE_SIZE);
    // SAFETY: the pages are mapped, and ours.
    unsafe { mapper.unmap(start, count) };
    heap.with_window(&mut |window, core| {
        window.areas[0].release(&core.pool, start, count);
        window.mapped -= count;
        window.was_trimmed = true;
    });
    Some(count)
}

/// The request is served in the hold that adds the pages, so no other CPU can take them first.
fn extend(heap: &dyn Grower, need: &mut Need, wanted: &Reservation) -> Result<Block, AllocError> {
    let (mut found, reserved) = (None, reserve(heap, wanted)?);
    map_for_pool(heap, &reserved, wanted.least, &mut |core, page| {
        found = need.serve(core, Some(page));
    });
    if found.is_some() {
        fill_holes(heap, Page::containing(reserved.start), wanted.extra);
    }
    found.ok_or(AllocError::OutOfMemory)
}

/// Maps up to `most` of the pages below `end` that were trimmed. A request has just passed over them,
/// and small blocks would otherwise settle in its place once it is freed. So the heap would climb
/// through its window.
fn fill_holes(heap: &dyn Grower, end: Page, mut most: usize) {
    let (mut least, place) = (usize::MAX, Place::SpareBelow(end));
    heap.with_window(&mut |window, _| least = window.growth.pages_for(1));
    while let Some(extra) = most.checked_sub(least)
        && let Ok(hole) =
            reserve(heap, &Reservation { area: 0, least, extra, align: least, unmapped: 0, place })
        && map_for_pool(heap, &hole, 0, &mut |_, _| {})
    {
        most -= hole.pages;
    }
}

/// Maps pages that were set aside, of which a request needs `least`. If that works, it gives them to the
/// pool and runs `then` in the same hold of the lock, with a free page of their stretch.
fn map_for_pool(
    heap: &dyn Grower,
    reserved: &Reserved,
    least: usize,
    then: &mut dyn FnMut(&mut Core, Page),
) -> bool {
    let Reserved { mapper, start, pages } = *reserved;
    // SAFETY: the pages were set aside just now.
    let is_mapped = unsafe { mapper.map(start, pages) };
    // SAFETY: it is used only if the pages are mapped, and nobody else knows of them.
    let bytes = || unsafe { Block::new(start, pages * PAGE_SIZE) };
    let mut was_trimmed = false;
    if Hardening::IS_ON && is_mapped {
        heap.with_window(&mut |window, _| was_trimmed = window.was_trimmed);
    }
    if was_trimmed {
        Hardening::mark_all_free(&bytes());
    }
    heap.with_window(&mut |window, core| {
        if !is_mapped {
            window.mapped -= pages;
            return window.areas[0].release(&core.pool, start, pages);
        }
        // SAFETY: the pages are whole, and their records are blank.
        let page = unsafe { core.pool.add_pages(bytes(), least) };
        window.arrivals = window.arrivals.wrapping_add(pages - least);
        then(core, page);
    });
    is_mapped
}
