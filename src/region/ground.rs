//! Memory with a map, on which the tests of each layer run.

extern crate std;

use core::alloc::Layout;
use core::ptr::NonNull;
use std::alloc::{alloc, dealloc};

use super::{Backing, Map, Page, Plan, Region};
use crate::util::align::PAGE_SIZE;

/// One region, whose pages are all `Plain` and in no layer's hands.
pub(crate) struct Ground {
    pub(crate) map: Map,
    pub(crate) region: Region,
    start: *mut u8,
    layout: Layout,
}

impl Ground {
    /// At least `pages` pages, from an address that is aligned to their size.
    pub(crate) fn new(pages: usize) -> Self {
        Self::backed(pages, Backing::Plain, 0)
    }

    pub(crate) fn backed(pages: usize, backing: Backing, first_frame: usize) -> Self {
        let size = (pages + pages / 128 + 1) * PAGE_SIZE;
        let layout = Layout::from_size_align(size, pages.next_power_of_two() * PAGE_SIZE).unwrap();
        // SAFETY: the size is not 0.
        let start = unsafe { alloc(layout) };
        let (plan, mut map) =
            (Plan::inside(start, size, backing, first_frame).unwrap(), Map::new());
        // SAFETY: the memory is freed with the map.
        unsafe { map.add(&plan) }.unwrap();
        Self { map, region: plan.region, start, layout }
    }

    pub(crate) fn page(&self, index: usize) -> Page {
        Page::containing(self.start.addr()).plus(index)
    }

    pub(crate) fn index(&self, page: Page) -> usize {
        page.since(self.page(0))
    }

    pub(crate) fn at(&self, offset: usize) -> NonNull<u8> {
        NonNull::new(self.start.wrapping_add(offset)).unwrap()
    }

    pub(crate) fn offset(&self, pointer: NonNull<u8>) -> usize {
        pointer.addr().get() - self.start.addr()
    }
}

impl Drop for Ground {
    fn drop(&mut self) {
        // SAFETY: `backed` allocated it so.
        unsafe { dealloc(self.start, self.layout) };
    }
}
