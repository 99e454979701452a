//! The record of every page and frame that was taken through the checked heap.
//!
//! Each page of a run has a record of its own, under its virtual address. So it does not matter here
//! how runs are split, or in which pieces they are freed.

use core::mem;

use super::table::{Entry, Id, MIN_CAPACITY, NONE, Table};
use super::{Mark, Unit};

#[derive(Clone, Copy)]
pub(super) struct Page {
    /// 0 in a vacant record, since no heap has the page at null.
    pub address: usize,
    pub unit: Unit,
    pub origin: Id,
    pub born: Mark,
}

impl Entry for Page {
    fn key(&self) -> Option<usize> {
        (self.address != 0).then_some(self.address)
    }
}

/// See the module. A live record is in the hash index, and a vacant one in a list through the links.
pub(super) struct Pages {
    pub table: Table<Page>,
    first_vacant: Id,
    live: usize,
    /// Whether a call is growing a table for the sake of its pages.
    is_growing: bool,
    /// How many more pages are recorded before a table that could not grow is tried again.
    pause: usize,
    /// How many pages have found the table full.
    pub unrecorded: usize,
}

impl Pages {
    pub const fn new() -> Self {
        Self {
            table: Table::new(),
            first_vacant: NONE,
            live: 0,
            is_growing: false,
            pause: 0,
            unrecorded: 0,
        }
    }

    pub fn live(&self) -> impl Iterator<Item = &Page> {
        self.table.entries().iter().filter(|page| page.address != 0)
    }

    /// Whether the table should grow before it takes `count` more. A quarter of it is kept for the calls
    /// that come while it grows.
    pub fn wants_room(&self, count: usize) -> bool {
        self.live + count > self.table.capacity() / 4 * 3
    }

    /// Returns whether the caller may grow the tables. If so, it must call [`end_growth`](Self::end_growth).
    pub fn begin_growth(&mut self) -> bool {
        self.pause == 0 && !mem::replace(&mut self.is_growing, true)
    }

    /// A failure has emptied every cache and called the kernel's hook, so it must not come at each call.
    pub fn end_growth(&mut self, has_failed: bool) {
        self.is_growing = false;
        self.pause = if has_failed { MIN_CAPACITY + self.table.capacity() / 16 } else { 0 };
    }

    /// Records a page that has just been handed out.
    pub fn insert(&mut self, page: Page) {
        self.pause = self.pause.saturating_sub(1);
        // Its last owner may have freed it to the inner heap directly, or may still be in that call.
        self.remove(page.address, page.born);
        let id = if self.first_vacant == NONE {
            self.table.push(page)
        } else {
            let (parts, id) = (self.table.parts(), self.first_vacant);
            parts.entries[id as usize] = page;
            self.first_vacant = parts.slots[id as usize];
            Some(id)
        };
        match id {
            Some(id) => {
                self.table.parts().chain(id, page.address);
                self.live += 1;
            }
            None => self.unrecorded = self.unrecorded.saturating_add(1),
        }
    }

    /// Forgets the page at `address`, if it was handed out before `mark`.
    pub fn remove(&mut self, address: usize, mark: Mark) {
        let mut parts = self.table.parts();
        let is_it = |page: &Page| page.address == address && page.born < mark;
        if let Some(place) = parts.find(address, is_it) {
            parts.unchain(place);
            parts.entries[place.id as usize].address = 0;
            parts.slots[place.id as usize] = mem::replace(&mut self.first_vacant, place.id);
            self.live -= 1;
        }
    }
}
