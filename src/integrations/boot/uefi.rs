//! UEFI's memory map, as the crate `uefi` gives it.
//!
//! Section 7.2 of the UEFI specification, version 2.10, defines the types and the attributes. Most
//! attributes say how memory can be mapped, and not how it is mapped now. So free memory that is
//! marked read-only, read-protected or execute-protected is free all the same.

use core::ops::Range;

use lock_api::RawMutex;
use uefi::mem::memory_map::{MemoryAttribute, MemoryDescriptor, MemoryMap, MemoryType};

use super::{Entry, span, with_reserved};
use crate::{KernelHeap, MemoryKind, Platform, RegionError};

/// UEFI counts in pages of this size on every processor.
const UEFI_PAGE: u64 = 4096;

/// Memory with any of these attributes is not for a heap, whatever its type is. The firmware still
/// uses it, or it is kept for a device, keeps its contents without power, or may be unplugged.
const SET_ASIDE: MemoryAttribute = MemoryAttribute::RUNTIME
    .union(MemoryAttribute::SPECIAL_PURPOSE)
    .union(MemoryAttribute::NON_VOLATILE)
    .union(MemoryAttribute::HOT_PLUGGABLE);

/// The ways to map memory other than with an ordinary cache, which atomic instructions may need.
/// Despite its name, `WRITE_PROTECT` is one of them. `ISA_VALID` marks one of the processor's own.
const NOT_WRITE_BACK: MemoryAttribute = MemoryAttribute::UNCACHEABLE
    .union(MemoryAttribute::WRITE_COMBINE)
    .union(MemoryAttribute::WRITE_THROUGH)
    .union(MemoryAttribute::UNCACHABLE_EXPORTED)
    .union(MemoryAttribute::WRITE_PROTECT)
    .union(MemoryAttribute::ISA_VALID);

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
        let entries = with_reserved(map.entries().map(entry), reserved)?;
        // SAFETY: by this function's contract.
        unsafe { self.add_map(offset, entries) }
    }
}

fn entry(descriptor: &MemoryDescriptor) -> Entry {
    let attributes = descriptor.att;
    let is_uncached =
        attributes.intersects(NOT_WRITE_BACK) && !attributes.contains(MemoryAttribute::WRITE_BACK);
    let kind = match descriptor.ty {
        _ if is_uncached || attributes.intersects(SET_ASIDE) => MemoryKind::Reserved,
        MemoryType::CONVENTIONAL => MemoryKind::Usable,
        MemoryType::BOOT_SERVICES_CODE | MemoryType::BOOT_SERVICES_DATA => MemoryKind::Reclaimable,
        _ => MemoryKind::Reserved,
    };
    (span(descriptor.phys_start, descriptor.page_count.saturating_mul(UEFI_PAGE)), kind)
}
