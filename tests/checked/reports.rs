//! The patterns, the text of reports, and what happens after one.

use std::alloc::GlobalAlloc;
use std::panic::{self, AssertUnwindSafe};

use kheap::checked::{Bug, CallSite, Checked, FREED, FRESH, Hooks};

use crate::rig::{
    self, Heap, Held, Machine, Watched, at, layout, on_heap, only_report, reports, sized,
};

fn bugs() -> Vec<Bug> {
    reports().iter().map(|report| report.bug).collect()
}

#[test]
fn new_and_freed_memory_have_their_patterns() {
    on_heap(|heap| {
        let block = Held::new(heap, 100);
        assert!(block.holds(100, FRESH));
        let grown = block.fill(7).resize(heap, 150).unwrap();
        assert!(grown.holds(100, 7) && block.holds(100, FREED));
        assert!(Held { ptr: grown.ptr.wrapping_add(100), ..grown }.holds(50, FRESH));
        grown.free(heap);

        // SAFETY: the layout has a size.
        let zeroed = Held { ptr: unsafe { heap.alloc_zeroed(block.layout) }, ..block };
        assert!(zeroed.holds(100, 0));
        zeroed.free(heap);
    });
}

#[test]
fn a_report_names_the_block_and_three_call_sites() {
    on_heap(|heap| {
        at(0xa);
        let block = Held::new(heap, 24);
        let address = block.ptr.addr();
        at(0xb);
        block.free(heap);
        at(0xc);
        block.free(heap);
        let text = format!(
            "heap bug: double free at {address:#x}\n  block of 24 bytes at {address:#x}, aligned to 8\n  \
             allocated at\n    0xa\n    0xca11\n  freed at\n    0xb\n    0xca11\n  found at\n    0xc\n    0xca11"
        );
        assert_eq!(only_report().to_string(), text);
    });
}

#[test]
fn one_free_reports_everything_that_is_wrong() {
    on_heap(|heap| {
        at(0);
        let block = Held::new(heap, 24);
        block.flip(-1, 1);
        block.flip(24, 1);
        Held { layout: layout(1, 2), ..block }.free(heap);
        let texts: Vec<_> = reports().iter().map(ToString::to_string).collect();
        let [layout, over, under] = &texts[..] else { panic!("{texts:?}") };
        assert!(
            layout.contains("wrong layout") && layout.contains("freed as 1 byte, aligned to 2"),
            "{layout}"
        );
        assert!(over.contains("overflow at") && over.contains(", offset 24\n"), "{over}");
        assert!(under.contains("underflow at") && under.contains(", offset -1\n"), "{under}");
        assert!(under.ends_with("found at\n    (unknown)"), "{under}");
    });
}

#[test]
fn check_finds_every_damaged_block_once() {
    on_heap(|heap| {
        let blocks: Vec<_> = (1..=200).map(|size| Held::new(heap, size)).collect();
        for block in &blocks {
            block.flip(-16, 1);
            block.flip(block.layout.size().next_multiple_of(16) as isize + 15, 1);
        }
        assert_eq!(heap.check(), 400);
        assert_eq!(bugs(), [Bug::Overflow, Bug::Underflow].repeat(200));
        for block in &blocks {
            block.free(heap);
            block.flip(block.layout.size() as isize, 1);
        }
        assert_eq!(heap.check(), 200);
        assert_eq!(bugs(), [Bug::WriteAfterFree; 200]);
    });
}

#[test]
fn every_byte_of_the_zones_and_of_the_poison_is_checked() {
    on_heap(|heap| {
        // The last sizes are on both sides of the one from which `memset` writes the patterns.
        let sizes = (1..200_usize).chain([976, 977, 1100]);
        for size in sizes.step_by(if cfg!(miri) { 61 } else { 1 }) {
            for offset in -16..size.next_multiple_of(16) as isize + 16 {
                let block = Held::new(heap, size);
                assert!(block.holds(size, FRESH));
                let address = block.flip(offset, 1);
                block.free(heap);
                let is_data = (0..size as isize).contains(&offset);
                let found: Vec<_> = reports().iter().map(|report| report.address).collect();
                assert_eq!(found, if is_data { vec![] } else { vec![address] });

                block.flip(offset, 0x80);
                heap.flush_quarantine();
                let report = only_report();
                assert_eq!((report.bug, report.address), (Bug::WriteAfterFree, address));
            }
        }
    });
}

#[test]
#[cfg_attr(miri, ignore = "too many calls")]
fn the_quarantine_holds_at_least_its_limit_and_at_most_a_little_more() {
    on_heap(|heap| {
        for size in [1_usize, 100, 1000, 5000] {
            let total = size.next_multiple_of(16) + 32;
            let churn = || Held::new(heap, size).free(heap);
            (0..(80 << 10) / total).for_each(|_| churn());
            for _ in 0..sized(1000) {
                churn();
                // One of the inner heap's blocks is the table of records.
                let held = (heap.inner().blocks() - 1) * total;
                assert!(((64 << 10) - total..=72 << 10).contains(&held), "{held} with {size}");
            }
            heap.flush_quarantine();
        }
    });
}

#[test]
fn a_write_through_the_pointer_from_before_a_realloc_is_caught() {
    on_heap(|heap| {
        for size in [63, 64, 65] {
            let old = Held::new(heap, 64);
            old.resize(heap, size).unwrap().free(heap);
            old.flip(0, 1);
            heap.flush_quarantine();
            assert_eq!(bugs(), [Bug::WriteAfterFree]);
        }
    });
}

#[test]
fn a_larger_quarantine_sees_a_later_write() {
    let inner = Watched::new();
    let heap = Heap::new(&inner).with_quarantine(1 << 20);
    let stale = Held::new(&heap, 8);
    stale.free(&heap);
    let churn = |count| (0..count).for_each(|_| Held::new(&heap, 16 << 10).free(&heap));
    churn(60);
    stale.flip(0, 1);
    churn(10);
    assert_eq!(bugs(), [Bug::WriteAfterFree]);
    assert!((1_000_000..1_100_000).contains(&inner.used()), "{}", inner.used());
}

#[test]
fn the_report_hook_may_use_the_heap() {
    static INNER: Watched = Watched::new();
    static HEAP: Heap<'static> = Checked::new(&INNER);
    let block = Held::new(&HEAP, 8);
    block.flip(8, 1);
    // The hook grows the table, and then frees the very block that is being freed.
    rig::ON_REPORT.set(Some(Box::new(move || {
        let blocks: Vec<_> = (0..100).map(|_| Held::new(&HEAP, 8)).collect();
        blocks.into_iter().chain([block]).for_each(|block| block.free(&HEAP));
    })));
    block.free(&HEAP);
    assert_eq!(bugs(), [Bug::Overflow, Bug::DoubleFree]);
    rig::assert_clean(&HEAP);
}

#[test]
fn a_report_that_unwinds_out_of_a_flush_loses_no_block() {
    on_heap(|heap| {
        at(0);
        let blocks = [(); 3].map(|()| Held::new(heap, 8));
        blocks.iter().for_each(|block| block.free(heap));
        blocks[2].flip(0, 1);
        rig::ON_REPORT.set(Some(Box::new(|| panic::resume_unwind(Box::new(())))));
        assert!(panic::catch_unwind(AssertUnwindSafe(|| heap.flush_quarantine())).is_err());
        assert_eq!(bugs(), [Bug::WriteAfterFree]);
        heap.flush_quarantine();
        assert_eq!(heap.inner().blocks(), 1, "only the table of records is left");
    });
}

#[test]
fn a_call_site_keeps_eight_addresses_up_to_a_zero() {
    assert_eq!(CallSite::new(1..).addresses(), [1, 2, 3, 4, 5, 6, 7, 8]);
    assert_eq!(CallSite::new([5, 0, 6]), CallSite::new([5]));
}

#[test]
#[cfg_attr(miri, ignore = "starts a process")]
fn by_default_a_report_panics_and_does_not_unwind() {
    struct Panics;
    impl Hooks for Panics {
        type Platform = Machine;
    }

    if std::env::var_os("KHEAP_COMMIT_BUG").is_some() {
        let heap = Checked::<_, Panics>::new(std::alloc::System);
        let block = Held::new(&heap, 8);
        block.free(&heap);
        let _ = panic::catch_unwind(AssertUnwindSafe(|| block.free(&heap)));
        return;
    }
    let child = std::process::Command::new(std::env::current_exe().unwrap())
        .args(["by_default_a_report_panics", "--nocapture"])
        .env("KHEAP_COMMIT_BUG", "1")
        .current_dir(std::env::temp_dir())
        .output()
        .unwrap();
    let errors = String::from_utf8_lossy(&child.stderr);
    assert!(!child.status.success());
    assert!(
        errors.contains("heap bug: double free") && errors.contains("must not unwind"),
        "{errors}"
    );
}
