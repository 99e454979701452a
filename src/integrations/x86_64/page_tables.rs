//! A memory source on four-level page tables.
//!
//! It has no lock, so no handler or hook can deadlock on it: a table is linked in by
//! compare-and-swap and never taken out, and the entries of pages belong to the caller.

use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use core::{fmt, mem};

use ::x86_64::instructions::tlb;
use ::x86_64::registers::control::Cr3;
use ::x86_64::registers::model_specific::{Efer, EferFlags};
use ::x86_64::structures::paging::{
    FrameAllocator, FrameDeallocator, PageTableFlags, PhysFrame, Size4KiB,
};
use ::x86_64::{PhysAddr, VirtAddr};

use crate::{AddressRange, MemorySource, PAGE_SIZE};

const PRESENT: u64 = PageTableFlags::PRESENT.bits();
const READ_WRITE: u64 = PRESENT | PageTableFlags::WRITABLE.bits();
const ADDRESS: u64 = 0x000f_ffff_ffff_f000;
/// Where the index of each table above the last starts in an address.
const UPPER_SHIFTS: [u32; 3] = [39, 30, 21];
/// From this many pages, dropping the whole TLB is cheaper.
const FLUSH_ALL: usize = 64;

/// A [`MemorySource`] that maps single frames from `F`, usually a `&'static KernelHeap`.
///
/// A failed `map` gives every frame back. The tables that a successful one adds stay for later use:
/// about one for each 2 MiB of address space.
///
/// [`grow_from`](crate::KernelHeap::grow_from) has it make the window's top-level entries at once, with
/// a frame for each 512 GiB. So a top table that is copied afterwards sees all that the heap ever maps.
pub struct PageTables<F> {
    frames: F,
    offset: u64,
    root: u64,
    page_flags: u64,
    shootdown: fn(VirtAddr, usize),
    tables: AtomicUsize,
}

impl<F: FrameAllocator<Size4KiB> + FrameDeallocator<Size4KiB> + Copy> PageTables<F> {
    /// A source on the page tables that are active now.
    ///
    /// After pages are unmapped and before their frames are freed, it flushes this CPU's TLB and
    /// calls `shootdown` with the first page and the count. That must return only when no other CPU
    /// has them in its TLB. It runs with no heap lock held, and interrupts as the heap's caller had
    /// them. So if that caller can move to another CPU, `shootdown` must flush its own CPU as well.
    ///
    /// # Safety
    ///
    /// - All physical memory stays mapped at `offset`, paging has four levels, and PCIDs are off.
    /// - If this CPU has `EFER.NXE` set, every CPU that uses the window has. The pages are then marked
    ///   as not executable, and that bit faults on a CPU without it.
    /// - The top table that is active now can be written at `offset`, and is never freed or reclaimed.
    ///   UEFI firmware such as EDK2 maps its own tables read-only, and Limine's are in reclaimable
    ///   memory. So first switch to a copy of that table, as `examples/uefi` does.
    /// - Nothing else changes or borrows the entries that lead to the heap's window, and each is zero
    ///   or leads to a table: give the window a top-level entry of its own. Every address space that
    ///   uses the heap shares the tables below that entry.
    /// - All copies of `frames` are one allocator, as references are. Each call is made on a new copy.
    /// - `shootdown` does as described.
    pub unsafe fn new(frames: F, offset: VirtAddr, shootdown: fn(VirtAddr, usize)) -> Self {
        let can_forbid = Efer::read().contains(EferFlags::NO_EXECUTE_ENABLE);
        let no_execute = if can_forbid { PageTableFlags::NO_EXECUTE.bits() } else { 0 };
        Self {
            frames,
            offset: offset.as_u64(),
            root: Cr3::read().0.start_address().as_u64(),
            page_flags: READ_WRITE | no_execute,
            shootdown,
            tables: AtomicUsize::new(0),
        }
    }

    /// How many frames it has made into page tables.
    pub fn tables(&self) -> usize {
        self.tables.load(Ordering::Relaxed)
    }

    /// Maps all of `range` to the physical addresses from `first`, with `flags` and `PRESENT`. It
    /// returns false, and maps nothing, if there are no frames for page tables.
    ///
    /// # Safety
    ///
    /// - The range is in this source's window, and is not mapped.
    /// - The physical addresses exist, and may be mapped with these flags, which lack `GLOBAL`.
    /// - [`unmap_device`](Self::unmap_device) is called before the range is dropped.
    #[must_use]
    pub unsafe fn map_device(
        &self,
        range: &AddressRange<'_>,
        first: PhysFrame,
        flags: PageTableFlags,
    ) -> bool {
        let (start, pages) = (range.start().addr(), range.size() / PAGE_SIZE);
        let Some(mut stock) = self.stock(self.missing_tables(start, pages)) else { return false };
        let bits = first.start_address().as_u64() | flags.bits() | PRESENT;
        (0..range.size()).step_by(PAGE_SIZE).all(|offset| {
            let entry = self.entry(start + offset, &mut stock);
            entry.map(|entry| entry.store(bits + offset as u64, Ordering::Release)).is_some()
        })
    }

    /// Undoes [`map_device`](Self::map_device), and waits until no CPU has the range in its TLB.
    ///
    /// # Safety
    ///
    /// The range is in this source's window, and nothing uses the mapping any more.
    pub unsafe fn unmap_device(&self, range: &AddressRange<'_>) {
        self.withdraw(range.start().addr(), range.size() / PAGE_SIZE, drop);
    }

    /// Unmaps pages on every CPU, and then calls `each` with the frames that were behind them.
    fn withdraw(&self, start: usize, pages: usize, mut each: impl FnMut(u64)) {
        let addresses = (0..pages).map(|index| start + index * PAGE_SIZE);
        let entry = |address| self.entry(address, &mut Stock { source: self, top: 0, len: 0 });
        // The entries keep their frames' addresses until no TLB has them.
        for entry in addresses.clone().filter_map(entry) {
            entry.fetch_and(!PRESENT, Ordering::AcqRel);
        }
        let at = |address: usize| VirtAddr::new_truncate(address as u64);
        if pages < FLUSH_ALL {
            addresses.clone().map(at).for_each(tlb::flush);
        } else {
            tlb::flush_all();
        }
        (self.shootdown)(at(start), pages);
        for entry in addresses.filter_map(entry) {
            each(entry.swap(0, Ordering::AcqRel) & ADDRESS);
        }
    }

    /// How many tables the `pages` pages at `first` lack. Tables are never taken out, so it can only
    /// become fewer.
    fn missing_tables(&self, first: usize, pages: usize) -> usize {
        let last = first + pages.saturating_sub(1) * PAGE_SIZE;
        let is_missing = |address: usize, depth: usize| {
            let below = |table: u64, shift: &u32| {
                let entry = self.word(table, address >> shift).load(Ordering::Acquire);
                (entry & PRESENT != 0).then_some(entry & ADDRESS)
            };
            UPPER_SHIFTS[..=depth].iter().try_fold(self.root, below).is_none()
        };
        let missing_at = |(depth, &shift): (usize, &u32)| {
            (first >> shift..=last >> shift)
                .filter(|index| is_missing(index << shift, depth))
                .count()
        };
        UPPER_SHIFTS.iter().enumerate().map(missing_at).sum()
    }

    /// The entry of the page at `address`. Missing tables come from `stock`.
    fn entry(&self, address: usize, stock: &mut Stock<'_, F>) -> Option<&AtomicU64> {
        let mut table = self.root;
        for shift in UPPER_SHIFTS {
            table = self.table_below(self.word(table, address >> shift), stock)?;
        }
        Some(self.word(table, address / PAGE_SIZE))
    }

    /// The table that `entry` leads to. If there is none yet, it comes from `stock`.
    fn table_below(&self, entry: &AtomicU64, stock: &mut Stock<'_, F>) -> Option<u64> {
        if entry.load(Ordering::Acquire) & PRESENT == 0 {
            let new = stock.pop()?;
            (0..512).for_each(|index| self.word(new, index).store(0, Ordering::Relaxed));
            match entry.compare_exchange(0, new | READ_WRITE, Ordering::AcqRel, Ordering::Acquire) {
                Ok(_) => drop(self.tables.fetch_add(1, Ordering::Relaxed)),
                Err(_) => stock.push(new),
            }
        }
        Some(entry.load(Ordering::Acquire) & ADDRESS)
    }

    /// A stock of `count` frames, if there are that many.
    fn stock(&self, count: usize) -> Option<Stock<'_, F>> {
        let mut stock = Stock { source: self, top: 0, len: 0 };
        for _ in 0..count {
            stock.push({ self.frames }.allocate_frame()?.start_address().as_u64());
        }
        Some(stock)
    }

    /// One of the 512 words of a frame that is a page table, or is this source's own.
    fn word(&self, frame: u64, index: usize) -> &AtomicU64 {
        let address = self.offset.wrapping_add(frame) as usize + index % 512 * size_of::<u64>();
        // SAFETY: `new` was promised the mapping, and that only atomics touch these entries. It was
        // made outside Rust, so there is no pointer to derive one from.
        unsafe { AtomicU64::from_ptr(ptr::with_exposed_provenance_mut(address)) }
    }

    /// # Safety
    ///
    /// The frame came from `frames`, and nothing uses or maps it.
    unsafe fn free(&self, frame: u64) {
        let frame = PhysFrame::containing_address(PhysAddr::new_truncate(frame));
        // SAFETY: by this function's contract.
        unsafe { { self.frames }.deallocate_frame(frame) };
    }
}

// SAFETY: each page gets a frame of its own, which is freed only after every TLB has dropped it.
unsafe impl<F: FrameAllocator<Size4KiB> + FrameDeallocator<Size4KiB> + Copy + Sync> MemorySource
    for PageTables<F>
{
    unsafe fn prepare(&self, start: NonNull<u8>, size: usize) -> bool {
        let (first, shift) = (start.addr().get(), UPPER_SHIFTS[0]);
        let indices = first >> shift..=(first + size.saturating_sub(1)) >> shift;
        let mut entries = indices.map(|index| self.word(self.root, index));
        let missing = entries.clone().filter(|entry| entry.load(Ordering::Acquire) & PRESENT == 0);
        let Some(mut stock) = self.stock(missing.count()) else { return false };
        entries.all(|entry| self.table_below(entry, &mut stock).is_some())
    }

    unsafe fn map(&self, start: NonNull<u8>, pages: usize) -> bool {
        let first = start.addr().get();
        // Every frame that could be needed is taken first, so that nothing has to be undone.
        let Some(mut stock) = self.stock(pages + self.missing_tables(first, pages)) else {
            return false;
        };
        (0..pages).all(|index| {
            let entry = self.entry(first + index * PAGE_SIZE, &mut stock).zip(stock.pop());
            entry
                .map(|(entry, frame)| entry.store(frame | self.page_flags, Ordering::Release))
                .is_some()
        })
    }

    unsafe fn unmap(&self, start: NonNull<u8>, pages: usize) {
        // SAFETY: `map` took each frame, and no CPU reaches it any more.
        self.withdraw(start.addr().get(), pages, |frame| unsafe { self.free(frame) });
    }
}

impl<F> fmt::Debug for PageTables<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PageTables").field("tables", &self.tables).finish_non_exhaustive()
    }
}

/// Unused frames of a source, linked through their first words. Dropping it frees them.
struct Stock<'a, F: FrameAllocator<Size4KiB> + FrameDeallocator<Size4KiB> + Copy> {
    source: &'a PageTables<F>,
    top: u64,
    len: usize,
}

impl<F: FrameAllocator<Size4KiB> + FrameDeallocator<Size4KiB> + Copy> Stock<'_, F> {
    fn push(&mut self, frame: u64) {
        self.source.word(frame, 0).store(mem::replace(&mut self.top, frame), Ordering::Relaxed);
        self.len += 1;
    }

    fn pop(&mut self) -> Option<u64> {
        self.len = self.len.checked_sub(1)?;
        let next = self.source.word(self.top, 0).load(Ordering::Relaxed);
        Some(mem::replace(&mut self.top, next))
    }
}

impl<F: FrameAllocator<Size4KiB> + FrameDeallocator<Size4KiB> + Copy> Drop for Stock<'_, F> {
    fn drop(&mut self) {
        while let Some(frame) = self.pop() {
            // SAFETY: the stock's frames came from the source, and are not mapped.
            unsafe { self.source.free(frame) };
        }
    }
}
