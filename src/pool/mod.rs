//! The pool: slabs and bins on one buddy system, with no cache and no lock. Every heap has one.
//!
//! Sizes here are nominal: multiples of 8 from 16. The page's record, not the size, says which
//! layer a block returns to, so a block may shrink in place, or sit in a slab of a larger class.
//!
//! Invariant: every byte of a region's data is in exactly one of a free buddy block, a slab, a run
//! that was handed out, and the bins.

mod check;
mod pages;
mod reclaim;
mod regions;
mod resize;
mod survey;

use core::mem::MaybeUninit;
use core::num::NonZeroUsize;
use core::ptr::NonNull;

pub(crate) use pages::page_request;

use crate::bins::{Bins, Extent, SMALLEST};
use crate::buddy::{Blocks, Request, Space};
use crate::cache::Registry;
use crate::region::{Kind, Map, Page, Region};
use crate::slab::{CLASSES, Class, Slabs};
use crate::stats::Usage;
use crate::util::align::PAGE_SIZE;

/// With this much free, a few blocks earn a slab, if they are a notable share of what is in use.
const VAST: usize = 32 << 20;
const FEW: usize = 4;
const NOTABLE_SHARE: usize = 1024;
/// With less than this free, the unused parts of new slabs would be missed.
const ROOMY: usize = 256 << 10;

/// The fields of the common calls come first.
#[repr(C)]
pub(crate) struct Pool {
    pub(crate) map: Map,
    pub(crate) usage: Usage,
    /// The nominal bytes of the blocks that are out, in use or in a cache.
    pub(crate) booked: usize,
    /// The bytes that the bins take from the buddy system at a time.
    chunk: usize,
    /// What slow paths have learnt since memory was last freed.
    known: Known,
    /// The bytes of all regions, without pages that are not mapped.
    total: usize,
    /// The bytes of records, headers and the caches' tables.
    metadata: usize,
    /// The part of `metadata` that was allocated from the pool, and so is booked.
    tables: usize,
    /// The pages in runs that are out, in use or in a cache.
    runs: usize,
    pub(crate) caches: Registry,
    bins: Bins,
    classes: [Slabs; CLASSES],
    /// How many blocks of each class's size are in the bins instead.
    loose: [u32; CLASSES],
    pub(crate) buddy: Blocks,
}

/// It keeps a repeated refusal from repeating a scan.
#[derive(Clone, Copy)]
struct Known {
    /// The size of a request that joining all free memory could not serve, or 0.
    refused_size: usize,
    refused_align: usize,
    /// Whether the bins have no whole free page.
    drained: bool,
}

impl Known {
    const NOTHING: Self = Self { refused_size: 0, refused_align: 0, drained: false };

    #[inline(always)]
    fn forget(&mut self) {
        (self.refused_size, self.drained) = (0, false);
    }
}

// SAFETY: its pointers lead to regions that are its alone, and to descriptors of named caches,
// whose state it owns.
unsafe impl Send for Pool {}

impl Pool {
    pub(crate) const fn new() -> Self {
        Self {
            usage: Usage::NONE,
            map: Map::new(),
            booked: 0,
            chunk: PAGE_SIZE,
            known: Known::NOTHING,
            total: 0,
            metadata: 0,
            tables: 0,
            runs: 0,
            caches: Registry::EMPTY,
            bins: Bins::EMPTY,
            classes: [Slabs::EMPTY; CLASSES],
            loose: [0; CLASSES],
            buddy: Blocks::new(Kind::FREE),
        }
    }

    /// Takes a block, in a number of steps that does not depend on what the pool holds.
    #[inline(always)]
    pub(crate) fn alloc(&mut self, size: usize, align: usize) -> Option<NonNull<u8>> {
        match Class::of(size) {
            Some(class) => self.alloc_small(class, align),
            None => self.alloc_in_bins(size, align).inspect(|_| self.booked += size),
        }
    }

    /// Fills `blocks` from the front as [`alloc`](Self::alloc) would, and returns how many it got.
    /// `size` is a multiple of `align`.
    pub(crate) fn alloc_many(
        &mut self,
        size: usize,
        align: usize,
        blocks: &mut [MaybeUninit<NonNull<u8>>],
    ) -> usize {
        let mut count = 0;
        while let Some(rest) = blocks.get_mut(count..).filter(|rest| !rest.is_empty()) {
            let row = match Class::of(size) {
                Some(class) => {
                    self.classes[class.index()].take_row(&self.map, class.shape(), rest.len())
                }
                None => self.bins.take_row(&self.map, size, align, rest.len()),
            };
            self.booked += row.map_or(0, |(_, len)| len * size);
            let Some((first, len)) = row.or_else(|| Some((self.alloc(size, align)?, 1))) else {
                break;
            };
            for (index, block) in rest[..len].iter_mut().enumerate() {
                // SAFETY: the row has that many blocks.
                block.write(unsafe { first.add(index * size) });
            }
            count += len;
        }
        count
    }

    /// Takes a block back. Returns false, and does nothing, if it is in no region.
    ///
    /// # Safety
    ///
    /// If it is in a region, it is a block of this pool, booked as `size`, and no longer used.
    #[inline(never)]
    pub(crate) unsafe fn free(&mut self, address: NonZeroUsize, size: usize) -> bool {
        let Some(region) = self.map.find(address.get()) else { return false };
        self.booked -= size;
        if let Some(class) = slab_class(&region, address.get()) {
            // SAFETY: the record says that the block is an object of this class.
            unsafe { self.free_small(class, address) };
        } else {
            self.count_loose(size, -1);
            // SAFETY: the block is the bins', and they gave it this size.
            let extent =
                unsafe { self.bins.give(&region, region.pointer(address), size.max(SMALLEST)) };
            // SAFETY: the extent was made just now.
            unsafe { self.after_free(extent) };
        }
        true
    }

    /// Takes a block for the heap's own use, which counts as metadata.
    pub(crate) fn alloc_table(&mut self, size: usize) -> Option<NonNull<u8>> {
        let table = self.alloc(size, 1)?;
        self.count_table(size);
        Some(table)
    }

    /// Turns a block that is out into metadata.
    pub(crate) fn count_table(&mut self, size: usize) {
        self.tables += size;
        self.metadata += size;
    }

    /// # Safety
    ///
    /// The block was counted as a table of this size, and is no longer used.
    pub(crate) unsafe fn free_table(&mut self, table: NonNull<u8>, size: usize) {
        self.tables -= size;
        self.metadata -= size;
        crate::util::poison::forbid(table, size);
        // SAFETY: by this function's contract.
        unsafe { self.free(table.addr(), size) };
    }

    /// The bytes of all regions.
    #[inline]
    pub(crate) fn total(&self) -> usize {
        self.total
    }

    /// Whether so little is in use that speed counts for more than a close fit.
    #[inline(always)]
    pub(crate) fn is_roomy(&self) -> bool {
        self.booked < self.total / 4
    }

    /// The free bytes outside slabs.
    #[inline]
    pub(crate) fn available(&self) -> usize {
        self.bins.free() + self.buddy.pages() * PAGE_SIZE
    }

    /// The nominal bytes of the blocks and runs that users and caches have.
    pub(crate) fn lent(&self) -> usize {
        self.booked - self.tables + self.runs * PAGE_SIZE
    }

    #[inline(never)]
    fn alloc_small(&mut self, class: Class, align: usize) -> Option<NonNull<u8>> {
        let size = class.size();
        match self.alloc_in_slab(class, align) {
            Some(object) => {
                self.booked += size;
                Some(object)
            }
            None => {
                self.alloc_in_bins(size.max(SMALLEST), align).inspect(|_| self.book_in_bins(size))
            }
        }
    }

    #[inline(never)]
    fn alloc_in_bins(&mut self, size: usize, align: usize) -> Option<NonNull<u8>> {
        let block = if self.is_roomy() {
            self.bins.take(&self.map, size, align)
        } else {
            self.bins.take_best(&self.map, size, align)
        };
        block.or_else(|| self.grow_bins(size, align))
    }

    /// # Safety
    ///
    /// The block is an object of this class, and no longer used.
    #[inline(never)]
    unsafe fn free_small(&mut self, class: Class, address: NonZeroUsize) {
        let slabs = &mut self.classes[class.index()];
        // SAFETY: by this function's contract.
        if let Some(page) = unsafe { slabs.give(&self.map, class.shape(), address) } {
            self.release_pages(page, 1);
        }
    }

    #[inline(always)]
    fn alloc_in_slab(&mut self, class: Class, align: usize) -> Option<NonNull<u8>> {
        if !class.is_aligned(align) {
            return None;
        }
        let object = self.classes[class.index()].take(&self.map, class.shape());
        object.or_else(|| self.deserves_slab(class).then(|| self.open_slab(class))?)
    }

    /// A slab pins a page, so a class gets one only when it has shown demand.
    #[inline(always)]
    fn deserves_slab(&self, class: Class) -> bool {
        let demand = self.classes[class.index()].objects + self.loose[class.index()] as usize;
        let bytes = demand * class.size();
        match self.available() {
            VAST.. if demand >= FEW && bytes >= self.booked / NOTABLE_SHARE => true,
            ROOMY.. => bytes >= PAGE_SIZE,
            _ if bytes >= PAGE_SIZE.max(self.total / 8) => true,
            // The bins pad the smallest classes. That loss may pay for a slab, or be most of the heap.
            _ => {
                let lost = demand * SMALLEST.saturating_sub(class.size());
                lost >= PAGE_SIZE / 2 || (lost >= PAGE_SIZE / 16 && bytes >= self.booked / 2)
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn open_slab(&mut self, class: Class) -> Option<NonNull<u8>> {
        let request = Request { count: 1, align: 1, space: Space::Heap };
        let page = self.buddy.take(&self.map, request).or_else(|| {
            let page = self.bins.take(&self.map, PAGE_SIZE, PAGE_SIZE)?;
            Some(Page::containing(page.addr().get()))
        })?;
        let slabs = &mut self.classes[class.index()];
        // SAFETY: the page was free, and no extent ends in it.
        Some(unsafe { slabs.open(&self.map, class.shape(), page, class.index() as u16) })
    }

    /// Serves a block from pages that the bins take for it.
    #[cold]
    #[inline(never)]
    fn grow_bins(&mut self, size: usize, align: usize) -> Option<NonNull<u8>> {
        let least = size.checked_add(align.saturating_sub(PAGE_SIZE))?.div_ceil(PAGE_SIZE);
        if least > self.buddy.pages() {
            return None;
        }
        let (first, count) = self.buddy.take_stretch(&self.map, least, self.chunk / PAGE_SIZE)?;
        // SAFETY: the pages were taken just now, and so was the extent made.
        unsafe {
            let extent = self.annex(first, count);
            self.bins.take_in(&self.map, extent, size, align)
        }
    }

    /// Gives pages to the bins.
    ///
    /// # Safety
    ///
    /// They were taken from the buddy system, and nobody else has them.
    unsafe fn annex(&mut self, first: Page, count: usize) -> Extent {
        self.known.drained = false;
        let region = self.map.region(first.address());
        // SAFETY: by this function's contract.
        unsafe { self.bins.give(&region, region.page_pointer(first), count * PAGE_SIZE) }
    }

    /// Returns the pages of a long extent to the buddy system. One chunk stays, so that freeing and
    /// allocating in turn does not move pages to and fro.
    ///
    /// # Safety
    ///
    /// `extent` is free now.
    #[inline(always)]
    unsafe fn after_free(&mut self, extent: Extent) {
        self.known.forget();
        if extent.size() >= 2 * self.chunk {
            // SAFETY: by this function's contract.
            unsafe { self.shed(extent, self.chunk) };
        }
    }

    /// # Safety
    ///
    /// `extent` is free now.
    #[cold]
    #[inline(never)]
    unsafe fn shed(&mut self, extent: Extent, keep: usize) {
        // SAFETY: by this function's contract.
        if let Some((first, count)) = unsafe { self.bins.take_pages(&self.map, extent, keep) } {
            self.buddy.release(&self.map, first, count);
        }
    }

    #[inline(always)]
    fn book_in_bins(&mut self, size: usize) {
        self.booked += size;
        self.count_loose(size, 1);
    }

    #[inline(always)]
    fn count_loose(&mut self, size: usize, change: i32) {
        if let Some(class) = Class::of(size) {
            self.loose[class.index()] = self.loose[class.index()].wrapping_add_signed(change);
        }
    }
}

/// The class of the slab that the block at `address` is in, if it is in one.
#[inline(always)]
fn slab_class(region: &Region, address: usize) -> Option<Class> {
    let record = region.record_of(address)?;
    if record.kind() == Kind::SLAB { Class::at(record.tag.get().into()) } else { None }
}
