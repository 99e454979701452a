//! The way from an address to what it lies in: its region, its page's owner, and then the free lists.
//!
//! A live block has no header, so the heap knows it only as what no free list has.

use core::ops::Range;
use core::ptr;

use super::{Spot, State};
use crate::bins::Found;
use crate::engine::Core;
use crate::engine::named::{Descriptor, Slab};
use crate::error::Corruption;
use crate::raw::align::PAGE_SIZE;
use crate::region::{Guarded, Kind, Map, Page, Plane, Record, Region};

/// An address that the pool has lent, and that a front end may have in a cache.
#[derive(Clone, Copy)]
pub(crate) struct Sought<'a> {
    pub(crate) address: usize,
    /// The named cache whose slab it is in, if any.
    pub(crate) cache: Option<&'a Descriptor>,
}

/// A front end's caches.
pub(crate) trait Cached {
    /// Whether they have a freed block or object there.
    fn state_of(&self, core: &Core, sought: Sought<'_>) -> Result<State, Corruption>;

    /// Whether one of their own tables is there.
    fn has_table_at(&self, _address: usize) -> bool {
        false
    }
}

/// What `address` lies in. The steps are linear in the regions, the named caches, the free extents, the
/// cached items, and the pages between the address and the start of what it is in.
pub(crate) fn look_up(core: &Core, caches: &dyn Cached, address: usize) -> Spot {
    let (map, page) = (&core.pool.map, Page::containing(address));
    if is_metadata(core, address) || caches.has_table_at(address) {
        return Spot::Metadata;
    }
    let Some(region) = map.regions.find(address) else { return Spot::Foreign };
    if region.has(Plane::Free, page) {
        return Spot::FreePages;
    } else if region.has(Plane::Absent, page) {
        return Spot::Unmapped;
    }
    let in_bins = || in_bins(core, caches, address);
    let Some((first, record)) = map.last_start(page) else { return in_bins() };
    let covers = |pages: usize| page.since(first) < pages;
    match record.kind() {
        Kind::SLAB => match core.slab_at(first, record) {
            Some(slab) if covers(slab.shape.pages) => slab.look_up(core, caches, address),
            _ => in_bins(),
        },
        _ if record.kind().is_run() && covers(record.pages()) => {
            run_at(core, region, first, record)
        }
        Kind::GUARD | Kind::MAPPED if covers(record.pages()) => guarded(map, first, record),
        _ => in_bins(),
    }
}

fn is_metadata(core: &Core, address: usize) -> bool {
    let is_there = |cache: &Descriptor| {
        address.wrapping_sub(ptr::from_ref(cache).addr()) < size_of::<Descriptor>()
    };
    // The descriptor of a `static` cache is the kernel's memory.
    core.pool.map.iter().any(|region| region.has_metadata_at(address))
        || core.named.iter_from(0).any(|cache| !cache.is_typed.get() && is_there(cache))
}

fn run_at(core: &Core, region: &Region, first: Page, record: &Record) -> Spot {
    let (start, pages) = (first.address(), record.pages());
    let (owners, tag) = (record.owners().unwrap_or(0), core.tags.get(record.frame_tag()));
    let physical = region.physical(first);
    Spot::Run { bytes: bytes(start, pages.saturating_mul(PAGE_SIZE)), physical, owners, tag }
}

/// `record` starts a guard, or the range between two.
fn guarded(map: &Map, first: Page, record: &Record) -> Spot {
    let earlier = || Some(map.last_start(first.minus(1))?.0);
    Guarded::with_part(map, first, earlier).map_or(Spot::BrokenRange, |range| Spot::Guarded {
        bytes: range.block(),
        purpose: range.purpose(),
        is_freed: range.is_freed(),
        is_mapped: record.kind() == Kind::MAPPED,
    })
}

fn in_bins(core: &Core, caches: &dyn Cached, address: usize) -> Spot {
    match core.pool.extent_at(address) {
        Ok(Found::Extent(bytes)) => Spot::Extent(bytes),
        Ok(found) => match caches.state_of(core, Sought { address, cache: None }) {
            Ok(State::Live | State::LiveOrElsewhere) if matches!(found, Found::Gap) => Spot::Gap,
            state => Spot::Block(state.unwrap_or(State::Unknown)),
        },
        Err(_) => Spot::Block(State::Unknown),
    }
}

fn bytes(start: usize, size: usize) -> Range<usize> {
    start..start.saturating_add(size)
}

impl Slab<'_> {
    fn look_up(&self, core: &Core, caches: &dyn Cached, address: usize) -> Spot {
        let index = (address - self.first.address()) / self.shape.stride;
        if index >= self.shape.capacity() {
            return Spot::Tail(self.name);
        }
        let bytes = bytes(self.first.address() + index * self.shape.stride, self.shape.stride);
        let state = self.state_of(core, caches, bytes.clone()).unwrap_or(State::Unknown);
        Spot::Object { bytes, cache: self.name, is_named: self.cache.is_some(), state }
    }

    fn state_of(
        &self,
        core: &Core,
        caches: &dyn Cached,
        object: Range<usize>,
    ) -> Result<State, Corruption> {
        let map = &core.pool.map;
        if self.shape.is_free(map, self.first, object.start)? {
            Ok(State::Free)
        } else if let Some(cache) = self.cache
            && cache.keeps(map, object.start)?
        {
            Ok(State::Cached(object))
        } else {
            // A block that has shrunk is cached as a smaller one, which starts where its object does.
            caches.state_of(core, Sought { address: object.start, cache: self.cache })
        }
    }
}
