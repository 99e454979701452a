//! Bins: blocks of any multiple of 8 bytes, with no header. The algorithm is segregated fits with
//! Knuth's boundary tags, and TLSF's bitmap.
//!
//! ```text
//!  memory   | live       | free extent        | live   | live      | free |
//!  marks                 ^                    ^                    ^      ^
//! ```
//!
//! The caller says how large a block is when it frees it, so only free extents carry tags. To learn
//! whether a neighbour is free, a block looks at a mark in the page's record. There is one mark for
//! each cell of 32 bytes, set if an extent starts or ends in that cell.
//!
//! Invariant: no two free extents touch, and a live block has at least 32 bytes. So a live block's
//! boundary is marked if and only if a free extent touches the block there.

mod check;
mod extent;
mod index;
mod pages;
#[cfg(test)]
mod tests;

use core::ops::Range;

use extent::{Extent, Marks};
pub(crate) use index::bin_floor;
use index::{Index, bin_of};

use crate::raw::access::peek;
use crate::raw::align::{PAGE_SIZE, padding};
use crate::raw::block::Block;
use crate::region::{CELL, Map, Region, Side};
use crate::tuning::{BEST_TRIES, BINS, CLOSER_TRIES};

/// The smallest live block, and the smallest extent that is listed.
pub(crate) const SMALLEST: usize = CELL;

/// The free extents. Every call takes the map that they are in. Sizes are multiples of a granule.
pub(crate) struct Bins {
    free: usize,
    /// An extent of this size gives its whole pages back, but for its first `kept` bytes.
    longest: usize,
    kept: usize,
    /// While all whole pages are being taken out, this is the bin that the index's cursor is in.
    draining: usize,
    index: Index,
}

impl Bins {
    pub(crate) const EMPTY: Self = Self {
        free: 0,
        longest: 2 * PAGE_SIZE,
        kept: PAGE_SIZE,
        draining: BINS,
        index: Index::EMPTY,
    };

    /// The bytes in free extents.
    #[inline(always)]
    pub(crate) fn free(&self) -> usize {
        self.free
    }

    /// Takes a block of at least [`SMALLEST`] bytes from the first extent of the closest bin that will
    /// do. If `closely`, it takes the best of that bin's first few. O(1).
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) fn take(
        &mut self,
        map: &Map,
        size: usize,
        align: usize,
        closely: bool,
    ) -> Option<Block> {
        let mut extent = self.find(size, align)?;
        if closely {
            let own = self.index.first(self.index.occupied.first_from(bin_of(size))?)?;
            extent = best_from(own, size, align).or_else(|| best_from(extent, size, align))?;
        }
        // SAFETY: the extent is listed, and fits.
        Some(unsafe { self.cut_here(map, extent, padding(extent.start(), align), size) })
    }

    /// As [`take`](Self::take), but for as many blocks in a row as the extent has, up to `most`.
    pub(crate) fn take_row(
        &mut self,
        map: &Map,
        size: usize,
        align: usize,
        most: usize,
    ) -> Option<Block> {
        let extent = self.find_rarely(size, align)?;
        let gap = padding(extent.start(), align);
        let count = (extent.size() - gap).checked_div(size)?.min(most);
        // SAFETY: the extent is listed, and has room for that many.
        Some(unsafe { self.cut(map, extent, gap, count * size) })
    }

    /// Tries a bounded number of the extents that [`take`](Self::take) passes over.
    #[inline(never)]
    pub(crate) fn take_closely(&mut self, map: &Map, size: usize, align: usize) -> Option<Block> {
        let (mut bin, mut next) = (bin_of(size), None);
        for _ in 0..CLOSER_TRIES {
            let extent = match next {
                Some(extent) => extent,
                None => {
                    bin = self.index.occupied.first_from(bin)? + 1;
                    self.index.first(bin - 1)?
                }
            };
            // SAFETY: the extent is listed, and is cut only if it fits.
            unsafe {
                if fits(extent, size, align) {
                    return Some(self.cut(map, extent, padding(extent.start(), align), size));
                }
                next = extent.next();
            }
        }
        None
    }

    /// Frees a block, and merges it with the extents that it touches. O(1). If the result is long,
    /// it returns the whole pages that the bins do not need.
    ///
    /// The block is in `region`, and its pages are `Plain`. If it has under [`SMALLEST`] bytes, it
    /// starts where a page or a live block ends.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) fn give(&mut self, map: &Map, region: &Region, block: Block) -> Option<Block> {
        let (marks, mut start, end) = (Marks(map, region), block.start(), block.end());
        self.free = self.free.wrapping_add(block.size());
        // SAFETY: by the module's invariant, a mark at a boundary of the block is that of an extent
        // that touches it. They become one extent, whose bytes are all ours.
        unsafe {
            let (mut extent, mut had) = (Extent::ending_at(end), 0);
            if marks.flip(end, Side::End) {
                had = peek(end);
                extent = Extent::ending_at(end.wrapping_add(had));
                // The two ends of a tiny extent may have shared their mark.
                if had < CELL {
                    marks.set(extent.end(), Side::End, true);
                }
            }
            if block.size() < CELL && start % PAGE_SIZE != 0 {
                marks.set_slowly(start, Side::Start, true);
            } else if marks.flip(start, Side::Start) {
                let left = Extent::ending_at(start);
                let more = left.size();
                self.index.remove(left, more);
                start = start.wrapping_sub(more);
                if more < CELL {
                    marks.set(start, Side::Start, true);
                }
            }
            let size = extent.end().wrapping_sub(start);
            self.relist(extent, had, size);
            if size >= self.longest { self.take_pages(map, extent, self.kept) } else { None }
        }
    }

    /// The bytes of the free extent that has its `side` at `address`, or 0 if there is none.
    ///
    /// # Safety
    ///
    /// On the other side of `address` is a live block of the bins, or a page that is not theirs.
    /// It is in `region`, or free memory runs on to it from there.
    #[inline(never)]
    pub(crate) unsafe fn extent_at(
        &self,
        map: &Map,
        region: &Region,
        address: usize,
        side: Side,
    ) -> usize {
        if !Marks(map, region).get(address, side) {
            return 0;
        }
        // SAFETY: by the module's invariant, the mark is that of an extent, which has its tags.
        unsafe {
            if side == Side::Start { peek(address) } else { Extent::ending_at(address).size() }
        }
    }

    /// Takes the first `size` bytes of the free extent that ends at `end`.
    ///
    /// # Safety
    ///
    /// That extent is free now, and has those bytes. If they are fewer than [`SMALLEST`], they
    /// become part of a block that they touch.
    pub(crate) unsafe fn take_front(&mut self, map: &Map, end: usize, size: usize) -> Block {
        // SAFETY: by this function's contract.
        unsafe { self.cut(map, Extent::ending_at(end), 0, size) }
    }

    /// One of the largest extents.
    pub(crate) fn largest(&self) -> Option<Range<usize>> {
        let mut next = self.index.first(self.index.occupied.last()?);
        let mut best = 0..0;
        for _ in 0..CLOSER_TRIES {
            let Some(extent) = next else { break };
            if extent.size() > best.end - best.start {
                best = extent.start()..extent.end();
            }
            // SAFETY: the extent is listed.
            next = unsafe { extent.next() };
        }
        Some(best)
    }

    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    fn find(&self, size: usize, align: usize) -> Option<Extent> {
        // Only the request's own bin can fail, or for an aligned one the few up to its size with all
        // the padding.
        let mut bin = bin_of(size);
        loop {
            bin = self.index.occupied.first_from(bin)?;
            let extent = self.index.first(bin)?;
            if fits(extent, size, align) {
                return Some(extent);
            }
            bin += 1;
        }
    }

    /// One copy of [`find`](Self::find), for all calls but the common one.
    #[inline(never)]
    fn find_rarely(&self, size: usize, align: usize) -> Option<Extent> {
        self.find(size, align)
    }

    /// One copy of [`cut_here`](Self::cut_here), for all calls but the common one.
    ///
    /// # Safety
    ///
    /// As for that.
    #[inline(never)]
    unsafe fn cut(&mut self, map: &Map, extent: Extent, gap: usize, size: usize) -> Block {
        // SAFETY: by this function's contract.
        unsafe { self.cut_here(map, extent, gap, size) }
    }

    /// Takes the `size` bytes that lie `gap` bytes into `extent`. What is left on each side stays.
    ///
    /// # Safety
    ///
    /// The extent is free, and has those bytes.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    unsafe fn cut_here(&mut self, map: &Map, extent: Extent, gap: usize, size: usize) -> Block {
        let (had, start) = (extent.size(), extent.start());
        let (at, end) = (start.wrapping_add(gap), start.wrapping_add(gap).wrapping_add(size));
        self.free = self.free.wrapping_sub(size);
        // SAFETY: all of this lies in the extent. Old marks are cleared before new ones are set,
        // since they may share a cell.
        unsafe {
            let rest = extent.end().wrapping_sub(end);
            if rest == 0 {
                self.index.remove(extent, had);
            } else {
                self.relist(extent, had, rest);
            }
            let marks = Marks(map, map.region(start));
            marks.set(start, Side::Start, false);
            marks.set(end, if rest == 0 { Side::End } else { Side::Start }, rest != 0);
            if gap != 0 {
                self.keep_gap(marks, start, at);
            }
            Block::new(at, size)
        }
    }

    /// Makes an extent of what an aligned block skipped.
    ///
    /// # Safety
    ///
    /// The bytes are ours, and touch no extent.
    #[inline(never)]
    unsafe fn keep_gap(&mut self, marks: Marks<'_>, start: usize, end: usize) {
        marks.set_slowly(start, Side::Start, true);
        marks.set_slowly(end, Side::End, true);
        // SAFETY: by this function's contract.
        unsafe { self.relist(Extent::ending_at(end), 0, end - start) };
        if end - start >= PAGE_SIZE {
            self.restart_draining();
        }
    }

    /// Gives an extent that `had` some bytes, or none, a new size. It changes lists if it has to.
    ///
    /// # Safety
    ///
    /// The extent is listed by its old size, and the `size` bytes before its end are free and ours.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    unsafe fn relist(&mut self, extent: Extent, had: usize, size: usize) {
        // SAFETY: by this function's contract. The links are read before a tag can overwrite them.
        unsafe {
            if !index::share_bin(had, size) {
                self.index.remove(extent, had);
                self.index.insert(extent, size);
            }
            extent.set_size(size);
        }
    }
}

/// The smallest that fits of the first few extents from `first` on, which is listed and fits.
#[inline(never)]
fn best_from(first: Extent, size: usize, align: usize) -> Option<Extent> {
    let (mut next, mut best, mut best_size, mut last_size, mut tries) =
        (Some(first), None, usize::MAX, 0, BEST_TRIES);
    // Two alike in a row are likely to be followed by more.
    while let Some(extent) = next
        && extent.size() != last_size
        && best_size != size
        && tries != 0
    {
        (last_size, tries) = (extent.size(), tries - 1);
        if last_size < best_size && fits(extent, size, align) {
            (best, best_size) = (Some(extent), last_size);
        }
        // SAFETY: the extent is listed.
        next = unsafe { extent.next() };
    }
    best
}

#[inline]
fn fits(extent: Extent, size: usize, align: usize) -> bool {
    let whole = extent.size();
    whole >= size && padding(extent.start(), align) <= whole.wrapping_sub(size)
}
