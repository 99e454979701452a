//! From a firmware's memory map to frames.
#![allow(clippy::single_range_in_vec_init, clippy::reversed_empty_ranges)]

use std::ops::Range;
use std::ptr;

use kheap::{AllocError, Frames, PAGE_SIZE, RegionError};
use kheap_model::MIB;
use kheap_model::machine::SimHeap;

use crate::rig::Kernel;

/// The physical ranges that the heap has.
fn ranges(kernel: &Kernel) -> Vec<Range<u64>> {
    let mut ranges = Vec::<Range<u64>>::new();
    for run in kernel.inspect().pages() {
        let start = run.physical.unwrap();
        let end = start + (run.pages * PAGE_SIZE) as u64;
        match ranges.last_mut() {
            Some(last) if last.end == start => last.end = end,
            _ => ranges.push(start..end),
        }
    }
    ranges
}

#[test]
fn frame_0_is_never_used_and_the_first_mib_only_on_request() {
    let kernel: Kernel = Kernel::with_address_space(2 * MIB);
    kernel.memory.forbid(0..PAGE_SIZE);
    assert_eq!(kernel.add(&[0..0x9_fc00], &[]), Ok(0x9_e000));
    assert_eq!(kernel.alloc_frames(Frames::new(1)), Err(AllocError::OutOfMemory));
    assert!(kernel.alloc_frames(Frames::new(1).below(16 << 20)).is_err());
    assert!(kernel.alloc_pages(1, 1).is_err() && kernel.driver().fill(16, 8).is_empty());

    kernel.add(&[0x10_0000..0x11_0000], &[]).unwrap();
    let low = kernel.take_all(Frames::new(1).below(1 << 20));
    assert!(low.len() >= 0x9c && low.iter().all(|frame| (0x1000..0x9_f000).contains(frame)));
    kernel.give_all(low);
    assert!(kernel.take_all(Frames::new(1)).iter().all(|&frame| frame >= 1 << 20));
}

#[test]
fn ranges_come_in_any_order_and_are_joined_and_rounded_inwards() {
    let kernel: Kernel = Kernel::with_address_space(2 * MIB);
    let usable = [
        0x12_0800..0x14_0000,
        0x8000..0x8000,
        0x1234..0x5678,
        0x10_0000..0x12_0800,
        9..3,
        0x9001..0xa800,
    ];
    assert_eq!(kernel.add(&usable, &[]), Ok(0x4_3000));
    assert_eq!(ranges(&kernel), [0x2000..0x5000, 0x10_0000..0x14_0000]);
    assert_eq!(kernel.alloc_frames(Frames::new(60)), Ok(0x10_0000));
}

#[test]
fn a_reserved_range_is_never_touched() {
    let kernel: Kernel = Kernel::with_address_space(2 * MIB);
    kernel.memory.forbid(0x14_0000..0x16_1000);
    kernel.add(&[0x10_0000..0x18_0000], &[0x14_0010..0x16_0001]).unwrap();
    assert_eq!(ranges(&kernel), [0x10_0000..0x14_0000, 0x16_1000..0x18_0000]);
    assert_eq!(kernel.take_all(Frames::new(1).zeroed()).len(), 0x40 + 0x1f - 2);
}

#[test]
fn a_map_with_one_bad_range_adds_nothing() {
    let kernel: Kernel = Kernel::with_address_space(2 * MIB);
    kernel.add(&[0x18_0000..0x19_0000], &[]).unwrap();
    let (before, good) = (kernel.stats(), 0x10_0000..0x11_0000);
    let top = u64::MAX - 0xf_ffff..u64::MAX;
    let offset = kernel.memory.at(0).addr() as u64;
    let wrapping = 0_u64.wrapping_sub(offset + 0x4000)..0_u64.wrapping_sub(offset - 0x4000);
    assert_eq!(kernel.add(&[good.clone(), 0x18_f000..0x1a_0000], &[]), Err(RegionError::Overlap));
    assert_eq!(kernel.add(&[good.clone(), wrapping], &[]), Err(RegionError::BadAddress));
    assert_eq!(kernel.add(&[], &[]), Err(RegionError::TooSmall));
    assert_eq!(kernel.add(&[good.clone(), top], &[0..u64::MAX]), Err(RegionError::TooSmall));
    assert_eq!(kernel.add(&vec![good.clone(); 4097], &[]), Err(RegionError::TooManyRanges));
    assert_eq!(kernel.add(&[], &vec![0..0; 4097]), Err(RegionError::TooManyRanges));
    // SAFETY: both are refused.
    unsafe {
        let odd = kernel.add_physical(kernel.memory.at(8), [good], &[]);
        assert_eq!(odd, Err(RegionError::BadAddress));
        let again = kernel.add_physical(kernel.memory.at(0x2_0000), [0x18_0000..0x19_0000], &[]);
        assert_eq!(again, Err(RegionError::Overlap), "the same frames at another address");
    }
    assert_eq!(kernel.stats(), before);
}

#[test]
fn an_endless_map_is_refused() {
    let heap = SimHeap::<true>::empty();
    // SAFETY: it is refused.
    let added = unsafe { heap.add_physical(ptr::null_mut(), std::iter::repeat(0..0), &[]) };
    assert_eq!(added, Err(RegionError::TooManyRanges));
}

#[test]
fn ranges_may_be_mapped_at_different_offsets() {
    let kernel: Kernel = Kernel::with_address_space(MIB);
    for (at, first) in [(0, 0x300_0000), (MIB / 2, 0x200_0000)] {
        let offset = kernel.memory.at(at).wrapping_sub(first as usize);
        // SAFETY: the range is mapped in the memory, which lives as long as the heap.
        unsafe { kernel.add_physical(offset, [first..first + 0x1_0000], &[]) }.unwrap();
        assert_eq!(kernel.frame_pointer(first + 5).unwrap().as_ptr(), kernel.memory.at(at + 5));
    }
    let frames = kernel.take_all(Frames::new(1).zeroed());
    assert_eq!((frames.len(), kernel.frame_pointer(0x280_0000)), (30, None));
    kernel.give_all(frames);
    assert_eq!(kernel.stats().live, 0);
}
