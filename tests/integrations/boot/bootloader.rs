//! The memory map of `bootloader_api`.

use std::ops::Range;

use bootloader_api::BootInfo;
use bootloader_api::info::MemoryRegionKind::{Bootloader, UnknownBios, UnknownUefi, Usable};
use bootloader_api::info::{FrameBuffer, MemoryRegion, MemoryRegionKind};
use kheap::RegionError;

use super::{BACKWARD, Machine, VIRTUAL};

/// Runs `test` on a machine, and on boot information with this map.
fn with_map(map: &[(Range<u64>, MemoryRegionKind)], test: impl FnOnce(&Machine, &mut BootInfo)) {
    let region = |(range, kind): &(Range<u64>, _)| MemoryRegion {
        start: range.start,
        end: range.end,
        kind: *kind,
    };
    let mut regions: Vec<_> = map.iter().map(region).collect();
    // SAFETY: the information is dropped before the regions.
    let regions = unsafe { &mut *std::ptr::from_mut(&mut regions[..]) };
    let (machine, mut boot) = (Machine::new(), BootInfo::new(regions.into()));
    boot.physical_memory_offset = Some(machine.offset().addr() as u64).into();
    test(&machine, &mut boot);
}

#[test]
fn only_usable_memory_that_is_not_reserved_is_touched_or_handed_out() {
    let map = [
        (0x50_0000..0x70_0800, Usable),
        (0..0x9_fc00, Usable),
        (0x9_fc00..0x10_0000, UnknownBios(2)),
        (0x10_0000..0x20_0000, Bootloader),
        (0x20_0000..0x40_0000, Usable),
        (0x40_0000..0x50_0000, UnknownUefi(10)),
    ];
    let ramdisk = 0x28_0000..0x30_0000;
    let ours = [0x1000..0x9_f000, 0x20_0000..0x28_0000, 0x30_0000..0x40_0000, 0x50_0000..0x70_0000];
    // SAFETY: the memory is unused.
    with_map(&map, |machine, boot| unsafe {
        assert_eq!(machine.heap.add_boot_memory(boot, &[VIRTUAL]), Err(RegionError::BadAddress));
        assert_eq!(machine.heap.add_boot_memory(boot, &[BACKWARD]), Err(RegionError::BadAddress));
        let added = machine.heap.add_boot_memory(boot, &[ramdisk]);
        assert_eq!(machine.heap.add_boot_memory(boot, &[]), Err(RegionError::Overlap));
        machine.check_added(added, &ours);
    });
}

#[test]
fn the_firmwares_entries_win_over_usable_ones_that_overlap_them() {
    let (reserved, acpi_nvs) = (UnknownBios(2), UnknownBios(4));
    let mut map = [
        (0x10_0000..0x80_0000, Usable),
        (0x30_0000..0x40_0000, reserved),
        (0x7f_0000..0x80_0000, acpi_nvs),
    ];
    for _ in 0..map.len() {
        map.rotate_left(1);
        with_map(&map, |machine, boot| {
            // SAFETY: the memory is unused.
            let added = unsafe { machine.heap.add_boot_memory(boot, &[]) };
            machine.check_added(added, &[0x10_0000..0x30_0000, 0x40_0000..0x7f_0000]);
        });
    }
}

#[test]
fn the_map_is_added_while_the_framebuffer_is_lent_out() {
    with_map(&[(0x10_0000..0x80_0000, Usable)], |machine, boot| {
        let screen: Option<&mut FrameBuffer> = boot.framebuffer.as_mut();
        let (offset, reserved) = (boot.physical_memory_offset, 0x20_0000..0x30_0000);
        // SAFETY: the memory is unused.
        let added =
            unsafe { machine.heap.add_boot_regions(offset, &boot.memory_regions, &[reserved]) };
        machine.check_added(added, &[0x10_0000..0x20_0000, 0x30_0000..0x80_0000]);
        // This use keeps the loan alive across the call.
        assert!(screen.is_none());
    });
}

#[test]
fn a_map_that_cannot_be_used_gives_an_error() {
    with_map(&[(0x10_0000..0x20_0000, Bootloader)], |machine, boot| {
        // SAFETY: no memory is usable.
        let add = |boot: &BootInfo| unsafe { machine.heap.add_boot_memory(boot, &[]) };
        assert_eq!(add(boot), Err(RegionError::TooSmall));
        boot.physical_memory_offset = None.into();
        assert_eq!(add(boot), Err(RegionError::NotMapped));
    });
    with_map(&[(0x10_0000..1 << 60, Usable)], |machine, boot| {
        // SAFETY: the map is refused before any memory is touched.
        let added = unsafe { machine.heap.add_boot_memory(boot, &[]) };
        assert_eq!(added, Err(RegionError::BadAddress));
    });
}
