//! Slabs, after Bonwick: pages cut into objects of one size, with no header.
//!
//! ```text
//!  | live | hole | live | hole | never used ...          | tail |
//!            ^-------------'  ^
//!                             record.free: each hole holds the offset of the next
//! ```
//!
//! A slab is a block of the bins: it is cut from them, and merges back when it is empty.
//!
//! Invariant: the objects that were ever used are a prefix of the slab, so a slab with no hole
//! hands out the object at index `used`. A slab is in its set's list if and only if it has room.
//! No slab is empty: the last free returns its pages.

mod check;
mod class;
mod dissolve;
#[cfg(test)]
mod tests;

pub(crate) use class::{CLASSES, Class};

use crate::raw::access::{peek_in, poke};
use crate::raw::align::{PAGE_SIZE, down};
use crate::raw::block::Block;
use crate::region::{Kind, Map, Page, PageList, Record};

/// The offset that ends a list of holes. Objects small enough to start there have slabs of one page.
const NO_HOLE: u16 = u16::MAX - 7;
/// Offsets have 16 bits, so a slab of several objects has at most this many pages.
const MOST_PAGES: usize = 16;
/// This leaves both counts of a set room for 512 GiB of slabs.
const ONE_SLAB: u64 = 1 << 37;

/// How the slabs of one set are cut.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    /// The bytes from one object to the next. There is room for a pointer.
    pub(crate) stride: usize,
    pub(crate) pages: usize,
    /// The alignment of a slab in bytes. Every object starts within this of its slab's start.
    pub(crate) align: usize,
}

impl Shape {
    /// The smallest slab that loses at most an eighth. Very large objects get a slab each.
    ///
    /// `stride` is a multiple of `align`, and at most `isize::MAX`.
    pub(crate) const fn fitting(stride: usize, align: usize) -> Self {
        let mut pages = 1;
        while pages <= MOST_PAGES {
            let bytes = pages * PAGE_SIZE;
            if bytes % stride <= bytes / 8 {
                return Self { stride, pages, align: bytes };
            }
            pages *= 2;
        }
        let align = if align < PAGE_SIZE { PAGE_SIZE } else { align };
        Self { stride, pages: stride.div_ceil(PAGE_SIZE), align }
    }

    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.pages.wrapping_mul(PAGE_SIZE)
    }

    /// The objects in one slab.
    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.bytes().checked_div(self.stride).unwrap_or(0)
    }

    #[inline]
    fn is_full(&self, used: u16) -> bool {
        self.bytes() - used as usize * self.stride < self.stride
    }
}

/// The slabs of one size class or named cache. Every call takes the same map and shape.
///
/// It is packed, since a `Heap` has 31 of them and may manage only a few pages.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub(crate) struct Slabs {
    partial: PageList,
    /// The objects that are out, and above them the slabs, in units of [`ONE_SLAB`].
    counts: u64,
}

impl Slabs {
    pub(crate) const EMPTY: Self = Self { partial: PageList::EMPTY, counts: 0 };

    pub(crate) fn slabs(&self) -> usize {
        (self.counts / ONE_SLAB) as usize
    }

    /// The objects that are out.
    pub(crate) fn objects(&self) -> usize {
        (self.counts % ONE_SLAB) as usize
    }

    #[inline]
    pub(crate) fn has_room(&self) -> bool {
        self.partial.first().is_some()
    }

    /// Takes a hole, or else up to `most` objects in a row that were never used, but at least one.
    /// O(1).
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) fn take(&mut self, map: &Map, shape: &Shape, most: usize) -> Option<Block> {
        let page = self.partial.first()?;
        let record = map.record(page);
        let (used, hole) = (record.used.get() as usize, record.free.get());
        let (mut start, mut count) = (page.address() + used * shape.stride, 1);
        if hole != NO_HOLE {
            start = page.address() + hole as usize;
            // SAFETY: a hole is free, and `give` left the next offset in it.
            record.free.set(unsafe { peek_in(start, shape.stride) } as u16);
        } else if most > 1 {
            count = most.min(shape.capacity() - used);
        }
        record.used.set((used + count) as u16);
        if shape.is_full(record.used.get()) {
            self.partial.remove(map, record);
        }
        self.counts += count as u64;
        // SAFETY: a listed slab has room, so these objects were free.
        Some(unsafe { Block::new(start, count * shape.stride) })
    }

    /// Makes a slab of `pages`, which are `Plain` and have the shape's size and alignment. `tag` names
    /// the owner. The caller goes on to take an object.
    pub(crate) fn open(&mut self, map: &Map, shape: &Shape, pages: Block, tag: usize) {
        debug_assert!(pages.size() == shape.bytes() && pages.start() % shape.align == 0);
        let first = Page::containing(pages.start());
        let record = map.record(first);
        record.set_state(Kind::SLAB, 0, tag);
        record.used.set(0);
        record.free.set(NO_HOLE);
        self.partial.push(map, first, record);
        self.counts = self.counts.wrapping_add(ONE_SLAB);
    }

    /// Takes back an object of these slabs. If that empties its slab, returns the slab's pages, now
    /// `Plain`. O(1).
    ///
    /// # Safety
    ///
    /// The object came from [`take`](Self::take), and `record` is that of its slab's first page.
    #[inline]
    pub(crate) unsafe fn give(
        &mut self,
        map: &Map,
        shape: &Shape,
        record: &Record,
        object: Block,
    ) -> Option<Block> {
        let (slab, used) = (down(object.start(), shape.align), record.used.get());
        self.counts -= 1;
        if shape.is_full(used) {
            self.partial.push(map, Page::containing(slab), record);
        }
        if used == 1 {
            self.close(map, record);
            // SAFETY: all the slab's objects are back.
            return Some(unsafe { Block::new(slab, shape.bytes()) });
        }
        // SAFETY: the object is ours again, and has room for a word.
        unsafe { poke(object.start(), record.free.get() as usize) };
        record.free.set((object.start() - slab) as u16);
        record.used.set(used - 1);
        None
    }

    /// The bytes that are free in these slabs, and the bytes in their tails.
    pub(crate) fn slack(&self, shape: &Shape) -> (usize, usize) {
        let room = self.slabs() * shape.capacity();
        (
            room.saturating_sub(self.objects()) * shape.stride,
            self.slabs() * shape.bytes() - room * shape.stride,
        )
    }

    /// Forgets a listed slab.
    #[inline(never)]
    fn close(&mut self, map: &Map, record: &Record) {
        self.partial.remove(map, record);
        record.clear();
        self.counts = self.counts.wrapping_sub(ONE_SLAB);
    }
}
