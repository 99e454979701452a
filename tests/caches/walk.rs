//! The walk over pages and their owners.

use std::collections::BTreeMap;

use fastrand::Rng;
use kheap::{Frames, LockedHeap, Owner, PAGE_SIZE, PageRun};

use crate::rig::{self, Block, KIB, Kernel, MIB, Subject, sized};

/// The walk, the rows and the summary are counted in different ways. The heap is whole pages.
pub fn assert_agrees_with_the_figures(heap: &impl Subject) {
    let (mut slabs, mut pages, mut free) = (BTreeMap::new(), 0, 0);
    for run in heap.inspect().pages().filter(|run| run.owner != Owner::Unmapped) {
        pages += run.pages;
        match run.owner {
            Owner::Slab { cache, .. } => *slabs.entry(cache).or_insert(0) += run.pages,
            Owner::Free => free += run.pages,
            _ => {}
        }
    }
    let rows = heap.inspect().caches().filter(|row| row.slabs != 0);
    assert_eq!(slabs, rows.map(|row| (row.name, row.slabs * row.pages_per_slab)).collect());
    let stats = heap.stats();
    crate::summary::assert_adds_up(&stats);
    assert!(pages * PAGE_SIZE == stats.total && free * PAGE_SIZE <= stats.free, "{pages}\n{stats}");
}

fn run_at(heap: &impl Subject, address: usize) -> PageRun {
    let has_it =
        |run: &PageRun| (run.address..run.address + run.pages * PAGE_SIZE).contains(&address);
    heap.inspect().pages().find(has_it).unwrap()
}

#[test]
fn every_page_of_every_region_is_walked_once() {
    let mut rng = Rng::with_seed(8);
    assert_eq!(LockedHeap::empty().inspect().pages().count(), 0);
    for _ in 0..sized(200) / 4 {
        let (heap, mut memory) = (LockedHeap::empty(), Vec::<u8>::with_capacity(32 * MIB));
        let (mut places, mut expected) = ([0, 1, 2, 3, 4, 5, 6, 7], Vec::new());
        rng.shuffle(&mut places);
        for place in places {
            let most = 512 << rng.usize(..13);
            let size = rng.usize(256..most + most / 2) / 8 * 8;
            let start = memory.as_mut_ptr().wrapping_add(place * 4 * MIB + rng.usize(..PAGE_SIZE));
            let start = start.map_addr(|address| address.next_multiple_of(8));
            // SAFETY: the regions are apart, and the memory outlives the heap.
            unsafe { heap.lock().add_region(start, size) }.unwrap();
            expected.extend(start.addr() / PAGE_SIZE..(start.addr() + size).div_ceil(PAGE_SIZE));
        }
        let sizes = (0..sized(300)).map(|_| [40, 900, 5000, 2200 * KIB][rng.usize(..4)]);
        let _blocks: Vec<_> = sizes.filter_map(|size| Block::new(&heap, size)).step_by(2).collect();

        let pages = |run: PageRun| run.address / PAGE_SIZE..run.address / PAGE_SIZE + run.pages;
        let mut walked: Vec<_> = heap.inspect().pages().flat_map(pages).collect();
        walked.sort_unstable();
        expected.sort_unstable();
        assert!(walked == expected);
    }
}

#[test]
fn each_page_has_the_right_owner() {
    let (heap, base) = (rig::keep(Kernel::empty()), rig::memory(16 * MIB));
    // SAFETY: the memory is new, and is never freed.
    unsafe { heap.add_physical(base, std::iter::once(1 << 20..16 << 20), &[]) }.unwrap();
    let cache = rig::cache("task", heap);
    let (task, block) = (cache.alloc([0_u8; 3000]).unwrap(), Block::new(heap, 20_000).unwrap());
    cache.shrink();
    let [frames, frame] = [5, 1].map(|count| heap.alloc_frames(Frames::new(count)).unwrap());
    // SAFETY: it was allocated just now.
    unsafe { heap.free_frames(frame, 1) }.unwrap();

    let at = |physical: u64| run_at(heap, base.addr() + physical as usize);
    let run = at(frames);
    assert_eq!((run.owner, run.pages, run.physical), (Owner::Pages, 5, Some(frames)));
    assert_eq!((at(frame).owner, at((16 << 20) - 1).owner), (Owner::Cached, Owner::Metadata));
    assert_eq!(run_at(heap, block.1.addr().get() + 19_999).owner, Owner::Bins);
    let slab = run_at(heap, task.as_ptr().addr());
    let Owner::Slab { cache, is_named, used, capacity, .. } = slab.owner else {
        panic!("{slab:?}")
    };
    assert_eq!((cache.as_str(), is_named, used, capacity, slab.pages), ("task", true, 1, 5, 4));
    assert_agrees_with_the_figures(heap);
    heap.flush();
    assert_eq!(at(frame).owner, Owner::Free);
}

#[test]
fn trimmed_pages_are_unmapped() {
    let heap = rig::growing(4 * MIB);
    let block = Block::new(heap, MIB).unwrap();
    let address = block.1.addr().get() + MIB / 2;
    assert_eq!((run_at(heap, address).owner, run_at(heap, address).physical), (Owner::Bins, None));
    drop(block);
    heap.trim();
    assert_eq!(run_at(heap, address).owner, Owner::Unmapped);
    assert_agrees_with_the_figures(heap);
}

#[test]
fn a_walk_only_goes_forward_while_the_heap_changes() {
    let (heap, mut rng) = (Kernel::with_memory(4 * MIB), Rng::with_seed(9));
    let cache = rig::cache("task", heap);
    let (mut blocks, mut objects) = (Vec::new(), Vec::new());
    for _ in 0..sized(40) / 4 {
        let mut next = None;
        for run in heap.inspect().pages() {
            assert!(run.pages != 0 && next.is_none_or(|next| next == run.address));
            next = Some(run.address + run.pages * PAGE_SIZE);
            blocks.extend(Block::new(heap, rng.usize(1..50_000)));
            objects.extend(cache.alloc([0_u8; 5000]));
            blocks.retain(|_| rng.u8(..50) != 0);
            objects.retain(|_| rng.u8(..50) != 0);
        }
        assert_eq!(next.unwrap() % (4 * MIB), 0);
    }
}
