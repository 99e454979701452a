//! The record of a run of pages: its length, its owners, its tag and its word, and its link while it is
//! cached.
//!
//! ```text
//!  free pages --begin--> Run --retire--> Cached --clear--> free pages
//!                         ^------revive-----'
//! ```
//!
//! The run itself is never touched.

use core::sync::atomic::AtomicUsize;

use super::record::{DETAIL, KIND, TAG_SHIFT};
use super::{Kind, Page, Record};
use crate::error::FreeError;
use crate::raw::sync::Ordering::{Acquire, Relaxed};
use crate::raw::sync::swap_if;
use crate::tuning::CACHED_ORDERS;

/// In a run's detail: its pages if a CPU's cache may have it, and otherwise 0.
const PAGES: usize = FRAMES - 1;
/// In a run's detail: it is frames, at the heap's usual offset from physical addresses.
const FRAMES: usize = 16;
/// The detail of a run of one page that no cache may have.
const SINGLE: usize = FRAMES;
const _: () = assert!(1 << (CACHED_ORDERS - 1) <= PAGES);
/// More than any machine has processes that map one frame. A count of one more says that it has
/// overflowed, and that all owners are counted in the record's `used` and `free`, which are the lock holder's.
const MOST_OWNERS: usize = u16::MAX as usize;
/// The state has the owners beyond the first in 16 bits, and above them the number of the `FrameTag`.
const OWNERS: u32 = (u16::MAX as u32) << TAG_SHIFT;
const FRAME_TAG_SHIFT: u32 = TAG_SHIFT + u16::BITS;
/// What turns the state of a live run into that of a cached one, and back.
const RETIRED: u32 = Kind::CACHED.0 ^ Kind::RUN.0;

/// A change to the owners of a run.
#[derive(Clone, Copy)]
pub(crate) enum Owners {
    OneMore,
    OneFewer,
    /// One more beyond the limit, and one that never lets go, so that the run is leaked.
    Overflow,
}

#[inline]
fn owners(state: u32) -> Option<usize> {
    (state & KIND == Kind::RUN.0).then_some(((state & OWNERS) >> TAG_SHIFT) as usize + 1)
}

/// The pages of a run whose detail is not 0.
#[inline]
fn short_length(detail: usize) -> usize {
    if detail == SINGLE { 1 } else { detail & PAGES }
}

/// The detail of a run of `pages` pages that no cache may have.
#[inline]
fn uncached_detail(pages: usize) -> usize {
    if pages == 1 { SINGLE } else { 0 }
}

/// The link that holds a length which the detail has no room for. A run needs the other for its word.
#[inline]
fn length_link(kind: Kind) -> usize {
    matches!(kind, Kind::GUARD | Kind::MAPPED).into()
}

impl Record {
    /// Records that `pages` pages from this one on are one `Run`, `Held`, `Guard` or `Mapped` range.
    #[inline]
    pub(crate) fn begin(&self, kind: Kind, pages: usize) {
        self.begin_tagged(kind, pages, 0);
    }

    /// The same, with the number of a `FrameTag`, or 0 for none. A run keeps its word.
    #[inline]
    pub(crate) fn begin_tagged(&self, kind: Kind, pages: usize, tag: u8) {
        self.set_link(length_link(kind), Some(Page::new(pages)));
        self.set_state(kind, uncached_detail(pages), usize::from(tag) << u16::BITS);
    }

    /// Gives a live run this length and tag, unless it has more than `most` owners, which the error counts.
    /// Another CPU may share the run at any moment, so a plain store could lose an owner.
    pub(crate) fn reshape(&self, pages: usize, tag: u8, most: usize) -> Result<(), usize> {
        let shape = Kind::RUN.0 | uncached_detail(pages) as u32 | u32::from(tag) << FRAME_TAG_SHIFT;
        let mut old = self.state.load(Acquire);
        loop {
            debug_assert!(old & KIND == Kind::RUN.0);
            if let Some(owners) = owners(old).filter(|&owners| owners > most) {
                return Err(owners.min(MOST_OWNERS));
            }
            match swap_if(&self.state, old, old & OWNERS | shape) {
                Ok(_) => break,
                Err(seen) => old = seen,
            }
        }
        self.set_link(length_link(Kind::RUN), Some(Page::new(pages)));
        Ok(())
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
            0 => self.link(length_link(self.kind())).map_or(0, Page::number),
            detail => short_length(detail),
        }
    }

    /// The number of the `FrameTag` of the run that began here, or 0. A run keeps it until its record is cleared.
    #[inline]
    pub(crate) fn frame_tag(&self) -> u8 {
        let state = self.state.load(Relaxed);
        if Kind(state & KIND).is_run() { (state >> FRAME_TAG_SHIFT) as u8 } else { 0 }
    }

    /// The owners of the live run that starts here, if one does.
    #[inline]
    pub(crate) fn owners(&self) -> Option<usize> {
        Some(owners(self.state.load(Acquire))?.min(MOST_OWNERS))
    }

    /// The word that a run's owners may use.
    ///
    /// # Safety
    ///
    /// A run starts here, and is neither cached nor given to the pool while the word is used.
    pub(crate) unsafe fn word(&self) -> &AtomicUsize {
        // SAFETY: by this function's contract, the heap leaves that word alone.
        unsafe { AtomicUsize::from_ptr(self.words[1].as_ptr().cast()) }
    }

    /// Whether this is a run that CPUs may cache.
    #[inline]
    pub(crate) fn is_cacheable(&self) -> bool {
        self.detail() & PAGES != 0
    }

    /// Checks that a live run of `count` pages starts here, and has one owner. The caller holds the
    /// heap's lock. An error names `address`.
    pub(crate) fn check_run(&self, count: usize, address: u64) -> Result<(), FreeError> {
        match self.check_length(count, address)? {
            1 => Ok(()),
            owners => Err(FreeError::Shared { address, owners }),
        }
    }

    /// As [`check_run`](Self::check_run), for a run with any number of owners, which it returns.
    pub(crate) fn check_length(&self, count: usize, address: u64) -> Result<usize, FreeError> {
        let owners = self.owners().ok_or(FreeError::NotAllocated { address })?;
        match self.pages() {
            actual if actual != count => {
                Err(FreeError::WrongCount { address, given: count, actual })
            }
            _ => Ok(owners),
        }
    }

    /// Changes the owners of a live run, and returns how many it has then. With none, it is retired in
    /// the same step, so nobody can become an owner of a run that is about to be freed.
    ///
    /// It changes nothing, and returns `None`, if there is no such run, it has too many owners, or its
    /// state does not say that it has `count` pages. The holder of the lock checks the length itself, and
    /// gives no count. On a target with no compare-and-swap, only that one may call.
    pub(crate) fn change_owners(&self, count: Option<usize>, change: Owners) -> Option<usize> {
        let mut old = self.state.load(Acquire);
        loop {
            let detail = (old & DETAIL) as usize;
            if count.is_some_and(|count| detail == 0 || short_length(detail) != count) {
                return None;
            }
            let owners = match (owners(old)?, change) {
                (MOST_OWNERS.., Owners::OneMore) => return None,
                (owners, Owners::OneMore) => owners + 1,
                (owners @ ..=MOST_OWNERS, Owners::OneFewer) => owners - 1,
                _ if count.is_some() => return None,
                (owners, _) => self.change_overflow(owners, change),
            };
            let new = match owners {
                0 => old ^ RETIRED,
                _ => old & !OWNERS | (owners as u32 - 1) << TAG_SHIFT,
            };
            // Whoever ends up as the last owner sees all that the others wrote.
            match swap_if(&self.state, old, new) {
                Ok(_) => return Some(owners.min(MOST_OWNERS)),
                Err(seen) => old = seen,
            }
        }
    }

    /// Counts owners that the state has no room for, and returns what it should say. It says
    /// `counted` now. The caller holds the lock, and nobody else changes a count that has overflowed.
    #[cold]
    fn change_overflow(&self, counted: usize, change: Owners) -> usize {
        let kept = u32::from(self.used.get()) << u16::BITS | u32::from(self.free.get());
        let owners = if counted > MOST_OWNERS { kept } else { counted as u32 };
        let owners = match change {
            // So many can come only from clones that were forgotten, and the count stays there.
            _ if owners == u32::MAX => owners,
            Owners::OneFewer => owners - 1,
            _ => owners.saturating_add(2),
        };
        self.used.set((owners >> u16::BITS) as u16);
        self.free.set(owners as u16);
        (owners as usize).min(MOST_OWNERS + 1)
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

    /// Makes this `Cached` run live, unless it must be frames and is not. Returns the run after it in its
    /// cache, whose place its word takes.
    #[inline]
    pub(crate) fn revive(&self, as_frames: bool) -> Option<usize> {
        let state = self.state.load(Relaxed);
        if as_frames && state & FRAMES as u32 == 0 {
            return None;
        }
        self.state.store(state ^ RETIRED, Relaxed);
        Some(self.words[1].replace(0) as usize)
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
