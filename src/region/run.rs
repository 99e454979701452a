//! The record of a run of pages: its length, its owners, and its link while it is cached.
//!
//! ```text
//!  free pages --begin--> Run --retire--> Cached --clear--> free pages
//!                         ^------revive-----'
//! ```
//!
//! The run itself is never touched.

use super::record::TAG_SHIFT;
use super::{Kind, Record};
use crate::error::FreeError;
use crate::raw::sync::Ordering::{Acquire, Relaxed};
use crate::tuning::CACHED_ORDERS;

/// In a run's detail: its pages if a CPU's cache may have it, and otherwise 0.
const PAGES: usize = FRAMES - 1;
/// In a run's detail: it is frames, at the heap's usual offset from physical addresses.
const FRAMES: usize = 16;
/// The detail of a run of one page that no cache may have.
const SINGLE: usize = FRAMES;
const _: () = assert!(1 << (CACHED_ORDERS - 1) <= PAGES);
/// More than any machine has processes that map one frame, and far below what the tag can count.
const MOST_OWNERS: usize = u16::MAX as usize;
/// What turns the state of a live run into that of a cached one, and back.
const RETIRED: u32 = Kind::CACHED.0 ^ Kind::RUN.0;

impl Record {
    /// Records that `pages` pages from this one on are one `Run`, `Guard` or `Mapped` range.
    #[inline]
    pub(crate) fn begin(&self, kind: Kind, pages: usize) {
        self.words[1].set(pages as u64);
        self.set_kind(kind, if pages == 1 { SINGLE } else { 0 });
    }

    /// Records a `Run` or `Cached` run that CPUs may cache. Its pages are a power of two with a rack,
    /// and it is aligned to them, as frames too.
    #[inline]
    pub(crate) fn begin_cacheable(&self, kind: Kind, pages: usize, is_frames: bool) {
        debug_assert!(pages.is_power_of_two() && pages <= PAGES);
        self.set_kind(kind, if is_frames { FRAMES | pages } else { pages });
    }

    /// The length of what began here.
    #[inline]
    pub(crate) fn pages(&self) -> usize {
        match self.detail() {
            0 => self.words[1].get() as usize,
            SINGLE => 1,
            detail => detail & PAGES,
        }
    }

    /// Whether this is a run that CPUs may cache.
    #[inline]
    pub(crate) fn is_cacheable(&self) -> bool {
        self.detail() & PAGES != 0
    }

    /// Checks that a live run of `count` pages starts here, and has one owner. The caller holds the
    /// heap's lock. An error names `address`.
    pub(crate) fn check_run(&self, count: usize, address: u64) -> Result<(), FreeError> {
        let owners = (self.state.load(Acquire) >> TAG_SHIFT) as usize + 1;
        if self.kind() != Kind::RUN {
            Err(FreeError::NotAllocated { address })
        } else if self.pages() != count {
            Err(FreeError::WrongCount { address, given: count, actual: self.pages() })
        } else if owners != 1 {
            Err(FreeError::Shared { address, owners })
        } else {
            Ok(())
        }
    }

    /// Gives a live run of one page one more owner, or one fewer, and returns how many it has then.
    /// With none, it is retired in the same step, so nobody can become an owner of a run that is about
    /// to be freed.
    ///
    /// It changes nothing, and returns `None`, if there is no such run or it has too many owners. On a
    /// target with no compare-and-swap, the caller holds the heap's lock.
    pub(crate) fn add_owners(&self, change: isize) -> Option<usize> {
        let mut old = self.state.load(Acquire);
        loop {
            let is_single = |detail: usize| old as u8 as u32 == Kind::RUN.0 | detail as u32;
            let owners = ((old >> TAG_SHIFT) as usize + 1).wrapping_add_signed(change);
            let is_frame = is_single(SINGLE) || is_single(1) || is_single(FRAMES | 1);
            let new = match owners {
                _ if !is_frame || owners > MOST_OWNERS => return None,
                0 => old ^ RETIRED,
                _ => old as u8 as u32 | (owners as u32 - 1) << TAG_SHIFT,
            };
            // Whoever ends up as the last owner sees all that the others wrote.
            #[cfg(target_has_atomic = "32")]
            let swapped =
                self.state.compare_exchange(old, new, crate::raw::sync::Ordering::AcqRel, Acquire);
            #[cfg(not(target_has_atomic = "32"))]
            let swapped = {
                self.state.store(new, Relaxed);
                Ok::<_, u32>(old)
            };
            match swapped {
                Ok(_) => return Some(owners),
                Err(seen) => old = seen,
            }
        }
    }

    /// Makes this run `Cached`, if it is live, has `count` pages and one owner, may be cached, and is
    /// frames if it must be. `count` is a length that has a rack.
    #[inline]
    pub(crate) fn retire(&self, count: usize, as_frames: bool) -> bool {
        let state = self.state.load(Acquire);
        let seen = if as_frames { state } else { state | FRAMES as u32 };
        if seen != Kind::RUN.0 | (FRAMES | count) as u32 {
            return false;
        }
        // Its one owner is the caller, so whoever adds one now has no right to it.
        self.state.store(state ^ RETIRED, Relaxed);
        true
    }

    /// Makes this `Cached` run live, unless it must be frames and is not.
    #[inline]
    pub(crate) fn revive(&self, as_frames: bool) -> bool {
        let state = self.state.load(Relaxed);
        if as_frames && state & FRAMES as u32 == 0 {
            return false;
        }
        self.state.store(state ^ RETIRED, Relaxed);
        true
    }

    /// The address of the run after this one in its cache.
    #[inline]
    pub(crate) fn next_run(&self) -> usize {
        self.words[1].get() as usize
    }

    #[inline]
    pub(crate) fn set_next_run(&self, address: usize) {
        self.words[1].set(address as u64);
    }

    /// An even number that the holder of the lock keeps with a cached run.
    pub(crate) fn label(&self) -> usize {
        (self.words[0].get() & !1) as usize
    }

    pub(crate) fn set_label(&self, label: usize) {
        debug_assert!(label % 2 == 0);
        self.words[0].set(self.words[0].get() & 1 | label as u64);
    }
}
