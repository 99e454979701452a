//! Changing a block's size with the free space that touches it.

use core::num::NonZeroUsize;
use core::ptr::NonNull;

use super::{Pool, slab_class};
use crate::bins::{Extent, SMALLEST};
use crate::buddy::Zone;
use crate::region::{Page, Region};
use crate::util::align::{PAGE_SIZE, padding};
use crate::util::poison;

impl Pool {
    /// Makes a block `new` bytes long where it is, and returns it. A shrink always works, if the
    /// block is in a region.
    ///
    /// # Safety
    ///
    /// If it is in a region, it is a live block of this pool, booked as `old`.
    #[inline]
    pub(crate) unsafe fn resize(
        &mut self,
        address: NonZeroUsize,
        old: usize,
        new: usize,
    ) -> Option<NonNull<u8>> {
        let region = self.map.find(address.get())?;
        let block = region.pointer(address);
        if let Some(class) = slab_class(&region, address.get()) {
            (new <= class.size()).then(|| self.booked = self.booked - old + new)?;
            return Some(block);
        }
        let (has, needs) = (old.max(SMALLEST), new.max(SMALLEST));
        // SAFETY: the block is the bins', and has `has` bytes. A tail that is cut off is free, and
        // what is cut from the next extent becomes part of the block.
        unsafe {
            if needs < has {
                let extent = self.bins.give_tail(&region, block.add(needs), has - needs);
                self.after_free(extent);
            } else if needs > has {
                let next = self.room_after(&region, block.add(has), needs - has)?;
                self.bins.cut(&region, next, 0, needs - has);
            }
        }
        self.rebook(old, new);
        Some(block)
    }

    /// Grows a block over all the free space on both sides, and moves its first `keep` bytes along.
    ///
    /// # Safety
    ///
    /// As for [`resize`](Self::resize). The block is aligned to `align`, and `keep <= old < new`.
    #[cold]
    pub(crate) unsafe fn slide(
        &mut self,
        address: NonZeroUsize,
        (old, new): (usize, usize),
        align: usize,
        keep: usize,
    ) -> Option<NonNull<u8>> {
        let region = self.map.find(address.get())?;
        let (has, needs) = (old.max(SMALLEST), new.max(SMALLEST));
        if slab_class(&region, address.get()).is_some() || needs - has > self.available() {
            return None;
        }
        let block = region.pointer(address);
        // SAFETY: by this function's contract. The block is the bins', and has `has` bytes.
        let moved = unsafe {
            self.gather(&region, block, has);
            self.spread(&region, block, (has, needs), align, keep)
        };
        if moved.is_some() {
            self.rebook(old, new);
            self.known.forget();
        }
        self.settle();
        moved
    }

    /// Grows a block of `has` bytes to `needs` over the free extents on both sides, and moves its
    /// first `keep` bytes along.
    ///
    /// # Safety
    ///
    /// The block is live, the bins', aligned to `align`, and derived from the pointer of `region`.
    /// `keep <= has <= needs`.
    unsafe fn spread(
        &mut self,
        region: &Region,
        block: NonNull<u8>,
        (has, needs): (usize, usize),
        align: usize,
        keep: usize,
    ) -> Option<NonNull<u8>> {
        // SAFETY: the block is the bins', and has `has` bytes.
        let (left, right) =
            unsafe { (self.bins.before(region, block), self.bins.after(region, block.add(has))) };
        let [before, after] = [left, right].map(|extent| extent.map_or(0, Extent::size));
        let gap = padding(block.addr().get() - before, align);
        let tail = (before + has + after - gap).checked_sub(needs)?;
        // SAFETY: both extents are free and touch the block, so all three become one block. The
        // contents move within it before tags are written to the gap and the tail, each of which has
        // the moved block on one side and no free extent on the other.
        unsafe {
            for extent in [left, right].into_iter().flatten() {
                self.bins.cut(region, extent, 0, extent.size());
            }
            let start = block.sub(before);
            let moved = start.add(gap);
            poison::allow(moved, keep);
            moved.copy_from(block, keep);
            poison::forbid(block, has);
            for (piece, size) in [(start, gap), (moved.add(needs), tail)] {
                if size != 0 {
                    self.bins.give_tail(region, piece, size);
                }
            }
            Some(moved)
        }
    }

    /// An extent of at least `size` bytes that starts at `end`, with free pages added if need be.
    ///
    /// # Safety
    ///
    /// A live block of the bins ends at `end`, which is derived from the pointer of `region`.
    #[inline(always)]
    unsafe fn room_after(
        &mut self,
        region: &Region,
        end: NonNull<u8>,
        size: usize,
    ) -> Option<Extent> {
        // SAFETY: by this function's contract.
        let next = unsafe { self.bins.after(region, end) };
        let has = next.map_or(0, Extent::size);
        let edge = end.addr().get() + has;
        if has >= size {
            return next;
        } else if !edge.is_multiple_of(PAGE_SIZE) {
            return None;
        }
        let block = self.buddy.at(region, Page::containing(edge))?;
        let least = (size - has).div_ceil(PAGE_SIZE);
        let count = self.buddy.take_from(&self.map, block, least, self.chunk / PAGE_SIZE)?;
        // SAFETY: the pages were taken just now.
        Some(unsafe { self.annex(block.first, count) })
    }

    /// Moves the free pages on both sides of a block to the bins.
    ///
    /// # Safety
    ///
    /// The block is live, the bins', and derived from the pointer of `region`.
    unsafe fn gather(&mut self, region: &Region, block: NonNull<u8>, size: usize) {
        let page_at = |edge: usize| edge.is_multiple_of(PAGE_SIZE).then(|| Page::containing(edge));
        loop {
            // SAFETY: by this function's contract.
            let (left, right) = unsafe {
                (self.bins.before(region, block), self.bins.after(region, block.add(size)))
            };
            let start = left.map_or(block, Extent::start).addr().get();
            let end = right.map_or(block.addr().get() + size, Extent::end);
            let earlier = page_at(start).and_then(|page| self.buddy.before(region, page));
            let earlier = earlier.filter(|pages| Zone::of(region, pages.first) != Zone::Low);
            let Some(pages) = earlier.or_else(|| self.buddy.at(region, page_at(end)?)) else {
                return;
            };
            self.buddy.take_whole(&self.map, pages);
            // SAFETY: the pages were taken just now.
            unsafe { self.annex(pages.first, pages.pages()) };
        }
    }

    #[inline(always)]
    fn rebook(&mut self, old: usize, new: usize) {
        self.booked -= old;
        self.count_loose(old, -1);
        self.book_in_bins(new);
    }
}
