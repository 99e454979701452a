//! Models of an eviction, which lets go of the lock many times, and of the calls that take no lock beside it.
//!
//! A request for given frames evicts however much else is free, so RAM need not be filled.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use kheap::{FrameTag, Frames, FreeError, OwnedFrames, PAGE_SIZE, model};

use crate::rig::{self, Heap, add, explore, explore_long, explore_longest, race, reached};

const FRAME: u64 = PAGE_SIZE as u64;
const FIRST: u64 = 16 << 20;

// All of a model's threads run on one thread of the host, and none is switched while it uses these.
thread_local! {
    static HEAP: Cell<*const Heap> = const { Cell::new(ptr::null()) };
    /// The frames of which the page cache is an owner.
    static CACHED: RefCell<BTreeSet<u64>> = const { RefCell::new(BTreeSet::new()) };
}

/// Gives the heap RAM, of which a page cache has the first `count` frames. Each has its address as its word.
fn with_cache(heap: &Heap, count: u64) -> &'static FrameTag {
    add(heap, 16..17);
    let tag = Box::leak(Box::new(FrameTag::new("page cache").evict_with(evict)));
    let cache = |frame| {
        assert_eq!(heap.alloc_frames(Frames::new(1).at(frame).tag(tag)), Ok(frame));
        // SAFETY: the frame is new.
        unsafe { heap.frame_data(frame) }.unwrap().store(frame as usize, Relaxed);
        frame
    };
    CACHED.set((0..count).map(|index| cache(FIRST + index * FRAME)).collect());
    HEAP.set(heap);
    tag
}

/// Reads the frame as one of its owners, and lets go of it.
fn release(heap: &Heap, frame: u64) -> usize {
    model::read(rig::start().addr() + frame as usize);
    // SAFETY: each model calls this once for each owner.
    unsafe { heap.release_frame(frame) }.unwrap()
}

/// Takes a frame out of the page cache, and returns whether it was there.
fn forget(frame: u64) -> bool {
    CACHED.with_borrow_mut(|cached| cached.remove(&frame))
}

fn evict(frame: u64) -> bool {
    // SAFETY: `with_cache` has set it to the heap that is calling.
    let heap = unsafe { &*HEAP.get() };
    let is_freed = forget(frame) && release(heap, frame) == 0;
    // SAFETY: this is the call of `evict` for that frame.
    let word = unsafe { heap.frame_data(frame) }.map(|word| word.load(Relaxed));
    assert_eq!(word, Ok(frame as usize));
    is_freed
}

/// Asks for `count` frames from the one with this index, and writes to them.
fn take(heap: &Heap, index: u64, count: usize) -> Option<OwnedFrames<'_>> {
    let frames = OwnedFrames::new(heap, Frames::new(count).at(FIRST + index * FRAME)).ok()?;
    (0..count).for_each(|page| model::write(frames.pointer().addr().get() + page * PAGE_SIZE));
    Some(frames)
}

/// Empties the page cache, and checks that no frame is still held or chosen.
fn finish(heap: &Heap, tag: &FrameTag) {
    drop(take(heap, 0, 3).expect("what is left can still be evicted"));
    assert_eq!((tag.frames(), CACHED.take().len()), (0, 0));
}

#[test]
fn a_frame_is_freed_while_it_is_evicted() {
    explore_long(&["evicted", "freed in time", "still being freed"], |heap| {
        let tag = with_cache(heap, 1);
        // SAFETY: the frame was the cache's.
        let free = || forget(FIRST).then(|| unsafe { heap.free_frames(FIRST, 1) }.unwrap());
        reached(match race(|| take(heap, 0, 2), free) {
            (Some(_), None) => "evicted",
            (Some(_), Some(())) => "freed in time",
            (None, Some(())) => "still being freed",
            (None, None) => panic!("the frame was evicted in vain"),
        });
        finish(heap, tag);
    });
}

#[test]
fn a_frame_loses_its_other_owner_while_it_is_evicted() {
    explore_longest(&["evicted", "released in time", "still owned"], |heap| {
        let tag = with_cache(heap, 1);
        assert_eq!(heap.share_frame(FIRST), Ok(2));
        reached(match race(|| take(heap, 0, 2), || release(heap, FIRST)) {
            (Some(_), 1) => "evicted",
            (Some(_), 0) => "released in time",
            (None, 0) => "still owned",
            results => panic!("{results:?}"),
        });
        finish(heap, tag);
    });
}

#[test]
fn both_cpus_evict_for_ranges_that_overlap() {
    explore_longest(&["CPU 0", "CPU 1"], |heap| {
        let tag = with_cache(heap, 3);
        reached(match race(|| take(heap, 0, 2), || take(heap, 1, 2)) {
            (Some(_), None) => "CPU 0",
            (None, Some(_)) => "CPU 1",
            results => panic!("{results:?}"),
        });
        finish(heap, tag);
    });
}

#[test]
fn both_cpus_evict_for_ranges_that_touch() {
    explore_longest(&[], |heap| {
        let tag = with_cache(heap, 2);
        drop(race(|| take(heap, 0, 1).unwrap(), || take(heap, 1, 2).unwrap()));
        finish(heap, tag);
    });
}

#[test]
fn a_run_that_is_shared_while_it_is_split_keeps_its_owners() {
    explore(&["shared", "split"], |heap| {
        add(heap, 16..18);
        let mut run = OwnedFrames::new(heap, Frames::new(2)).unwrap();
        let start = run.address();
        match race(|| run.split_off(1), || heap.share_frames(start, 2)) {
            (Ok(_), Err(FreeError::WrongCount { .. })) => reached("split"),
            (Err(FreeError::Shared { owners: 2, .. }), Ok(2)) => {
                // SAFETY: this is the owner that was added.
                assert_eq!(unsafe { heap.release_frames(start, 2) }, Ok(1));
                reached("shared");
            }
            results => panic!("{results:?}"),
        }
    });
}

#[test]
fn a_frame_that_is_shared_while_it_gets_its_tag_keeps_its_owners() {
    explore(&["shared", "not live yet"], |heap| {
        let tag = with_cache(heap, 0);
        let take = || OwnedFrames::new(heap, Frames::new(1).at(FIRST).tag(tag)).unwrap();
        let (_frame, shared) = race(take, || heap.share_frame(FIRST));
        assert_eq!(heap.frame_owners(FIRST), shared.or(Ok(1)));
        reached(shared.map_or("not live yet", |_| "shared"));
        assert!(shared.is_err() || release(heap, FIRST) == 1);
    });
}
