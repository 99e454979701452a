//! The check of the slabs' invariant.

use super::{NO_HOLE, Shape, Slabs};
use crate::error::{Corruption, ensure};
use crate::raw::access::{is_intact, peek};
use crate::region::{Kind, Map, Page};

impl Slabs {
    /// Checks the slabs that have room, and that all the others must be full.
    pub(crate) fn validate(&self, map: &Map, shape: &Shape, tag: usize) -> Result<(), Corruption> {
        let (mut prev, mut room) = (None, 0);
        for page in self.partial.iter(map) {
            let at = page.address();
            let is_inside = map.holds(at, shape.bytes()) && at.is_multiple_of(shape.align);
            ensure(is_inside && Page::containing(at) == page, "a slab is outside the heap", at)?;
            let record = map.record(page);
            let is_ours = record.kind() == Kind::SLAB && record.tag() == tag;
            ensure(is_ours, "a listed slab's record says otherwise", at)?;
            ensure(record.link(1) == prev, "a slab's back link is wrong", at)?;
            let used = usize::from(record.used.get());
            ensure(used != 0 && used < shape.capacity(), "a listed slab is empty or full", at)?;
            walk_holes(map, shape, page, &mut |_| {})?;
            (prev, room) = (Some(page), room + shape.capacity() - used);
        }
        let adds_up = self.objects() + room == self.slabs() * shape.capacity();
        ensure(adds_up, "the count of a slab's objects is wrong", 0)
    }
}

impl Shape {
    /// Whether the object at `address`, in the slab at `page`, is a hole or was never used.
    pub(crate) fn is_free(
        &self,
        map: &Map,
        page: Page,
        address: usize,
    ) -> Result<bool, Corruption> {
        let mut is_hole = false;
        match walk_holes(map, self, page, &mut |hole| is_hole |= hole == address) {
            _ if is_hole => Ok(true),
            touched => Ok(address - page.address() >= touched? * self.stride),
        }
    }
}

/// Checks a slab's holes, and shows `visit` the address of each. Returns how many objects were ever used.
fn walk_holes(
    map: &Map,
    shape: &Shape,
    page: Page,
    visit: &mut dyn FnMut(usize),
) -> Result<usize, Corruption> {
    let (record, at) = (map.record(page), page.address());
    let (mut hole, mut touched) = (usize::from(record.free.get()), usize::from(record.used.get()));
    let mut highest = 0;
    while hole != NO_HOLE.into() {
        (touched, highest) = (touched + 1, highest.max(hole / shape.stride));
        let is_object = hole.is_multiple_of(shape.stride) && highest < shape.capacity();
        ensure(is_object && touched <= shape.capacity(), "a slab's holes are damaged", at)?;
        visit(at + hole);
        // SAFETY: the offset is that of an object of this slab, which the list calls free.
        unsafe {
            ensure(is_intact(at + hole), "a slab's holes are damaged", at)?;
            hole = peek(at + hole);
        }
    }
    ensure(highest < touched, "a slab has a hole that was never used", at).map(|()| touched)
}
