//! Blocks: small ones from slabs, and all others from the bins.

use super::Pool;
use crate::bins::{Bins, SMALLEST};
use crate::raw::align::{PAGE_SIZE, padding};
use crate::raw::block::Block;
use crate::raw::{Hardening, rare};
use crate::region::{Kind, Record};
use crate::slab::{Class, Slabs};
use crate::tuning::{LARGEST_CLASS, SLAB_SHARE};

impl Pool {
    /// Takes a block, in a number of steps that does not depend on what the pool holds.
    #[inline]
    pub(crate) fn alloc(&mut self, size: usize, align: usize) -> Option<Block> {
        self.alloc_row(size, align, 1)
    }

    /// Takes up to `most` blocks that lie side by side, as one. They come from where a single block
    /// would. Unless `most` is 1, `size` is a multiple of `align`.
    #[inline(never)]
    pub(crate) fn alloc_row(&mut self, size: usize, align: usize, most: usize) -> Option<Block> {
        // Every object of a class is aligned as its size is.
        if let Some(class) = Class::of(size)
            && size & (align - 1) == 0
        {
            if let Some(row) = self.classes[class.index()].take(&self.map, &class.shape(), most) {
                self.block_bytes += row.size();
                return Some(row);
            } else if self.wants_slab(size) {
                return self.take_from_new_slab(class, align, most);
            }
        }
        // Few extents start at a larger alignment by chance.
        if most == 1
            && align <= SMALLEST
            && !self.has_loose_pages()
            && let Some(bytes) = self.bins.take(self.map.last_found(), size.max(SMALLEST), align)
        {
            return Some(self.lend(bytes, size));
        }
        self.cut_row(size, align, most)
    }

    /// Takes a block back. Returns false, and forgets the block, if it is in no region.
    ///
    /// # Safety
    ///
    /// If it is in a region, this pool has lent it with this size.
    #[inline(never)]
    pub(crate) unsafe fn free(&mut self, block: Block) -> bool {
        let region = self.map.last_found();
        // SAFETY: by this function's contract. The test leaves room for what a small block takes beyond its size.
        unsafe {
            if !Bins::is_well_inside(region, block.start(), block.size()) {
                return self.free_elsewhere(rare(block));
            }
            if let Some(bytes) = self.take_back(block) {
                let extent = self.bins.give(self.map.last_found(), bytes);
                self.note_freed(extent);
            }
        }
        true
    }

    /// Makes a block `size` bytes long where it is. A shrink always works, if the block is in a region.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    #[inline(never)]
    pub(crate) unsafe fn resize(&mut self, block: &mut Block, size: usize) -> bool {
        let Some(record) = self.map.find(block.start()).and_then(|it| it.record(block.start()))
        else {
            return false;
        };
        let (old, class) = (block.size(), class_of(record));
        let (had, takes) = match class {
            Some(class) if size > class.size() => return false,
            Some(class) => (class.size(), class.size()),
            None => (old.max(SMALLEST), size.max(SMALLEST)),
        };
        if class.is_some() && size != takes {
            Slabs::mix(record);
        }
        // SAFETY: the block takes `had` bytes, and then `takes`. No extent touches the start of its tail.
        unsafe {
            if takes > had && !self.lengthen(block.start() + had, takes - had) {
                return false;
            } else if takes < had {
                self.release_bytes(Block::new(block.start() + takes, had - takes));
            }
            *block = Block::new(block.start(), size);
        }
        self.block_bytes = self.block_bytes - old + size;
        self.padding = self.padding - (had - old) + (takes - size);
        true
    }

    /// Takes a block for the heap's own use, which counts as metadata. It may stay for good, so it pins no slab.
    pub(crate) fn alloc_table(&mut self, size: usize) -> Option<Block> {
        let table = self.cut_row(size, 1, 1)?;
        self.count_table(&table);
        Some(table)
    }

    /// Turns a block that is out into metadata.
    pub(crate) fn count_table(&mut self, table: &Block) {
        self.tables += table.size();
        self.metadata += table.size();
    }

    /// # Safety
    ///
    /// This pool has counted the block as a table.
    pub(crate) unsafe fn free_table(&mut self, table: Block) {
        Hardening::mark_all_free(&table);
        self.tables -= table.size();
        self.metadata -= table.size();
        // SAFETY: by this function's contract.
        unsafe { self.free(table) };
    }

    /// Counts bytes that were cut from the bins as a block of `size` bytes that is out.
    #[inline]
    pub(super) fn lend(&mut self, mut bytes: Block, size: usize) -> Block {
        debug_assert!(size <= bytes.size());
        self.padding = self.padding.wrapping_add(bytes.split_off(size).size());
        self.block_bytes = self.block_bytes.wrapping_add(size);
        bytes
    }

    /// A slab pins a page, so a small heap opens slabs only for the smallest sizes.
    #[inline]
    fn wants_slab(&self, size: usize) -> bool {
        size <= self.total / SLAB_SHARE
    }

    /// Cuts up to `most` blocks from the extent that fits one, which the bins may have to take pages for.
    #[inline(never)]
    fn cut_row(&mut self, size: usize, align: usize, most: usize) -> Option<Block> {
        let extent = self.extent_for(size.max(SMALLEST), align)?;
        let start = extent.start() + padding(extent.start(), align);
        let is_single = most == 1 || size < SMALLEST;
        let row = if is_single { size } else { ((extent.end() - start) / size).min(most) * size };
        // SAFETY: the extent is free, and has those bytes.
        let bytes = unsafe { self.cut(extent, start, row.max(SMALLEST)) };
        Some(self.lend(bytes, row))
    }

    /// Opens a slab and takes a row from it. If no extent has a page, the row comes from the bins.
    #[cold]
    #[inline(never)]
    fn take_from_new_slab(&mut self, class: Class, align: usize, most: usize) -> Option<Block> {
        let Some(page) = self.cut_row(PAGE_SIZE, PAGE_SIZE, 1) else {
            return self.cut_row(class.size(), align, most);
        };
        self.block_bytes -= PAGE_SIZE;
        self.classes[class.index()].open(&self.map, &class.shape(), page, class.index());
        self.alloc_row(class.size(), align, most)
    }

    /// # Safety
    ///
    /// As for [`free`](Self::free), in another region than the last or at the edge of one.
    #[cold]
    #[inline(never)]
    unsafe fn free_elsewhere(&mut self, block: Block) -> bool {
        let Some(region) = self.map.find(block.start()) else { return false };
        // SAFETY: by this function's contract, and that region is now the last.
        unsafe {
            if Bins::is_well_inside(region, block.start(), block.size()) {
                return self.free(block);
            } else if let Some(bytes) = self.take_back(block) {
                self.free_bytes(bytes);
            }
        }
        true
    }

    /// Counts a block as back, and gives it to its slab if it is in one. Otherwise it returns all the bytes
    /// that it takes in the bins. A block that has shrunk may be in a slab of a larger class.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free), in the region that was found last.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    unsafe fn take_back(&mut self, block: Block) -> Option<Block> {
        self.block_bytes = self.block_bytes.wrapping_sub(block.size());
        if block.size() > LARGEST_CLASS {
            return Some(block);
        }
        // SAFETY: by this function's contract, and the record says where the block is and what it takes.
        unsafe {
            let record = self.map.last_found().record_at(block.start());
            let class = class_of(record);
            let takes =
                if let Some(class) = class { class.size() } else { block.size().max(SMALLEST) };
            self.padding = self.padding.wrapping_sub(takes - block.size());
            let Some(class) = class else { return Some(Block::new(block.start(), takes)) };
            self.frees = self.frees.wrapping_add(1);
            let page =
                self.classes[class.index()].give(&self.map, &class.shape(), record, block)?;
            self.free_bytes(rare(page));
            None
        }
    }

    /// Takes the `size` bytes at `end`, if the extent and the free pages there have them.
    ///
    /// # Safety
    ///
    /// A live block of the bins ends there, and the bytes become part of it.
    #[inline]
    unsafe fn lengthen(&mut self, end: usize, size: usize) -> bool {
        // SAFETY: by this function's contract. The extent is cut only if it is long enough.
        unsafe {
            let after = Bins::after(&self.map, self.map.region(end - 1), end);
            let has = if let Some(extent) = after { extent.size } else { 0 };
            let extent = match after {
                _ if has >= size => after,
                _ if (end + has) % PAGE_SIZE == 0 => self.continue_bins(end + has, size - has),
                _ => None,
            };
            extent.map(|extent| self.cut(extent, end, size)).is_some()
        }
    }
}

/// The class of the slab that starts at the page of `record`, if one does.
#[inline]
pub(super) fn class_of(record: &Record) -> Option<Class> {
    if record.kind() == Kind::SLAB { Class::at(record.tag()) } else { None }
}
