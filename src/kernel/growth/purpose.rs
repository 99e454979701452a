//! What a guarded range is for, as its three records say.
//!
//! ```text
//!           | first guard        | the range itself                   | second guard       |
//!  kind       Guard                Mapped, or Guard while it is not     Guard
//!  free       FIRST                its purpose, and FREED               SECOND
//!  used                            log2 of the first guard's pages
//!  words[0]   the block's size     the next idle or quarantined range   the block's offset
//! ```
//!
//! None of this is in the range's own memory, so it can be read while that is unmapped.
#![deny(unsafe_code)]

use core::ops::Range;

use crate::raw::Bug;
use crate::raw::align::down;
use crate::region::{Kind, Map, Page, Plane, Record};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// Address space that the heap does not map, or has not mapped yet.
    Addresses,
    /// A block that is large enough to be mapped on its own.
    Large,
    /// A block that was drawn by lot.
    Sample,
    Stack,
}

const PURPOSES: [Purpose; 4] =
    [Purpose::Addresses, Purpose::Large, Purpose::Sample, Purpose::Stack];
const FREED: u16 = PURPOSES.len() as u16;
const FIRST: u16 = 2 * FREED;
const SECOND: u16 = FIRST + 1;

/// The range that starts at `page`, between its guards.
#[derive(Clone, Copy)]
pub(super) struct Guarded<'a> {
    map: &'a Map,
    pub(super) page: Page,
}

impl<'a> Guarded<'a> {
    pub(super) fn at(map: &'a Map, page: Page) -> Self {
        Self { map, page }
    }

    /// The range of the block at `address`. A block always starts in the first granule.
    pub(super) fn of_block(map: &'a Map, address: usize, granule: usize) -> Self {
        Self::at(map, Page::containing(down(address, granule)))
    }

    /// Writes the records of new address space, whose three parts have these pages. The first number
    /// is a power of two.
    pub(super) fn begin(self, [first, pages, second]: [usize; 3]) {
        self.record().begin(Kind::GUARD, pages);
        self.record().used.set(first.ilog2() as u16);
        self.record().free.set(Purpose::Addresses as u16);
        self.first_guard().begin(Kind::GUARD, first);
        self.first_guard().free.set(FIRST);
        self.begin_second_guard(second);
    }

    /// Erases the records. Returns the first page of the first guard, and the pages of all three parts.
    pub(super) fn erase(self) -> (Page, usize) {
        let records = [self.first_guard(), self.record(), self.second_guard()];
        let whole =
            (self.page.minus(records[0].pages()), records.iter().map(|it| it.pages()).sum());
        records.into_iter().for_each(Record::clear);
        whole
    }

    /// Moves the border with the second guard, so that the range has `pages` mapped pages.
    pub(super) fn set_pages(self, pages: usize) {
        let both = self.pages() + self.second_guard().pages();
        self.second_guard().clear();
        self.record().begin(Kind::MAPPED, pages);
        self.begin_second_guard(both - pages);
    }

    /// Records that the range is mapped, and holds a live block of `size` bytes at `offset`.
    pub(super) fn fill(self, purpose: Purpose, offset: usize, size: usize) {
        self.record().begin(Kind::MAPPED, self.pages());
        self.record().free.set(purpose as u16);
        self.second_guard().set_label(2 * offset);
        self.set_size(size);
    }

    pub(super) fn set_size(self, size: usize) {
        // A label is even.
        self.first_guard().set_label(2 * size);
    }

    pub(super) fn set_freed(self) {
        self.record().free.set(self.record().free.get() | FREED);
    }

    pub(super) fn purpose(self) -> Purpose {
        PURPOSES[usize::from(self.record().free.get() % FREED)]
    }

    pub(super) fn is_freed(self) -> bool {
        self.record().free.get() & FREED != 0
    }

    pub(super) fn pages(self) -> usize {
        self.record().pages()
    }

    /// The addresses of the block or stack that it holds, or held last.
    pub(super) fn block(self) -> Range<usize> {
        let start = self.page.address() + self.second_guard().label() / 2;
        start..start + self.first_guard().label() / 2
    }

    pub(super) fn record(self) -> &'a Record {
        self.map.record(self.page)
    }

    fn first_guard(self) -> &'a Record {
        self.map.record(self.page.minus(1 << self.record().used.get()))
    }

    fn second_guard(self) -> &'a Record {
        self.map.record(self.page.plus(self.pages()))
    }

    fn begin_second_guard(self, pages: usize) {
        self.second_guard().begin(Kind::GUARD, pages);
        self.second_guard().free.set(SECOND);
    }
}

/// For a hardened heap: what is wrong with freeing `address`, which is in the area of guarded ranges.
pub(super) fn find_bug(map: &Map, address: usize, granule: usize) -> Option<Bug> {
    let Some(region) = map.find(address).filter(|region| region.has_data_at(address)) else {
        return Some(Bug::ForeignFree);
    };
    let range = Guarded::of_block(map, address, granule);
    let starts_here = range.record().kind() != Kind::PLAIN && range.record().free.get() < FIRST;
    if starts_here && matches!(range.purpose(), Purpose::Large | Purpose::Sample) {
        let is_the_block = range.block().start == address;
        return if is_the_block {
            range.is_freed().then_some(Bug::DoubleFree)
        } else {
            Some(Bug::ForeignFree)
        };
    }
    // Nothing is known of a range that is gone, but a block was there more likely than not.
    let is_gone = region.has(Plane::Absent, range.page);
    Some(if is_gone { Bug::DoubleFree } else { Bug::ForeignFree })
}
