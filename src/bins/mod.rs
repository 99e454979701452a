//! Bins: blocks of any multiple of 8 bytes, with no header. The algorithm is segregated fits with
//! Knuth's boundary tags, and TLSF's bitmap. There is one policy, a good fit, at every fullness.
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
//! Invariant: no two free extents touch, and whatever lies between two has at least 32 bytes. So the
//! boundary of a live block, slab, run or buddy block is marked if and only if an extent touches it.

mod careful;
mod check;
mod extent;
mod index;
#[cfg(test)]
mod tests;

pub(crate) use check::Found;
pub(crate) use extent::Extent;
use extent::Tail;
use index::Index;
pub(crate) use index::bin_floor;

use crate::raw::access::peek;

use crate::raw::block::Block;
use crate::raw::rare;
use crate::region::{CELL, Map, Mark, Region};
use crate::tuning::FIT_TRIES;

/// The smallest live block, and the smallest extent that is listed.
pub(crate) const SMALLEST: usize = CELL;

/// The free extents. Every call takes the map that they are in. Sizes are multiples of a granule.
pub(crate) struct Bins {
    free: usize,
    index: Index,
}

impl Bins {
    pub(crate) const EMPTY: Self = Self { free: 0, index: Index::EMPTY };

    /// The bytes in free extents.
    #[inline(always)]
    pub(crate) fn free(&self) -> usize {
        self.free
    }

    /// The common request: takes a block of at least [`SMALLEST`] bytes from the front of an extent that
    /// fits well, if that is aligned and lies in `region`. O(1).
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) fn take(&mut self, region: &Region, size: usize, align: usize) -> Option<Block> {
        debug_assert!(size >= SMALLEST);
        let extent = self.index.find(size, 1, FIT_TRIES)?;
        let (start, end) = (extent.start(), extent.start().wrapping_add(size));
        if start & align.wrapping_sub(1) != 0 || !region.surrounds(start, size) {
            return rare(None);
        }
        // SAFETY: the extent is free, and fits.
        unsafe {
            self.cut_front(extent, size, || region.mark(start), || region.mark(end));
            Some(Block::new(start, size))
        }
    }

    /// An extent that fits a block well. It tries this many in each bin.
    #[inline(never)]
    pub(crate) fn find(&self, size: usize, align: usize, tries: usize) -> Option<Extent> {
        self.index.find(size, align, tries)
    }

    /// Takes the `size` bytes at `start` out of `extent`. What is left on each side stays.
    ///
    /// # Safety
    ///
    /// The extent is free, and has those bytes. If they are fewer than [`SMALLEST`], they become part
    /// of a block that they touch.
    #[inline(never)]
    pub(crate) unsafe fn cut(
        &mut self,
        map: &Map,
        extent: Extent,
        start: usize,
        size: usize,
    ) -> Block {
        let (first, end) = (extent.start(), start + size);
        debug_assert!(first <= start && end <= extent.end());
        let region = map.region(first);
        // SAFETY: by this function's contract. What an aligned block skips is cut too, and then put back.
        unsafe {
            self.cut_front(
                extent,
                end - first,
                || map.mark(region, first),
                || map.mark(region, end),
            );
            if start != first {
                self.insert(map, Block::new(first, start - first));
            }
            Block::new(start, size)
        }
    }

    /// Whether [`give`](Self::give) finds all the marks around a block in `region`, even if the block is
    /// padded to [`SMALLEST`].
    #[inline(always)]
    pub(crate) fn is_well_inside(region: &Region, start: usize, size: usize) -> bool {
        region.surrounds(start.wrapping_sub(CELL), size.wrapping_add(2 * CELL + SMALLEST))
    }

    /// Frees a block, merges it with the extents that it touches, and returns the result. O(1).
    ///
    /// # Safety
    ///
    /// The block [`is_well_inside`](Self::is_well_inside) the region, has at least [`SMALLEST`] bytes, and
    /// has no marks inside. Its pages are `Plain`.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) unsafe fn give(&mut self, region: &Region, block: Block) -> Extent {
        debug_assert!(block.size() >= SMALLEST);
        let (mut start, mut end, mut above) = (block.start(), block.end(), 0);
        self.free = self.free.wrapping_add(block.size());
        // SAFETY: by the module's invariant, a mark at a boundary of the block is that of an extent
        // that touches it. They become one extent, whose bytes are all ours.
        unsafe {
            // A boundary that had a mark lies inside the result, and one that had none is its end.
            if region.mark(start).flip() {
                let below = Extent::new(start, 0).tail.extent();
                self.index.remove(below);
                start = below.start();
                // The two ends of a tiny extent may have shared their mark.
                if below.size < CELL {
                    region.mark(rare(start)).set(true);
                }
            }
            if region.mark(end).flip() {
                above = peek(end);
                end = end.wrapping_add(above);
                if above < CELL {
                    region.mark(rare(end)).set(true);
                }
            }
            let extent = Extent::new(end, end.wrapping_sub(start));
            self.index.resize(extent, above);
            extent
        }
    }

    /// Makes an extent of bytes, however few.
    ///
    /// # Safety
    ///
    /// They are not none, touch no extent, and have no marks. Their pages are `Plain`.
    #[inline(never)]
    pub(crate) unsafe fn insert(&mut self, map: &Map, bytes: Block) -> Extent {
        let region = map.region(bytes.start());
        map.mark(region, bytes.start()).set(true);
        map.mark(region, bytes.end()).set(true);
        self.free += bytes.size();
        // SAFETY: by this function's contract.
        unsafe {
            let extent = Extent::new(bytes.end(), bytes.size());
            self.index.resize(extent, 0);
            extent
        }
    }

    /// The extent that starts at `address`, if there is one.
    ///
    /// # Safety
    ///
    /// Something other than an extent ends there. It is in `region`, or continues that.
    #[inline(never)]
    pub(crate) unsafe fn after(map: &Map, region: &Region, address: usize) -> Option<Extent> {
        if !map.mark(region, address).get() {
            return None;
        }
        // SAFETY: by the module's invariant, the mark is that of an extent, which has its tags.
        unsafe {
            let size = peek(address);
            Some(Extent::new(address + size, size))
        }
    }

    /// The extent that ends at `address`, if there is one.
    ///
    /// # Safety
    ///
    /// Something other than an extent starts there, as for [`after`](Self::after).
    #[inline(never)]
    pub(crate) unsafe fn before(map: &Map, region: &Region, address: usize) -> Option<Extent> {
        let tail =
            if map.mark(region, address).get() { Tail::from_link(address)? } else { return None };
        // SAFETY: as in `after`.
        Some(unsafe { tail.extent() })
    }

    /// Two of the largest extents.
    pub(crate) fn largest(&self) -> [Option<Extent>; 2] {
        // SAFETY: the extents are listed.
        let extent = |tail: Option<Tail>| Some(unsafe { tail?.extent() });
        let [wilderness, other] = self.index.largest_tails();
        [extent(wilderness), extent(other)]
    }

    /// The size of the longest extent, to within an eighth.
    #[inline]
    pub(crate) fn longest(&self) -> usize {
        let size = |extent: Option<Extent>| if let Some(extent) = extent { extent.size } else { 0 };
        let [wilderness, other] = self.largest();
        size(wilderness).max(size(other))
    }

    /// Where the extent that is cut last ends.
    pub(crate) fn wilderness(&self) -> usize {
        self.index.wild_end
    }

    /// Makes the extent that ends at `end` the one that is cut last, now or whenever there is one.
    ///
    /// # Safety
    ///
    /// As for [`before`](Self::before).
    #[inline(never)]
    pub(crate) unsafe fn set_wilderness(&mut self, map: &Map, end: usize) {
        let region = map.region(end);
        // An extent of a region that this one does not continue leads up to none of its pages.
        let named = if map.neighbour(region, end - 1).is_some() { end } else { 0 };
        // SAFETY: by this function's contract.
        unsafe { self.index.set_wilderness(named, Self::before(map, region, end)) }
    }

    /// Makes [`walk`](Self::walk) start again.
    pub(crate) fn restart_walk(&mut self) {
        self.index.restart_walk();
    }

    /// The next of the extents that may have `least` bytes, from the largest down. The bins may change
    /// between two calls: an extent is still met, unless it has grown or lost its end.
    pub(crate) fn walk(&mut self, least: usize) -> Option<Extent> {
        self.index.walk(least)
    }

    /// Takes the first `size` bytes of an extent. The marks are those of their start and their end.
    ///
    /// # Safety
    ///
    /// As for [`cut`](Self::cut).
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    unsafe fn cut_front<'a>(
        &mut self,
        extent: Extent,
        size: usize,
        start: impl FnOnce() -> Mark<'a>,
        end: impl FnOnce() -> Mark<'a>,
    ) {
        self.free = self.free.wrapping_sub(size);
        // The old mark is cleared before the new one is set, since they may share a cell.
        start().set(false);
        end().set(size != extent.size);
        // SAFETY: by this function's contract.
        unsafe {
            if size == extent.size {
                self.index.remove(extent);
            } else {
                self.index
                    .resize(Extent { size: extent.size.wrapping_sub(size), ..extent }, extent.size);
            }
        }
    }
}
