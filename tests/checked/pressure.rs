//! A checked heap that is short of memory, or is told to act so.

use std::iter;
use std::sync::atomic::Ordering::Relaxed;

use kheap::checked::{Bug, Checked};

use crate::rig::{self, Heap, Held, Watched, at, layout, on_heap, only_report, site};

#[test]
fn the_quarantine_is_emptied_before_a_refusal() {
    on_heap(|heap| {
        (0..50).for_each(|_| Held::new(heap, 1000).free(heap));
        heap.inner().leave(0);
        let block = Held::new(heap, 50_000);
        assert!(Held::try_new(heap, layout(2000, 8)).is_none());
        block.free(heap);
    });
}

#[test]
fn impossible_requests_are_refused() {
    on_heap(|heap| {
        let most = isize::MAX as usize;
        for (size, align) in
            [(most, 1), (most - 40, 1), (most / 2 + 1, most / 2 + 1), (1, most / 2 + 1)]
        {
            assert!(Held::try_new(heap, layout(size.min(most + 1 - align), align)).is_none());
        }
        let block = Held::new(heap, 8).fill(3);
        assert!(block.resize(heap, most - 7).is_none() && block.holds(8, 3));
        block.free(heap);
    });
}

#[test]
fn running_dry_at_any_point_loses_nothing() {
    for budget in (0..60_000).step_by(if cfg!(miri) { 20_011 } else { 97 }) {
        on_heap(|heap| {
            heap.inner().leave(budget);
            let fill = || {
                let sites = (1..).inspect(|number| at(number % 50));
                let blocks: Vec<_> =
                    sites.map_while(|_| Held::try_new(heap, layout(100, 8))).collect();
                blocks.iter().for_each(|block| block.free(heap));
                blocks.len()
            };
            let first = fill();
            heap.flush_quarantine();
            assert!(budget < 40_000 || first >= 64, "{first} blocks in {budget} bytes");
            assert!(budget < 40_000 || fill() >= first);
        });
    }
}

#[test]
fn a_shrink_with_no_memory_stays_in_place_and_is_still_guarded() {
    on_heap(|heap| {
        let block = Held::new(heap, 1000).fill(9);
        heap.inner().leave(0);
        assert!(block.resize(heap, 1001).is_none());
        let small = block.resize(heap, 500).unwrap().resize(heap, 10).unwrap();
        assert!(small.ptr == block.ptr && small.holds(10, 9));
        for offset in [10, 300, 999] {
            let address = small.flip(offset, 1);
            heap.check();
            let report = only_report();
            assert_eq!((report.bug, report.address), (Bug::Overflow, address));
        }
        small.free(heap);
    });
}

#[test]
fn exactly_the_nth_allocation_fails() {
    on_heap(|heap| {
        // These cross the point where the table grows, which must not count.
        for n in [1, 2, 64, 65, 66, 130] {
            assert_eq!(heap.fail_nth(n), 0);
            let blocks: Vec<_> =
                iter::repeat_with(|| Held::try_new(heap, layout(8, 8))).take(n + 3).collect();
            assert!((1..).zip(&blocks).all(|(number, block)| block.is_none() == (number == n)));
            blocks.into_iter().flatten().for_each(|block| block.free(heap));
        }

        let block = Held::new(heap, 100).fill(1);
        heap.fail_nth(1);
        let block = block.resize(heap, 50).unwrap();
        assert!(block.resize(heap, 51).is_none() && block.holds(50, 1));
        heap.fail_nth(3);
        block.resize(heap, 51).unwrap().free(heap);
        assert_eq!(heap.fail_nth(0), 2);
    });
}

#[test]
fn a_free_never_allocates_and_keeps_its_call_site() {
    on_heap(|heap| {
        let blocks: Vec<_> =
            (1..=100).inspect(|&number| at(number)).map(|_| Held::new(heap, 8)).collect();
        let requests = heap.inner().requests.load(Relaxed);
        for (number, block) in (1001..).zip(&blocks) {
            at(number);
            block.free(heap);
        }
        assert_eq!(heap.inner().requests.load(Relaxed), requests);
        blocks[99].free(heap);
        assert_eq!(only_report().block.unwrap().freed, Some(site(1100)));
    });
}

#[test]
fn the_inner_heaps_hook_may_allocate_and_free_through_the_checked_one() {
    static INNER: Watched = Watched::new();
    static HEAP: Heap<'static> = Checked::new(&INNER);
    let spare = Held::new(&HEAP, 10_000);
    INNER.leave(1000);
    rig::ON_REFUSAL.set(Some(Box::new(move || {
        Held::new(&HEAP, 100).free(&HEAP);
        spare.free(&HEAP);
    })));
    Held::new(&HEAP, 10_500).free(&HEAP);
    rig::assert_clean(&HEAP);
    HEAP.flush_quarantine();
    assert_eq!(INNER.blocks(), 1, "only the table of records is left");
}
