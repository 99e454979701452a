//! The walk over all pages. Its place is an address, so the heap may change between two steps.

use crate::engine::named::{CacheName, Slab};
use crate::engine::{Core, FrameTag};
use crate::raw::align::PAGE_SHIFT;
use crate::region::{Kind, Page, Plane, Record, Region};
use crate::tuning::STEP_WORK;

/// Pages in a row that have one owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PageRun {
    /// The address of the first page. A region may have only part of its first and last page.
    pub address: usize,
    /// Its physical address, if that is known.
    pub physical: Option<u64>,
    /// How many pages.
    pub pages: usize,
    /// Whose they are.
    pub owner: Owner,
    /// Their tag, if they are live frames that have one.
    pub tag: Option<&'static FrameTag>,
}

/// What pages are used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Owner {
    /// A free buddy block.
    Free,
    /// Blocks of any size, and the free extents between them.
    Bins,
    /// One slab.
    #[non_exhaustive]
    Slab {
        /// The name of its size class or named cache.
        cache: CacheName,
        /// Whether that is a named cache.
        is_named: bool,
        /// The objects that are in use or in a CPU's cache.
        used: usize,
        /// The objects that it has room for.
        capacity: usize,
    },
    /// A run of pages or frames that is in use, or a block or a stack that is mapped on its own.
    Pages,
    /// A freed run that waits in a cache, or for the request that had it evicted.
    Cached,
    /// The records of a region's pages.
    Metadata,
    /// Address space of a growing heap, with no memory behind it.
    Unmapped,
}

/// How far a walk has got.
pub(super) struct Place {
    /// The start of the region, or an address before it.
    region: usize,
    /// The address after the last run, which may have ended in a later region.
    next: usize,
}

impl Place {
    pub(super) const START: Self = Self { region: 0, next: 0 };

    /// The next run.
    pub(super) fn step(&mut self, core: &Core) -> Option<PageRun> {
        loop {
            let region = core.pool.map.at_or_after(self.region)?;
            let address = self.next.max(region.start());
            let (first, owner, pages) = if region.has_data_at(address) {
                let page = Page::containing(address);
                let (owner, pages) = run_at(core, region, page, region.record(address)?);
                (self.region, self.next) =
                    (region.start(), page.address().saturating_add(pages << PAGE_SHIFT));
                (page, owner, pages)
            } else {
                // The next region may start in the page that this one's data ends in.
                let is_last_page = Page::containing(self.next - 1) < region.data_pages().end;
                self.next = if is_last_page { 0 } else { self.next };
                self.region = region.data_end();
                let pages = region.metadata_pages();
                (pages.start, Owner::Metadata, pages.end.since(pages.start))
            };
            if pages != 0 {
                let physical = region.physical(first);
                let record = region.record(first.address()).filter(|_| owner == Owner::Pages);
                let tag = record.and_then(|record| core.tags.get(record.frame_tag()));
                return Some(PageRun { address: first.address(), physical, pages, owner, tag });
            }
        }
    }
}

/// What starts at a page, and its length.
fn run_at(core: &Core, region: &Region, page: Page, record: &Record) -> (Owner, usize) {
    match record.kind() {
        Kind::FREE => (Owner::Free, 1 << record.detail()),
        Kind::GUARD => (Owner::Unmapped, record.pages()),
        Kind::RUN | Kind::MAPPED => (Owner::Pages, record.pages()),
        Kind::CACHED | Kind::HELD => (Owner::Cached, record.pages()),
        Kind::SLAB => slab_at(core, page, record),
        _ if region.has(Plane::Absent, page) => (Owner::Unmapped, plain_pages(region, page)),
        _ => (Owner::Bins, plain_pages(region, page)),
    }
}

fn slab_at(core: &Core, page: Page, record: &Record) -> (Owner, usize) {
    let Some(Slab { shape, name, cache, .. }) = core.slab_at(page, record) else {
        return (Owner::Bins, 1);
    };
    let (used, capacity) = (record.used.get().into(), shape.capacity());
    (Owner::Slab { cache: name, is_named: cache.is_some(), used, capacity }, shape.pages)
}

/// How many pages from `first` on have nothing that starts in them, and are all mapped or all not.
fn plain_pages(region: &Region, first: Page) -> usize {
    let mut pages = 1;
    while pages < STEP_WORK
        && region.has_data_at(first.plus(pages).address())
        && let Some(record) = region.record(first.plus(pages).address())
        && record.kind() == Kind::PLAIN
        && region.has(Plane::Absent, first.plus(pages)) == region.has(Plane::Absent, first)
    {
        pages += 1;
    }
    pages
}
