//! A page cache may fill RAM, and no request fails for it. `--nocapture` shows the figures.
#![cfg(not(miri))]

use std::collections::BTreeSet;
use std::rc::Rc;

use kheap::{AllocError, Frames, PAGE_SIZE, RawCache};
use kheap_model::machine::locks_taken;
use kheap_model::{KIB, MIB, layout};

use crate::rig::Kernel;
use crate::support::owned::{Owned, fill};
use crate::support::page_cache::PageCache;
use crate::support::{FRAME, MB};

const HUGE: Frames = Frames::new(512).aligned(2 * MIB);

/// A page cache in 256 MiB, with every 20th frame taken for good.
fn crowded() -> (Rc<PageCache>, Vec<u64>) {
    let (cache, mut pinned) = (PageCache::new(MB..256 * MB), Vec::new());
    while cache.available_frames() > 20 {
        pinned.push(cache.alloc_frames(Frames::new(1)).unwrap());
        (0..19).for_each(|_| _ = cache.add(1).unwrap());
    }
    cache.fill();
    cache.evicted.set(0);
    (cache, pinned)
}

fn sections(frames: &[u64]) -> usize {
    frames.iter().map(|frame| frame / (2 * MB)).collect::<BTreeSet<_>>().len()
}

#[test]
fn no_request_is_refused_and_few_pages_are_evicted_for_it() {
    let (cache, _pinned) = crowded();
    let (mut blocks, mut asked, mut evicted) = (Vec::new(), 0, 0);
    for count in [512, 2, 3, 8, 16, 33, 64, 200, 256] {
        let (frames, align) = (Frames::new(count), count.next_power_of_two() * PAGE_SIZE);
        let requests = [
            frames,
            frames.aligned(align),
            frames.below(16 * MB),
            frames.aligned(align).below(16 * MB),
        ];
        for request in requests.into_iter().map(Some).chain([None]) {
            match request {
                Some(frames) => _ = cache.alloc_frames(frames).unwrap(),
                None => blocks.push(Owned::new(&***cache, count * PAGE_SIZE, 8).unwrap()),
            }
            assert!(cache.evicted.get() <= 2 * count, "{request:?} cost {:?}", cache.evicted);
            (asked, evicted) = (asked + count, evicted + cache.evicted.take());
            cache.fill();
        }
    }
    println!("{evicted} pages were evicted for {asked}");
    cache.check();
}

#[test]
fn an_evict_that_moves_pages_turns_scattered_free_memory_into_huge_frames() {
    let (cache, _pinned) = crowded();
    (0..cache.tag.frames() / 2).for_each(|_| assert!(cache.drop_any()));
    let (free, cached) = (cache.available_frames(), cache.tag.frames());
    cache.on_evict(PageCache::move_run);
    let huge = cache.take_all(HUGE).len();
    println!("{huge} huge frames from {free} free ones");
    assert!(huge * 512 * 10 >= free * 9, "{huge} huge frames from {free} free ones");
    assert_eq!(cache.tag.frames(), cached);
    cache.check();
}

#[test]
fn a_request_among_scattered_free_frames_does_not_weigh_every_range() {
    let [small, large] = [32, 128].map(|size| {
        let cache = PageCache::new(16 * MB..(16 + size) * MB);
        cache.fill();
        (0..cache.tag.frames() / 10).for_each(|_| assert!(cache.drop_any()));
        let locks = locks_taken(|| _ = cache.alloc_frames(Frames::new(16)).unwrap());
        assert!(cache.evicted.get() <= 11, "{:?}", cache.evicted);
        locks
    });
    assert!(
        large <= small * 3 / 2,
        "{large} turns at the lock, and {small} in a quarter of the RAM"
    );
}

#[test]
fn what_cannot_move_stays_in_few_sections_in_full_ram() {
    let (cache, mut pinned) = (PageCache::new(16 * MB..80 * MB), Vec::new());
    cache.fill();
    // This leaves free frames all over RAM.
    cache.on_hook(|cache| (0..32).all(|_| cache.drop_any()));
    for _ in 0..1000 {
        (0..19).for_each(|_| _ = cache.add(1).unwrap());
        pinned.push(cache.alloc_frames(Frames::new(1)).unwrap());
    }
    assert!(sections(&pinned) <= 3, "1,000 frames pin {} sections", sections(&pinned));
    let blocks: Vec<_> = (0..2000).map(|_| Owned::new(&***cache, 1000, 8).unwrap()).collect();
    pinned.extend(
        blocks
            .iter()
            .map(|it| cache.physical_address(std::ptr::without_provenance(it.address())).unwrap()),
    );
    assert!(sections(&pinned) <= 4, "6 MiB pin {} sections", sections(&pinned));
    cache.check();
}

#[test]
fn every_kind_of_request_evicts() {
    let cache = PageCache::new(MB..9 * MB);
    cache.fill();
    let at = cache.runs()[100];
    assert_eq!(cache.alloc_frames(Frames::new(3).at(at)), Ok(at));
    assert_eq!(cache.evicted.take(), 3);
    cache.alloc_pages(5, 8 * PAGE_SIZE).unwrap();
    assert_eq!(cache.evicted.take(), 5);
    let mut block = Owned::new(&***cache, 24, 8).unwrap();
    assert!(block.resize(100 * KIB) && cache.evicted.take() <= 26);
    let objects = RawCache::create(&***cache, "inode", layout(600, 8)).unwrap();
    (0..100).for_each(|_| _ = objects.alloc().unwrap());
    assert!(cache.evicted.take() <= 20);
    assert_eq!((cache.stats().refusals, cache.hook_calls.get()), (0, 0));
    cache.check();
}

#[test]
fn one_frame_that_can_be_evicted_asks_the_hook_first() {
    let cache = PageCache::new(MB..5 * MB);
    cache.fill();
    cache.on_hook(PageCache::drop_any);
    cache.add(1).unwrap();
    assert_eq!((cache.hook_calls.take(), cache.evictions.take()), (1, 0));
    cache.add(2).unwrap();
    assert_eq!((cache.hook_calls.take(), cache.evictions.take()), (0, 2));
    cache.on_hook(|_| false);
    let added: BTreeSet<_> = (0..10).map(|_| cache.add(1).unwrap()).collect();
    assert_eq!((cache.hook_calls.take(), cache.evictions.take(), added.len()), (10, 10, 10));
    cache.check();
}

/// A page cache with no tag has all of 64 MiB, and its hook drops one frame a call.
fn with_untagged_cache(is_random: bool) -> Rc<PageCache> {
    let cache = PageCache::new(16 * MB..80 * MB);
    let mut frames = cache.take_all(Frames::new(1));
    if is_random {
        fastrand::Rng::with_seed(2).shuffle(&mut frames);
    }
    let frames = std::cell::RefCell::new(frames);
    cache.on_hook(move |cache| frames.borrow_mut().pop().map(|it| cache.give_all([it])).is_some());
    cache.hook_calls.set(0);
    cache
}

#[test]
fn the_hook_is_called_for_as_long_as_it_frees_memory() {
    for (is_random, size, most) in
        [(false, 256 * KIB, 600), (true, 8 * KIB, 1000), (true, 256 * KIB, 16_384)]
    {
        let cache = with_untagged_cache(is_random);
        assert!(Owned::new(&***cache, size, 8).is_some());
        assert!(
            (size / PAGE_SIZE..=most).contains(&cache.hook_calls.get()),
            "{:?}",
            cache.hook_calls
        );
    }
}

#[test]
fn a_request_that_could_never_fit_calls_the_hook_16_times() {
    let cache = with_untagged_cache(false);
    let one = Frames::new(1);
    for frames in [
        Frames::new(20_000),
        one.below(16 * MB),
        one.at(100 * MB),
        Frames::new(600).below(18 * MB),
        one.aligned(128 * MIB),
    ] {
        assert!(cache.alloc_frames(frames).is_err());
        assert_eq!(cache.hook_calls.take(), 16, "{frames:?}");
    }
}

#[test]
fn a_hook_that_takes_what_it_frees_is_called_16_times() {
    let cache = PageCache::new(MB..5 * MB);
    let frame = std::cell::Cell::new(cache.take_all(Frames::new(1))[0]);
    cache.on_hook(move |cache| {
        cache.give_all([frame.get()]);
        cache.alloc_frames(Frames::new(1)).map(|new| frame.set(new)).is_ok()
    });
    cache.hook_calls.set(0);
    assert_eq!(cache.alloc_frames(Frames::new(2)), Err(AllocError::OutOfMemory));
    assert_eq!(cache.hook_calls.get(), 16);
}

#[test]
fn free_memory_below_1_mib_is_not_blamed_on_fragmentation() {
    let kernel = <Kernel>::with_address_space(16 * MIB);
    kernel.add(&[0..636 << 10, 2 * MB..16 * MB], &[]).unwrap();
    let _blocks = fill(&*kernel, &[40]);
    let stats = kernel.stats();
    assert!((600 * KIB..636 * KIB).contains(&stats.free_low), "{stats}");
    assert!(
        stats.free - stats.free_low < 16 * KIB && stats.external_fragmentation() < 30,
        "{stats}"
    );
    assert!(
        stats
            .to_string()
            .contains(&format!("{} B of what is free are below 1 MiB", stats.free_low))
    );
    assert!((kernel.available_frames() as u64) < 16 * KIB as u64 / FRAME);
}
