//! The memory map of `bootloader_api`.

use core::ops::Range;
use core::ptr;

use bootloader_api::BootInfo;
use bootloader_api::info::{MemoryRegion, MemoryRegionKind, Optional};
use lock_api::RawMutex;

use super::{Entry, Visit};
use crate::{KernelHeap, MemoryKind, Platform, RegionError};

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Adds all usable memory of the boot map, less the `reserved` physical ranges, as
    /// [`add_map`](Self::add_map) does. Returns the bytes added.
    ///
    /// Where the firmware's own entries overlap usable ones, the firmware's win. Nothing is left to
    /// reclaim, since the map does not tell the bootloader's leftovers from the kernel's image.
    ///
    /// On UEFI, the bootloader calls the boot services' code and data usable, so they are added at once.
    /// List in `reserved` what you still need of them, such as SMBIOS's tables or ACPI's boot logo.
    ///
    /// # Errors
    ///
    /// [`RegionError::NotMapped`] unless the kernel's `BootloaderConfig` sets
    /// `mappings.physical_memory`. [`RegionError::BadAddress`] if a reserved range is virtual or
    /// backward, or if the map has RAM beyond 56 bits of address. Or else as `add_map`.
    ///
    /// # Safety
    ///
    /// `boot` is what the bootloader gave, and its mapping of physical memory stays. Nothing else
    /// uses the usable memory that is not reserved.
    pub unsafe fn add_boot_memory(
        &self,
        boot: &BootInfo,
        reserved: &[Range<u64>],
    ) -> Result<usize, RegionError> {
        // SAFETY: by this function's contract.
        unsafe {
            self.add_boot_regions(boot.physical_memory_offset, &boot.memory_regions, reserved)
        }
    }

    /// As [`add_boot_memory`](Self::add_boot_memory), for a kernel that has already lent out another
    /// field of its `BootInfo`, such as the framebuffer. This call borrows only the map.
    ///
    /// # Errors
    ///
    /// As for `add_boot_memory`.
    ///
    /// # Safety
    ///
    /// `offset` and `regions` are the fields `physical_memory_offset` and `memory_regions` of a
    /// `BootInfo` for which `add_boot_memory` may be called.
    pub unsafe fn add_boot_regions(
        &self,
        offset: Optional<u64>,
        regions: &[MemoryRegion],
        reserved: &[Range<u64>],
    ) -> Result<usize, RegionError> {
        let offset = offset.into_option().ok_or(RegionError::NotMapped)?;
        let offset = usize::try_from(offset).map_err(|_| RegionError::BadAddress)?;
        let entries = |visit: Visit<'_>| regions.iter().map(entry).for_each(visit);
        // SAFETY: by this function's contract. The mapping was made outside Rust, so there is no
        // pointer to derive one from.
        unsafe { self.add_boot_map(ptr::with_exposed_provenance_mut(offset), &entries, reserved) }
    }
}

fn entry(region: &MemoryRegion) -> Entry {
    let kind = match region.kind {
        MemoryRegionKind::Usable => MemoryKind::Usable,
        _ => MemoryKind::Reserved,
    };
    (region.start..region.end, kind)
}
