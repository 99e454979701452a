//! What the pool tries before it refuses a block: closer fits, and joining all that is free.

use core::ptr::NonNull;

use super::{Known, Pool};
use crate::AllocError;
use crate::bins::SMALLEST;
use crate::buddy::{Block, Zone};
use crate::slab::Class;
use crate::util::align::PAGE_SIZE;

const SCRAPS_SHARE: usize = 32;

impl Pool {
    /// Takes a block if any free stretch outside the slabs exceeds it by a bin step.
    ///
    /// It may move every free buddy block to the bins, where blocks that touch merge. Small ones
    /// then stay there, so each is paid for once.
    #[cold]
    pub(crate) fn alloc_joining(&mut self, size: usize, align: usize) -> Option<NonNull<u8>> {
        if let Some(block) = self.alloc(size, align) {
            return Some(block);
        }
        let padded = size.max(SMALLEST);
        let block = self.bins.take_closely(&self.map, padded, align);
        match block.or_else(|| self.absorb(padded, align)) {
            Some(block) => {
                self.book_in_bins(size);
                Some(block)
            }
            None => self.alloc_in_larger_class(size, align),
        }
    }

    /// Why a request for `size` bytes has just failed.
    pub(crate) fn shortage(&self, size: usize) -> AllocError {
        let low = self.buddy.iter(&self.map, Zone::Low, 0).map(Block::pages).sum::<usize>();
        let usable = self.available() - low * PAGE_SIZE;
        // A full heap always has scraps, which are no reason to blame fragmentation.
        if size.max(self.total / SCRAPS_SHARE) > usable {
            AllocError::OutOfMemory
        } else {
            AllocError::Fragmented
        }
    }

    /// Returns every whole free page of the bins to the buddy system.
    pub(crate) fn drain_bins(&mut self) {
        if !self.known.drained {
            self.drain_from(0);
            self.known.drained = true;
        }
    }

    /// Returns the pages of long extents to the buddy system, which knows their zones.
    pub(super) fn settle(&mut self) {
        self.drain_from(self.chunk);
    }

    fn drain_from(&mut self, least: usize) {
        self.bins.drain(&self.map, least, |first, count| {
            self.buddy.release(&self.map, first, count);
            false
        });
    }

    fn absorb(&mut self, size: usize, align: usize) -> Option<NonNull<u8>> {
        let Known { refused_size, refused_align, .. } = self.known;
        if size > self.available() || (1..=size).contains(&refused_size) && refused_align <= align {
            return None;
        }
        let found = Zone::FOR_HEAP.iter().find_map(|&zone| {
            loop {
                let block = self.buddy.take_largest(&self.map, zone)?;
                // SAFETY: the pages were taken just now, and so was the extent made.
                let found = unsafe {
                    let extent = self.annex(block.first, block.pages());
                    self.bins.take_in(&self.map, extent, size, align)
                };
                if found.is_some() {
                    return found;
                }
            }
        });
        self.settle();
        if found.is_none() {
            (self.known.refused_size, self.known.refused_align) = (size, align);
        }
        found
    }

    fn alloc_in_larger_class(&mut self, size: usize, align: usize) -> Option<NonNull<u8>> {
        let object = Class::all()
            .skip(Class::of(size)?.index())
            .filter(|class| class.is_aligned(align))
            .find_map(|class| self.classes[class.index()].take(&self.map, class.shape()))?;
        self.booked += size;
        Some(object)
    }
}
