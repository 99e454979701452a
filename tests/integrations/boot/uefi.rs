//! UEFI's memory map.

use std::ops::Range;
use std::slice;

use kheap::RegionError;
use uefi::mem::memory_map::{
    MemoryAttribute as Attribute, MemoryMapKey, MemoryMapMeta, MemoryMapRef, MemoryType as Type,
};

use super::{BACKWARD, Machine, VIRTUAL};
use crate::MIB;

/// A type, a physical address, a count of pages, and attributes.
type Descriptor = (Type, u64, u64, Attribute);

/// Gives the machine's heap a map of these descriptors.
fn add(
    machine: &Machine,
    map: &[Descriptor],
    reserved: &[Range<u64>],
) -> Result<usize, RegionError> {
    // As in real firmware, a descriptor is a word longer than the specification's fields.
    let words =
        |&(ty, start, pages, att): &Descriptor| [ty.0.into(), start, 0, pages, att.bits(), !0];
    let words: Vec<[u64; 6]> = map.iter().map(words).collect();
    // SAFETY: the words are initialised.
    let buffer = unsafe { slice::from_raw_parts(words.as_ptr().cast(), size_of_val(&words[..])) };
    let meta = MemoryMapMeta {
        map_size: buffer.len(),
        desc_size: size_of_val(&words[0]),
        map_key: MemoryMapKey::default(),
        desc_version: 1,
    };
    let map = MemoryMapRef::new(buffer, meta).unwrap();
    // SAFETY: the memory is unused, and a map that has more than the machine is refused.
    unsafe { machine.heap.add_uefi_memory(machine.offset(), &map, reserved) }
}

#[test]
fn conventional_memory_comes_at_once_and_only_the_boot_services_later() {
    let ram = Attribute::UNCACHEABLE | Attribute::WRITE_BACK;
    let map = [
        (Type::CONVENTIONAL, 0x50_0000, 0x300, ram),
        (Type::CONVENTIONAL, 0, 0xa0, Attribute::empty()),
        (Type::BOOT_SERVICES_CODE, 0x10_0000, 0x80, ram),
        (Type::BOOT_SERVICES_DATA, 0x18_0000, 0x80, ram),
        (Type::BOOT_SERVICES_DATA, 0x20_0000, 0x10, ram | Attribute::RUNTIME),
        (Type::LOADER_CODE, 0x21_0000, 0x10, ram),
        (Type::LOADER_DATA, 0x22_0000, 0x10, ram),
        (Type::RUNTIME_SERVICES_CODE, 0x23_0000, 0x10, ram),
        (Type::RUNTIME_SERVICES_DATA, 0x24_0000, 0x10, ram),
        (Type::ACPI_RECLAIM, 0x25_0000, 0x10, ram),
        (Type::ACPI_NON_VOLATILE, 0x26_0000, 0x10, ram),
        (Type::UNACCEPTED, 0x27_0000, 0x10, ram),
        (Type::PERSISTENT_MEMORY, 0x28_0000, 0x10, ram),
        (Type::custom(0x8000_0001), 0x29_0000, 0x10, ram),
        (Type::RESERVED, 0x2a_0000, 0x10, ram),
        (Type::UNUSABLE, 0x2b_0000, 0x10, ram),
        (Type::PAL_CODE, 0x2c_0000, 0x10, ram),
        (Type::MMIO_PORT_SPACE, 0x2d_0000, 0x10, ram),
        (Type::MMIO, 0x7f_0000, u64::MAX, Attribute::UNCACHEABLE),
    ];
    let machine = Machine::new();
    assert_eq!(add(&machine, &map, &[VIRTUAL]), Err(RegionError::BadAddress));
    assert_eq!(add(&machine, &map, &[BACKWARD]), Err(RegionError::BadAddress));
    let added = add(&machine, &map, &[0x60_0000..0x61_0000, 0x14_0000..0x15_0000]);
    let ours = [0x1000..0xa_0000, 0x50_0000..0x60_0000, 0x61_0000..0x7f_0000];
    machine.check_added(added, &ours);
    machine.check_reclaims(&ours, &[0x10_0000..0x14_0000, 0x15_0000..0x20_0000]);
}

/// Checks whether conventional memory, and that of the boot services, is free with these attributes.
#[track_caller]
fn check_attributes(attributes: Attribute, is_free: bool) {
    let map = [
        (Type::CONVENTIONAL, 0x10_0000, 0x100, Attribute::WRITE_BACK),
        (Type::CONVENTIONAL, 0x30_0000, 0x100, attributes),
        (Type::BOOT_SERVICES_DATA, 0x50_0000, 0x100, attributes),
    ];
    let (machine, free) = (Machine::new(), usize::from(is_free));
    assert_eq!(add(&machine, &map, &[]), Ok((1 + free) * MIB), "{attributes:?}");
    let [ours, later] = [0x30_0000..0x40_0000, 0x50_0000..0x60_0000];
    machine.check_reclaims(&[0x10_0000..0x20_0000, ours][..=free], &[later][..free]);
}

#[test]
fn memory_that_can_be_cached_only_in_other_ways_than_write_back_is_left_out() {
    for way in [
        Attribute::UNCACHEABLE,
        Attribute::WRITE_COMBINE,
        Attribute::WRITE_THROUGH,
        Attribute::UNCACHABLE_EXPORTED,
        Attribute::WRITE_PROTECT,
        Attribute::ISA_VALID | Attribute::from_bits_retain(0x04 << 44), // AArch64's Device-nGnRE
    ] {
        check_attributes(way, false);
        check_attributes(way | Attribute::WRITE_BACK, true);
    }
}

#[test]
fn memory_that_has_another_purpose_is_left_out() {
    for purpose in [
        Attribute::RUNTIME,
        Attribute::SPECIAL_PURPOSE,
        Attribute::NON_VOLATILE,
        Attribute::HOT_PLUGGABLE,
    ] {
        check_attributes(purpose | Attribute::WRITE_BACK, false);
    }
}

#[test]
fn memory_that_could_be_protected_is_free_all_the_same() {
    for capability in [
        Attribute::READ_PROTECT,
        Attribute::READ_ONLY,
        Attribute::EXECUTE_PROTECT,
        Attribute::CPU_CRYPTO,
        Attribute::MORE_RELIABLE,
    ] {
        check_attributes(capability | Attribute::WRITE_BACK, true);
    }
}

/// The specification forbids both kinds of descriptor.
#[test]
fn an_empty_descriptor_counts_for_nothing_and_an_unaligned_one_errs_on_the_safe_side() {
    let map = [
        (Type::CONVENTIONAL, 0x10_0800, 0x400, Attribute::WRITE_BACK),
        (Type::RESERVED, 0x30_0800, 1, Attribute::WRITE_BACK),
        (Type::RESERVED, 0, 0, Attribute::empty()),
        (Type::CONVENTIONAL, u64::MAX << 12, 0, Attribute::WRITE_BACK),
    ];
    let machine = Machine::new();
    machine.check_added(add(&machine, &map, &[]), &[0x10_1000..0x30_0000, 0x30_2000..0x50_0000]);
}

#[test]
fn free_memory_beyond_all_physical_addresses_gives_an_error_and_adds_nothing() {
    for ty in [Type::CONVENTIONAL, Type::BOOT_SERVICES_DATA] {
        for (start, pages) in [(1 << 56, 0x100), (0x40_0000, 1 << 48), (0x40_0000, u64::MAX)] {
            let map = [
                (Type::CONVENTIONAL, 0x10_0000, 0x100, Attribute::WRITE_BACK),
                (ty, start, pages, Attribute::WRITE_BACK),
            ];
            let machine = Machine::new();
            assert_eq!(add(&machine, &map, &[]), Err(RegionError::BadAddress), "{map:x?}");
            machine.check_reclaims(&[], &[]);
        }
    }
}
