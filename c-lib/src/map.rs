//! The physical memory map.

use core::ffi::{c_int, c_uint, c_ulonglong};
use core::ops::Range;
use core::ptr;

use kheap::MemoryKind;

use crate::errors::region_code;
use crate::{HEAP, KHEAP_ERROR_INVALID};

/// A physical address, or a size of physical memory. It has 64 bits on every CPU.
pub type Physical = c_ulonglong;

/// Memory that is free now. E820 and Multiboot give it the same number.
pub const KHEAP_USABLE: c_uint = 1;
/// Memory that is never the heap's. Any kind that has no name here means the same.
pub const KHEAP_RESERVED: c_uint = 2;
/// Memory that is in use until kheap_reclaim_boot_memory.
pub const KHEAP_RECLAIMABLE: c_uint = 256;

/// One range of a physical memory map.
#[repr(C)]
pub struct MapEntry {
    /// Its first byte.
    pub start: Physical,
    /// Its length in bytes. A range that would wrap round ends at the highest address.
    pub size: Physical,
    /// KHEAP_USABLE, KHEAP_RESERVED or KHEAP_RECLAIMABLE.
    pub kind: c_uint,
}

impl MapEntry {
    fn to_rust(&self) -> (Range<u64>, MemoryKind) {
        let kind = match self.kind {
            KHEAP_USABLE => MemoryKind::Usable,
            KHEAP_RECLAIMABLE => MemoryKind::Reclaimable,
            _ => MemoryKind::Reserved,
        };
        (self.start..self.start.saturating_add(self.size), kind)
    }
}

/// Gives the heap the usable memory of a map with `count` entries, for frames, pages and blocks
/// alike. The physical address p is mapped at `offset` + p. May be called again with other memory.
///
/// Entries may come in any order, and may touch, overlap or be empty. Where they overlap, the less
/// usable kind wins. So add a reserved entry for the kernel's image, and one for all that is not
/// mapped. What is left is rounded inwards to pages, and frame 0 is left out.
///
/// Returns 0, or a KHEAP_ERROR_ code and adds nothing.
///
/// # Safety
///
/// The usable memory must be mapped, writable, and left to the heap for good. `entries` itself must
/// not lie in it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kheap_add_map(
    offset: usize,
    entries: *const MapEntry,
    count: usize,
) -> c_int {
    if entries.is_null() {
        return KHEAP_ERROR_INVALID;
    }
    // SAFETY: the caller has `count` entries there.
    let entries = (0..count).map(|index| unsafe { &*entries.add(index) }.to_rust());
    // SAFETY: the caller gives up the usable memory, and each pass reads the same entries.
    let added = unsafe { HEAP.add_map(ptr::with_exposed_provenance_mut(offset), entries) };
    added.map_or_else(region_code, |_| 0)
}

/// Gives the heap the memory that kheap_add_map was told is reclaimable.
///
/// Returns 0, or KHEAP_ERROR_OVERLAP if a range has been added in another way since. All the others
/// are added.
///
/// # Safety
///
/// Nothing may use that memory any more, and it must be as the usable memory of kheap_add_map.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kheap_reclaim_boot_memory() -> c_int {
    // SAFETY: the caller gives up that memory.
    unsafe { HEAP.reclaim_boot_memory() }.map_or_else(region_code, |_| 0)
}
