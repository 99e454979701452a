//! Page tables: reaching physical memory, translating addresses and mapping new regions.
//!
//! ```text
//! 0x0000_4444_4444_0000   the region of `heap::region`
//! 0x0000_5000_0000_0000   the own pages of each `address_space`
//! 0x0000_6000_0000_0000   the file of `page_cache`
//! 0xffff_8000_0000_0000   the bootloader's mappings: the kernel, its stack, all physical memory
//! 0xffff_c000_0000_0000   the stacks of the other CPUs
//! 0xffff_d000_0000_0000   the window in which `heap::ram` grows and maps large blocks and stacks
//! ```

use bootloader_api::BootInfo;
use kheap::PAGE_SIZE;
use spin::Once;
use x86_64::instructions::tlb;
use x86_64::registers::control::{Cr3, Cr3Flags};
use x86_64::structures::paging::mapper::MapToError;
use x86_64::structures::paging::{
    FrameAllocator, Mapper, OffsetPageTable, Page, PageTable, PageTableFlags, PhysFrame, Size4KiB,
};
use x86_64::{PhysAddr, VirtAddr};

use crate::heap::ram::HEAP;
use crate::lock::Lock;
use crate::smp;

/// Where the bootloader mapped physical address 0.
static OFFSET: Once<VirtAddr> = Once::new();
/// The top table, which all CPUs share.
static ROOT: Once<PhysFrame> = Once::new();
static TABLES: Once<Lock<OffsetPageTable<'static>>> = Once::new();

/// Takes over the bootloader's page tables.
///
/// # Safety
///
/// `boot` must come from the bootloader, and nothing else may hold a reference to the tables.
pub unsafe fn init(boot: &BootInfo) {
    let offset = boot.physical_memory_offset.into_option().expect("physical memory is mapped");
    let offset = *OFFSET.call_once(|| VirtAddr::new(offset));
    let top =
        virtual_address(ROOT.call_once(|| Cr3::read().0).start_address()).as_mut_ptr::<PageTable>();
    // SAFETY: CR3 names the top table, all frames are mapped at `offset`, and `Once` makes this
    // the only reference.
    TABLES.call_once(|| Lock::new(unsafe { OffsetPageTable::new(&mut *top, offset) }));
}

/// Moves this CPU to the kernel's page tables.
///
/// # Safety
///
/// The CPU must be using nothing that they do not map.
pub unsafe fn activate() {
    // SAFETY: by this function's contract.
    unsafe { Cr3::write(*ROOT.get().expect("paging is set up"), Cr3Flags::empty()) };
}

/// Makes the other CPUs forget the `pages` pages at `start`, and waits until they have.
///
/// Each CPU remembers translations in its TLB. Without this, it could go on writing to a frame that
/// was unmapped and has a new owner.
pub fn shoot_down(start: VirtAddr, pages: usize) {
    /// Beyond this many pages, it is cheaper to forget them all.
    const FEW: usize = 32;
    smp::call_others(&|| match pages {
        ..=FEW => (0..pages).for_each(|page| tlb::flush(start + (page * PAGE_SIZE) as u64)),
        _ => tlb::flush_all(),
    });
}

/// The address at which the kernel can reach `physical`.
pub fn virtual_address(physical: PhysAddr) -> VirtAddr {
    *OFFSET.get().expect("paging is set up") + physical.as_u64()
}

/// Runs `f` on the kernel's page tables, locked and with interrupts off.
pub fn with_tables<R>(f: impl FnOnce(&mut OffsetPageTable<'static>) -> R) -> R {
    TABLES.get().expect("paging is set up").with(f)
}

/// Whether reading `address` would succeed. It takes no lock, so that a panic can ask.
pub fn is_mapped(address: VirtAddr) -> bool {
    let Some(offset) = OFFSET.get() else {
        return false;
    };
    let mut table = Cr3::read().0.start_address().as_u64();
    for index in [address.p4_index(), address.p3_index(), address.p2_index(), address.p1_index()] {
        let slot = (*offset + table).as_ptr::<u64>().wrapping_add(index.into());
        // SAFETY: `table` is a page table, since CR3 or a present entry above it says so, and all
        // frames are mapped at `offset`.
        let entry = unsafe { slot.read_volatile() };
        let flags = PageTableFlags::from_bits_truncate(entry);
        if !flags.contains(PageTableFlags::PRESENT) {
            return false;
        }
        if flags.contains(PageTableFlags::HUGE_PAGE) {
            break;
        }
        table = entry & 0x000f_ffff_ffff_f000;
    }
    true
}

/// Backs the `size` bytes at `start` with fresh frames, writable and not executable. Those and
/// the frames for new page tables come from kheap.
pub fn map_region(start: VirtAddr, size: usize) -> Result<(), MapToError<Size4KiB>> {
    let flags = PageTableFlags::PRESENT | PageTableFlags::WRITABLE | PageTableFlags::NO_EXECUTE;
    let frames = &mut { HEAP };
    let end = (start + size as u64).align_up(PAGE_SIZE as u64);
    with_tables(|tables| {
        for page in Page::range(Page::containing_address(start), Page::containing_address(end)) {
            let frame = frames.allocate_frame().ok_or(MapToError::FrameAllocationFailed)?;
            // SAFETY: a frame allocator hands out unused frames, and `map_to` refuses a page that
            // is mapped already.
            unsafe { tables.map_to(page, frame, flags, frames) }?.flush();
        }
        Ok(())
    })
}
