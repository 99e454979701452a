//! What every heap does before it refuses a request: it empties its caches, and searches.
//!
//! All of it goes in steps of bounded length, and the lock is let go between them. The request is
//! tried again before each, so the work stops as soon as it has been enough.

use core::alloc::Layout;

use super::{Caches, Core, Face};
use crate::error::AllocError;
use crate::pool::{Progress, Search, Want};
use crate::raw::align::PAGE_SIZE;
use crate::raw::block::Block;
use crate::region::Page;

type Supply<'a> = &'a dyn Fn(&mut Core) -> Option<Block>;

/// A request that the quick steps could not serve.
pub(crate) struct Need<'a> {
    pub(crate) want: Want,
    /// What the kernel's hook and the statistics are told.
    pub(crate) layout: Layout,
    /// What a success adds to the count of live bytes.
    pub(crate) live: usize,
    /// Whether it is for a block that is being resized.
    pub(crate) is_resize: bool,
    /// Whether it is for frames that can be evicted.
    pub(crate) is_evictable: bool,
    /// Whether a search leaves the movable sections alone, since a range will be cleared for it instead.
    pub(crate) spares_movable: bool,
    /// The block that is being resized, if the pool has lent it. If it can be widened, it is the result.
    pub(super) growing: Option<Block>,
    /// Another way to serve it, which is tried first at each step, and counts what it takes. The quick way to
    /// a run comes here too, so that a kernel which takes none lacks the code.
    pub(crate) otherwise: Option<Supply<'a>>,
}

impl Need<'_> {
    pub(crate) fn new(want: Want, layout: Layout, live: usize) -> Self {
        Self {
            want,
            layout,
            live,
            is_resize: false,
            is_evictable: false,
            spares_movable: false,
            growing: None,
            otherwise: None,
        }
    }

    /// The need for a new block of `layout`, which takes `size` bytes.
    pub(crate) fn block(size: usize, layout: Layout) -> Self {
        Self::new(Want::Block { size, align: layout.align() }, layout, layout.size())
    }

    /// Whether the pool would have enough if it got back all that is not live. `outside` of the live
    /// bytes are not the pool's, or can be evicted. A request that cannot fit does not cost the heap its caches.
    pub(crate) fn may_fit(&self, core: &Core, caches: &dyn Caches, outside: usize) -> bool {
        let live = core.tally.live().wrapping_add(caches.live()).wrapping_sub(outside);
        let live = if live > core.pool.total() { 0 } else { live };
        core.pool.could_ever_serve(&self.want) && self.live <= core.pool.room_beside(live)
    }

    /// Where the free bytes behind the growing block end, and how many more it needs there.
    pub(crate) fn shortfall(&self, core: &Core) -> Option<(usize, usize)> {
        let block = self.growing.as_ref()?;
        // SAFETY: the pool has lent the block.
        let end = unsafe { core.pool.room_around(block, self.want.size()) }?.end;
        Some((end, self.want.size().checked_sub(end - block.start())?))
    }

    /// Serves it in a bounded number of steps, from the stretch of `page` if one is given.
    pub(crate) fn serve(&mut self, core: &mut Core, page: Option<Page>) -> Option<Block> {
        if let Some(otherwise) = self.otherwise
            && let Some(block) = otherwise(core)
        {
            return Some(block);
        }
        let (size, align) = (self.want.size(), self.layout.align());
        // SAFETY: the pool has lent the block.
        let widened = self.growing.take_if(|block| unsafe { core.pool.widen(block, size, align) });
        let found = match (page, self.want) {
            _ if widened.is_some() => widened,
            (Some(page), _) => core.pool.take_around(&self.want, page).ok(),
            (None, Want::Block { size, align }) => core.pool.alloc(size, align),
            (None, Want::Run(_)) => None,
        };
        core.tally.add(if found.is_some() { self.live } else { 0 });
        found
    }

    /// Counts its refusal, and returns the reason. A heap that is simply full gives `when_full`.
    #[inline(never)]
    pub(crate) fn refuse(&self, core: &mut Core, when_full: AllocError) -> AllocError {
        let reason = match core.pool.shortage(&self.want) {
            AllocError::OutOfMemory => when_full,
            shortage => shortage,
        };
        core.refuse(self.layout, reason)
    }
}

/// How far the look for memory in the caches, and then in the pool, has got.
pub(crate) struct Finding {
    is_first: bool,
    /// Whether the caches have been emptied. What other CPUs hand over later is theirs to empty, so they
    /// cannot keep the search from ending.
    is_searching: bool,
    search: Search,
}

impl Finding {
    pub(crate) const NEW: Self = Self { is_first: true, is_searching: false, search: Search::NEW };

    /// Takes one step. The pool is pressed.
    #[cold]
    pub(crate) fn step(
        &mut self,
        core: &mut Core,
        caches: &mut dyn Caches,
        need: &mut Need,
    ) -> Progress {
        if let Some(block) = need.serve(core, None) {
            return Progress::Found(block);
        } else if !self.is_searching && caches.give_back(core, &mut self.is_first) {
            return Progress::Unfinished;
        }
        (self.is_searching, self.search.is_shallow) = (true, need.spares_movable);
        let progress = core.pool.search(&need.want, &mut self.search);
        core.tally.add(if matches!(progress, Progress::Found(_)) { need.live } else { 0 });
        progress
    }
}

/// Serves `need` from what the heap has, if it fits.
#[cold]
#[inline(never)]
pub(crate) fn find(face: &mut dyn Face, need: &mut Need) -> Option<Block> {
    let (mut finding, mut progress, mut is_pressed) = (Finding::NEW, Progress::Unfinished, false);
    let mut last_loose = None;
    while matches!(progress, Progress::Unfinished) {
        face.hold(&mut |core, caches| {
            // The bins take back their loose pages first, unless another CPU keeps making more.
            let loose =
                if matches!(need.want, Want::Block { .. }) { core.pool.loose_from() } else { None };
            if loose > last_loose {
                last_loose = loose;
                return progress =
                    need.serve(core, None).map_or(Progress::Unfinished, Progress::Found);
            } else if !is_pressed {
                is_pressed = true;
                core.pool.press();
            }
            progress = finding.step(core, caches, need);
            if !matches!(progress, Progress::Unfinished) {
                core.pool.relax();
            }
        });
    }
    if let Progress::Found(block) = progress { Some(block) } else { None }
}

/// [`Face::obtain`] for a heap that has nothing else to try.
pub(crate) fn find_or_refuse(
    face: &mut dyn Face,
    need: &mut Need,
    when_full: AllocError,
) -> Result<Block, AllocError> {
    let (mut may_fit, mut reason) = (false, when_full);
    face.hold(&mut |core, caches| may_fit = need.may_fit(core, caches, 0));
    if may_fit && let Some(block) = find(face, need) {
        return Ok(block);
    }
    face.hold(&mut |core, _| reason = need.refuse(core, when_full));
    Err(reason)
}

/// Empties the caches that the caller can reach, and moves the bins' free pages to the buddy system.
pub(crate) fn flush(face: &mut dyn Face) {
    let (mut is_first, mut has_cached, mut is_unfinished) = (true, true, true);
    pressed(face, &mut |face| {
        while is_unfinished {
            face.hold(&mut |core, caches| {
                has_cached = has_cached && caches.give_back(core, &mut is_first);
                is_unfinished = has_cached || core.pool.drain_bins(PAGE_SIZE);
            });
        }
    });
}

/// Runs `f` while the pool is pressed.
pub(crate) fn pressed(face: &mut dyn Face, f: &mut dyn FnMut(&mut dyn Face)) {
    face.hold(&mut |core, _| core.pool.press());
    f(face);
    face.hold(&mut |core, _| core.pool.relax());
}
