//! Set-up from `bootloader_api`'s memory map.

use core::ops::Range;
use core::ptr;

use bootloader_api::BootInfo;
use bootloader_api::info::MemoryRegionKind;
use lock_api::RawMutex;

use crate::{KernelHeap, Platform, RegionError};

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Adds all usable memory of the boot map, less the `reserved` physical ranges, as
    /// [`add_physical`](Self::add_physical) does. Returns the bytes added.
    ///
    /// # Errors
    ///
    /// [`RegionError::NotMapped`] unless the kernel's `BootloaderConfig` sets
    /// `mappings.physical_memory`, or else as `add_physical`.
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
        let offset = boot.physical_memory_offset.into_option().ok_or(RegionError::NotMapped)?;
        let offset = usize::try_from(offset).map_err(|_| RegionError::BadAddress)?;
        let usable =
            boot.memory_regions.iter().filter(|region| region.kind == MemoryRegionKind::Usable);
        let usable = usable.map(|region| region.start..region.end);
        // SAFETY: by this function's contract. The mapping was made outside Rust, so there is no
        // pointer to derive one from.
        unsafe { self.add_physical(ptr::with_exposed_provenance_mut(offset), usable, reserved) }
    }
}
