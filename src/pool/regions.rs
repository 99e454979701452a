//! Memory comes into the pool, and leaves it, here.

use core::ops::Range;

use super::Pool;
use super::stretch::{Reach, Seed};
use crate::bins::Bins;
use crate::buddy::Zone;
use crate::error::RegionError;
use crate::raw::align::{PAGE_SIZE, down, padding, up};
use crate::raw::block::Block;
use crate::raw::{Hardening, access};
use crate::region::{Backing, Page, Pages, Plan};

// SAFETY: its pointers lead to regions that are its alone.
unsafe impl<Bands: ?Sized + Send> Send for Pool<Bands> {}

impl Pool {
    /// Spreads the bands of the buddy system over these frames too, which are about to be added.
    pub(crate) fn expect_frames(&mut self, backing: Backing, frames: Range<usize>) {
        self.buddy.make_room_for(&self.map, backing, frames);
    }

    /// Adds a region with all its data.
    ///
    /// # Safety
    ///
    /// Unless it overlaps another region, the plan's memory is valid and the pool's alone from now on.
    /// Its provenance is exposed.
    #[cold]
    #[inline(never)]
    pub(crate) unsafe fn add_region(&mut self, plan: &Plan) -> Result<(), RegionError> {
        // SAFETY: by this function's contract.
        unsafe { self.map.add(plan) }?;
        // The bins must not have memory below 1 MiB, so the part of a page is lost.
        let len =
            if self.note_zones(plan) == Zone::Low { down(plan.len, PAGE_SIZE) } else { plan.len };
        self.add_metadata(plan.span - len);
        // SAFETY: by this function's contract, and the records are blank.
        unsafe { self.add_memory(Block::new(plan.start, len)) };
        Ok(())
    }

    /// Adds a region of address space, with no memory behind it but its `metadata` bytes.
    ///
    /// # Safety
    ///
    /// As for [`Map::insert`](crate::region::Map::insert).
    pub(crate) unsafe fn add_addresses(&mut self, plan: &Plan, metadata: usize) {
        // SAFETY: by this function's contract.
        unsafe { self.map.insert(plan) };
        self.zones |= 1 << Zone::Mapped as u8;
        self.add_metadata(metadata);
    }

    /// Gives whole pages to the buddy system, without touching them, and the rest to the bins.
    ///
    /// # Safety
    ///
    /// The bytes are data of a region, with blank records, and have memory behind them from now on.
    /// They are all of a region, or whole pages.
    pub(crate) unsafe fn add_memory(&mut self, mut bytes: Block) {
        self.welcome(&bytes);
        let gap = padding(bytes.start(), PAGE_SIZE);
        let whole = down(bytes.size().saturating_sub(gap), PAGE_SIZE);
        // SAFETY: by this function's contract. A region has at least 32 bytes, and no extent touches a
        // part of a page at its edge.
        unsafe {
            if whole != 0 {
                let mut pages = bytes.split_off(gap);
                self.release_bytes(pages.split_off(whole));
                self.release_pages(Pages::of(pages));
                self.release_bytes(bytes);
            } else if bytes.size() != 0 {
                self.give_sections(bytes);
            }
        }
    }

    /// Adds new pages, of which a block needs the first `needed`, and returns a free page of their stretch. Those
    /// before that one go straight to the bins, so that a large block is not cut into buddy blocks and joined again.
    ///
    /// # Safety
    ///
    /// As for [`add_memory`](Self::add_memory), with at least `needed` whole pages.
    pub(crate) unsafe fn add_pages(&mut self, mut bytes: Block, needed: usize) -> Page {
        let rest = bytes.split_off(needed.saturating_sub(1) * PAGE_SIZE);
        let page = Page::containing(rest.start());
        // SAFETY: by this function's contract.
        unsafe {
            if bytes.size() != 0 {
                self.welcome(&bytes);
                self.give_sections(bytes);
            }
            self.add_memory(rest);
        }
        page
    }

    /// Takes the largest free block of a memory source's pages, if it has at least `least`, and forgets
    /// its memory.
    pub(crate) fn remove_mapped(&mut self, least: usize) -> Option<Block> {
        let block = self.buddy.largest_mapped().filter(|block| block.pages() >= least)?;
        self.remove_pages(block.first, block.pages())
    }

    /// The same for the whole `unit`s of one of the longest stretches, if it lies above the page `lowest` and they
    /// have at least `least` bytes.
    pub(crate) fn remove_stretch(
        &mut self,
        lowest: Page,
        least: usize,
        unit: usize,
    ) -> Option<Block> {
        let (start, bytes) = self.longest_mapped_stretches().iter().find_map(|free| {
            let bytes = up(free.start, unit)..down(free.end, unit);
            (lowest.address() < free.start && bytes.len() >= least).then_some((free.start, bytes))
        })?;
        // SAFETY: the stretch was measured just now.
        let pages = Pages::of(unsafe { self.claim(start, bytes) }?);
        let (first, count) = (pages.first(), pages.count());
        // The way through the buddy system settles whose their sections are.
        self.release_pages(pages);
        self.remove_pages(first, count)
    }

    /// Makes a region longer, unless that gains next to nothing. It takes time in proportion to the
    /// region's metadata.
    ///
    /// # Safety
    ///
    /// As for [`Map::extend`](crate::region::Map::extend).
    pub(crate) unsafe fn extend(&mut self, from: &Plan, to: &Plan) -> bool {
        // SAFETY: by this function's contract. At least a cell of new data follows the old, and its
        // records are blank.
        unsafe {
            if !self.map.extend(from, to) {
                return false;
            }
            let bytes = Block::new(from.start + from.len, to.len - from.len);
            self.add_metadata(to.span - to.len - (from.span - from.len));
            self.welcome(&bytes);
            let extent = self.give_sections(bytes);
            let page = Page::containing(from.start + from.len);
            if self.map.region(from.start).whole_pages().contains(&page) {
                self.assign_section(page);
            }
            self.note_freed(extent);
        }
        true
    }

    /// The bytes of the free extent at the end of the data of the region at `start`.
    pub(crate) fn free_at_end(&self, start: usize) -> usize {
        let region = self.map.region(start);
        debug_assert!(region.contains(region.data_end()));
        // SAFETY: the region's metadata starts there.
        unsafe { Bins::before(&self.map, region, region.data_end()) }
            .map_or(0, |extent| extent.size)
    }

    fn remove_pages(&mut self, first: Page, count: usize) -> Option<Block> {
        let pages = self.buddy.claim(&self.map, first, count).ok()?.into_block()?;
        self.total -= pages.size();
        access::allow(pages.start(), pages.size());
        Some(pages)
    }

    /// The stretches of the largest buddy block and the largest extents, as far as those are a source's.
    /// The others are empty.
    fn longest_mapped_stretches(&self) -> [Range<usize>; 3] {
        // SAFETY: each seed is what it is said to be.
        let measure = |seed, kind| unsafe { self.measure(seed, kind, Reach::QUICK) };
        let mut stretches = [0..0, 0..0, 0..0];
        if let Some(block) = self.buddy.largest_mapped() {
            stretches[0] = measure(block.first.address()..block.end().address(), Seed::Other);
        }
        for (stretch, extent) in stretches[1..].iter_mut().zip(self.bins.largest()) {
            if let Some(extent) = extent
                && self.map.region(extent.start()).backing() == Backing::Mapped
            {
                *stretch = measure(extent.start()..extent.end(), Seed::Extent);
            }
        }
        stretches
    }

    /// Notes that the zones of a new region have memory, and returns the highest.
    fn note_zones(&mut self, plan: &Plan) -> Zone {
        let region = self.map.region(plan.start);
        let first = Zone::of(region, Page::containing(plan.start));
        let last = Zone::of(region, Page::containing(plan.start + plan.len - 1));
        self.zones |= (2 << last as u8) - (1 << first as u8);
        last
    }

    /// Counts bytes outside the regions' data as the heap's.
    fn add_metadata(&mut self, bytes: usize) {
        self.metadata += bytes;
        self.total += bytes;
    }

    /// Counts new bytes of data, which are about to be freed.
    fn welcome(&mut self, bytes: &Block) {
        Hardening::note_memory(bytes);
        access::forbid(bytes.start(), bytes.size());
        (self.total, self.frees) = (self.total + bytes.size(), self.frees.wrapping_add(1));
    }
}
