//! One call for each boot protocol. Each turns its protocol's map into entries for `add_map`, and
//! adds a reserved entry for whatever is in use although the map calls it free.
//!
//! Only memory that the protocol itself lists as RAM is ever called reclaimable. Boot information
//! and modules may lie anywhere, also in ROM, so they are reserved instead.

#[cfg(feature = "bootloader_api")]
mod bootloader;
#[cfg(feature = "device-tree")]
pub mod device_tree;
#[cfg(any(feature = "multiboot2", feature = "uefi"))]
mod efi;
#[cfg(feature = "limine")]
mod limine;
#[cfg(feature = "multiboot2")]
mod multiboot2;
#[cfg(feature = "uefi")]
mod uefi;

use core::ops::Range;

use lock_api::RawMutex;

use crate::{KernelHeap, MemoryKind, Platform, RegionError};

type Entry = (Range<u64>, MemoryKind);
/// What is called with each entry of a map.
type Visit<'a> = &'a mut dyn FnMut(Entry);

/// No processor has a physical address of more than 56 bits. A kernel in the higher half has such
/// virtual ones, and the symbols of its linker script give those.
const PHYSICAL_END: u64 = 1 << 56;

/// Whether a range runs forwards, and is empty or starts at a physical address. Any other is a mistake
/// that would protect nothing.
fn is_physical(range: &Range<u64>) -> bool {
    range.start == range.end || range.start < range.end.min(PHYSICAL_END)
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Adds the entries that `map` visits, less the caller's `reserved` ranges. It is a function, since
    /// in a debug build the iterator over a device tree would take more stack than a kernel has.
    ///
    /// It is an error if one of those ranges is not physical, or if the map has RAM where no processor
    /// has an address. Such a map is damaged, and the heap would write its records out there.
    ///
    /// # Safety
    ///
    /// As for [`add_map`](Self::add_map).
    unsafe fn add_boot_map(
        &self,
        offset: *mut u8,
        map: &dyn Fn(Visit<'_>),
        reserved: &[Range<u64>],
    ) -> Result<usize, RegionError> {
        let (mut len, mut is_possible) = (reserved.len(), reserved.iter().all(is_physical));
        map(&mut |(range, kind)| {
            len += 1;
            is_possible &=
                kind == MemoryKind::Reserved || range.is_empty() || range.end <= PHYSICAL_END;
        });
        if !is_possible {
            return Err(RegionError::BadAddress);
        }
        let entries = |visit: &mut dyn FnMut(_, _)| {
            map(&mut |(range, kind)| visit(range, kind));
            reserved.iter().for_each(|range| visit(range.clone(), MemoryKind::Reserved));
        };
        // SAFETY: by this function's contract.
        unsafe { self.add_entries(offset, &entries, len) }
    }
}

/// The entry for something that was loaded from `start` to `end`, unless that is no physical range.
#[cfg(any(feature = "device-tree", feature = "multiboot2"))]
fn loaded(start: u64, end: u64) -> Option<Entry> {
    is_physical(&(start..end)).then_some((start..end, MemoryKind::Reserved))
}

/// The `len` bytes at `start`, or as many of them as there are addresses for.
#[cfg(any(feature = "device-tree", feature = "limine", feature = "multiboot2", feature = "uefi"))]
fn span(start: u64, len: u64) -> Range<u64> {
    start..start.saturating_add(len)
}

/// Where the `len` bytes at the virtual `address` may lie in physical memory. Early in a boot they
/// are read either through the mapping at `offset` or at their own address. To reserve both places
/// costs at most a few pages, and spares the caller a choice that corrupts memory if it is wrong.
#[cfg(any(feature = "device-tree", feature = "multiboot2"))]
fn physical_places(offset: *mut u8, address: usize, len: usize) -> [Entry; 2] {
    [address.wrapping_sub(offset.addr()), address]
        .map(|start| (span(start as u64, len as u64), MemoryKind::Reserved))
}
