//! Page tables: reaching physical memory, translating addresses and mapping new regions.

use bootloader_api::BootInfo;
use bootloader_api::info::MemoryRegionKind;
use spin::{Mutex, Once};
use x86_64::instructions::interrupts::without_interrupts;
use x86_64::registers::control::Cr3;
use x86_64::structures::paging::mapper::MapToError;
use x86_64::structures::paging::{
    FrameAllocator, Mapper, OffsetPageTable, Page, PageTable, PageTableFlags, PhysFrame, Size4KiB,
};
use x86_64::{PhysAddr, VirtAddr};

/// The size of a page and of a frame.
pub const PAGE_SIZE: usize = 4096;

/// Where the bootloader mapped physical address 0.
static OFFSET: Once<VirtAddr> = Once::new();
static TABLES: Once<Mutex<OffsetPageTable<'static>>> = Once::new();

/// Takes over the bootloader's page tables.
///
/// # Safety
///
/// `boot` must come from the bootloader, and nothing else may hold a reference to the tables.
pub unsafe fn init(boot: &BootInfo) {
    let offset = boot
        .physical_memory_offset
        .into_option()
        .expect("physical memory is mapped");
    let offset = *OFFSET.call_once(|| VirtAddr::new(offset));
    let top = virtual_address(Cr3::read().0.start_address()).as_mut_ptr::<PageTable>();
    // SAFETY: CR3 names the top table, all frames are mapped at `offset`, and `Once` makes this
    // the only reference.
    TABLES.call_once(|| Mutex::new(unsafe { OffsetPageTable::new(&mut *top, offset) }));
}

/// The address at which the kernel can reach `physical`.
pub fn virtual_address(physical: PhysAddr) -> VirtAddr {
    *OFFSET.get().expect("paging is set up") + physical.as_u64()
}

/// Runs `f` on the kernel's page tables, locked and with interrupts off.
pub fn with_tables<R>(f: impl FnOnce(&mut OffsetPageTable<'static>) -> R) -> R {
    without_interrupts(|| f(&mut TABLES.get().expect("paging is set up").lock()))
}

/// Whether reading `address` would succeed. It takes no lock, so that a panic can ask.
pub fn is_mapped(address: VirtAddr) -> bool {
    let Some(offset) = OFFSET.get() else {
        return false;
    };
    let mut table = Cr3::read().0.start_address().as_u64();
    for index in [
        address.p4_index(),
        address.p3_index(),
        address.p2_index(),
        address.p1_index(),
    ] {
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

/// Backs the `size` bytes at `start` with fresh frames, writable and not executable.
pub fn map_region(
    start: VirtAddr,
    size: usize,
    frames: &mut impl FrameAllocator<Size4KiB>,
) -> Result<(), MapToError<Size4KiB>> {
    let flags = PageTableFlags::PRESENT | PageTableFlags::WRITABLE | PageTableFlags::NO_EXECUTE;
    let end = (start + size as u64).align_up(PAGE_SIZE as u64);
    with_tables(|tables| {
        for page in Page::range(
            Page::containing_address(start),
            Page::containing_address(end),
        ) {
            let frame = frames
                .allocate_frame()
                .ok_or(MapToError::FrameAllocationFailed)?;
            // SAFETY: a frame allocator hands out unused frames, and `map_to` refuses a page that
            // is mapped already.
            unsafe { tables.map_to(page, frame, flags, frames) }?.flush();
        }
        Ok(())
    })
}

/// The frame allocator of a first tutorial: it walks the memory map and takes nothing back.
pub struct BootFrames<I>(I);

/// The usable frames above the first MiB, which is left for starting other CPUs.
///
/// # Safety
///
/// Nothing else may use the memory that `boot` calls usable, now or later.
pub unsafe fn boot_frames(boot: &BootInfo) -> BootFrames<impl Iterator<Item = PhysFrame>> {
    let usable = boot
        .memory_regions
        .iter()
        .filter(|region| region.kind == MemoryRegionKind::Usable);
    BootFrames(usable.flat_map(|region| {
        let start = PhysAddr::new(region.start.max(1 << 20)).align_up(PAGE_SIZE as u64);
        let end = PhysAddr::new(region.end);
        PhysFrame::range(
            PhysFrame::containing_address(start),
            PhysFrame::containing_address(end),
        )
    }))
}

// SAFETY: the caller of `boot_frames` gave up these frames, and the walk meets each of them once.
unsafe impl<I: Iterator<Item = PhysFrame>> FrameAllocator<Size4KiB> for BootFrames<I> {
    fn allocate_frame(&mut self) -> Option<PhysFrame> {
        self.0.next()
    }
}
