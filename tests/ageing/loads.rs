//! Under a steady load, with most of the heap free, a large buffer is always served.

use kheap::LockedHeap;
use kheap_ageing::{FAMINES, LOADS, Load, Outcome, SLOTS};
use kheap_model::Memory;
use kheap_model::machine::SimHeap;

use crate::with_growing_heap;

const STEPS: usize = 150_000;
const SEED: u64 = 7;
/// About a third of what talc keeps whole on the load that is hardest for it.
const LEAST_LARGEST_SHARE: f64 = 0.13;

fn on_locked_heap(load: &Load) -> Outcome {
    let memory = Memory::new(load.heap_bytes);
    // SAFETY: the memory outlives the heap.
    let heap = unsafe { LockedHeap::new(memory.at(0), memory.size()) };
    let outcome = load.play_on_kheap(&heap, SEED);
    assert_eq!(heap.lock().validate(), Ok(()));
    assert_eq!(heap.stats().live, 0);
    outcome
}

fn on_kernel_heap(load: &Load) -> Outcome {
    let memory = Memory::new(load.heap_bytes);
    let heap: SimHeap = SimHeap::empty();
    // SAFETY: the memory outlives the heap.
    unsafe { heap.add_region(memory.at(0), memory.size()) }.unwrap();
    let outcome = load.play_on_kheap(&heap, SEED);
    assert_eq!((heap.validate(), heap.stats().live), (Ok(()), 0));
    outcome
}

fn on_growing_heap(load: &Load) -> Outcome {
    let limit = load.heap_bytes;
    with_growing_heap(
        4 * limit,
        |growth| growth.limit(limit),
        |heap| load.play_on_growing(heap, SEED),
    )
}

fn has_aged(outcome: &Outcome, least_largest_share: f64) -> bool {
    outcome.buffers_refused + outcome.others_refused != 0
        || outcome.largest_share < least_largest_share
}

fn expect_no_ageing(play: fn(&Load) -> Outcome) {
    let outcomes = LOADS.iter().map(|load| (load.name, play(&load.at_most(STEPS))));
    let aged: Vec<_> =
        outcomes.filter(|(_, outcome)| has_aged(outcome, LEAST_LARGEST_SHARE)).collect();
    assert!(aged.is_empty(), "{aged:#?}");
}

#[test]
fn a_locked_heap_does_not_age() {
    expect_no_ageing(on_locked_heap);
}

#[test]
fn a_kernel_heap_does_not_age() {
    expect_no_ageing(on_kernel_heap);
}

#[test]
fn a_growing_heap_does_not_age() {
    expect_no_ageing(on_growing_heap);
}

/// This load wears a heap down slowly, so it gets more steps than the others.
#[test]
fn most_of_the_free_memory_stays_in_one_piece_among_blocks_that_die_young() {
    let outcome = on_kernel_heap(&SLOTS.at_most(8_000_000));
    assert!(!has_aged(&outcome, 0.6), "{outcome:#?}");
}

/// Each famine can cost a heap one section, so this load is played to its end.
#[test]
fn blocks_and_frames_do_not_chase_each_other_through_memory_that_often_runs_out() {
    for outcome in [on_locked_heap, on_kernel_heap, on_growing_heap].map(|play| play(&FAMINES)) {
        assert!(!has_aged(&outcome, 0.5), "{outcome:#?}");
    }
}
