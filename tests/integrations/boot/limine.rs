//! The memory map of the Limine protocol.

use std::ops::Range;
use std::{ptr, slice};

use kheap::RegionError;
use limine::memory_map::{Entry, EntryType};
use limine::response::{HhdmResponse, MemoryMapResponse};

use super::{BACKWARD, Machine, VIRTUAL};

/// Gives the machine's heap a map whose entries have these bases, lengths and types.
fn add(
    machine: &Machine,
    map: &[(u64, u64, EntryType)],
    reserved: &[Range<u64>],
) -> Result<usize, RegionError> {
    let entry = |&(base, length, entry_type)| Entry { base, length, entry_type };
    let entries: Vec<_> = map.iter().map(entry).collect();
    let pointers: Vec<_> = entries.iter().collect();
    // Only Limine makes responses, so these are laid out as the protocol says, revision first.
    let direct_map = [0, machine.offset().addr() as u64];
    let map = [0, pointers.len() as u64, pointers.as_ptr().expose_provenance() as u64];
    // SAFETY: the crate's types have the protocol's layout. The memory is unused, and a map that has
    // more than the machine is refused.
    unsafe {
        let direct_map = &*ptr::from_ref(&direct_map).cast::<HhdmResponse>();
        let map = &*ptr::from_ref(&map).cast::<MemoryMapResponse>();
        machine.heap.add_limine_memory(direct_map, map, reserved)
    }
}

#[test]
fn usable_memory_comes_at_once_and_only_the_bootloaders_later() {
    let entries = [
        (0x1000, 0x9_e000, EntryType::USABLE),
        (0x9_fc00, 0x6_0400, EntryType::RESERVED),
        (0x10_0000, 0x10_0000, EntryType::BOOTLOADER_RECLAIMABLE),
        (0x20_0000, 0x30_0000, EntryType::USABLE),
        (0x50_0000, 0x8_0000, EntryType::EXECUTABLE_AND_MODULES),
        (0x58_0000, 0x8_0000, EntryType::ACPI_RECLAIMABLE),
        (0x60_0000, 0x8_0000, EntryType::ACPI_NVS),
        (0x68_0000, 0x8_0000, EntryType::BAD_MEMORY),
        (0x70_0000, 0x8_0000, EntryType::FRAMEBUFFER),
        (0x78_0000, u64::MAX, EntryType::RESERVED),
    ];
    let machine = Machine::new();
    for mistake in [VIRTUAL, BACKWARD] {
        assert_eq!(add(&machine, &entries, &[mistake]), Err(RegionError::BadAddress));
    }
    // The second is like a device tree's reserved memory, which UEFI lists as the boot services' data.
    let added = add(&machine, &entries, &[0x30_0000..0x38_0000, 0x18_0000..0x20_0000]);
    let ours = [0x1000..0x9_f000, 0x20_0000..0x30_0000, 0x38_0000..0x50_0000];
    machine.check_added(added, &ours);
    machine.check_reclaims(&ours, slice::from_ref(&(0x10_0000..0x18_0000)));
}

#[test]
fn free_memory_beyond_all_physical_addresses_gives_an_error() {
    let map = [(0x10_0000, 1 << 60, EntryType::USABLE)];
    assert_eq!(add(&Machine::new(), &map, &[]), Err(RegionError::BadAddress));
}
