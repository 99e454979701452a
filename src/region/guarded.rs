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

use super::{Kind, Map, Page, Record};
use crate::raw::align::{PAGE_SIZE, down};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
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
pub(crate) struct Guarded<'a> {
    map: &'a Map,
    pub(crate) page: Page,
}

impl<'a> Guarded<'a> {
    pub(crate) fn at(map: &'a Map, page: Page) -> Self {
        Self { map, page }
    }

    /// The range of the block at `address`. A block always starts in the first granule.
    pub(crate) fn of_block(map: &'a Map, address: usize, granule: usize) -> Self {
        Self::at(map, Page::containing(down(address, granule)))
    }

    /// The range that starts at `page`, if its three records are there and agree. It trusts none of them,
    /// so it may be asked about any page, and in the middle of a change.
    pub(crate) fn checked(map: &'a Map, page: Page) -> Option<Self> {
        let record = |page: Page| map.regions.find(page.address())?.record(page.address());
        let is_guard = |page: Page, which: u16| {
            record(page).is_some_and(|it| it.kind() == Kind::GUARD && it.free.get() == which)
        };
        let own = record(page).filter(|it| matches!(it.kind(), Kind::GUARD | Kind::MAPPED))?;
        let first = 1_usize.checked_shl(own.used.get().into())?;
        let is_whole = own.free.get() < FIRST
            && is_guard(page.minus(first), FIRST)
            && is_guard(page.plus(own.pages()), SECOND);
        is_whole.then_some(Self::at(map, page))
    }

    /// The range of which a part, whose record is `Guard` or `Mapped`, starts at `page`. `earlier` gives the
    /// start of the part before that. It trusts as little as [`checked`](Self::checked).
    pub(crate) fn with_part(
        map: &'a Map,
        page: Page,
        earlier: impl FnOnce() -> Option<Page>,
    ) -> Option<Self> {
        let part = map.record(page);
        let start = match part.free.get() {
            FIRST => page.plus(part.pages()),
            SECOND => earlier()?,
            _ => page,
        };
        Self::checked(map, start)
    }

    /// Writes the records of new address space, whose three parts have these pages. The first number
    /// is a power of two.
    pub(crate) fn begin(self, [first, pages, second]: [usize; 3]) {
        self.record().begin(Kind::GUARD, pages);
        self.record().used.set(first.ilog2() as u16);
        self.record().free.set(Purpose::Addresses as u16);
        self.first_guard().begin(Kind::GUARD, first);
        self.first_guard().free.set(FIRST);
        self.begin_second_guard(second);
        self.set_size(pages * PAGE_SIZE);
    }

    /// Erases the records. Returns the first page of the first guard, and the pages of all three parts.
    pub(crate) fn erase(self) -> (Page, usize) {
        let records = [self.first_guard(), self.record(), self.second_guard()];
        let whole =
            (self.page.minus(records[0].pages()), records.iter().map(|it| it.pages()).sum());
        records.into_iter().for_each(Record::clear);
        whole
    }

    /// Moves the border with the second guard, so that the range has `pages` mapped pages.
    pub(crate) fn set_pages(self, pages: usize) {
        let both = self.pages() + self.second_guard().pages();
        self.second_guard().clear();
        self.record().begin(Kind::MAPPED, pages);
        self.begin_second_guard(both - pages);
    }

    /// Records that the range is mapped, and holds a live block of `size` bytes at `offset`.
    pub(crate) fn fill(self, purpose: Purpose, offset: usize, size: usize) {
        self.record().begin(Kind::MAPPED, self.pages());
        self.record().free.set(purpose as u16);
        self.second_guard().set_label(2 * offset);
        self.set_size(size);
    }

    pub(crate) fn set_size(self, size: usize) {
        // A label is even.
        self.first_guard().set_label(2 * size);
    }

    pub(crate) fn set_freed(self) {
        self.record().free.set(self.record().free.get() | FREED);
    }

    pub(crate) fn purpose(self) -> Purpose {
        PURPOSES[usize::from(self.record().free.get() % FREED)]
    }

    pub(crate) fn is_freed(self) -> bool {
        self.record().free.get() & FREED != 0
    }

    pub(crate) fn pages(self) -> usize {
        self.record().pages()
    }

    /// The addresses of the block or stack that it holds or held last, or else all of its own.
    pub(crate) fn block(self) -> Range<usize> {
        let start = self.page.address().saturating_add(self.second_guard().label() / 2);
        start..start.saturating_add(self.first_guard().label() / 2)
    }

    pub(crate) fn record(self) -> &'a Record {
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
