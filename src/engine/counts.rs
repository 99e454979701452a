//! What the engine counts as it goes: live bytes, their peak, and refusals.

use core::fmt;

use crate::error::AllocError;
use crate::raw::rare;
use crate::raw::sync::Published;

/// A count of live bytes, and of the most that it has reached. One CPU at a time writes it.
///
/// A CPU's own tally wraps below zero if the CPU frees what others allocated.
#[repr(C)]
pub(crate) struct Tally {
    /// How far the count is below the peak, so that the common call keeps both with one subtraction.
    headroom: Published,
    peak: Published,
}

impl Tally {
    pub(crate) const fn new() -> Self {
        Self { headroom: Published::new(0), peak: Published::new(0) }
    }

    pub(crate) fn live(&self) -> usize {
        self.peak.get().wrapping_sub(self.headroom.get())
    }

    pub(crate) fn peak(&self) -> usize {
        self.peak.get()
    }

    /// `bytes` may be negative, wrapping.
    #[inline]
    pub(crate) fn add(&self, bytes: usize) {
        let mut headroom = self.headroom.get().wrapping_sub(bytes);
        if (headroom as isize) < 0 {
            self.peak.set(self.peak.get().wrapping_sub(headroom));
            headroom = rare(0);
        }
        self.headroom.set(headroom);
    }

    /// As [`add`](Self::add), but the peak is brought up to date only by a later call.
    #[inline]
    pub(crate) fn add_quickly(&self, bytes: usize) {
        self.headroom.sub(bytes);
    }

    #[inline]
    pub(crate) fn sub(&self, bytes: usize) {
        self.headroom.add(bytes);
    }

    /// The peak of the sum of both tallies, if this one stood still while `other` moved.
    pub(crate) fn peak_with(&self, other: &Self) -> usize {
        self.live().wrapping_add(other.peak()).cast_signed().max(0).cast_unsigned()
    }

    /// Moves the count of `other` into this one.
    pub(crate) fn collect(&self, other: &Self) {
        other.add(0);
        self.add(other.peak());
        self.sub(other.headroom.get());
        other.headroom.set(0);
        other.peak.set(0);
    }
}

/// A request that was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// Its size in bytes.
    pub size: usize,
    /// Its alignment in bytes.
    pub align: usize,
    /// Why.
    pub reason: AllocError,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} B aligned to {}: {}", self.size, self.align, self.reason)
    }
}
