//! All the regions of a heap, and the way from an address to its region.
//!
//! The headers form a search tree with the largest regions on top. Whoever looks up many addresses
//! also remembers the last region, which is nearly always the next one too.

use core::cmp::Ordering;
use core::iter;
use core::ptr::{self, NonNull};

use super::{Backing, CELL, Kind, Mark, NOWHERE, Page, Plan, Plane, Record, Region};
use crate::error::{Corruption, RegionError, ensure};
use crate::raw::Hardening;
use crate::raw::align::PAGE_SHIFT;
use crate::raw::block::Block;
use crate::raw::sync::Cell;
use crate::raw::tree::Tree;

pub(crate) type Regions = Tree<Region>;

impl Regions {
    /// The region that has `address`.
    #[inline(never)]
    pub(crate) fn find(&self, address: usize) -> Option<&Region> {
        let region = self.at_or_after(address)?;
        if region.contains(address) { Some(region) } else { None }
    }

    #[inline]
    fn at_or_after(&self, address: usize) -> Option<&Region> {
        // SAFETY: a header lives for as long as it is in the tree.
        Some(unsafe { self.seek(|region| region.compare(address))?.as_ref() })
    }
}

/// The region that was found last. It is used with one heap, and forgotten when a header moves.
pub(crate) struct Finder(Cell<*const Region>);

impl Finder {
    pub(crate) const NEW: Self = Self(Cell::new(&raw const NOWHERE));

    #[inline(always)]
    pub(crate) fn last(&self) -> &Region {
        // SAFETY: by the type's invariant.
        unsafe { &*self.0.get() }
    }

    /// As [`Regions::find`].
    #[inline]
    pub(crate) fn find<'a>(&'a self, regions: &'a Regions, address: usize) -> Option<&'a Region> {
        if self.last().contains(address) {
            Some(self.last())
        } else {
            self.search(regions, address)
        }
    }

    #[cold]
    #[inline(never)]
    fn search<'a>(&self, regions: &'a Regions, address: usize) -> Option<&'a Region> {
        let region = regions.find(address)?;
        self.0.set(region);
        Some(region)
    }
}

pub(crate) struct Map {
    finder: Finder,
    /// The lowest address of any region, and the bytes from there to the highest.
    lowest: usize,
    extent: usize,
    pub(crate) regions: Regions,
    /// The `frame_offset` of the first physical region, which is nearly always that of all.
    frame_offset: Option<usize>,
    has_other_offsets: bool,
}

impl Map {
    pub(crate) const EMPTY: Self = Self {
        finder: Finder::NEW,
        lowest: 0,
        extent: 0,
        regions: Regions::EMPTY,
        frame_offset: None,
        has_other_offsets: false,
    };

    pub(crate) fn is_empty(&self) -> bool {
        self.extent == 0
    }

    /// Whether `address` is between the start of the lowest region and the end of the highest.
    #[inline]
    pub(crate) fn encloses(&self, address: usize) -> bool {
        address.wrapping_sub(self.lowest) < self.extent
    }

    /// The region that was found last.
    #[inline(always)]
    pub(crate) fn last_found(&self) -> &Region {
        self.finder.last()
    }

    /// The region that has `address`.
    #[inline]
    pub(crate) fn find(&self, address: usize) -> Option<&Region> {
        self.finder.find(&self.regions, address)
    }

    /// The region of an address that the heap's own lists name.
    ///
    /// # Panics
    ///
    /// If there is none, which only a corrupt heap can cause.
    #[inline(never)]
    pub(crate) fn region(&self, address: usize) -> &Region {
        let Some(region) = self.find(address) else { corrupt() };
        region
    }

    /// The record of a page that the heap's own lists name. It panics as [`region`](Self::region).
    #[inline]
    pub(crate) fn record(&self, page: Page) -> &Record {
        match self.last_found().record(page.address()) {
            Some(record) => record,
            None => self.search_record(page),
        }
    }

    /// The record of `address`, if free memory can run on to there from `region`.
    #[inline(never)]
    pub(crate) fn neighbour<'a>(
        &'a self,
        region: &'a Region,
        address: usize,
    ) -> Option<&'a Record> {
        match region.record(address) {
            None => self.search_neighbour(region, address),
            found => found,
        }
    }

    /// The mark of a boundary of free memory that is in `region`, or runs on from there.
    #[inline]
    pub(crate) fn mark<'a>(&'a self, region: &'a Region, address: usize) -> Mark<'a> {
        match region.record(address) {
            Some(record) => record.mark(address),
            None => self.search_boundary(region, address).mark(address),
        }
    }

    /// The nearest page at or before `page` at which something starts, unless the bins or free pages lie
    /// between. It takes a step for each page, and does not change the region that was found last.
    pub(crate) fn last_start(&self, mut page: Page) -> Option<(Page, &Record)> {
        let mut region = &NOWHERE;
        loop {
            if !region.contains(page.address()) {
                // A run may have come from the end of a region that touches this one.
                region = self.regions.find(page.address())?;
            }
            let record = region.record(page.address())?;
            if record.kind() != Kind::PLAIN {
                return Some((page, record));
            }
            let is_nobodys = region.has(Plane::Free, page) || region.has(Plane::Absent, page);
            if is_nobodys || record.marks() != 0 {
                return None;
            }
            page = page.minus(1);
        }
    }

    /// Whether two blocks touch, and free memory can run on from one into the other.
    #[inline(never)]
    pub(crate) fn are_neighbours(&self, one: &Block, other: &Block) -> bool {
        (one.end() == other.start() || other.end() == one.start())
            && self.neighbour(self.region(one.start()), other.start()).is_some()
    }

    /// Whether all the `size` bytes at `start` are data of regions, and are mapped at both ends. A check
    /// asks this before it follows a link.
    pub(crate) fn holds(&self, mut start: usize, mut size: usize) -> bool {
        while let Some(region) = self.find(start).filter(|region| region.has_memory_at(start)) {
            let rest = region.len - (start - region.start);
            if size <= rest {
                return region.has_memory_at(start + size.saturating_sub(1));
            }
            (start, size) = (start.wrapping_add(rest), size - rest);
        }
        false
    }

    /// The page of a physical frame. If regions are mapped at different offsets, those that are not
    /// at the usual one are searched one by one.
    pub(crate) fn page_of(&self, frame: usize) -> Option<Page> {
        let usual = self.find(frame.wrapping_sub(self.frame_offset?) << PAGE_SHIFT);
        let others =
            || self.has_other_offsets.then(|| self.iter().find_map(|it| it.page_of(frame)))?;
        usual.and_then(|region| region.page_of(frame)).or_else(others)
    }

    /// What must be added, wrapping, to a frame's physical address to get its usual virtual one.
    pub(crate) fn usual_offset(&self) -> usize {
        self.frame_offset.unwrap_or(0).wrapping_neg() << PAGE_SHIFT
    }

    /// Whether `region` is physical, and mapped at the usual offset.
    pub(crate) fn has_usual_frames(&self, region: &Region) -> bool {
        region.backing == Backing::Physical && Some(region.frame_offset) == self.frame_offset
    }

    /// Whether the heap has physical memory, and the plan's is mapped at the same offset.
    pub(crate) fn is_usual_offset(&self, plan: &Plan) -> bool {
        self.frame_offset == Some(plan.frame_offset)
    }

    /// The regions, from the lowest address up.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Region> {
        iter::successors(self.at_or_after(0), |region| self.after(region))
    }

    /// The region whose data has `address`, or else the next one.
    #[inline(never)]
    pub(crate) fn at_or_after(&self, address: usize) -> Option<&Region> {
        match self.regions.at_or_after(address)? {
            region if region.start < address && !region.has_data_at(address) => self.after(region),
            region => Some(region),
        }
    }

    /// The region that follows `region`.
    pub(crate) fn after(&self, region: &Region) -> Option<&Region> {
        self.at_or_after(region.start.checked_add(region.span)?)
    }

    /// Whether a region has any of the `len` bytes at `start`.
    #[inline(never)]
    pub(crate) fn overlaps(&self, start: usize, len: usize) -> bool {
        let Some(region) = self.regions.at_or_after(start) else { return false };
        len != 0 && (region.compare(start) == Ordering::Equal || region.start - start < len)
    }

    /// Whether a region has any of the plan's frames at another address.
    pub(crate) fn has_frames_of(&self, plan: &Plan) -> bool {
        let first = (plan.start >> PAGE_SHIFT).wrapping_add(plan.frame_offset);
        let may_have =
            self.has_other_offsets || self.frame_offset.is_some_and(|it| it != plan.frame_offset);
        may_have
            && self.iter().filter(|region| region.backing == Backing::Physical).any(|region| {
                let other = region.frame(Page::containing(region.start));
                other < first + plan.pages() && first < other + (region.span >> PAGE_SHIFT)
            })
    }

    /// Writes the metadata of a new region, all of whose pages are then `Plain`.
    ///
    /// # Safety
    ///
    /// Unless the region overlaps another, the memory of the plan's metadata is valid and this
    /// map's alone, for as long as the map or a mirror of its tree is used.
    pub(crate) unsafe fn add(&mut self, plan: &Plan) -> Result<(), RegionError> {
        if self.overlaps(plan.start, plan.span) {
            return Err(RegionError::Overlap);
        }
        // SAFETY: by this function's contract.
        unsafe {
            plan.clear_records();
            self.insert(plan);
        }
        Ok(())
    }

    /// # Safety
    ///
    /// As for [`add`](Self::add), but the region overlaps no other, and its records are ready.
    #[cold]
    #[inline(never)]
    pub(crate) unsafe fn insert(&mut self, plan: &Plan) {
        if plan.backing == Backing::Physical {
            self.has_other_offsets |=
                *self.frame_offset.get_or_insert(plan.frame_offset) != plan.frame_offset;
        }
        // SAFETY: the metadata is ours and aligned. Each record is of its region's start or end.
        unsafe {
            plan.write_header();
            let new = &*plan.header;
            // The mark at the end of a region that this one continues is this one's from now on.
            if plan.start != 0
                && let Some(earlier) = self.regions.find(plan.start - 1)
                && earlier.len == earlier.span
                && earlier.continues(new)
            {
                let old = earlier.record_at(plan.start).mark(plan.start);
                if old.get() {
                    old.set(false);
                    new.record_at(plan.start).mark(plan.start).set(true);
                }
            }
            self.regions.insert(NonNull::new_unchecked(plan.header));
        }
        let end = self.lowest.saturating_add(self.extent).max(plan.start.saturating_add(plan.span));
        self.lowest = if self.is_empty() { plan.start } else { self.lowest.min(plan.start) };
        self.extent = end - self.lowest;
    }

    /// Makes the region of the plan `from` as long as that of `to`, by moving its metadata up. It
    /// does nothing, and returns false, unless that gains a cell of data.
    ///
    /// # Safety
    ///
    /// Both plans are [`Plan::inside`] the same start, and the first is that of a region. The further
    /// bytes are as those of [`add`](Self::add). The tree has no mirror.
    pub(crate) unsafe fn extend(&mut self, from: &Plan, to: &Plan) -> bool {
        if to.len < from.len + CELL {
            return false;
        }
        self.finder = Finder::NEW;
        // SAFETY: by this function's contract. Nothing leads to the old header when it is overwritten.
        unsafe {
            self.regions.remove(&*from.header);
            if Hardening::IS_ON {
                Region::erase_before(from.start + from.span);
            }
            to.inherit_records(from);
            self.insert(to);
        }
        true
    }

    /// The marks at the ends of regions that nothing continues, which are in no page's record.
    pub(crate) fn outer_marks(&self) -> usize {
        let is_marked = |region: &&Region| {
            let (end, pages) = (region.data_end(), region.data_pages());
            let is_continued = region.len == region.span && self.neighbour(region, end).is_some();
            Page::containing(end) == pages.end && !is_continued && self.mark(region, end).get()
        };
        self.iter().filter(is_marked).count()
    }

    pub(crate) fn validate(&self) -> Result<(), Corruption> {
        let mut reached = 0;
        for region in self.iter() {
            let Region { start, len, span, .. } = *region;
            ensure(start >= reached, "regions overlap or are out of order", start)?;
            ensure(len != 0 && len <= span, "a region's header is damaged", start)?;
            let is_found = self.find(start).is_some_and(|found| ptr::eq(found, region));
            ensure(is_found, "a search misses a region", start)?;
            reached = start.saturating_add(span);
        }
        ensure(reached == self.lowest.saturating_add(self.extent), "a search misses a region", 0)
    }

    #[cold]
    #[inline(never)]
    fn search_record(&self, page: Page) -> &Record {
        // SAFETY: the region has the address.
        unsafe { self.region(page.address()).record_at(page.address()) }
    }

    #[cold]
    #[inline(never)]
    fn search_neighbour(&self, region: &Region, address: usize) -> Option<&Record> {
        let other = self.find(address)?;
        if region.continues(other) { other.record(address) } else { None }
    }

    #[cold]
    #[inline(never)]
    fn search_boundary(&self, region: &Region, address: usize) -> &Record {
        match self.search_neighbour(region, address) {
            Some(record) => record,
            // SAFETY: the address follows a byte of that region, so it is in it or at its end. Data ends
            // there, so by the invariant of regions it has a record.
            None => unsafe { self.region(address.wrapping_sub(1)).record_at(address) },
        }
    }
}

impl Region {
    /// The page of a physical frame, if it is data of this region.
    #[inline]
    pub(crate) fn page_of(&self, frame: usize) -> Option<Page> {
        let page = Page::new(frame.wrapping_sub(self.frame_offset));
        let is_in = Page::containing(page.address()) == page && self.has_data_at(page.address());
        if is_in && self.backing == Backing::Physical { Some(page) } else { None }
    }
}

#[cold]
fn corrupt() -> ! {
    panic!("kheap: the heap is corrupt: a list points outside it")
}
