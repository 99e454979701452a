//! Models of the protocol between CPUs. Each runs the real `KernelHeap` on two CPUs, in every order
//! with up to three preemptions (fewer in the longest), and with every stale value that an atomic
//! load may see.
//!
//! A model fails on a data race in page records, the map, a CPU's state, a named cache's descriptor
//! or the links in free blocks; on a deadlock; or if the heap does not end up valid and empty.
//!
//! Run them with `cargo xtask test loom`.

extern crate kheap_loom as kheap;

mod eviction;
mod rig;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ptr::{self, NonNull};

use kheap::{
    AllocError, Cache, CacheError, Frames, FreeError, Growth, MemorySource, PAGE_SIZE, RawCache,
    model,
};
use rig::{
    Heap, MIB, Owned, UNCACHED, add, assert_apart, explore, explore_long, layout, on, race,
    race_with_interrupts, reached,
};

type Take = for<'a> fn(&'a Heap) -> Option<Owned<'a>>;

/// Each CPU frees what the other allocated, and allocates again.
fn free_on_the_other_cpu(heap: &Heap, take: Take) {
    add(heap, 16..24);
    let (from_0, from_1) = (take(heap), on(1, || take(heap)));
    let swap = |old| {
        drop(old);
        [(); 9].map(|()| take(heap).unwrap())
    };
    let (first, second) = race(|| swap(from_1), || swap(from_0));
    assert_apart(first.iter().chain(&second));
}

#[test]
fn blocks_are_freed_on_the_other_cpu() {
    explore(&[], |heap| free_on_the_other_cpu(heap, |heap| Owned::block(heap, 1000)));
}

#[test]
fn frames_are_freed_on_the_other_cpu() {
    explore(&[], |heap| free_on_the_other_cpu(heap, |heap| Owned::run(heap, 4)));
}

/// CPU 0 frees more than it may keep, while CPU 1 allocates.
fn hand_over(heap: &Heap, take: Take) {
    add(heap, 16..32);
    let old: Vec<_> = (0..13).map(|_| take(heap).unwrap()).collect();
    let freed: Vec<_> = old.iter().map(|owned| owned.start).collect();
    let ((), new) = race(|| drop(old), || [(); 5].map(|()| take(heap).unwrap()));
    assert_apart(&new);
    reached(if new.iter().any(|new| freed.contains(&new.start)) { "passed on" } else { "new" });
}

#[test]
fn blocks_pass_through_the_depot() {
    explore(&["passed on", "new"], |heap| hand_over(heap, |heap| Owned::block(heap, 65_536)));
}

#[test]
fn frames_pass_through_the_depot() {
    explore(&["passed on", "new"], |heap| hand_over(heap, |heap| Owned::run(heap, 8)));
}

#[test]
fn a_frame_is_cached_while_its_buddy_is_merged_and_the_pages_are_walked() {
    explore(&[], |heap| {
        add(heap, 16..18);
        let all: Vec<_> = (0..4).map(|_| Owned::run(heap, 1).unwrap()).collect();
        let (even, odd): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|run| run.range().start & PAGE_SIZE == 0);
        let merge = || {
            drop(odd);
            heap.inspect().pages().take(2).count()
        };
        assert_eq!(race(|| drop(even), || on(UNCACHED, merge)).1, 2);
    });
}

#[test]
fn a_region_is_added_between_two_that_are_searched_with_no_lock() {
    explore(&["seen", "not yet"], |heap| {
        add(heap, 16..20);
        let low = Owned::run(heap, 1).unwrap();
        add(heap, 24..25);
        let search = || {
            let find = |mebibyte: usize| {
                let found = heap.frame_pointer((mebibyte * MIB) as u64);
                found.inspect(|at| {
                    assert_eq!(at.as_ptr(), rig::start().wrapping_add(mebibyte * MIB))
                })
            };
            assert!(find(24).is_some());
            drop(low);
            reached(if find(22).is_some() { "seen" } else { "not yet" });
        };
        race(search, || add(heap, 22..23));
    });
}

#[test]
fn frames_are_freed_while_a_touching_range_is_added() {
    explore_long(&[], |heap| {
        add(heap, 16..17);
        let runs = [1, 1, 3].map(|pages| Owned::run(heap, pages).unwrap());
        race(|| drop(runs), || add(heap, 17..18));
        assert_eq!(heap.stats().total, 2 * MIB);
    });
}

#[test]
fn frames_are_freed_while_the_index_of_regions_moves() {
    explore(&[], |heap| {
        add(heap, 16..17);
        let low = Owned::run(heap, 1).unwrap();
        add(heap, 18..19);
        let runs = [low, Owned::run(heap, 2).unwrap()];
        let free = || {
            drop(runs);
            Owned::run(heap, 1).unwrap()
        };
        let (_new, ()) = race(free, || add(heap, 20..28));
        assert_eq!(heap.stats().live, PAGE_SIZE);
    });
}

/// A new frame with this many owners.
fn shared_frame(heap: &Heap, owners: usize) -> u64 {
    add(heap, 16..18);
    let frame = heap.alloc_frames(Frames::new(1)).unwrap();
    (2..=owners).for_each(|owners| assert_eq!(heap.share_frame(frame), Ok(owners)));
    frame
}

/// Reads the frame as one of its owners and lets go of it. The last owner allocates and writes to a
/// frame, which is this one again.
fn read_and_release(heap: &Heap, frame: u64) -> usize {
    model::read(rig::start().addr() + frame as usize);
    // SAFETY: each model calls this once for each owner.
    let left = unsafe { heap.release_frame(frame) }.unwrap();
    if left == 0 {
        let again = Owned::run(heap, 1).unwrap();
        assert_eq!(again.range().start, rig::start().addr() + frame as usize);
    }
    left
}

#[test]
fn exactly_one_of_two_owners_frees_a_frame_and_sees_what_the_other_did() {
    explore(&["CPU 0 is last", "CPU 1 is last"], |heap| {
        let frame = shared_frame(heap, 2);
        match race(|| read_and_release(heap, frame), || read_and_release(heap, frame)) {
            (0, 1) => reached("CPU 0 is last"),
            (1, 0) => reached("CPU 1 is last"),
            left => panic!("{left:?} owners were left"),
        }
    });
}

#[test]
fn no_owner_is_lost_when_both_cpus_share_a_frame() {
    explore(&[], |heap| {
        let frame = shared_frame(heap, 1);
        let share = || heap.share_frame(frame).unwrap();
        assert!(matches!(race(share, share), (2, 3) | (3, 2)));
        assert_eq!([(); 3].map(|()| read_and_release(heap, frame)), [2, 1, 0]);
    });
}

#[test]
fn one_owner_shares_a_frame_while_the_other_releases_it() {
    explore(&["shared first", "released first"], |heap| {
        let frame = shared_frame(heap, 2);
        match race(|| heap.share_frame(frame).unwrap(), || read_and_release(heap, frame)) {
            (3, 2) => reached("shared first"),
            (2, 1) => reached("released first"),
            owners => panic!("{owners:?} owners"),
        }
        assert_eq!([(); 2].map(|()| read_and_release(heap, frame)), [1, 0]);
    });
}

#[test]
fn a_frame_is_freed_only_once_its_other_owner_has_released_it() {
    explore(&["freed", "still shared"], |heap| {
        let frame = shared_frame(heap, 2);
        // SAFETY: this is one of the two owners, and does not use the frame.
        let free = || unsafe { heap.free_frames(frame, 1) };
        match race(free, || read_and_release(heap, frame)) {
            (Ok(()), 1) => reached("freed"),
            (Err(FreeError::Shared { owners: 2, .. }), 1) => {
                assert_eq!(free(), Ok(()));
                reached("still shared");
            }
            results => panic!("{results:?}"),
        }
    });
}

#[test]
fn another_cpus_caches_are_won_back_before_a_refusal() {
    explore(&[], |heap| {
        add(heap, 16..18);
        let largest = heap.stats().largest;
        on(1, || drop((Owned::block(heap, 4096), Owned::run(heap, 1))));
        let (all, _) =
            race_with_interrupts(|| Owned::block(heap, largest), || heap.frame_pointer(16 << 20));
        assert!(all.is_some());
    });
}

#[test]
fn a_cpu_is_flushed_between_two_of_its_calls() {
    explore(&["empty", "filled again"], |heap| {
        add(heap, 16..18);
        // With one item in the cache, the flush needs so few interrupts that it can end first.
        let old = on(1, || Owned::run(heap, 1));
        let work = || {
            drop(old);
            let new = Owned::run(heap, 1).unwrap();
            drop(Owned::block(heap, 100));
            new
        };
        let _new = race_with_interrupts(|| heap.flush_all(), work);
        reached(if heap.stats().cached == 0 { "empty" } else { "filled again" });
    });
}

thread_local!(static MAPPED: RefCell<BTreeSet<usize>> = const { RefCell::new(BTreeSet::new()) });

/// It fails if a page is mapped twice, or unmapped when it is not mapped.
struct Source;

// SAFETY: all of the window is always there.
unsafe impl MemorySource for Source {
    unsafe fn map(&self, start: NonNull<u8>, pages: usize) -> bool {
        let mut pages = (start.addr().get() / PAGE_SIZE..).take(pages);
        MAPPED.with_borrow_mut(|mapped| assert!(pages.all(|page| mapped.insert(page))));
        true
    }

    unsafe fn unmap(&self, start: NonNull<u8>, pages: usize) {
        let mut pages = (start.addr().get() / PAGE_SIZE..).take(pages);
        MAPPED.with_borrow_mut(|mapped| assert!(pages.all(|page| mapped.remove(&page))));
    }
}

fn grow_from_source(heap: &Heap) {
    MAPPED.take();
    // SAFETY: the window is this run's.
    unsafe { heap.grow_from(Growth::new(&Source, rig::start(), 32 * MIB).map_alone_from(MIB)) }
        .unwrap();
}

fn assert_mapped(heap: &Heap, blocks: &[&Owned<'_>]) {
    let mut pages = blocks.iter().flat_map(|block| block.range().step_by(PAGE_SIZE));
    MAPPED.with_borrow(|mapped| {
        assert!(pages.all(|address| mapped.contains(&(address / PAGE_SIZE))));
        assert_eq!(mapped.len() * PAGE_SIZE, heap.stats().total);
    });
    assert_apart(blocks.iter().copied());
}

#[test]
fn both_cpus_grow_an_empty_heap() {
    explore(&[], |heap| {
        grow_from_source(heap);
        let take = || Owned::block(heap, 100_000).unwrap();
        let (first, second) = race(take, take);
        assert_mapped(heap, &[&first, &second]);
    });
}

#[test]
fn one_cpu_trims_while_the_other_allocates() {
    explore_long(&[], |heap| {
        grow_from_source(heap);
        drop(Owned::block(heap, 60_000));
        let (_, block) = race(|| heap.trim(), || Owned::block(heap, 30_000).unwrap());
        assert_mapped(heap, &[&block]);
    });
}

#[test]
fn blocks_are_mapped_and_unmapped_on_their_own() {
    explore(&[], |heap| {
        grow_from_source(heap);
        let take = || Owned::block(heap, MIB).unwrap();
        let (old, kept) = (take(), take());
        let ((), new) = race(|| drop(old), take);
        assert_mapped(heap, &[&kept, &new]);
    });
}

#[test]
fn try_calls_give_up_instead_of_waiting() {
    explore(&["served", "busy", "still live"], |heap| {
        add(heap, 16..18);
        // An NMI has the number of the CPU that it stops, at any point.
        let nmi = || match heap.try_allocate(layout(100)) {
            Ok(block) => {
                // SAFETY: it was allocated just now.
                let freed = unsafe { heap.try_deallocate(block, layout(100)) };
                reached(if freed.is_ok() { "served" } else { "still live" });
                freed.is_err().then_some(block)
            }
            Err(error) => {
                assert_eq!(error, AllocError::Busy);
                reached("busy");
                None
            }
        };
        if let ((), Some(block)) = race(|| drop(Owned::block(heap, 100).unwrap()), || on(0, nmi)) {
            // SAFETY: the free was refused.
            unsafe { heap.deallocate(block, layout(100)) };
        }
    });
}

#[test]
fn statistics_add_up_while_the_other_cpu_uses_its_cache() {
    explore(&[], |heap| {
        add(heap, 16..18);
        let old = Owned::block(heap, 100);
        let work = || {
            drop(old);
            Owned::block(heap, 100)
        };
        let (_new, stats) = race(work, || heap.stats());
        assert_eq!(
            stats.live + stats.rounding + stats.cached + stats.free + stats.metadata,
            2 * MIB
        );
        assert!(stats.live <= 100, "{stats}");
    });
}

#[test]
fn both_cpus_are_the_first_to_use_a_typed_cache() {
    type Pages = Cache<[u8; 4096], Heap>;
    thread_local!(static CACHE: RefCell<Option<Box<Pages>>> = const { RefCell::new(None) });
    explore(&[], |heap| {
        add(heap, 16..18);
        // SAFETY: nothing uses the heap or the cache after this run, and both last until its end.
        let cache = unsafe {
            CACHE.set(Some(Box::new(Cache::new("page", &*ptr::from_ref(heap)))));
            CACHE.with_borrow(|cache| &*ptr::from_ref(cache.as_deref().unwrap()))
        };
        let take = |byte| {
            drop(cache.alloc([0; 4096]).unwrap());
            cache.alloc([byte; 4096]).unwrap()
        };
        let (first, second) = race(|| take(1), || take(2));
        assert_eq!((first[0], second[0], cache.live()), (1, 2, 2));
    });
}

#[test]
fn a_cache_is_destroyed_while_the_other_cpu_finds_it() {
    explore(&["destroyed", "in use"], |heap| {
        add(heap, 16..18);
        RawCache::create(heap, "inode", layout(600)).unwrap().set_reserve(1).unwrap();
        let visit = || {
            let cache = RawCache::find(heap, "inode").ok()?;
            // SAFETY: the object is new.
            unsafe { cache.free(cache.alloc_reserved().unwrap()) };
            assert!(RawCache::find(heap, "inode").is_ok());
            Some(())
        };
        match race(|| RawCache::destroy(heap, "inode"), visit).0 {
            Ok(()) => reached("destroyed"),
            Err(error) => {
                assert!(matches!(error, CacheError::InUse { .. }));
                RawCache::destroy(heap, "inode").unwrap();
                reached("in use");
            }
        }
    });
}

#[test]
#[should_panic = "Causality violation"]
fn a_lock_that_does_not_order_memory_is_caught() {
    rig::WEAKEN_LOCK.set(true);
    explore(&[], |heap| hand_over(heap, |heap| Owned::block(heap, 65_536)));
}

#[test]
#[should_panic = "Causality violation"]
fn two_cpus_with_one_number_are_caught() {
    explore(&[], |heap| {
        add(heap, 16..18);
        race(|| Owned::block(heap, 100), || on(0, || Owned::block(heap, 100)));
    });
}
