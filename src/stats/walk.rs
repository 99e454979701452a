//! The walk over all pages. Its place is an address, so the heap may change between two steps.

use crate::CacheName;
use crate::pool::Pool;
use crate::region::{Backing, Kind, Page, Record, Region};
use crate::slab::Class;
use crate::util::align::{PAGE_SHIFT, PAGE_SIZE, down};

/// The most records that one step reads.
const LONGEST_STEP: usize = 512;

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
    /// A run of pages or frames that is in use.
    Pages,
    /// A freed run that waits in a cache.
    Cached,
    /// The records of a region's pages.
    Metadata,
    /// Address space of a growing heap, with no memory behind it.
    Unmapped,
}

pub(super) fn start(pool: &Pool) -> Option<usize> {
    pool.map.regions().next().map(|(region, _)| region.start())
}

/// The run at `address`, and the address of the next.
pub(super) fn step(pool: &Pool, address: usize) -> Option<(PageRun, Option<usize>)> {
    let (region, metadata) = pool.map.at_or_before(address)?;
    let page = Page::containing(address);
    let data_end = (region.start() + region.len()).div_ceil(PAGE_SIZE);
    let end = (region.start() + region.len() + metadata).div_ceil(PAGE_SIZE);
    let (owner, pages) = if page.number() >= data_end {
        (Owner::Metadata, end.checked_sub(page.number())?)
    } else {
        let head = region.record(page).and_then(|record| head(pool, record));
        head.unwrap_or_else(|| (Owner::Bins, plain_pages(&region, page)))
    };
    let is_physical = region.backing() == Backing::Physical;
    let physical = is_physical.then(|| (region.frame(page) as u64) << PAGE_SHIFT);
    let run = PageRun { address: down(address, PAGE_SIZE), physical, pages, owner };
    let next = page.plus(pages);
    Some((
        run,
        if next.number() < end { Some(next.address()) } else { pool.map.start_after(address) },
    ))
}

/// What starts at a page, and its length.
fn head(pool: &Pool, record: &Record) -> Option<(Owner, usize)> {
    Some(match record.kind() {
        Kind::FREE => (Owner::Free, 1 << record.order.get()),
        Kind::ABSENT => (Owner::Unmapped, 1 << record.order.get()),
        Kind::RUN => (Owner::Pages, record.pages()),
        Kind::CACHED => (Owner::Cached, record.pages()),
        Kind::SLAB => {
            let class = Class::at(record.tag.get().into());
            let (cache, shape) = match class {
                Some(class) => (CacheName::of_class(class.size()), class.shape()),
                None => {
                    pool.caches.by_tag(record.tag.get()).map(|cache| (cache.name, cache.shape))?
                }
            };
            let (used, capacity) = (record.used.get().into(), shape.capacity());
            (Owner::Slab { cache, is_named: class.is_none(), used, capacity }, shape.pages)
        }
        _ => return None,
    })
}

/// How many pages from `first` on have nothing that starts in them.
fn plain_pages(region: &Region, first: Page) -> usize {
    let is_plain = |page| region.record(page).is_some_and(|record| record.kind() == Kind::PLAIN);
    (1..LONGEST_STEP).find(|&index| !is_plain(first.plus(index))).unwrap_or(LONGEST_STEP)
}
