//! A flush gives the pages of all holes to the buddy system. What is allocated during it, or right after it,
//! still stays out of the long stretches.

use std::cell::RefCell;
use std::rc::Rc;

use kheap::{LockedHeap, PAGE_SIZE};
use kheap_model::machine::{self, CPUS, SimHeap};
use kheap_model::{KIB, MIB, Memory, layout};

#[test]
fn blocks_that_cut_into_a_flush_go_into_the_holes() {
    let memory = Memory::new(32 * MIB);
    let heap: Rc<SimHeap> = Rc::new(SimHeap::empty());
    // SAFETY: the memory outlives the heap.
    unsafe { heap.add_region(memory.at(0), memory.size()) }.unwrap();
    // This CPU has no cache, so each call reaches the pool.
    machine::switch_to(CPUS);
    let hole = layout(32 * KIB, 8);
    let blocks: Vec<_> = (0..200).map(|_| heap.allocate(hole).unwrap()).collect();
    for &block in blocks.iter().step_by(2) {
        // SAFETY: it was allocated with this layout, and is freed once.
        unsafe { heap.deallocate(block, hole) };
    }

    let late = Rc::new(RefCell::new(Vec::new()));
    let handler = {
        let (heap, late) = (heap.clone(), late.clone());
        move || late.borrow_mut().push(heap.allocate(layout(2 * PAGE_SIZE, 8)).unwrap())
    };
    machine::with_handler(handler, || heap.flush());
    let (late, last) = (late.borrow(), blocks.iter().max().unwrap());
    assert!(late.len() > 10, "the flush let go of the lock only {} times", late.len());
    assert!(late.iter().all(|block| block < last), "{late:?} are not all below {last:?}");
    assert_eq!(heap.validate(), Ok(()));
}

#[test]
fn a_page_that_follows_a_flush_does_not_land_behind_a_passing_buffer() {
    let memory = Memory::new(34 * MIB);
    let start = memory.at(0).map_addr(|address| address.next_multiple_of(2 * MIB));
    // SAFETY: the memory outlives the heap, and has 32 MiB from `start` on.
    let heap = unsafe { LockedHeap::new(start, 32 * MIB) };
    let passing = layout(15 * MIB - PAGE_SIZE, 8);
    let buffer = heap.lock().allocate(passing).unwrap();
    heap.flush();
    heap.alloc_pages(1, PAGE_SIZE).unwrap();
    // SAFETY: it was allocated with this layout.
    unsafe { heap.lock().deallocate(buffer, passing) };
    assert!(heap.lock().allocate(layout(29 * MIB, 8)).is_ok(), "{}", heap.stats());
}
