//! Lets the heap map pages, in a kernel that has started on the firmware's page tables.

use alloc::boxed::Box;
use alloc::vec;
use core::fmt::Write;
use core::hint::black_box;
use core::ptr;

use kheap::x86_64::PageTables;
use kheap::{Growth, PAGE_SIZE};
use x86_64::VirtAddr;
use x86_64::registers::control::Cr3;
use x86_64::structures::paging::{FrameAllocator, PhysFrame};

use crate::HEAP;

/// The firmware maps only the lower half of the address space.
const WINDOW: VirtAddr = VirtAddr::new(0xffff_d000_0000_0000);

/// # Safety
///
/// The active page tables have four levels and map each address to itself. No other CPU runs.
pub unsafe fn start() {
    // SAFETY: by this function's contract.
    unsafe { copy_top_table() };
    // SAFETY: the top table is now writable and is never freed, and nothing else uses the window.
    let source = unsafe { PageTables::new(&HEAP, VirtAddr::zero(), |_, _| ()) };
    let growth = Growth::new(Box::leak(Box::new(source)), WINDOW.as_mut_ptr(), 16 << 30);
    // SAFETY: as above.
    unsafe { HEAP.grow_from(growth.map_alone_from(1 << 20)) }.expect("the window is free");
}

/// Switches to a copy of the top table. EDK2 maps its own tables read-only, so `PageTables` would
/// fault when it made the window's entry. The tables below that entry come from the heap.
///
/// The copy still leads to the firmware's lower tables, so their memory may not be reclaimed.
///
/// # Safety
///
/// As for [`start`].
unsafe fn copy_top_table() {
    let (old, flags) = Cr3::read();
    let new: PhysFrame = (&HEAP).allocate_frame().expect("there is a frame");
    let at = |frame: PhysFrame| {
        ptr::with_exposed_provenance_mut::<u8>(frame.start_address().as_u64() as usize)
    };
    // SAFETY: both frames are mapped at their own addresses, and the copy maps all that the original does.
    unsafe {
        at(new).copy_from_nonoverlapping(at(old), PAGE_SIZE);
        Cr3::write(new, flags);
    }
}

/// Shows that a large block is mapped in the window, or panics.
pub fn check(out: &mut dyn Write) {
    let block = black_box(vec![1_u8; 2 << 20]);
    assert!(VirtAddr::from_ptr(block.as_ptr()) >= WINDOW && block.last() == Some(&1));
    _ = writeln!(out, "a block of 2 MiB is mapped at {:p}", block.as_ptr());
}
