//! Slabs: pages cut into objects of one size, with no header.
//!
//! ```text
//!  | live | hole | live | hole | never used ...          | tail |
//!            ^-------------'  ^
//!                             record.free: each hole holds the offset of the next
//! ```
//!
//! Invariant: the objects that were ever used are a prefix of the slab, so a slab with no hole
//! hands out the object at index `used`. A slab is in its set's list if and only if it has room.
//! No slab is empty: the last free returns its pages.

mod class;
#[cfg(test)]
mod tests;

use core::num::NonZeroUsize;
use core::ptr::NonNull;

pub(crate) use class::{CLASSES, Class, LARGEST_CLASS};

use crate::error::{Corruption, ensure};
use crate::region::{Kind, Map, Page, Record};
use crate::util::align::{PAGE_SIZE, down};
use crate::util::list::{Links, List};
use crate::util::poison::{peek, poke};

/// The offset that ends a list of holes.
const NO_HOLE: u16 = u16::MAX;
/// Offsets have 16 bits, so a slab of several objects has at most this many pages.
const MOST_PAGES: usize = 16;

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

    /// The objects in one slab.
    pub(crate) fn capacity(&self) -> usize {
        self.pages * PAGE_SIZE / self.stride
    }

    #[inline(always)]
    fn is_full(&self, used: u16) -> bool {
        self.pages * PAGE_SIZE - usize::from(used) * self.stride < self.stride
    }
}

/// The slabs of one size class or named cache. Every call takes the same map and shape.
#[derive(Clone, Copy)]
pub(crate) struct Slabs {
    partial: List<Page>,
    pub(crate) slabs: usize,
    /// The objects that are out.
    pub(crate) objects: usize,
}

impl Slabs {
    pub(crate) const EMPTY: Self = Self { partial: List::EMPTY, slabs: 0, objects: 0 };

    pub(crate) fn has_room(&self) -> bool {
        self.partial.first().is_some()
    }

    /// Takes an object, if a slab has room. O(1).
    #[inline(always)]
    pub(crate) fn take(&mut self, map: &Map, shape: Shape) -> Option<NonNull<u8>> {
        self.take_row(map, shape, 1).map(|(object, _)| object)
    }

    /// Takes a hole, or else up to `most` objects in a row that were never used, but at least one.
    /// Returns the first and their number.
    #[inline(always)]
    pub(crate) fn take_row(
        &mut self,
        map: &Map,
        shape: Shape,
        most: usize,
    ) -> Option<(NonNull<u8>, usize)> {
        let page = self.partial.first()?;
        let slab = map.region(page.address()).page_pointer(page);
        let record = map.record(page);
        let (used, hole) = (usize::from(record.used.get()), record.free.get());
        let offset = if hole == NO_HOLE { used * shape.stride } else { hole.into() };
        // SAFETY: a listed slab has room, so the offset is that of one of its objects.
        let object = unsafe { slab.add(offset) };
        let mut count = 1;
        if hole != NO_HOLE {
            // SAFETY: a hole is free, and `give` left the next offset in it.
            record.free.set(unsafe { peek(object.cast()) });
        } else if most > 1 {
            count = most.min(shape.capacity() - used);
        }
        record.used.set((used + count) as u16);
        if shape.is_full(record.used.get()) {
            self.partial.remove(map, page);
        }
        self.objects += count;
        Some((object, count))
    }

    /// Makes a slab of the pages at `first`, and takes its first object. `tag` names the owner.
    ///
    /// # Safety
    ///
    /// The pages are `Plain`, aligned as the shape says, and from now on this set's alone.
    pub(crate) unsafe fn open(
        &mut self,
        map: &Map,
        shape: Shape,
        first: Page,
        tag: u16,
    ) -> NonNull<u8> {
        let record = map.record(first);
        record.set_kind(Kind::SLAB);
        record.tag.set(tag);
        record.used.set(1);
        record.free.set(NO_HOLE);
        if !shape.is_full(1) {
            self.partial.push(map, first);
        }
        self.slabs += 1;
        self.objects += 1;
        map.region(first.address()).page_pointer(first)
    }

    /// Takes an object back. If that empties its slab, returns the slab's pages, now `Plain`. O(1).
    ///
    /// # Safety
    ///
    /// The object at `address` came from this set, and is no longer used.
    #[inline(always)]
    pub(crate) unsafe fn give(
        &mut self,
        map: &Map,
        shape: Shape,
        address: NonZeroUsize,
    ) -> Option<Page> {
        let object = map.region(address.get()).pointer(address);
        let page = Page::containing(down(address.get(), shape.align));
        let record = map.record(page);
        let used = record.used.get();
        self.objects -= 1;
        if used == 1 {
            self.close(map, shape, page, record);
            return Some(page);
        }
        if shape.is_full(used) {
            self.partial.push(map, page);
        }
        // SAFETY: the object is ours again, and has room for an offset.
        unsafe { poke(object.cast(), record.free.get()) };
        record.free.set((address.get() - page.address()) as u16);
        record.used.set(used - 1);
        None
    }

    fn close(&mut self, map: &Map, shape: Shape, page: Page, record: &Record) {
        if !shape.is_full(1) {
            self.partial.remove(map, page);
        }
        record.clear();
        self.slabs -= 1;
    }

    /// The bytes that are free in these slabs, and the bytes in their tails.
    pub(crate) fn slack(&self, shape: Shape) -> (usize, usize) {
        let room = self.slabs * shape.capacity();
        (
            (room - self.objects) * shape.stride,
            self.slabs * shape.pages * PAGE_SIZE - room * shape.stride,
        )
    }

    /// Checks the slabs that have room, and that all the others must be full.
    pub(crate) fn validate(&self, map: &Map, shape: Shape, tag: u16) -> Result<(), Corruption> {
        let (mut prev, mut room) = (None, 0);
        for page in self.partial.iter(map) {
            let at = page.address();
            let inside = map.find(at).is_some_and(|r| r.holds(at, shape.pages * PAGE_SIZE));
            ensure(inside && at.is_multiple_of(shape.align), "a slab is outside the heap", at)?;
            let record = map.record(page);
            let is_ours = record.kind() == Kind::SLAB && record.tag.get() == tag;
            ensure(is_ours, "a listed slab's record says otherwise", at)?;
            ensure(map.prev(page) == prev, "a slab's back link is wrong", at)?;
            let used = usize::from(record.used.get());
            ensure(used != 0 && used < shape.capacity(), "a listed slab is empty or full", at)?;
            validate_holes(map, shape, page)?;
            (prev, room) = (Some(page), room + shape.capacity() - used);
        }
        let adds_up = self.objects + room == self.slabs * shape.capacity();
        ensure(adds_up, "the count of a slab's objects is wrong", 0)
    }
}

fn validate_holes(map: &Map, shape: Shape, page: Page) -> Result<(), Corruption> {
    let (record, at) = (map.record(page), page.address());
    let slab = map.region(at).page_pointer(page);
    let (mut hole, mut touched, mut highest) = (record.free.get(), record.used.get().into(), 0);
    while hole != NO_HOLE {
        let offset = usize::from(hole);
        (touched, highest) = (touched + 1, highest.max(offset / shape.stride));
        let is_object = offset.is_multiple_of(shape.stride) && highest < shape.capacity();
        ensure(is_object && touched <= shape.capacity(), "a slab's holes are damaged", at)?;
        // SAFETY: the offset is that of an object of this slab, which the list calls free.
        hole = unsafe { peek(slab.add(offset).cast()) };
    }
    ensure(highest < touched, "a slab has a hole that was never used", at)
}
