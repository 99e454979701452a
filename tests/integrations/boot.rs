//! Set-up from `bootloader_api`'s memory map.

use std::iter;
use std::ops::Range;

use bootloader_api::BootInfo;
use bootloader_api::info::{MemoryRegion, MemoryRegionKind};
use kheap::{Frames, RegionError};

use crate::{Kernel, MIB, Memory};

/// Runs `test` on boot information with this map.
fn with_map(map: &[(Range<u64>, MemoryRegionKind)], test: impl FnOnce(&mut BootInfo)) {
    let region = |(range, kind): &(Range<u64>, _)| MemoryRegion {
        start: range.start,
        end: range.end,
        kind: *kind,
    };
    let mut regions: Vec<_> = map.iter().map(region).collect();
    // SAFETY: the information is dropped before the regions.
    let regions = unsafe { &mut *std::ptr::from_mut(&mut regions[..]) };
    test(&mut BootInfo::new(regions.into()));
}

#[test]
#[cfg_attr(miri, ignore = "the offset is an integer")]
fn only_usable_memory_that_is_not_reserved_is_touched_or_handed_out() {
    use MemoryRegionKind::{Bootloader, UnknownBios, UnknownUefi, Usable};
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
    let is_ours = |address: usize| ours.iter().any(|range| range.contains(&address));

    let (memory, heap): (_, Kernel) = (Memory::new(8 * MIB), Kernel::empty());
    with_map(&map, |boot| {
        boot.physical_memory_offset = Some(memory.0.expose_provenance() as u64).into();
        // SAFETY: all 8 MiB are there, and unused.
        unsafe {
            memory.0.write_bytes(0x5a, 8 * MIB);
            let added = heap.add_boot_memory(boot, &[ramdisk]);
            assert_eq!(added, Ok(ours.iter().map(Range::len).sum()));
            assert_eq!(heap.add_boot_memory(boot, &[]), Err(RegionError::Overlap));
        }
    });
    let frames: Vec<_> =
        iter::from_fn(|| heap.alloc_frames(Frames::new(1).zeroed()).ok()).collect();
    assert!(frames.len() > 880 && frames.iter().all(|&at| at >= 1 << 20 && is_ours(at as usize)));
    // SAFETY: all was written, and the heap is not used meanwhile.
    let untouched =
        |address| unsafe { memory.0.add(address).cast::<[u8; 4096]>().read() } == [0x5a; 4096];
    assert!((0..8 * MIB).step_by(4096).all(|address| is_ours(address) || untouched(address)));
}

#[test]
fn a_map_that_cannot_be_used_gives_an_error() {
    let heap: Kernel = Kernel::empty();
    with_map(&[(0x10_0000..0x20_0000, MemoryRegionKind::Bootloader)], |boot| {
        // SAFETY: no memory is usable.
        let add = |boot: &BootInfo| unsafe { heap.add_boot_memory(boot, &[]) };
        assert_eq!(add(boot), Err(RegionError::NotMapped));
        boot.physical_memory_offset = Some(0).into();
        assert_eq!(add(boot), Err(RegionError::TooSmall));
    });
}
