//! A block that grows in small steps is seldom moved.

use std::alloc::GlobalAlloc;

use kheap::LockedHeap;
use kheap_model::{MIB, Memory, layout};

use crate::with_growing_heap;

const STEP: usize = 64;
const FINAL_SIZE: usize = 4 * MIB;

/// Grows one block to [`FINAL_SIZE`], checks that it keeps its contents, and gives the bytes that
/// it held at all the times when it moved.
fn bytes_copied(heap: &impl GlobalAlloc) -> usize {
    let mark = |offset: usize| (offset / STEP % 251) as u8;
    let mut copied = 0;
    // SAFETY: every call gets the block's latest address and size, and every access lies inside it.
    // A byte is read only if it was written.
    unsafe {
        let mut block = heap.alloc(layout(STEP, 8));
        assert!(!block.is_null());
        for size in (STEP..FINAL_SIZE).step_by(STEP) {
            block.add(size - 1).write(mark(size));
            let grown = heap.realloc(block, layout(size, 8), size + STEP);
            assert!(!grown.is_null(), "a block of {size} B could not grow");
            copied += if grown == block { 0 } else { size };
            block = grown;
        }
        for size in (STEP..FINAL_SIZE).step_by(STEP) {
            assert_eq!(block.add(size - 1).read(), mark(size), "the byte before {size} changed");
        }
        heap.dealloc(block, layout(FINAL_SIZE, 8));
    }
    copied
}

fn expect_few_copies(heap: &impl GlobalAlloc) {
    let copied = bytes_copied(heap);
    assert!(copied < 8 * FINAL_SIZE, "{} MiB were copied", copied / MIB);
}

#[test]
fn in_a_heap_with_no_room_for_a_second_copy() {
    let memory = Memory::new(FINAL_SIZE + MIB);
    // SAFETY: the memory outlives the heap.
    expect_few_copies(&unsafe { LockedHeap::new(memory.at(0), memory.size()) });
}

#[test]
fn in_a_heap_that_grows_with_it() {
    with_growing_heap(256 * MIB, |growth| growth, expect_few_copies);
}

#[test]
fn when_it_is_mapped_on_its_own() {
    with_growing_heap(256 * MIB, |growth| growth.map_alone_from(MIB), expect_few_copies);
}
