//! Set-up from each boot protocol's memory map.
//!
//! Each test describes a machine of 8 MiB in its protocol's terms, and lists by itself the ranges
//! that the heap may have. [`Machine::check`] then shows that it has those and no others.
#![cfg(not(miri))] // A boot protocol gives its addresses as integers.

#[cfg(feature = "bootloader_api")]
mod bootloader;
#[cfg(feature = "device-tree")]
mod device_tree;
#[cfg(feature = "limine")]
mod limine;
#[cfg(feature = "multiboot2")]
mod multiboot2;
#[cfg(feature = "uefi")]
mod uefi;

use std::fmt::Debug;
use std::ops::Range;
use std::{iter, slice};

use kheap::{Frames, MemoryKind, PAGE_SIZE};

use crate::{Kernel, MIB, Memory};

const RAM: usize = 8 * MIB;

/// What the linker script of a kernel in the higher half says about a physical range at 1 MiB.
#[allow(dead_code, reason = "only the tests of the protocols use it")]
const VIRTUAL: Range<u64> = 0xffff_ffff_8010_0000..0xffff_ffff_8018_0000;

/// A start and a size, where a start and an end belong.
#[allow(dead_code, clippy::reversed_empty_ranges, reason = "it is that mistake")]
const BACKWARD: Range<u64> = 0x30_0000..0x8_0000;

/// Physical memory, a heap for it, and a copy of what the memory held before the heap saw it.
struct Machine {
    heap: Kernel,
    memory: Memory,
    before: Vec<u8>,
}

impl Machine {
    /// A machine whose boot loader has put `data` at the physical `address`.
    fn with_data(address: usize, data: &[u8]) -> Self {
        let (memory, mut before) = (Memory::new(RAM), vec![0x5a; RAM]);
        before[address..][..data.len()].copy_from_slice(data);
        // SAFETY: both have that size.
        unsafe { memory.0.copy_from_nonoverlapping(before.as_ptr(), RAM) };
        memory.0.expose_provenance();
        Self { heap: Kernel::empty(), memory, before }
    }

    fn new() -> Self {
        Self::with_data(0, &[])
    }

    /// Where the physical address 0 is mapped.
    fn offset(&self) -> *mut u8 {
        self.memory.0
    }

    /// Checks that the heap hands out nearly all frames of `ours`, and that no byte outside changes.
    #[track_caller]
    fn check(&self, ours: &[Range<u64>]) {
        let is_ours = |address: u64| ours.iter().any(|range| range.contains(&address));
        let requests = [Frames::new(1).zeroed(), Frames::new(1).zeroed().below(1 << 20)];
        let take = || requests.iter().find_map(|&request| self.heap.alloc_frames(request).ok());
        let frames: Vec<_> = iter::from_fn(take).collect();
        assert_eq!(frames.iter().find(|&&frame| !is_ours(frame)), None);
        assert!(frames.len() * PAGE_SIZE >= bytes(ours) / 100 * 97, "{} frames", frames.len());
        for address in (0..RAM).step_by(PAGE_SIZE).filter(|&address| !is_ours(address as u64)) {
            // SAFETY: the page is in the memory, and nothing writes to it meanwhile.
            let page = unsafe { slice::from_raw_parts(self.offset().add(address), PAGE_SIZE) };
            assert!(page == &self.before[address..][..PAGE_SIZE], "{address:#x} has changed");
        }
        // SAFETY: the frames are not used again.
        frames.iter().for_each(|&frame| unsafe { self.heap.free_frames(frame, 1) }.unwrap());
        assert_eq!((self.heap.stats().live, self.heap.validate()), (0, Ok(())));
    }

    /// As [`check`](Self::check), after a call that must have added exactly `ours`.
    #[track_caller]
    fn check_added(&self, added: Result<usize, impl Debug + PartialEq>, ours: &[Range<u64>]) {
        assert_eq!(added, Ok(bytes(ours)));
        self.check(ours);
    }

    /// Checks that reclaiming adds exactly `reclaimable` to `ours`.
    #[track_caller]
    fn check_reclaims(&self, ours: &[Range<u64>], reclaimable: &[Range<u64>]) {
        // SAFETY: no test keeps anything in reclaimable memory.
        assert_eq!(unsafe { self.heap.reclaim_boot_memory() }, Ok(bytes(reclaimable)));
        self.check(&[ours, reclaimable].concat());
    }
}

fn bytes(ranges: &[Range<u64>]) -> usize {
    ranges.iter().map(|range| (range.end - range.start) as usize).sum()
}

#[test]
fn a_protocol_with_no_feature_needs_only_its_entries() {
    let map = [
        (0x30_0000..0x50_0000, MemoryKind::Reclaimable),
        (0x10_0000..0x40_0000, MemoryKind::Usable),
        (0x48_0000..0x60_0000, MemoryKind::Reserved),
        (0x58_0000..0x80_0000, MemoryKind::Usable),
    ];
    let (machine, ours) = (Machine::new(), [0x10_0000..0x30_0000, 0x60_0000..0x80_0000]);
    // SAFETY: the memory is unused.
    machine.check_added(unsafe { machine.heap.add_map(machine.offset(), map) }, &ours);
    machine.check_reclaims(&ours, slice::from_ref(&(0x30_0000..0x48_0000)));
}
