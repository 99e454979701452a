//! The memory map of the Limine protocol, as the crate `limine` 0.5 gives it.

use core::ops::Range;
use core::ptr;

use limine::memory_map::{self, EntryType};
use limine::response::{HhdmResponse, MemoryMapResponse};
use lock_api::RawMutex;

use super::{Entry, Visit, span};
use crate::{KernelHeap, MemoryKind, Platform, RegionError};

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Adds all usable memory of Limine's map, less the `reserved` physical ranges, as
    /// [`add_map`](Self::add_map) does. Returns the bytes added.
    ///
    /// "Bootloader reclaimable" memory waits for [`reclaim_boot_memory`](Self::reclaim_boot_memory).
    /// It holds every response, and the stacks, page tables and GDT that the CPUs start with. The
    /// kernel, its modules and ACPI's tables are never added.
    ///
    /// On UEFI, that memory also holds the boot services' data. If the machine has a device tree, most
    /// nodes under its `/reserved-memory` lie there, so list them in `reserved` before you reclaim it.
    ///
    /// # Errors
    ///
    /// [`RegionError::BadAddress`] if a reserved range is virtual or backward, or if the map has RAM
    /// beyond 56 bits of address. Or else as `add_map`.
    ///
    /// # Safety
    ///
    /// Both responses are Limine's, and physical memory stays mapped at the offset of `direct_map`.
    /// Nothing else uses the usable memory that is not reserved.
    pub unsafe fn add_limine_memory(
        &self,
        direct_map: &HhdmResponse,
        map: &MemoryMapResponse,
        reserved: &[Range<u64>],
    ) -> Result<usize, RegionError> {
        let offset = usize::try_from(direct_map.offset()).map_err(|_| RegionError::BadAddress)?;
        let entries = |visit: Visit<'_>| map.entries().iter().copied().map(entry).for_each(visit);
        // SAFETY: by this function's contract. The mapping was made outside Rust, so there is no
        // pointer to derive one from.
        unsafe { self.add_boot_map(ptr::with_exposed_provenance_mut(offset), &entries, reserved) }
    }
}

fn entry(entry: &memory_map::Entry) -> Entry {
    let kind = match entry.entry_type {
        EntryType::USABLE => MemoryKind::Usable,
        EntryType::BOOTLOADER_RECLAIMABLE => MemoryKind::Reclaimable,
        // That includes "ACPI reclaimable". A kernel may read those tables for as long as it runs,
        // and not every revision of the protocol maps them.
        _ => MemoryKind::Reserved,
    };
    (span(entry.base, entry.length), kind)
}
