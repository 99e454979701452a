//! Chosen calls, each in the heap that is worst for it.

use std::alloc::GlobalAlloc;

use kheap::MemoryKind::Usable;
use kheap::{Frames, LockedHeap, PAGE_SIZE, RawCache};
use kheap_model::machine::Watched;
use kheap_model::{KIB, MIB, Memory, layout};

use crate::meter::{Cost, Meter, measure};
use crate::owned::{Owned, fill};
use crate::rig::{BASE, FRAME, Kernel};

const GIB: usize = 1024 * MIB;

#[test]
fn a_sorted_map_of_16_000_entries_costs_four_times_one_of_4_000() {
    for frames in [1, 16] {
        let [short, long] = [4000, 16_000].map(|entries| {
            let start = |index: u64| BASE + index * (frames + 1) * FRAME;
            let entry = |index| (start(index)..start(index) + frames * FRAME, Usable);
            let map: Vec<_> = (0..entries).map(entry).collect();
            let kernel: Kernel = Kernel::below(start(entries));
            let (added, cost) = measure(|| kernel.add(&map));
            assert_eq!(added as u64, entries * frames * FRAME);
            cost
        });
        println!("entries of {frames} frames:\n{short}\n{long}");
        // The fifth is for searches, which take steps in the logarithm of the entries.
        assert!(long.all <= 5 * short.all, "entries of {frames} frames:\n{short}\n{long}");
    }
}

#[test]
fn refusing_a_huge_frame_does_not_look_at_each_frame() {
    /// The steps for each GiB. That is about one for every seven frames.
    const MOST: usize = 38_000;
    for (name, one_in) in [("half", 2), ("nearly all", 64)] {
        let kernel: Kernel = Kernel::with_ram(GIB);
        kernel.chequer(|frame| frame % one_in != 0);
        let (result, cost) = measure(|| kernel.alloc_frames(Frames::new(512).aligned(2 * MIB)));
        println!("with {name} of 1 GiB free: {cost}");
        assert!(result.is_err() && cost.all <= MOST, "with {name} free: {result:?} after {cost}");
    }
}

#[test]
fn buddyinfo_with_every_other_frame_free_costs_what_it_does_in_an_empty_heap() {
    let kernel: Kernel = Kernel::with_ram(GIB);
    let report = || measure(|| kernel.inspect().buddyinfo().to_string());
    let (before, empty) = report();
    kernel.chequer(|frame| frame % 2 == 0);
    let (after, chequered) = report();
    assert_ne!(before, after);
    assert_about_the_same("buddyinfo", empty, chequered);
}

#[test]
fn a_reserve_that_cannot_fit_fails_at_once() {
    let kernel: Kernel = Kernel::with_ram(64 * MIB);
    let cache = RawCache::create(&*kernel, "inode", layout(256, 8)).unwrap();
    let (result, small) = measure(|| cache.set_reserve(100));
    assert_eq!(result, Ok(()));
    for count in [64 * MIB / 256 + 1, usize::try_from(1_u64 << 40).unwrap_or(usize::MAX)] {
        let (result, cost) = measure(|| cache.set_reserve(count));
        assert!(result.is_err() && cost.all <= small.all, "{count}: {cost}\n100: {small}");
    }
}

#[track_caller]
fn assert_about_the_same(name: &str, few: Cost, many: Cost) {
    // The steps that are allowed in any case are fewer than one for each further hole.
    let is_close = |few: usize, many: usize| many <= few + few / 2 + 2000;
    let figures = format!("{name}:\n{few}\n{many}");
    println!("{figures}");
    assert!(is_close(few.all, many.all) && is_close(few.hold, many.hold), "{figures}");
}

/// The bytes of a heap that has nothing free but its holes.
const FULL_HEAP: usize = 96 * MIB;
/// Even the few holes add up to more than each request, so no count of free bytes can refuse it.
const HOLES: [usize; 2] = [300, 3000];

/// A request, by its name. It returns whether it was served.
type Request<H> = (&'static str, fn(&H) -> bool);

/// The cost of a request that must be refused.
fn refusal<H>(heap: &H, (name, request): Request<H>) -> Cost {
    let (is_served, cost) = measure(|| request(heap));
    assert!(!is_served, "{name} was served");
    cost
}

/// Frees `holes` of the blocks of `size` bytes that fill a heap, evenly spaced. Returns the rest.
fn with_holes(heap: &(dyn GlobalAlloc + Sync), size: usize, holes: usize) -> Vec<Owned<'_>> {
    let (mut blocks, crumbs) = (fill(heap, &[size]), fill(heap, &[64]));
    blocks.sort_by_key(Owned::address);
    let (stride, mut index) = (blocks.len() / holes, 0);
    blocks.retain(|_| {
        index += 1;
        index % stride != 0 || index > stride * holes
    });
    blocks.extend(crumbs);
    blocks
}

// Each request below has a heap of its own, so that it cannot profit from an earlier search.

#[test]
fn a_refusal_among_ten_times_the_holes_between_frames_costs_about_the_same() {
    let requests: [Request<Kernel>; 4] = [
        ("three frames", |heap| heap.alloc_frames(Frames::new(3)).is_ok()),
        ("a huge frame", |heap| heap.alloc_frames(Frames::new(512).aligned(2 * MIB)).is_ok()),
        ("16 pages", |heap| heap.alloc_pages(16, PAGE_SIZE).is_ok()),
        ("a block of 64 KiB", |heap| Owned::new(&**heap, 64 * KIB, 8).is_some()),
    ];
    for request in requests {
        let [few, many] = HOLES.map(|holes| {
            let kernel = Kernel::with_ram(FULL_HEAP);
            // Each hole is two frames that touch, but are not buddies.
            let stride = (FULL_HEAP / PAGE_SIZE / holes / 4 * 4) as u64;
            kernel.chequer(|frame| matches!(frame % stride, 1 | 2));
            refusal(&kernel, request)
        });
        assert_about_the_same(request.0, few, many);
    }
}

#[test]
fn a_refusal_among_ten_times_the_holes_between_blocks_costs_about_the_same() {
    let requests: [Request<Kernel>; 4] = [
        ("a block of 14 KB", |heap| Owned::new(&**heap, 14_000, 8).is_some()),
        ("a block of 1 MiB", |heap| Owned::new(&**heap, MIB, 8).is_some()),
        ("four pages", |heap| heap.alloc_pages(4, PAGE_SIZE).is_ok()),
        ("a huge frame", |heap| heap.alloc_frames(Frames::new(512).aligned(2 * MIB)).is_ok()),
    ];
    for request in requests {
        let [few, many] = HOLES.map(|holes| {
            let kernel = Kernel::with_ram(FULL_HEAP);
            let _blocks = with_holes(&*kernel, 9000, holes);
            refusal(&kernel, request)
        });
        assert_about_the_same(request.0, few, many);
    }
}

#[test]
fn a_refusal_by_a_locked_heap_with_ten_times_the_holes_costs_about_the_same() {
    let requests: [Request<LockedHeap<Watched<Meter<1>>>>; 3] = [
        ("a block of 14 KB", |heap| Owned::new(heap, 14_000, 8).is_some()),
        ("a block of 128 KiB", |heap| Owned::new(heap, 128 * KIB, 8).is_some()),
        ("four pages", |heap| heap.alloc_pages(4, PAGE_SIZE).is_ok()),
    ];
    for size in [1000, 9000] {
        for request in requests {
            let [few, many] = HOLES.map(|holes| {
                let (memory, heap) = (Memory::new(FULL_HEAP), LockedHeap::with_lock());
                // SAFETY: the memory is unused, and outlives the heap.
                unsafe { heap.lock().init(memory.at(0), FULL_HEAP) };
                let _blocks = with_holes(&heap, size, holes);
                // Small holes wait in the cache, and emptying that is a job of its own.
                if size < PAGE_SIZE {
                    heap.flush();
                }
                refusal(&heap, request)
            });
            assert_about_the_same(&format!("{} among holes of {size} B", request.0), few, many);
        }
    }
}
