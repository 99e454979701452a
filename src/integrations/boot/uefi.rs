//! UEFI's memory map, as the crate `uefi` gives it.

use core::ops::Range;

use lock_api::RawMutex;
use uefi::mem::memory_map::{MemoryDescriptor, MemoryMap};

use super::{Entry, Visit, efi};
use crate::{KernelHeap, MemoryKind, Platform, RegionError};

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Adds the conventional memory of UEFI's map, less the `reserved` physical ranges, as
    /// [`add_map`](Self::add_map) does. Returns the bytes added. The physical address `p` is mapped
    /// at `offset + p`, so `offset` is null on the firmware's page tables.
    ///
    /// The code and data of the boot services wait for
    /// [`reclaim_boot_memory`](Self::reclaim_boot_memory). They hold the stack, page tables, GDT and
    /// IDT that an application starts with, and may hold configuration tables such as SMBIOS's.
    ///
    /// No other type is ever added. Loader code and data hold the application, what it has allocated,
    /// and the map. ACPI's tables, persistent memory and unaccepted memory are left to the kernel,
    /// which can pass them to `add_map` once they are free. Whatever its type, memory is left out if
    /// the ways to cache it that the map lists do not include write-back, or if it is marked as
    /// runtime, specific-purpose, non-volatile or hot-pluggable.
    ///
    /// # Errors
    ///
    /// [`RegionError::BadAddress`] if a reserved range is virtual or backward, or if the map has RAM
    /// beyond 56 bits of address. Or else as `add_map`.
    ///
    /// # Safety
    ///
    /// `map` is the one that `exit_boot_services` returned. The memory that is added stays mapped
    /// and writable at `offset`, and nothing else uses it. UEFI lets firmware protect free memory
    /// from reads and writes, and where it does, this needs the kernel's own page tables.
    ///
    /// If the machine also has a device tree, `reserved` covers the nodes under its
    /// `/reserved-memory`. The map lists most of those as the boot services' data.
    pub unsafe fn add_uefi_memory(
        &self,
        offset: *mut u8,
        map: &dyn MemoryMap,
        reserved: &[Range<u64>],
    ) -> Result<usize, RegionError> {
        let entries = |visit: Visit<'_>| map.entries().map(entry).for_each(visit);
        // SAFETY: by this function's contract.
        unsafe { self.add_boot_map(offset, &entries, reserved) }
    }
}

fn entry(descriptor: &MemoryDescriptor) -> Entry {
    let &MemoryDescriptor { ty, phys_start, page_count, att, .. } = descriptor;
    // The loader is the caller.
    efi::entry(ty.0.into(), phys_start, page_count, att.bits(), MemoryKind::Reserved)
}
