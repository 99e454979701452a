//! A doubly linked list of pages, through their records: of free blocks, or of slabs.
//!
//! No record points back at the list's head, so a list can be moved.

use core::iter;

use super::{Map, Page, Record};

const NEXT: usize = 0;
const PREV: usize = 1;

/// It holds the number of its first page plus one, or 0.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub(crate) struct PageList(usize);

impl PageList {
    pub(crate) const EMPTY: Self = Self(0);

    #[inline(always)]
    pub(crate) fn first(&self) -> Option<Page> {
        if self.0 == 0 { None } else { Some(Page::new(self.0 - 1)) }
    }

    /// Puts `page`, which has this record and is in no list, first.
    #[inline]
    pub(crate) fn push(&mut self, map: &Map, page: Page, record: &Record) {
        let next = self.first();
        self.0 = page.number() + 1;
        record.set_link(NEXT, next);
        record.set_link(PREV, None);
        if let Some(next) = next {
            map.record(next).set_link(PREV, Some(page));
        }
    }

    /// Takes out the page of `record`, which is in this list.
    #[inline]
    pub(crate) fn remove(&mut self, map: &Map, record: &Record) {
        let (next, prev) = (record.link(NEXT), record.link(PREV));
        match prev {
            None => self.0 = if let Some(next) = next { next.number() + 1 } else { 0 },
            Some(prev) => map.record(prev).set_link(NEXT, next),
        }
        if let Some(next) = next {
            map.record(next).set_link(PREV, prev);
        }
    }

    /// The pages in order. A page's link is read only when the one after it is asked for, so a
    /// caller can check each page before it is trusted.
    pub(crate) fn iter(self, map: &Map) -> impl Iterator<Item = Page> {
        let mut last = None;
        iter::from_fn(move || {
            last = Some(match last {
                Some(last) => map.record(last).link(NEXT)?,
                None => self.first()?,
            });
            last
        })
    }
}
