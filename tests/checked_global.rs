//! The checked heap as the global allocator, under the standard library's own types.
#![cfg(all(
    feature = "checked",
    feature = "spin",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::hint::black_box;
use std::ptr;
use std::rc::Rc;

use kheap::KernelHeap;
use kheap::checked::{CallSite, Checked, Hooks};
use kheap_model::{MIB, Threads, scaled};

thread_local! {
    /// Tells the test's blocks from those of the harness.
    static SITE: Cell<usize> = const { Cell::new(0) };
}

struct Host;

impl Hooks for Host {
    type Platform = Threads;

    fn call_site() -> CallSite {
        CallSite::new([SITE.get()])
    }
}

const SIZE: usize = scaled(64 * MIB, 2 * MIB);
static mut MEMORY: [u8; SIZE] = [0; SIZE];

#[global_allocator]
static HEAP: Checked<KernelHeap<Threads, 0>, Host> =
    // SAFETY: nothing else names the memory.
    Checked::new(unsafe { KernelHeap::with_early_arena((&raw mut MEMORY).cast(), SIZE) });

#[derive(Default)]
struct Node {
    next: RefCell<Option<Rc<Node>>>,
    names: BTreeMap<u32, String>,
}

/// Two nodes that own each other, and a map in each.
fn cycle(site: usize) -> Rc<Node> {
    SITE.set(site);
    let node = || Rc::new(Node { names: [(1, "one".into())].into(), ..Node::default() });
    let (first, second) = (node(), node());
    first.next.replace(Some(second.clone()));
    second.next.replace(Some(first.clone()));
    SITE.set(0);
    black_box(first)
}

// This is the only test here, as a scan needs the heap to itself.
#[test]
fn the_scan_finds_an_rc_cycle_and_frees_nothing() {
    let mark = HEAP.mark();
    let kept = cycle(1);
    let dropped = Rc::downgrade(&cycle(2));

    // A scan reads padding, which Miri reports.
    if !cfg!(miri) {
        let root = ptr::slice_from_raw_parts((&raw const kept).cast(), size_of_val(&kept));
        // SAFETY: the root is a local, and the only blocks that it reaches are this thread's.
        let lost = unsafe { HEAP.scan(&[root]) }.since(mark);
        let lost =
            lost.filter(|leak| leak.site != CallSite::UNKNOWN).map(|leak| (leak.site, leak.blocks));
        assert_eq!(lost.collect::<Vec<_>>(), [(CallSite::new([2]), 6)]);
    }

    for node in [kept, dropped.upgrade().unwrap()] {
        assert_eq!(node.next.take().unwrap().names[&1], "one");
    }
    drop(dropped);
    assert!(HEAP.leaks_since(mark).all(|leak| leak.site == CallSite::UNKNOWN));
    assert_eq!(HEAP.check(), 0);
}
