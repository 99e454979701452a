//! Bins: blocks of any multiple of 8 bytes, cut from page runs, with no header.
//!
//! ```text
//!  memory   | live       | free extent        | live   | live      | free |
//!  marks                   ^                ^                        ^   ^
//! ```
//!
//! The caller says how large a block is when it frees it, so only free extents carry tags. The
//! pages' records have a mark for each cell of 32 bytes, set where a free extent has its first or
//! last byte.
//!
//! Invariant: no two free extents touch, and a live block has at least 32 bytes. So the cell just
//! outside a live block is marked if and only if a free extent touches the block there.

mod check;
mod extent;
mod index;
#[cfg(test)]
mod tests;

use core::ptr::NonNull;

pub(crate) use extent::Extent;
use extent::{InExtents, set_mark};
pub(crate) use index::bin_floor;
use index::{BINS, Index, bin_of};

use crate::region::{CELL, Map, Page, Region};
use crate::util::align::{GRANULE, PAGE_SIZE, down, padding};
use crate::util::list::Links;

/// The smallest live block, and the smallest extent that is listed.
pub(crate) const SMALLEST: usize = CELL;
/// How many extents that may or may not fit are looked at before a request is refused.
pub(crate) const CLOSER_TRIES: usize = 32;
/// How many extents of one bin are compared for the closest fit.
const BEST_TRIES: usize = 16;

/// The free extents. Every call takes the map, or the region, that they are in. Sizes are multiples
/// of a granule.
pub(crate) struct Bins {
    free: usize,
    index: Index,
}

impl Bins {
    pub(crate) const EMPTY: Self = Self { free: 0, index: Index::EMPTY };

    /// The bytes in free extents.
    #[inline]
    pub(crate) fn free(&self) -> usize {
        self.free
    }

    /// Takes a block of at least [`SMALLEST`] bytes, if an extent is sure to fit, or the first of a
    /// closer bin does. O(1).
    #[inline(always)]
    pub(crate) fn take(&mut self, map: &Map, size: usize, align: usize) -> Option<NonNull<u8>> {
        let (extent, bin) = self.find(size, align)?;
        let gap = padding(extent.start().addr().get(), align);
        // SAFETY: the extent is listed in that bin, and fits.
        Some(unsafe { self.cut_from(&map.region(extent.end() - 1), (extent, bin), gap, size) })
    }

    /// As [`take`](Self::take), but it looks for the closest fit among a bounded number.
    #[inline(never)]
    pub(crate) fn take_best(
        &mut self,
        map: &Map,
        size: usize,
        align: usize,
    ) -> Option<NonNull<u8>> {
        let own = self.index.occupied.first_from(bin_of(size))?;
        let best = self.best_in(own, size, align).or_else(|| {
            self.best_in(self.index.occupied.first_from(sure_bin(size, align))?, size, align)
        })?;
        // SAFETY: the extent is listed, and fits.
        Some(unsafe { self.take_aligned(map, best, size, align) })
    }

    /// As [`take`](Self::take), but for as many blocks in a row as the extent has, up to `most`.
    /// Returns the first and their number.
    pub(crate) fn take_row(
        &mut self,
        map: &Map,
        size: usize,
        align: usize,
        most: usize,
    ) -> Option<(NonNull<u8>, usize)> {
        let (extent, _) = self.find(size, align)?;
        let room = extent.size() - padding(extent.start().addr().get(), align);
        let count = (room / size).min(most);
        // SAFETY: the extent is listed, and has room for that many.
        Some((unsafe { self.take_aligned(map, extent, size * count, align) }, count))
    }

    /// As [`take`](Self::take), and then tries a bounded number of closer fits.
    #[cold]
    pub(crate) fn take_closely(
        &mut self,
        map: &Map,
        size: usize,
        align: usize,
    ) -> Option<NonNull<u8>> {
        self.take(map, size, align).or_else(|| {
            let is_fit = |extent: &Extent| fits(*extent, size, align);
            let extent = self.largest_from(size).take(CLOSER_TRIES).find(is_fit)?;
            // SAFETY: the extent is listed, and fits.
            Some(unsafe { self.take_aligned(map, extent, size, align) })
        })
    }

    /// The extents that may have `size` bytes or more, from the largest bin down.
    pub(crate) fn largest_from(&self, size: usize) -> impl Iterator<Item = Extent> {
        let end = self.index.occupied.last().map_or(0, |last| last + 1);
        (bin_of(size)..end).rev().flat_map(|bin| self.index.lists[bin].iter(&InExtents))
    }

    /// Takes a block from the front of `extent`, if it fits.
    ///
    /// # Safety
    ///
    /// `extent` is free now.
    pub(crate) unsafe fn take_in(
        &mut self,
        map: &Map,
        extent: Extent,
        size: usize,
        align: usize,
    ) -> Option<NonNull<u8>> {
        // SAFETY: the extent is free, and fits.
        fits(extent, size, align).then(|| unsafe { self.take_aligned(map, extent, size, align) })
    }

    /// Takes the whole pages of `extent` that lie behind its first `keep` bytes.
    ///
    /// # Safety
    ///
    /// `extent` is free now.
    pub(crate) unsafe fn take_pages(
        &mut self,
        map: &Map,
        extent: Extent,
        keep: usize,
    ) -> Option<(Page, usize)> {
        let gap = keep + padding(extent.start().addr().get().wrapping_add(keep), PAGE_SIZE);
        let size = down(extent.size().checked_sub(gap)?, PAGE_SIZE);
        (size != 0).then(|| {
            // SAFETY: the gap and the pages fit in the extent.
            let pages = unsafe { self.cut(&map.region(extent.end() - 1), extent, gap, size) };
            (Page::containing(pages.addr().get()), size / PAGE_SIZE)
        })
    }

    /// Takes all whole pages out of the extents of about `least` bytes or more, and passes each run
    /// to `taken`, until that returns true. Returns whether it did.
    pub(crate) fn drain(
        &mut self,
        map: &Map,
        least: usize,
        mut taken: impl FnMut(Page, usize) -> bool,
    ) -> bool {
        // What is left of an extent is under a page, so it goes to a bin that is not visited.
        for bin in (bin_of(least.max(PAGE_SIZE))..BINS).rev() {
            let mut next = self.index.lists[bin].first();
            while let Some(extent) = next {
                next = InExtents.next(extent);
                // SAFETY: the extent is listed.
                let pages = unsafe { self.take_pages(map, extent, 0) };
                if pages.is_some_and(|(first, count)| taken(first, count)) {
                    return true;
                }
            }
        }
        false
    }

    /// Frees `size` bytes, merges them with the extents that they touch, and returns the result. O(1).
    ///
    /// # Safety
    ///
    /// The bytes are in `region`, from whose pointer `start` is derived, and are the bins' from now
    /// on. They are a live block, or at least [`SMALLEST`] bytes of `Plain` pages that nobody owns.
    #[inline(always)]
    pub(crate) unsafe fn give(
        &mut self,
        region: &Region,
        mut start: NonNull<u8>,
        mut size: usize,
    ) -> Extent {
        // SAFETY: the bytes are at least a cell and not yet free, and the extent before them is
        // the bins'. Together they end where the block did.
        unsafe {
            if let Some(left) = Extent::before(region, start) {
                let more = left.size();
                self.index.remove(left, bin_of(more));
                set_mark(region, left.end() - 1, false);
                (start, size) = (start.sub(more), size + more);
                self.free -= more;
            }
            self.give_tail(region, start, size)
        }
    }

    /// As [`give`](Self::give), for bytes that no free extent ends at.
    ///
    /// # Safety
    ///
    /// As for `give`, but they may be fewer if they are the tail of a live block, or if no extent
    /// is within a cell of their end.
    #[inline(always)]
    pub(crate) unsafe fn give_tail(
        &mut self,
        region: &Region,
        start: NonNull<u8>,
        size: usize,
    ) -> Extent {
        self.free += size;
        // SAFETY: by this function's contract, a mark behind the bytes is that of an extent that
        // touches them. All of it is free and the bins'.
        unsafe {
            let end = start.add(size);
            let Some((right, more)) = Extent::after(region, end) else {
                let extent = Extent::write(region, start, size);
                self.index.insert(extent, bin_of(size));
                return extent;
            };
            set_mark(region, end.addr().get(), false);
            self.index.shift(right, bin_of(more), bin_of(size + more));
            Extent::write(region, start, size + more)
        }
    }

    /// The free extent that ends at `start`.
    ///
    /// # Safety
    ///
    /// A live block or a page that is not the bins' starts at `start`, which is derived from the
    /// pointer of `region`.
    #[inline(always)]
    pub(crate) unsafe fn before(&self, region: &Region, start: NonNull<u8>) -> Option<Extent> {
        // SAFETY: by this function's contract.
        unsafe { Extent::before(region, start) }
    }

    /// The free extent that starts at `end`.
    ///
    /// # Safety
    ///
    /// As for [`before`](Self::before), but the block or page ends at `end`.
    #[inline(always)]
    pub(crate) unsafe fn after(&self, region: &Region, end: NonNull<u8>) -> Option<Extent> {
        // SAFETY: by this function's contract.
        unsafe { Extent::after(region, end) }.map(|(extent, _)| extent)
    }

    /// Takes the `size` bytes that lie `gap` bytes into `extent`. What is left on each side stays.
    ///
    /// # Safety
    ///
    /// `extent` is free now and in `region`, and has those bytes. If they are fewer than
    /// [`SMALLEST`], they become part of a live block that they touch.
    #[inline(never)]
    pub(crate) unsafe fn cut(
        &mut self,
        region: &Region,
        extent: Extent,
        gap: usize,
        size: usize,
    ) -> NonNull<u8> {
        // SAFETY: by this function's contract.
        unsafe { self.cut_from(region, (extent, bin_of(extent.size())), gap, size) }
    }

    /// # Safety
    ///
    /// As for [`cut`](Self::cut), and `bin` is the extent's.
    #[inline(always)]
    unsafe fn cut_from(
        &mut self,
        region: &Region,
        (extent, bin): (Extent, usize),
        gap: usize,
        size: usize,
    ) -> NonNull<u8> {
        let (start, whole) = (extent.start(), extent.size());
        let rest = whole - gap - size;
        self.free -= size;
        self.index.shift(extent, bin, bin_of(rest));
        // SAFETY: all of this lies in the extent. Old marks are cleared before new ones are set,
        // since they may share a cell.
        unsafe {
            set_mark(region, start.addr().get(), false);
            if rest == 0 {
                set_mark(region, extent.end() - 1, false);
            } else {
                // If the end shared the old start's cell, it shares the new start's too.
                extent.shorten(region, start.add(gap + size), rest);
            }
            if gap != 0 {
                self.index.insert(Extent::write(region, start, gap), bin_of(gap));
            }
            start.add(gap)
        }
    }

    #[inline(always)]
    fn find(&self, size: usize, align: usize) -> Option<(Extent, usize)> {
        let own = bin_of(size);
        match self.index.lists[own].first() {
            Some(closest) if fits(closest, size, align) => return Some((closest, own)),
            _ => {}
        }
        let (next, bin) = self.index.first_from(own + 1)?;
        if align <= GRANULE || fits(next, size, align) {
            return Some((next, bin));
        }
        self.index.first_from(sure_bin(size, align))
    }

    /// The smallest that fits of the first extents of `bin`.
    fn best_in(&self, bin: usize, size: usize, align: usize) -> Option<Extent> {
        let (mut best, mut last) = (None::<Extent>, 0);
        for extent in self.index.lists[bin].iter(&InExtents).take(BEST_TRIES) {
            let whole = extent.size();
            if fits(extent, size, align) && best.is_none_or(|best| whole < best.size()) {
                best = Some(extent);
                if whole <= size.max(bin_floor(whole)) {
                    break;
                }
            }
            // Two alike in a row are likely to be followed by more.
            if whole == core::mem::replace(&mut last, whole) {
                break;
            }
        }
        best
    }

    /// # Safety
    ///
    /// `extent` is free now, and [`fits`] the request.
    #[inline(always)]
    unsafe fn take_aligned(
        &mut self,
        map: &Map,
        extent: Extent,
        size: usize,
        align: usize,
    ) -> NonNull<u8> {
        let gap = padding(extent.start().addr().get(), align);
        // SAFETY: by this function's contract.
        unsafe { self.cut(&map.region(extent.end() - 1), extent, gap, size) }
    }
}

/// The first bin whose extents all have room for `size` bytes and any padding.
#[inline(always)]
fn sure_bin(size: usize, align: usize) -> usize {
    bin_of(size.saturating_add(align.max(GRANULE) - GRANULE)) + 1
}

#[inline(always)]
fn fits(extent: Extent, size: usize, align: usize) -> bool {
    let whole = extent.size();
    whole >= size && padding(extent.end() - whole, align) <= whole - size
}
