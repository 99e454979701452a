//! Where free memory of the buddy system and the bins becomes an owned [`Block`], and goes back.
//!
//! The rest of the pool only splits, joins and passes on the blocks that it gets here.

use core::ops::Range;

use super::Pool;
use crate::bins::SMALLEST;
use crate::buddy::{Free, Request, Zone};
use crate::raw::align::{PAGE_SIZE, down, padding};
use crate::raw::block::Block;
use crate::region::{Kind, Page, Region, Side};
use crate::slab::Class;

/// Free extents and buddy blocks that touch one another, perhaps around a live block of the bins.
/// It says so only until the pool changes.
pub(super) struct Stretch {
    pub(super) range: Range<usize>,
    /// Whether its first piece is an extent, and whether its last is.
    is_extent: [bool; 2],
}

impl Stretch {
    pub(super) fn of_pages(block: Free) -> Self {
        Self { range: block.first.address()..block.end().address(), is_extent: [false; 2] }
    }

    /// The block is the bins', and has its whole footprint.
    pub(super) fn of_block(block: &Block) -> Self {
        Self { range: block.start()..block.end(), is_extent: [false; 2] }
    }
}

impl Pool {
    /// Takes `Plain` pages from the buddy system.
    #[inline(never)]
    pub(crate) fn take_pages(&mut self, request: &Request) -> Option<Block> {
        let first = self.buddy.take(&self.map, request)?;
        // SAFETY: the pages were free until now.
        Some(unsafe { pages(first, request.count) })
    }

    /// Takes `least` pages or more for the bins.
    pub(super) fn take_chunk(&mut self, least: usize) -> Option<Block> {
        let (first, count) = self.buddy.take_stretch(&self.map, least, self.chunk_pages())?;
        // SAFETY: the pages were free until now.
        Some(unsafe { pages(first, count) })
    }

    /// Takes the largest free block of a memory source's pages, if it has at least `least`.
    pub(crate) fn take_mapped(&mut self, least: usize) -> Option<Block> {
        let block = self.buddy.largest_mapped().filter(|block| block.pages() >= least)?;
        self.buddy.claim(&self.map, block, block.first, block.pages());
        // SAFETY: the pages were free until now.
        Some(unsafe { pages(block.first, block.pages()) })
    }

    /// Gives `Plain` pages to the buddy system.
    #[inline(never)]
    pub(crate) fn release_pages(&mut self, pages: Block) {
        self.pressure.note_free();
        self.buddy.release(&self.map, Page::containing(pages.start()), pages.size() / PAGE_SIZE);
    }

    /// Gives bytes to the bins, as [`Bins::give`](crate::bins::Bins::give) says. Returns false, and
    /// forgets them, if they are in no region.
    #[inline(never)]
    pub(super) fn give_to_bins(&mut self, block: Block) -> bool {
        let Some(region) = self.map.find(block.start()) else { return false };
        self.pressure.note_free();
        if let Some(pages) = self.bins.give(&self.map, region, block) {
            self.release_pages(pages);
        }
        true
    }

    /// As [`give_to_bins`](Self::give_to_bins), for bytes that were the pool's. There may be none.
    #[inline]
    pub(super) fn release_bytes(&mut self, block: Block) {
        if block.size() != 0 {
            self.give_to_bins(block);
        }
    }

    /// Gives whole pages to the buddy system, without touching them, and the rest to the bins.
    #[inline(never)]
    pub(super) fn release(&mut self, mut head: Block) {
        let mut middle = head.split_off(padding(head.start(), PAGE_SIZE));
        let tail = middle.split_off(down(middle.size(), PAGE_SIZE));
        if middle.size() != 0 {
            self.release_pages(middle);
        }
        self.release_bytes(head);
        self.release_bytes(tail);
    }

    /// The class of the slab that `block` is in, if it is in one.
    #[inline]
    pub(super) fn class_of(region: &Region, block: &Block) -> Option<Class> {
        let record = region.record(block.start())?;
        if record.kind() == Kind::SLAB { Class::at(record.tag()) } else { None }
    }

    /// A block that is out, with all the bytes that it takes in a slab of `class`, or else the bins.
    #[inline]
    pub(super) fn footprint(block: &Block, class: Option<Class>) -> Block {
        let size = if let Some(class) = class { class.size() } else { block.size().max(SMALLEST) };
        // SAFETY: those bytes were taken for the block. Callers go on to use only one of the two.
        unsafe { Block::new(block.start(), size) }
    }

    /// Makes a block of the bins `size` bytes longer, if the extent or the pages behind it allow.
    #[inline]
    pub(super) fn lengthen(&mut self, block: &mut Block, size: usize) -> bool {
        let (region, end) = (self.map.region(block.start()), block.end());
        // SAFETY: a live block of the bins ends there.
        let has = unsafe { self.bins.extent_at(&self.map, region, end, Side::Start) };
        let mut chunk = None;
        if has < size {
            let edge = Page::containing(end + has);
            let is_edge = edge.address() == end + has;
            let Some(next) = is_edge.then(|| self.buddy.at(&self.map, region, edge)).flatten()
            else {
                return false;
            };
            let (least, step) = ((size - has).div_ceil(PAGE_SIZE), self.chunk_pages());
            let Some(count) = self.buddy.take_from(&self.map, next, edge, least, step) else {
                return false;
            };
            // SAFETY: the pages were free until now.
            chunk = Some(unsafe { pages(edge, count) });
        }
        if has != 0 {
            // SAFETY: the extent is free, and what is taken becomes part of the block.
            block.join(unsafe { self.bins.take_front(&self.map, end + has, size.min(has)) });
        }
        if let Some(mut chunk) = chunk {
            let rest = chunk.split_off(size - has);
            block.join(chunk);
            self.release_bytes(rest);
        }
        true
    }

    /// Joins `pages` to the extent that ends where they start, if there is one.
    pub(super) fn join_extent_before(&mut self, pages: &mut Block) {
        let (region, start) = (self.map.region(pages.start()), pages.start());
        // SAFETY: the pages are ours, so not the bins', and the extent is measured just before it is
        // taken.
        unsafe {
            let size = self.bins.extent_at(&self.map, region, start, Side::End);
            if size != 0 {
                pages.join(self.bins.take_front(&self.map, start, size));
            }
        }
    }

    /// The bytes of the free extent at the end of the data of the region at `start`, which has its
    /// metadata behind that.
    pub(crate) fn free_at_end(&self, start: usize) -> usize {
        let region = self.map.region(start);
        // SAFETY: the metadata is no extent.
        unsafe { self.bins.extent_at(&self.map, region, start + region.len(), Side::End) }
    }

    /// The stretch of one of the largest extents.
    pub(super) fn largest_extent(&self) -> Option<Stretch> {
        Some(Stretch { range: self.bins.largest()?, is_extent: [true; 2] })
    }

    /// Follows the free memory on each side of a stretch for at least `reach` bytes, if it goes that
    /// far. It stops at the edge of the zone `Low`, and at the third extent: only until the bins are
    /// drained can there be more than one.
    #[cold]
    #[inline(never)]
    pub(super) fn measure(&self, stretch: Stretch, reach: usize) -> Range<usize> {
        let region = self.map.region(stretch.range.start);
        let is_low = |page| Zone::of(region, page) == Zone::Low;
        let starts_low = is_low(Page::containing(stretch.range.start));
        let mut edges = [stretch.range.start, stretch.range.end];
        for (index, side) in [(0, Side::End), (1, Side::Start)] {
            let (mut size, mut extents, mut is_extent) = (0, 0, stretch.is_extent[index]);
            while size < reach && extents <= 2 {
                let (edge, mut piece) = (edges[index], 0);
                if edge % PAGE_SIZE == 0
                    && let page = Page::containing(edge - 1 + index)
                    && let Some(block) = self.buddy.containing(&self.map, region, page)
                    && is_low(page) == starts_low
                {
                    (piece, is_extent) = (block.pages() * PAGE_SIZE, false);
                } else if !is_extent && !starts_low {
                    // SAFETY: the stretch has a buddy block or a live block on this side.
                    piece = unsafe { self.bins.extent_at(&self.map, region, edge, side) };
                    (extents, is_extent) = (extents + 1, true);
                }
                if piece == 0 {
                    break;
                }
                size += piece;
                edges[index] = if index == 0 { edge - piece } else { edge + piece };
            }
        }
        edges[0]..edges[1]
    }

    /// Takes the `wanted` bytes out of the free memory that starts at `start`, which
    /// [`measure`](Self::measure) has just found to have them.
    #[cold]
    #[inline(never)]
    pub(super) fn claim(&mut self, start: usize, wanted: Range<usize>) -> Block {
        // SAFETY: it has no bytes.
        let mut head = unsafe { Block::new(start, 0) };
        while head.end() < wanted.end {
            let (at, region) = (head.end(), self.map.region(head.end()));
            let block = self.buddy.at(&self.map, region, Page::containing(at));
            // SAFETY: the piece at `at` is free until now. What is before it is not an extent: it is
            // ours, or lies before an extent or the stretch.
            head.join(unsafe {
                if let Some(block) = block {
                    self.buddy.claim(&self.map, block, block.first, block.pages());
                    pages(block.first, block.pages())
                } else {
                    let size = self.bins.extent_at(&self.map, region, at, Side::Start);
                    self.bins.take_front(&self.map, at + size, size)
                }
            });
        }
        let mut block = head.split_off(wanted.start - start);
        let tail = block.split_off(wanted.end - wanted.start);
        self.release(head);
        self.release(tail);
        block
    }

    /// While a request is in trouble, the bins take no page that they do not need.
    fn chunk_pages(&self) -> usize {
        if self.is_pressed() { 1 } else { self.chunk / PAGE_SIZE }
    }
}

/// # Safety
///
/// The pages are the caller's.
#[inline]
unsafe fn pages(first: Page, count: usize) -> Block {
    // SAFETY: by this function's contract, and no heap has the page at null.
    unsafe { Block::new(first.address(), count * PAGE_SIZE) }
}
