//! The lists of free extents by size, and the bitmap that finds the next one that is not empty, as
//! in TLSF.
//!
//! The smallest sizes have a bin each. Above them, each doubling has the same number of bins. The
//! last but one takes everything larger, which soon goes back to the buddy system.
//!
//! The last bin has only the *wilderness*: the extent behind which the bins take their next pages. It is
//! the start of a long stretch however short it is, so it is cut only when no other extent will do.

use super::SMALLEST;
use super::extent::{Extent, NEXT, PREV, Tail};
use crate::raw::align::{GRANULE, padding};
use crate::raw::bitmap::Bitmap;
use crate::raw::rare;
use crate::region::Plan;
use crate::tuning::{BINS_PER_DOUBLING, SECTION};

const STEP_BITS: u32 = BINS_PER_DOUBLING.ilog2();
/// Enough to tell nearly all sizes under a section apart.
pub(super) const BINS: usize = unbounded_bin_of(SECTION);

const WILD: usize = BINS - 1;

// No extent ends below the lowest address of a region, so a back link to there can name a bin.
const _: () = assert!(BINS * GRANULE <= Plan::LOWEST);

/// The logarithm of the distance between the bins around `size`.
#[inline]
const fn step(size: usize) -> u32 {
    ((size >> STEP_BITS) | GRANULE).ilog2()
}

#[inline]
const fn unbounded_bin_of(size: usize) -> usize {
    ((step(size) - GRANULE.ilog2()) << STEP_BITS) as usize + (size >> step(size))
}

/// The bin of an extent of `size` bytes.
#[inline]
pub(super) const fn bin_of(size: usize) -> usize {
    if unbounded_bin_of(size) < WILD { unbounded_bin_of(size) } else { WILD - 1 }
}

/// The smallest size in the bin of `size`.
pub(crate) fn bin_floor(size: usize) -> usize {
    size >> step(size) << step(size)
}

/// The back link of the first extent of a bin. With it, an extent leaves its list without its bin
/// being worked out, and the lists hold no pointer to the heap's struct, which may move.
#[inline(always)]
pub(super) fn head_of(bin: usize) -> usize {
    bin.wrapping_mul(GRANULE)
}

/// Invariant: the extents in the lists are free, and linked as the lists say.
pub(super) struct Index {
    pub(super) occupied: Bitmap<{ BINS / usize::BITS as usize }>,
    /// A walk over all extents, from the largest down, has got to this bin. It will look at this
    /// extent next, and moves on if that one is taken.
    walk: (usize, Option<Tail>),
    /// Where the wilderness ends, whenever an extent does.
    pub(super) wild_end: usize,
    /// The marks of the extents that are too small for a list. Only the check needs it.
    pub(super) unlisted_marks: usize,
    pub(super) lists: [Option<Tail>; BINS],
}

impl Index {
    pub(super) const EMPTY: Self = Self {
        occupied: Bitmap::EMPTY,
        walk: (BINS, None),
        wild_end: 0,
        unlisted_marks: 0,
        lists: [None; BINS],
    };

    /// A good fit: an extent of the lowest bin in whose first `tries` one holds the block. Only the
    /// request's own bin can fail, or for an aligned one the few up to its size with all the padding.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(super) fn find(&self, size: usize, align: usize, tries: usize) -> Option<Extent> {
        let mut bin = bin_of(size);
        loop {
            bin = self.occupied.first_from(bin)?;
            let (mut next, mut left) = (self.lists[bin % BINS], tries);
            while let Some(tail) = next {
                // SAFETY: the extent is listed.
                let extent = unsafe { tail.extent() };
                if extent.size >= size && padding(extent.start(), align) <= extent.size - size {
                    return Some(extent);
                }
                left -= 1;
                // SAFETY: as above.
                next = if left == 0 { None } else { Tail::from_link(unsafe { tail.link(NEXT) }) };
            }
            bin += 1;
        }
    }

    /// The bin that an extent belongs in.
    #[inline(always)]
    pub(super) fn bin_for(&self, extent: Extent) -> usize {
        if extent.end() == self.wild_end { WILD } else { bin_of(extent.size) }
    }

    /// Makes the extent that ends at `end` the wilderness, and lists the last one by its size.
    ///
    /// # Safety
    ///
    /// That extent is given, if there is one now.
    pub(super) unsafe fn set_wilderness(&mut self, end: usize, extent: Option<Extent>) {
        self.wild_end = end;
        // SAFETY: both extents are free.
        unsafe {
            if let Some(old) = self.lists[WILD] {
                self.relist(old.extent());
            }
            if let Some(new) = extent {
                self.relist(new);
            }
        }
    }

    /// # Safety
    ///
    /// The extent is free.
    #[inline(never)]
    unsafe fn relist(&mut self, extent: Extent) {
        // SAFETY: by this function's contract.
        unsafe {
            self.remove(extent);
            self.insert(extent);
        }
    }

    /// The wilderness, and the first extent of the highest other bin.
    #[inline]
    pub(super) fn largest_tails(&self) -> [Option<Tail>; 2] {
        let mut others = self.occupied;
        others.remove_if(WILD, true);
        let first = |bin: usize| self.lists[bin % BINS];
        [first(WILD), others.last().and_then(first)]
    }

    pub(super) fn restart_walk(&mut self) {
        self.walk = (BINS, None);
    }

    /// The walk's next extent, unless all are under `least` bytes from here on.
    #[inline(never)]
    pub(super) fn walk(&mut self, least: usize) -> Option<Extent> {
        while self.walk.1.is_none() && self.walk.0 > bin_of(least) {
            self.walk = (self.walk.0 - 1, self.lists[(self.walk.0 - 1) % BINS]);
        }
        let tail = if self.walk.0 >= bin_of(least) { self.walk.1? } else { return None };
        // SAFETY: the walk is at a listed extent.
        unsafe {
            self.walk.1 = Tail::from_link(tail.link(NEXT));
            Some(tail.extent())
        }
    }

    /// Writes the tags of an extent whose end was that of `old` bytes, or of none. It changes lists if
    /// it has to.
    ///
    /// # Safety
    ///
    /// Its bytes are free and the bins', and it is listed by its old size.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(super) unsafe fn resize(&mut self, extent: Extent, old: usize) {
        // SAFETY: by this function's contract. The links are read before a tag can overwrite them.
        unsafe {
            if (old ^ extent.size) >> step(extent.size) != 0 {
                self.remove(Extent { size: old, ..extent });
                self.insert(extent);
            }
            extent.write_tags();
        }
    }

    /// Takes an extent out of its list, if it is large enough to be in one.
    ///
    /// # Safety
    ///
    /// The extent is free, and has that size.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(super) unsafe fn remove(&mut self, Extent { tail, size }: Extent) {
        if size == 0 {
            return;
        } else if size < SMALLEST {
            return self.unlisted_marks -= Extent { tail, size }.marks();
        }
        // SAFETY: the extent is listed, and so are its neighbours in the list. Its own links may be
        // written, since they are not read again.
        unsafe {
            let (next, prev) = (Tail::from_link(tail.link(NEXT)), tail.link(PREV));
            if self.walk.1 == Some(tail) {
                self.walk.1 = rare(next);
            }
            or_itself(next, tail).set_link(PREV, prev);
            match Tail::from_link(prev) {
                Some(earlier) if prev >= head_of(BINS) => {
                    earlier.set_link(NEXT, Tail::to_link(next))
                }
                _ => {
                    self.lists[prev / GRANULE % BINS] = next;
                    self.occupied.remove_if(prev / GRANULE, next.is_none());
                }
            }
        }
    }

    /// Lists an extent, unless it is too small for links.
    ///
    /// # Safety
    ///
    /// The extent is free and in no list.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    unsafe fn insert(&mut self, Extent { tail, size }: Extent) {
        if size < SMALLEST {
            return self.unlisted_marks += Extent { tail, size }.marks();
        }
        let bin = self.bin_for(Extent { tail, size });
        let next = self.lists[bin].replace(tail);
        self.occupied.insert(bin);
        // SAFETY: both extents have room for links. With no next one, the first write is undone by
        // the second, which costs less than a branch that cannot be predicted.
        unsafe {
            or_itself(next, tail).set_link(PREV, tail.0.get());
            tail.set_link(PREV, head_of(bin));
            tail.set_link(NEXT, Tail::to_link(next));
        }
    }
}

#[inline(always)]
fn or_itself(other: Option<Tail>, tail: Tail) -> Tail {
    if let Some(other) = other { other } else { tail }
}
