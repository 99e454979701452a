//! Correct programs, which must get no report: the recorded traces, threads and interrupt handlers.

use std::alloc::GlobalAlloc;
use std::thread;

use fastrand::Rng;
use kheap::checked::Checked;
use kheap_model::machine::switch_to;
use kheap_rep::{Call, HEAP_TRACES, Trace, bundled_path};

use crate::rig::{
    self, Heap, Held, Host, Watched, at, on_both_heaps, random_layout, reports, sized,
};

/// Replays a trace, writing every byte of every block.
fn replay<A: GlobalAlloc>(heap: &Checked<A, Host>, trace: &Trace) {
    let mut blocks = vec![None; trace.ids()];
    for &call in trace.calls().iter().chain(trace.leftovers()) {
        match call {
            Call::Alloc { id, size } => {
                at(size % 300);
                blocks[id] = Some(Held::new(heap, size).fill(id as u8));
            }
            Call::Realloc { id, old_size, size } => {
                let block = blocks[id].unwrap().resize(heap, size).unwrap();
                assert!(block.holds(old_size, id as u8));
                blocks[id] = Some(block.fill(id as u8));
            }
            Call::Free { id, size } => {
                let block = blocks[id].take().unwrap();
                assert!(block.holds(size, id as u8));
                block.free(heap);
            }
        }
    }
    rig::assert_clean(heap);
}

#[test]
#[cfg_attr(miri, ignore = "reads files, and is long")]
fn the_heap_traces_give_no_report() {
    for name in HEAP_TRACES {
        let trace = Trace::open(bundled_path(name)).unwrap();
        on_both_heaps(|heap| replay(heap, &trace));
    }
}

/// Makes random calls, and runs `before_each` ahead of every one.
fn churn(heap: &impl GlobalAlloc, seed: u64, calls: usize, mut before_each: impl FnMut()) {
    let mut rng = Rng::with_seed(seed);
    let mut blocks: Vec<(Held, u8)> = Vec::new();
    for _ in 0..calls {
        before_each();
        at(rng.usize(..200));
        let byte = rng.u8(..);
        if rng.usize(..1000) >= blocks.len() {
            blocks.push((Held::try_new(heap, random_layout(&mut rng)).unwrap().fill(byte), byte));
        }
        if rng.bool() {
            let (block, old) = blocks.swap_remove(rng.usize(..blocks.len()));
            assert!(block.holds(usize::MAX, old));
            if rng.u8(..4) == 0 {
                let moved = block.resize(heap, random_layout(&mut rng).size()).unwrap();
                assert!(moved.holds(block.layout.size(), old));
                blocks.push((moved.fill(byte), byte));
            } else {
                block.free(heap);
            }
        }
    }
    blocks.into_iter().for_each(|(block, _)| block.free(heap));
    assert_eq!(reports(), []);
}

#[test]
fn threads_share_a_heap_while_it_is_checked_and_listed() {
    on_both_heaps(|heap| {
        thread::scope(|scope| {
            let workers = [1, 2, 3].map(|seed| {
                scope.spawn(move || {
                    switch_to(seed as usize);
                    churn(heap, seed, sized(10_000), || {});
                })
            });
            while !workers.iter().all(|worker| worker.is_finished()) {
                assert_eq!(heap.check(), 0);
                assert!(
                    heap.leaks_since(kheap::checked::Mark::START)
                        .take(3)
                        .all(|leak| leak.bytes >= leak.blocks)
                );
                heap.flush_quarantine();
                thread::yield_now();
            }
        });
    });
}

#[test]
fn a_handler_may_run_whenever_interrupts_are_on() {
    static INNER: Watched = Watched::new();
    static HEAP: Heap<'static> = Checked::new(&INNER);

    /// Interrupts at the end of the `delay`th locked section from now.
    fn arm(delay: u64, seed: u64) {
        let handler =
            move || if delay == 0 { churn(&HEAP, seed, 10, || {}) } else { arm(delay - 1, seed) };
        rig::INTERRUPT.set(Some(Box::new(handler)));
    }

    let mut rng = Rng::with_seed(4);
    churn(&HEAP, 5, sized(5_000), || arm(rng.u64(..4), rng.u64(..)));
    rig::INTERRUPT.take();
    rig::assert_clean(&HEAP);
}
