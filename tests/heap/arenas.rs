//! Sub-heaps with a byte limit.

use std::alloc::GlobalAlloc;
use std::iter;

use kheap::{AllocError, LockedHeap};
use kheap_model::machine::{Sim, Watched};
use kheap_model::{Block, KIB, Kind, MIB, Memory, Shadow, layout};

use crate::rig::Kernel;

type Arena<'a> = kheap::Arena<'a, Sim, Watched>;

/// Fills `arena` with blocks of `size` bytes, and adds them to `shadow`.
fn fill(arena: &Arena<'_>, size: usize, shadow: &mut Shadow) {
    for block in iter::from_fn(|| arena.allocate(layout(size, 8)).ok()) {
        // SAFETY: the block is new.
        shadow.insert(unsafe { Block::fill(block, layout(size, 8), Kind::Bytes, shadow.bytes()) });
    }
}

#[test]
fn an_arena_keeps_to_its_limit_and_goes_back_in_one_call() {
    let kernel: Kernel = Kernel::new(MIB);
    let arena = Arena::new(&*kernel, 100 * KIB).unwrap();
    let mut shadow = Shadow::default();
    fill(&arena, 1000, &mut shadow);
    assert!((95 * KIB..100 * KIB).contains(&shadow.bytes()));
    assert_eq!(arena.allocate(layout(1000, 8)), Err(AllocError::Limit));
    assert_eq!((arena.stats().live, arena.validate()), (shadow.bytes(), Ok(())));
    assert_eq!((kernel.stats().live, kernel.stats().refusals), (100 * KIB, 0));
    drop(arena);
    let mut driver = kernel.driver();
    driver.take(MIB / 100 * 95, 8);
    driver.finish();
}

#[test]
fn arenas_nest_and_do_not_disturb_each_other() {
    let memory = Memory::new(256 * KIB);
    // SAFETY: the memory outlives the heap.
    let heap = unsafe { LockedHeap::new(memory.at(0), 256 * KIB) };
    let outer = Arena::new(&heap, 64 * KIB).unwrap();
    let (left, right) =
        (Arena::new(&outer, 16 * KIB).unwrap(), Arena::new(&outer, 16 * KIB).unwrap());
    let inner = Arena::new(&left, 4 * KIB).unwrap();
    assert_eq!(Arena::new(&outer, 64 * KIB).unwrap_err(), AllocError::OutOfMemory);
    let mut shadow = Shadow::default();
    for arena in [&inner, &left, &right, &outer] {
        fill(arena, 200, &mut shadow);
    }
    shadow.blocks().iter().for_each(Block::check);
    assert!(shadow.bytes() > 56 * KIB);
    drop(inner);
    drop((left, right));
    assert!(outer.allocate(layout(15 * KIB, 8)).is_ok());
    drop(outer);
    assert_eq!((heap.stats().live, heap.lock().validate()), (0, Ok(())));
}

#[test]
fn blocks_are_freed_and_resized_inside_an_arena() {
    let kernel: Kernel = Kernel::new(MIB);
    let arena = Arena::new(&*kernel, 32 * KIB).unwrap();
    for _ in 0..10 {
        // SAFETY: the block is live at each step.
        unsafe {
            let block = arena.alloc(layout(10 * KIB, 64));
            block.write(7);
            assert!(arena.realloc(block, layout(10 * KIB, 64), 32 * KIB).is_null());
            let block = arena.realloc(block, layout(10 * KIB, 64), 30 * KIB);
            assert_eq!(block.read(), 7);
            arena.dealloc(block, layout(30 * KIB, 64));
        }
    }
    assert_eq!(arena.stats().live, 0);
}

#[test]
fn every_limit_gives_a_working_arena_or_an_error() {
    let kernel: Kernel = Kernel::new(64 * KIB);
    for limit in [0, 255, usize::MAX, isize::MAX as usize] {
        assert_eq!(Arena::new(&*kernel, limit).unwrap_err(), AllocError::Invalid);
    }
    // In a row, some of these lie across the end of a page.
    let arenas: Vec<_> = (256..300).map(|limit| Arena::new(&*kernel, limit).unwrap()).collect();
    assert!(arenas.iter().all(|arena| arena.allocate(layout(32, 8)).is_ok()));
}

#[test]
fn an_arena_with_enough_room_in_pieces_says_that_it_is_fragmented() {
    let kernel: Kernel = Kernel::new(MIB);
    let (arena, small) = (Arena::new(&*kernel, 16 * KIB).unwrap(), layout(1000, 8));
    let blocks: Vec<_> = iter::from_fn(|| arena.allocate(small).ok()).collect();
    // SAFETY: each block is live, and is freed once.
    blocks.iter().step_by(2).for_each(|block| unsafe { arena.dealloc(block.as_ptr(), small) });
    assert_eq!(arena.allocate(layout(3000, 8)), Err(AllocError::Fragmented));
}
