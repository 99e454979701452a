//! A heap that grows from a memory source, and gives memory back.

use std::ptr;

use kheap::{AllocError, Growth, PAGE_SIZE, RegionError};
use kheap_model::machine::SimHeap;
use kheap_model::{Driver, KIB, MIB, Memory, Source, layout, scaled};

use crate::rig;

/// Runs `test` on a heap that starts with nothing. Afterwards all but metadata must be unmapped.
pub fn growing(
    window: usize,
    options: impl FnOnce(Growth) -> Growth,
    test: impl FnOnce(&mut Driver<&SimHeap>, &Source),
) {
    let (source, heap) = (Source::new(window), SimHeap::empty());
    // SAFETY: the source outlives the heap.
    unsafe { heap.grow_from(options(source.growth())) }.unwrap();
    assert_eq!(source.calls(), 0);
    let mut driver = rig::driver(&heap, [source.window()]);
    test(&mut driver, &source);
    assert_eq!(heap.stats().total, source.mapped());
    driver.finish();
    heap.trim();
    source.check();
    assert_eq!((heap.stats().metadata, heap.stats().total), (source.mapped(), source.mapped()));
}

#[test]
fn it_grows_by_more_than_the_request_but_in_proportion() {
    let size = scaled(32 * MIB, 256 * KIB);
    growing(
        8 * size,
        |growth| growth,
        |driver, source| {
            driver.take(8, 8);
            assert!((32 * KIB..=256 * KIB).contains(&source.mapped()));
            (0..size / 4000).for_each(|_| _ = driver.take(4000, 8));
            assert!(source.calls() < 60, "{} calls", source.calls());
            assert!(source.mapped() < size + size / 2);
        },
    );
}

#[test]
fn it_grows_up_to_the_limit_and_no_further() {
    for limit in [64 * KIB, 1000 * KIB, 20 * MIB].into_iter().take(scaled(3, 1)) {
        growing(
            8 * limit,
            |growth| growth.limit(limit),
            |driver, source| {
                driver.fill(1000, 8);
                assert!(driver.shadow.bytes() > limit / 100 * 90, "{}", driver.heap.stats());
                assert_eq!(driver.heap.stats().last_refusal.unwrap().reason, AllocError::Limit);
                driver.free_all();
                driver.take(limit / 100 * 80, 8);
                assert!(source.most_mapped() <= limit);
            },
        );
    }
}

#[test]
fn it_grows_for_any_alignment_and_for_a_resize() {
    growing(
        scaled(256 * MIB, 8 * MIB),
        |growth| growth,
        |driver, _| {
            let mut block = driver.take(1, 1);
            for shift in 0..scaled(24, 18) {
                driver.take(3, 1 << shift);
                block = driver.resize(block, 1 << shift).unwrap();
            }
        },
    );
}

#[test]
fn a_request_beyond_the_limit_maps_nothing() {
    growing(
        4 * MIB,
        |growth| growth.limit(MIB),
        |driver, source| {
            for (size, align) in
                [(MIB + 1, 8), (isize::MAX as usize, 1), (1, 1 << (usize::BITS - 2))]
            {
                assert!(!driver.allocate(layout(size, align)));
                assert_eq!(driver.heap.stats().last_refusal.unwrap().reason, AllocError::Limit);
            }
            assert!(!driver.alloc_pages(1, PAGE_SIZE));
            assert_eq!(source.calls(), 0);
        },
    );
}

#[test]
fn trim_gives_back_the_middle_as_well_as_the_end() {
    growing(
        8 * MIB,
        |growth| growth,
        |driver, source| {
            let [first, middle, last] = [(); 3].map(|()| driver.take(200 * KIB, 8));
            assert!(first < middle && middle < last);
            driver.give(middle);
            let before = source.mapped();
            assert_eq!(driver.heap.trim(), before - source.mapped());
            assert!(!source.is_mapped(middle.addr().get() + 100 * KIB));
            assert!(source.mapped() <= 400 * KIB + driver.heap.stats().metadata + 4 * PAGE_SIZE);
            assert_eq!(driver.heap.trim(), 0);
            driver.take(150 * KIB, 8);
        },
    );
}

#[test]
fn address_space_is_used_again_after_a_trim() {
    growing(
        4 * MIB,
        |growth| growth,
        |driver, _| {
            for _ in 0..scaled(100, 3) {
                (0..10).for_each(|_| _ = driver.take(100 * KIB, 8));
                driver.free_all();
                assert!(driver.heap.trim() >= 1000 * KIB);
            }
        },
    );
}

#[test]
fn scattered_free_pages_do_not_count_against_the_limit() {
    growing(
        8 * MIB,
        |growth| growth.limit(MIB),
        |driver, _| {
            let blocks = driver.fill(16 * KIB, PAGE_SIZE);
            blocks.into_iter().step_by(2).for_each(|block| driver.give(block));
            driver.take(400 * KIB, 8);
        },
    );
}

#[test]
fn a_failure_at_any_step_loses_nothing() {
    let limit = scaled(4 * MIB, MIB);
    for pattern in (scaled(0, 21)..64).step_by(scaled(1, 64)) {
        growing(
            4 * limit,
            |growth| growth.limit(limit),
            |driver, source| {
                source.fail(pattern as u64);
                for size in [100, limit / 8 - 12 * KIB, 100, limit / 4] {
                    driver.allocate(layout(size, 8));
                    driver.audit();
                    assert_eq!(driver.heap.stats().total, source.mapped());
                }
                source.fail(0);
                driver.fill(64 * KIB, 8);
                assert!(
                    driver.shadow.bytes() > limit / 100 * scaled(90, 75),
                    "{}",
                    driver.heap.stats()
                );
            },
        );
    }
}

#[test]
fn a_source_that_is_nearly_dry_is_asked_for_less() {
    growing(
        4 * MIB,
        |growth| growth,
        |driver, source| {
            driver.take(8, 8);
            let before = source.mapped();
            source.fail(1);
            driver.take(100 * KIB, 8);
            assert_eq!(source.mapped() - before, 100 * KIB);
            source.fail(u64::MAX);
            assert!(!driver.allocate(layout(100 * KIB, 8)));
            assert_eq!(driver.heap.stats().last_refusal.unwrap().reason, AllocError::OutOfMemory);
        },
    );
}

#[test]
fn a_region_is_used_before_the_heap_grows_and_is_never_trimmed() {
    let memory = Memory::new(100 * KIB);
    let (source, heap) = (Source::new(4 * MIB), SimHeap::<true>::empty());
    // SAFETY: the memory and the source outlive the heap.
    unsafe {
        heap.add_region(memory.at(0), 100 * KIB).unwrap();
        heap.grow_from(source.growth()).unwrap();
    }
    let mut driver = rig::driver(&heap, [memory.addresses(0..100 * KIB), source.window()]);
    driver.take(90 * KIB, 8);
    assert_eq!(source.calls(), 0);
    driver.take(90 * KIB, 8);
    driver.finish();
    heap.trim();
    assert_eq!(heap.stats().total, 100 * KIB + source.mapped());
}

#[test]
fn a_bad_window_is_refused() {
    struct Never;
    // SAFETY: it maps nothing.
    unsafe impl kheap::MemorySource for Never {
        unsafe fn map(&self, _: ptr::NonNull<u8>, _: usize) -> bool {
            false
        }
        unsafe fn unmap(&self, _: ptr::NonNull<u8>, _: usize) {}
    }
    let (memory, heap) = (Memory::new(2 * MIB), SimHeap::<true>::empty());
    // SAFETY: the memory outlives the heap, and nothing is ever mapped in a window.
    unsafe {
        heap.add_region(memory.at(0), 64 * KIB).unwrap();
        let grow = |start, size| heap.grow_from(Growth::new(&Never, start, size));
        assert_eq!(grow(ptr::null_mut(), MIB), Err(RegionError::BadAddress));
        assert_eq!(grow(memory.at(MIB + 8), MIB), Err(RegionError::BadAddress));
        assert_eq!(grow(memory.at(MIB), usize::MAX), Err(RegionError::BadAddress));
        assert_eq!(grow(memory.at(MIB), 63 * KIB), Err(RegionError::TooSmall));
        assert_eq!(grow(memory.at(60 * KIB), MIB), Err(RegionError::Overlap));
        assert_eq!(grow(memory.at(MIB), MIB), Ok(()));
        assert_eq!(grow(memory.at(MIB / 2), MIB / 2), Err(RegionError::HasSource));
        assert_eq!(heap.add_region(memory.at(MIB - 8), MIB), Err(RegionError::Overlap));
    }
}
