//! What a heap does before it refuses a request.
//!
//! All of it goes in steps of bounded length, and the lock is let go between them. The request is
//! tried again before each, so the work stops as soon as it has been enough.

use core::alloc::Layout;

use super::{Face, Held};
use crate::error::AllocError;
use crate::pool::{Progress, Search, Want};
use crate::raw::access;
use crate::raw::block::Block;
use crate::tuning::HOOK_CALLS;

type Attempt<'a> = &'a dyn Fn(&mut Held<'_>) -> Option<Block>;

/// A request that the quick steps could not serve.
pub(crate) struct Need<'a> {
    pub(crate) want: Want,
    /// What the kernel's hook and the statistics are told.
    pub(crate) layout: Layout,
    /// What a success adds to the count of live bytes.
    pub(crate) live: usize,
    /// A block that the request is to replace. If it can be widened instead, it is the result.
    pub(super) growing: Option<Block>,
    /// Another way to serve it, which is tried first at each step. It does its own counting.
    pub(crate) otherwise: Option<Attempt<'a>>,
}

impl Need<'_> {
    pub(crate) fn new(want: Want, layout: Layout, live: usize) -> Self {
        Self { want, layout, live, growing: None, otherwise: None }
    }
}

/// Serves `need` if it fits, and otherwise counts a refusal.
#[cold]
#[inline(never)]
pub(crate) fn obtain<F: Face>(face: &mut F, need: &mut Need) -> Result<Block, AllocError> {
    face.take_in(need.want.size().saturating_add(need.layout.align()));
    let mut calls = 0;
    let reason = loop {
        match try_everything(face, need) {
            Ok(block) => {
                access::allow_block(block.start(), need.layout.size().min(block.size()));
                return Ok(block);
            }
            Err(reason) if calls == HOOK_CALLS || !face.ask_kernel(need.layout) => break reason,
            Err(_) => calls += 1,
        }
    };
    let mut refused = reason;
    face.hold(&mut |held| refused = refuse::<F>(held, need, reason));
    Err(refused)
}

/// Counts a refusal whose last attempt gave `reason`, and returns the reason to give.
#[inline(never)]
fn refuse<F: Face>(held: &mut Held<'_>, need: &Need, reason: AllocError) -> AllocError {
    let reason = match held.core.pool.shortage(&need.want) {
        _ if reason == AllocError::Limit && F::WHEN_FULL != reason => reason,
        AllocError::OutOfMemory => F::WHEN_FULL,
        shortage => shortage,
    };
    held.core.refuse(need.layout, reason)
}

/// Empties the running CPU's cache and the depot, and moves the bins' free pages to the buddy system.
pub(crate) fn flush<F: Face>(face: &mut F) {
    pressed(face, &mut |face| {
        let mut is_unfinished = true;
        while is_unfinished {
            face.hold(&mut |held| is_unfinished = held.flush_some() || held.core.pool.drain_bins());
        }
    });
}

/// Runs `f` while no cache takes anything, and the bins keep no whole page.
#[cold]
#[inline(never)]
pub(crate) fn pressed<F: Face>(face: &mut F, f: &mut dyn FnMut(&mut F)) {
    face.hold(&mut |held| held.core.pool.press());
    f(face);
    face.hold(&mut |held| held.core.pool.relax());
}

/// One step of looking for memory in the caches that the caller can reach, and then in the pool,
/// which is pressed.
#[cold]
pub(crate) fn find_step(held: &mut Held<'_>, need: &mut Need, search: &mut Search) -> Progress {
    if let Some(block) = need.otherwise.and_then(|otherwise| otherwise(held)) {
        return Progress::Found(block);
    }
    let pool = &mut held.core.pool;
    let is_widened = match &mut need.growing {
        Some(block) => pool.widen(block, need.want.size(), need.layout.align()),
        None => false,
    };
    let progress = match if is_widened { need.growing.take() } else { pool.take(&need.want) } {
        Some(block) => Progress::Found(block),
        None if held.flush_some() => {
            *search = Search::NEW;
            Progress::Unfinished
        }
        None => held.core.pool.search(&need.want, search),
    };
    if matches!(progress, Progress::Found(_)) {
        held.tally().add(need.live);
    }
    progress
}

/// The cheap ways come first. Then it disturbs the other CPUs, and gives memory back to make room.
#[cold]
#[inline(never)]
fn try_everything<F: Face>(face: &mut F, need: &mut Need) -> Result<Block, AllocError> {
    let (mut may_fit, mut is_mapped) = (false, false);
    face.hold(&mut |held| {
        // A request that nothing could serve does not cost the heap its caches.
        may_fit = need.want.size() <= held.core.pool.total();
        is_mapped =
            matches!(need.want, Want::Block { .. }) && need.layout.size() >= held.core.mapped_from;
    });
    let mut found = Err(F::WHEN_FULL);
    if may_fit && !is_mapped {
        found = find(face, need);
    }
    if found.is_err() {
        found = face.grow(need, false);
    }
    if found.is_err() && F::IS_SHARED {
        pressed(face, &mut |face| {
            // The caller's own cache goes first, in case the caller then moves to another CPU.
            if may_fit {
                flush(face);
                face.flush_others();
            }
            if may_fit && !is_mapped {
                found = find(face, need);
            }
            if found.is_err() {
                found = face.grow(need, true);
            }
            // A block without guards is better than none.
            if found.is_err()
                && may_fit
                && is_mapped
                && let Ok(block) = find(face, need)
            {
                found = Ok(block);
            }
        });
    }
    found
}

/// Takes the steps of [`find_step`], and keeps the pool pressed from the first to the last.
#[cold]
#[inline(never)]
fn find<F: Face>(face: &mut F, need: &mut Need) -> Result<Block, AllocError> {
    let (mut search, mut progress, mut is_first) = (Search::NEW, Progress::Unfinished, true);
    while matches!(progress, Progress::Unfinished) {
        face.hold(&mut |held| {
            if is_first {
                is_first = false;
                held.core.pool.press();
            }
            progress = find_step(held, need, &mut search);
            if !matches!(progress, Progress::Unfinished) {
                held.core.pool.relax();
            }
        });
    }
    if let Progress::Found(block) = progress { Ok(block) } else { Err(F::WHEN_FULL) }
}
