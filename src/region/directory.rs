//! The list of a heap's regions: a skip list through their headers.
//!
//! A search takes steps in the logarithm of the number of regions. Regions are only ever added, and
//! each link is published after what it points to, so any CPU may search without the lock.
//!
//! Invariant: each level is sorted by the distance from the first region's start, wrapping round
//! the address space. The first region therefore stays first, and no link points to it.

use core::ptr::{self, NonNull};
use core::{array, iter};

use super::Region;
use crate::util::sync::{AtomicPtr, Ordering};

/// A quarter of each level's headers reach the next, so the search is logarithmic up to 4,096
/// regions. More regions work, at a linear cost of one step for each 1,024.
const LEVELS: usize = 6;

pub(crate) struct Header {
    pub(super) region: Region,
    /// The bytes of the region, metadata included.
    pub(super) span: usize,
    next: [AtomicPtr<Header>; LEVELS],
}

impl Header {
    pub(super) fn new(region: Region, span: usize) -> Self {
        Self { region, span, next: array::from_fn(|_| AtomicPtr::new(ptr::null_mut())) }
    }

    fn next(&self, level: usize) -> Option<&Self> {
        // SAFETY: a link is null, or was set by `insert` to a header that outlives the list.
        unsafe { self.next[level].load(Ordering::Acquire).as_ref() }
    }
}

/// The first header, if there is one. It and those that it links to outlive this value.
#[derive(Clone, Copy)]
pub(crate) struct Directory(Option<NonNull<Header>>);

impl Directory {
    pub(super) const EMPTY: Self = Self(None);

    pub(super) fn into_raw(self) -> *mut Header {
        self.0.map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    /// # Safety
    ///
    /// `first` is null, or the first header of a list that outlives the result.
    pub(super) unsafe fn from_raw(first: *mut Header) -> Self {
        Self(NonNull::new(first))
    }

    pub(super) fn first(&self) -> Option<&Header> {
        // SAFETY: by the type's invariant.
        self.0.map(|first| unsafe { first.as_ref() })
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Header> {
        iter::successors(self.first(), |header| header.next(0))
    }

    /// The region that starts last at or before `address`, in the list's order.
    pub(super) fn at_or_before(&self, address: usize) -> Option<&Header> {
        self.search(address, |_, _| {})
    }

    /// The region after the one that `address` is in or behind.
    pub(super) fn after(&self, address: usize) -> Option<&Header> {
        self.at_or_before(address)?.next(0)
    }

    /// Whether a region has any of the `len` bytes at `start`. `len` is not 0.
    pub(super) fn overlaps(&self, start: usize, len: usize) -> bool {
        let last = start.wrapping_add(len - 1);
        self.at_or_before(last).is_some_and(|header| {
            let other = header.region.start();
            other.wrapping_sub(start) < len || start.wrapping_sub(other) < header.span
        })
    }

    /// # Safety
    ///
    /// `header` is new, outlives the list, and overlaps no other. Nobody else inserts meanwhile.
    pub(super) unsafe fn insert(&mut self, header: NonNull<Header>) {
        // SAFETY: by this function's contract.
        let new = unsafe { header.as_ref() };
        let mut before = [None; LEVELS];
        let start = new.region.start();
        if self.search(start, |level, header| before[level] = Some(header)).is_none() {
            self.0 = Some(header);
            return;
        }
        // From the bottom up, so that a search that meets the header can go down from it.
        for (level, before) in before.into_iter().flatten().enumerate().take(height(start)) {
            new.next[level].store(before.next[level].load(Ordering::Relaxed), Ordering::Relaxed);
            before.next[level].store(header.as_ptr(), Ordering::Release);
        }
    }

    fn search<'a>(
        &'a self,
        address: usize,
        mut leave: impl FnMut(usize, &'a Header),
    ) -> Option<&'a Header> {
        let mut at = self.first()?;
        let origin = at.region.start();
        let key = address.wrapping_sub(origin);
        for level in (0..LEVELS).rev() {
            while let Some(next) = at.next(level)
                && next.region.start().wrapping_sub(origin) <= key
            {
                at = next;
            }
            leave(level, at);
        }
        Some(at)
    }
}

/// The levels that a region takes part in, from a hash of its address.
fn height(start: usize) -> usize {
    const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
    let hash = (start as u64).wrapping_mul(GOLDEN);
    1 + (hash ^ (hash >> 32)).wrapping_mul(GOLDEN).leading_zeros() as usize / 2
}
