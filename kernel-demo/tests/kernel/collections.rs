//! `alloc`'s collections on whichever allocator is global, and the check that follows each test.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::hint::black_box;

use kernel_demo::heap::ram::HEAP;
use kernel_demo::heap::{self, Audit};
use kheap::Frames;

#[test_case]
fn a_vec_keeps_its_contents_as_it_grows() {
    let mut numbers = Vec::new();
    (0..150_000_u64).for_each(|n| black_box(&mut numbers).push(n));
    assert!(numbers.iter().copied().eq(0..150_000));
    numbers.truncate(10);
    numbers.shrink_to_fit();
    assert!(black_box(numbers).into_iter().eq(0..10));
}

#[test_case]
fn a_map_of_strings_survives_removals() {
    let mut names: BTreeMap<_, _> = (0..5000).map(|n| (n, n.to_string())).collect();
    names.retain(|n, _| n % 3 == 0);
    assert_eq!(names.len(), 1667);
    assert!(names.iter().all(|(n, name)| name.parse() == Ok(*n)));
}

#[test_case]
fn memory_is_used_again_while_one_box_stays() {
    let kept = black_box(Box::new(usize::MAX));
    // Together they are larger than the smallest machine.
    for n in 0..20_000 {
        let mut block = black_box(Vec::with_capacity(512));
        block.push(n);
        assert_eq!(black_box(block), [n]);
    }
    assert_eq!(*kept, usize::MAX);
}

#[test_case]
fn a_hopeless_request_is_refused() {
    let before = heap::used();
    for size in [1 << 40, isize::MAX as usize] {
        assert!(black_box(&mut Vec::<u8>::new()).try_reserve_exact(size).is_err());
    }
    assert_eq!(heap::used(), before);
}

#[test_case]
fn the_audit_sees_a_block_that_is_left() {
    let audit = Audit::begin();
    let block = black_box(Box::new([0_u8; 64]));
    assert!(audit.has_leaked());
    drop(block);
    assert!(!audit.has_leaked());
}

#[test_case]
fn the_audit_sees_a_frame_that_is_left() {
    let audit = Audit::begin();
    let frames = HEAP.alloc_frames(Frames::new(3)).unwrap();
    assert!(audit.has_leaked());
    assert!(audit.to_string().contains("frames not given back: 3"));
    // SAFETY: they were allocated just now.
    unsafe { HEAP.free_frames(frames, 3) }.unwrap();
    assert!(!audit.has_leaked());
}

#[cfg(not(feature = "peer"))]
#[test_case]
fn the_audit_names_the_cache_of_an_object_that_is_left() {
    use kernel_demo::objects::{INODES, Inode};

    let audit = Audit::begin();
    let _inode = INODES.alloc(Inode::new(1)).unwrap();
    assert!(audit.has_leaked());
    assert!(audit.to_string().contains("inode"), "{audit}");
}

#[cfg(not(feature = "peer"))]
#[test_case]
fn a_full_heap_refuses_and_then_recovers() {
    let mut buffer = Vec::<u8>::new();
    let hoard = heap::Hoard::everything();
    assert!(buffer.try_reserve_exact(1 << 20).is_err());
    assert_eq!(heap::KHEAP.stats().last_refusal.unwrap().reason, kheap::AllocError::OutOfMemory);
    drop(hoard);
    assert!(black_box(&mut buffer).try_reserve_exact(1 << 20).is_ok());
}
