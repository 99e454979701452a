//! Correct programs that look like bugs are not stopped.

use std::alloc::GlobalAlloc;

use kheap::{Arena, Heap};
use kheap_model::machine::{Sim, Watched};
use kheap_model::{KIB, MIB, Memory, Subject, layout};

use crate::child::{End, in_child};
use crate::victim::{kernel, locked, on_each};

#[test]
fn a_block_may_hold_anything() {
    on_each(|victim| {
        let end = in_child(|| {
            let blocks = victim.take_many();
            (victim.give)(blocks[0]);
            let sealed = victim.words(blocks[0])[0];
            for (index, &block) in blocks.iter().enumerate().skip(1) {
                let neighbour = blocks[index - 1] as u64;
                victim.fill(block, [0, 8, block as u64, neighbour, sealed][index % 5]);
                (victim.give)(block);
            }
            // Or what it held while it was free, if it is never written.
            for _ in 0..2 {
                let unwritten: Vec<_> = blocks.iter().map_while(|_| (victim.take)()).collect();
                unwritten.into_iter().for_each(victim.give);
                (victim.flush)();
            }
        });
        assert_eq!(end, End::Returned, "{}", victim.name);
    });
}

/// The inner heap leaves its own sealed words at the start of the outer one's block.
#[test]
fn a_block_may_have_been_a_heap_or_an_arena() {
    let (memory, whole, small) = (Memory::new(MIB), layout(64 * KIB, 8), layout(100, 8));
    let outer = kernel(&memory);
    // SAFETY: each block is freed once, and the inner heaps end before their memory does.
    let end = in_child(|| unsafe {
        let block = outer.allocate(whole).unwrap();
        let mut inner = Heap::new(block.as_ptr(), whole.size());
        let blocks: Vec<_> = std::iter::from_fn(|| inner.allocate(small).ok()).collect();
        blocks.into_iter().for_each(|block| inner.deallocate(block, small));
        outer.deallocate(block, whole);

        let arena = Arena::<Sim, Watched>::new(outer, whole.size()).unwrap();
        let blocks: Vec<_> = (0..100).map(|_| arena.alloc(small)).collect();
        blocks.into_iter().for_each(|block| arena.dealloc(block, small));
    });
    assert_eq!(end, End::Returned);
}

#[test]
fn a_block_of_a_heap_that_was_replaced_is_left_alone() {
    let ([first, second], layout) = ([MIB; 2].map(Memory::new), layout(100, 8));
    let mut heap = locked(&first);
    // SAFETY: both memories outlive the heaps, and the block is freed once.
    let end = in_child(|| unsafe {
        let block = heap.allocate(layout).unwrap();
        *heap.lock() = Heap::new(second.at(0), MIB);
        heap.deallocate(block, layout);
        heap.validate().unwrap();
    });
    assert_eq!(end, End::Returned);
}
