//! Two rules that only long runs can break: long stretches of free memory stay whole, and a block
//! that grows is not copied over and over.
//!
//! The loads are those of the benchmarks' `ageing` row, cut short.

// Miri would take days over this many calls.
#![cfg(not(miri))]

mod flushes;
mod growing_block;
#[cfg(target_pointer_width = "64")]
mod huge;
mod loads;
mod window;

use kheap::Growth;
use kheap_model::Source;
use kheap_model::machine::SimHeap;

/// Runs `test` on a heap that has no memory at first, and grows into a window of `window` bytes.
fn with_growing_heap<T>(
    window: usize,
    configure: impl FnOnce(Growth) -> Growth,
    test: impl FnOnce(&SimHeap) -> T,
) -> T {
    with_heap_on(&Source::new(window), configure, test)
}

/// The same, with a new source that the caller can watch.
fn with_heap_on<T>(
    source: &Source,
    configure: impl FnOnce(Growth) -> Growth,
    test: impl FnOnce(&SimHeap) -> T,
) -> T {
    let heap = SimHeap::empty();
    // SAFETY: the source outlives the heap, and its window is new.
    unsafe { heap.grow_from(configure(source.growth())) }.unwrap();
    let result = test(&heap);
    source.check();
    assert_eq!(heap.validate(), Ok(()));
    result
}
