//! From an address to its region: one comparison for the region used last, else a search.

use core::ptr::{self, NonNull};

use super::directory::{Directory, Header};
use super::{Backing, CELL, Page, Plan, Record, Region};
use crate::RegionError;
use crate::error::{Corruption, ensure};
use crate::util::align::PAGE_SHIFT;
use crate::util::list::Links;
use crate::util::poison;
use crate::util::sync::{AtomicPtr, Cell, Ordering};

pub(crate) struct Map {
    hot: Cell<Region>,
    directory: Directory,
}

impl Map {
    pub(crate) const fn new() -> Self {
        Self { hot: Cell::new(Region::NONE), directory: Directory::EMPTY }
    }

    /// The region that was found last. It contains nothing if there is none.
    #[inline(always)]
    pub(crate) fn hot(&self) -> Region {
        self.hot.get()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.directory.first().is_none()
    }

    /// The region whose data has `address`.
    #[inline(always)]
    pub(crate) fn find(&self, address: usize) -> Option<Region> {
        (self.hot().contains(address) || self.search(address)).then(|| self.hot())
    }

    /// The region of an address that the heap's own lists name.
    ///
    /// # Panics
    ///
    /// If there is none, which only a corrupt heap can cause.
    #[inline(always)]
    pub(crate) fn region(&self, address: usize) -> Region {
        if !self.hot().contains(address) {
            self.search_known(address);
        }
        self.hot()
    }

    /// The record of a page that the heap's own lists name. It panics as [`region`](Self::region).
    #[inline(always)]
    pub(crate) fn record(&self, page: Page) -> &Record {
        // SAFETY: the region has the address. Records move only through `&mut self`.
        unsafe { self.region(page.address()).record_at(page.address()) }
    }

    /// The page of a physical frame. Regions with another offset than the last one used are
    /// searched one by one.
    #[inline]
    pub(crate) fn page_of(&self, frame: usize) -> Option<Page> {
        self.hot().page_of(frame).or_else(|| {
            let guess = frame.wrapping_sub(self.hot().skew) << PAGE_SHIFT;
            let page = self.find(guess).and_then(|region| region.page_of(frame));
            page.or_else(|| self.regions().find_map(|(region, _)| region.page_of(frame)))
        })
    }

    /// Each region, with the bytes of its metadata.
    pub(crate) fn regions(&self) -> impl Iterator<Item = (Region, usize)> {
        self.directory.iter().map(describe)
    }

    /// The region that `address` is in or behind, as [`regions`](Self::regions) gives it.
    pub(crate) fn at_or_before(&self, address: usize) -> Option<(Region, usize)> {
        self.directory.at_or_before(address).map(describe)
    }

    /// The start of the region that follows the one that `address` is in or behind.
    pub(crate) fn start_after(&self, address: usize) -> Option<usize> {
        self.directory.after(address).map(|header| header.region.start())
    }

    /// Whether a region has any of the `len` bytes at `start`.
    pub(crate) fn overlaps(&self, start: usize, len: usize) -> bool {
        len != 0 && self.directory.overlaps(start, len)
    }

    /// Writes the metadata of a new region, all of whose pages are then `Plain`.
    ///
    /// # Safety
    ///
    /// Unless the region overlaps another, the memory of the plan's metadata is valid and this
    /// map's alone, for as long as the map or a copy of it is used.
    pub(crate) unsafe fn add(&mut self, plan: &Plan) -> Result<(), RegionError> {
        let region = plan.region;
        if self.overlaps(region.start(), plan.span) || self.shares_frames(plan) {
            return Err(RegionError::Overlap);
        }
        allow_metadata(plan);
        // SAFETY: the metadata is ours and aligned, zeros are valid records, and the region
        // overlaps no other.
        unsafe {
            plan.table.write_bytes(0, plan.records);
            plan.header().write(Header::new(region, plan.span));
            self.directory.insert(plan.header());
        }
        self.hot.set(region);
        Ok(())
    }

    /// Makes the first region `span` bytes long by moving its metadata up, and returns the region
    /// before and after. It does nothing unless that gains a cell of data.
    ///
    /// # Safety
    ///
    /// The first region is `Plain` and holds its own metadata. The further bytes are as those of
    /// [`add`](Self::add), and are reached by its pointer. No copy of the map or of a region is in use.
    pub(crate) unsafe fn extend_first(&mut self, span: usize) -> Option<(Region, Region)> {
        let first = self.directory.first()?;
        let (old, old_span) = (first.region, first.span);
        let from = Plan::inside(old.base, old_span, Backing::Plain, 0).ok()?;
        let to = Plan::inside(old.base, span, Backing::Plain, 0).ok()?;
        if to.region.len < old.len + CELL {
            return None;
        }
        allow_metadata(&to);
        // SAFETY: both plans lie in the region. The header is read before anything overwrites it,
        // the copy may overlap, and no link points to the first header.
        unsafe {
            let mut header = from.header().read();
            (header.region, header.span) = (to.region, to.span);
            to.table.copy_from(from.table, from.records);
            to.table.add(from.records).write_bytes(0, to.records - from.records);
            to.header().write(header);
            self.directory = Directory::from_raw(to.header().as_ptr());
        }
        self.hot.set(to.region);
        Some((old, to.region))
    }

    pub(crate) fn validate(&self) -> Result<(), Corruption> {
        let origin = self.directory.first().map_or(0, |first| first.region.start());
        let mut reached = 0;
        for header in self.directory.iter() {
            let (start, len) = (header.region.start(), header.region.len);
            let distance = start.wrapping_sub(origin);
            ensure(distance >= reached, "regions overlap or are out of order", start)?;
            ensure(len != 0 && len <= header.span, "a region's header is damaged", start)?;
            let found = self.directory.at_or_before(start).is_some_and(|at| ptr::eq(at, header));
            ensure(found, "a search misses a region", start)?;
            reached = distance.saturating_add(header.span);
        }
        Ok(())
    }

    /// Whether the same frames were added before at another address.
    pub(crate) fn shares_frames(&self, plan: &Plan) -> bool {
        let frames = |region: &Region, span: usize| {
            let first = region.frame(Page::containing(region.start()));
            (region.backing == Backing::Physical).then(|| first..first + (span >> PAGE_SHIFT))
        };
        frames(&plan.region, plan.span).is_some_and(|new| {
            let mut others = self.directory.iter().filter_map(|h| frames(&h.region, h.span));
            others.any(|old| old.start < new.end && new.start < old.end)
        })
    }

    #[cold]
    #[inline(never)]
    fn search(&self, address: usize) -> bool {
        let found = self.directory.at_or_before(address).filter(|at| at.region.contains(address));
        found.map(|header| self.hot.set(header.region)).is_some()
    }

    #[cold]
    #[inline(never)]
    fn search_known(&self, address: usize) {
        assert!(self.search(address), "the heap is corrupt: a list points outside it");
    }
}

fn describe(header: &Header) -> (Region, usize) {
    (header.region, header.span - header.region.len)
}

fn allow_metadata(plan: &Plan) {
    let table: NonNull<u8> = plan.table.cast();
    poison::allow(table, plan.records * size_of::<Record>() + size_of::<Header>());
}

impl Links<Page> for Map {
    #[inline(always)]
    fn next(&self, page: Page) -> Option<Page> {
        self.record(page).link(0)
    }

    #[inline(always)]
    fn prev(&self, page: Page) -> Option<Page> {
        self.record(page).link(1)
    }

    #[inline(always)]
    fn set_next(&self, page: Page, next: Option<Page>) {
        self.record(page).set_link(0, next);
    }

    #[inline(always)]
    fn set_prev(&self, page: Page, prev: Option<Page>) {
        self.record(page).set_link(1, prev);
    }
}

/// The way for CPUs to get a map of their own, without the lock.
pub(crate) struct SharedMap(AtomicPtr<Header>);

impl SharedMap {
    pub(crate) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    pub(crate) fn publish(&self, map: &Map) {
        self.0.store(map.directory.into_raw(), Ordering::Release);
    }

    /// A copy of the published map. If that had a region, the copy sees all later ones too.
    ///
    /// # Safety
    ///
    /// The published map outlives the copy and is never extended. The copy is not added to, and is
    /// used only for records that its user owns, and for the kind of any other.
    pub(crate) unsafe fn copy(&self) -> Map {
        // SAFETY: the pointer came from a directory that outlives the copy.
        let directory = unsafe { Directory::from_raw(self.0.load(Ordering::Acquire)) };
        Map { directory, ..Map::new() }
    }
}
