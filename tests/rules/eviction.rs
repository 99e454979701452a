//! What the heap promises to `evict`, and what it does with each answer.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use kheap::{AllocError, FrameTag, Frames, FreeError, Owner, PAGE_SIZE};
use kheap_model::machine::{locks_taken, on_cpu, without_waiting};
use kheap_model::{KIB, MIB, for_seeds, layout, scaled};

use crate::rig::Kernel;
use crate::support::machine::note_fault;
use crate::support::owned::Owned;
use crate::support::page_cache::PageCache;
use crate::support::{FRAME, MB};

const RAM: u64 = scaled(6 * MIB, 512 * KIB) as u64;

fn full() -> Rc<PageCache> {
    let cache = PageCache::new(2 * MB..2 * MB + RAM);
    cache.fill();
    cache
}

fn new_tag(name: &'static str) -> &'static FrameTag {
    Box::leak(Box::new(FrameTag::new(name)))
}

#[test]
fn the_range_that_is_cheapest_to_clear_is_chosen() {
    let cache = full();
    let runs = cache.runs();
    for index in (10..16).chain(61..66).chain(68..77) {
        cache.drop_run(runs[index]);
    }
    assert_eq!(cache.alloc_frames(Frames::new(16)), Ok(runs[61]));
    assert_eq!(cache.evicted.get(), 2);
    cache.check();
}

#[test]
fn a_long_run_is_evicted_only_if_short_ones_will_not_do() {
    let cache = PageCache::new(2 * MB..2 * MB + RAM);
    let long = cache.add(64).unwrap();
    cache.fill();
    (0..10).for_each(|_| _ = cache.alloc_frames(Frames::new(2)).unwrap());
    assert_eq!(cache.evicted.take(), 20);
    assert_eq!(cache.alloc_frames(Frames::new(2).at(long + 9 * FRAME)), Ok(long + 9 * FRAME));
    assert_eq!((cache.evicted.take(), cache.available_frames()), (64, 62));
    cache.check();
}

#[test]
fn after_a_no_another_range_is_tried_and_nothing_is_lost() {
    let cache = full();
    let runs = cache.runs();
    let willing = runs[41]..runs[49];
    cache.on_evict(move |cache, start| willing.contains(&start) && cache.drop_run(start));
    assert_eq!(cache.alloc_frames(Frames::new(8)), Ok(runs[41]));
    cache.check();

    // The heap goes by the record, and not by the answer.
    cache.evictions.set(0);
    cache.on_evict(|_, _| true);
    assert!(cache.alloc_frames(Frames::new(2)).is_err());
    assert!(
        (runs.len() / 3..=runs.len()).contains(&cache.evictions.get()),
        "{:?}",
        cache.evictions
    );
    cache.on_evict(|cache, start| !cache.drop_run(start));
    cache.alloc_frames(Frames::new(2)).unwrap();

    // What was evicted in vain is free.
    let cached = cache.tag.frames();
    cache.on_evict(|cache, start| start / FRAME % 4 != 3 && cache.drop_run(start));
    assert!(cache.alloc_frames(Frames::new(5)).is_err());
    assert!(cache.available_frames() > 0);
    assert_eq!(cache.tag.frames() + cache.available_frames(), cached);
    cache.check();
}

/// That is what an `evict` does whose lock is held by the code that has the request.
#[test]
fn an_evict_that_always_says_no_costs_a_long_request_no_more_than_a_short_one() {
    let cache = full();
    cache.on_evict(|_, _| false);
    let [short, long] = [2, scaled(300, 30)]
        .map(|count| locks_taken(|| assert!(cache.alloc_frames(Frames::new(count)).is_err())));
    assert!(long <= short, "{long} turns at the lock, and {short} for two frames");
    cache.check();
}

#[test]
fn a_range_is_cleared_once_the_hook_has_freed_what_pinned_it() {
    let cache = full();
    let pinned: Vec<_> = cache.runs().into_iter().step_by(4).collect();
    for &frame in &pinned {
        assert_eq!(cache.alloc_frames(Frames::new(1).at(frame)), Ok(frame));
    }
    let obstacle = Cell::new(Some(pinned[5]));
    cache.on_hook(move |cache| obstacle.take().map(|frame| cache.give_all([frame])).is_some());
    assert_eq!(cache.alloc_frames(Frames::new(7)), Ok(pinned[4] + FRAME));
    cache.check();
}

#[test]
fn a_range_may_lie_in_several_regions_that_touch() {
    let cache = PageCache::new(8 * MB..8 * MB + RAM);
    let piece = |index: u64| 4 * MB + index * 4 * FRAME..4 * MB + (index + 1) * 4 * FRAME;
    (0..5).for_each(|index| _ = Kernel::add(&cache, &[piece(index)], &[]).unwrap());
    cache.add_at(Frames::new(6).at(piece(0).start + FRAME), 6).unwrap();
    cache.fill();
    let start = piece(1).start + FRAME;
    assert_eq!(cache.alloc_frames(Frames::new(10).at(start)), Ok(start));
    assert_eq!(cache.evicted.take(), 6 + 8);
    // The last piece has no neighbour.
    assert!(cache.alloc_frames(Frames::new(6).at(start + 10 * FRAME)).is_err());
    assert_eq!(cache.evicted.take(), 0);
    cache.check();
}

#[test]
fn nothing_is_given_up_for_frames_on_both_sides_of_1_mib() {
    let cache = PageCache::new(MB - 16 * FRAME..MB + RAM);
    cache.fill();
    cache.on_hook(PageCache::drop_any);
    assert!(cache.alloc_frames(Frames::new(8).at(MB - 4 * FRAME)).is_err());
    assert_eq!((cache.evictions.get(), cache.hook_calls.get()), (0, 16));
    cache.check();
}

#[test]
fn what_is_freed_for_a_request_is_given_to_nobody_else() {
    let cache = full();
    let runs = cache.runs();
    let range = runs[32]..runs[48];
    cache.drop_run(runs[40]);
    let (closed, later) = (range.clone(), runs[45]);
    cache.on_evict(move |cache, start| {
        // Another CPU frees a frame of the range ahead of its turn.
        on_cpu(1, || cache.drop_run(later));
        let is_dropped = cache.drop_run(start);
        let taken = [0, 1]
            .map(|cpu| on_cpu(cpu, || without_waiting(|| cache.alloc_frames(Frames::new(1)))));
        // SAFETY: the frame is not live.
        let again = unsafe { cache.free_frames(start, 1) };
        let is_gone = matches!(again, Err(FreeError::NotAllocated { .. }))
            && cache.frame_owners(start).is_err();
        if taken.iter().flatten().any(|it| closed.contains(it))
            || !is_gone
            || cache.validate().is_err()
        {
            note_fault(format!("{taken:x?} and {again:?} after {start:#x}"));
        }
        is_dropped
    });
    assert_eq!(cache.alloc_frames(Frames::new(16).at(range.start)), Ok(range.start));
    assert_eq!(cache.evictions.get(), 14);
    cache.check();
}

#[test]
fn evict_is_not_called_where_the_caller_may_not_wait_nor_from_itself() {
    let cache = full();
    assert!(cache.try_allocate(layout(PAGE_SIZE, 8)).is_err());
    assert!(without_waiting(|| cache.alloc_frames(Frames::new(1))).is_err());
    assert_eq!(cache.evictions.get(), 0);

    let inner = Rc::new(RefCell::new(Vec::new()));
    let (for_evict, for_hook) = (Rc::clone(&inner), Rc::clone(&inner));
    cache.on_hook(move |cache| {
        let frame = cache.alloc_frames(Frames::new(1));
        for_hook.borrow_mut().push(frame);
        false
    });
    cache.on_evict(move |cache, start| {
        let frame = cache.alloc_frames(Frames::new(1));
        for_evict.borrow_mut().push(frame);
        cache.drop_run(start)
    });
    cache.add(1).unwrap();
    assert_eq!((cache.evictions.get(), inner.take()), (1, vec![Err(AllocError::OutOfMemory); 3]));
    cache.check();
}

#[test]
fn free_frames_between_evictable_ones_serve_a_request_that_cannot_evict() {
    let cache = full();
    let frame = cache.runs()[7];
    cache.drop_run(frame);
    assert_eq!(without_waiting(|| cache.alloc_frames(Frames::new(1))), Ok(frame));
    cache.give_all([frame]);
    cache.flush();
    cache.on_evict(|_, _| false);
    assert!(Owned::new(&***cache, PAGE_SIZE, 8).is_some());
    cache.check();
}

#[test]
fn any_mix_of_requests_and_answers_leaves_the_heap_whole() {
    for_seeds(scaled(20, 1), 1, |dice| {
        let seed = dice.below(u32::MAX as usize) as u64;
        let (cache, mut rng) = (PageCache::new(MB..MB + RAM), fastrand::Rng::with_seed(seed));
        let (frames, answers) = (cache.available_frames(), Cell::new(seed));
        cache.on_evict(move |cache, start| {
            answers.set(fastrand::Rng::with_seed(answers.get()).u64(..));
            match answers.get() % 32 {
                0 => false,
                1 => cache.drop_any(),
                2..8 => cache.move_run(start),
                _ => cache.drop_run(start),
            }
        });
        let (mut runs, mut blocks) = (Vec::new(), Vec::new());
        cache.fill();
        for step in 0..scaled(400, 30) {
            let count = 1 + (rng.usize(..64) >> rng.u32(..7));
            on_cpu(rng.usize(..5), || match rng.u8(..8) {
                0 | 1 => _ = cache.add(count),
                2 => (0..count).for_each(|_| _ = cache.drop_any()),
                3 => blocks.extend(Owned::new(
                    &***cache,
                    rng.usize(1..count * PAGE_SIZE),
                    8 << rng.u8(..12),
                )),
                4 => {
                    let request = Frames::new(count)
                        .aligned(PAGE_SIZE << rng.u8(..5))
                        .below(MB + rng.u64(..2 * RAM));
                    runs.extend(cache.alloc_frames(request).map(|start| (start, count)));
                }
                5 if !blocks.is_empty() => drop(blocks.swap_remove(rng.usize(..blocks.len()))),
                6 if !runs.is_empty() => {
                    let (start, count) = runs.swap_remove(rng.usize(..runs.len()));
                    // SAFETY: the run is the test's.
                    unsafe { cache.free_frames(start, count) }.unwrap();
                }
                _ => cache.fill(),
            });
            if step % 40 == 0 {
                cache.check();
            }
        }
        drop(blocks);
        // SAFETY: the runs are the test's.
        runs.iter().for_each(|&(start, count)| unsafe { cache.free_frames(start, count) }.unwrap());
        while cache.drop_any() {}
        cache.check();
        cache.flush_all();
        assert_eq!((cache.available_frames(), cache.stats().live), (frames, 0));
        assert!(cache.inspect().pages().all(|run| run.owner != Owner::Cached));
    });
}

#[test]
fn a_tag_counts_its_frames_through_splits_and_owners() {
    let (kernel, tag) = (<Kernel>::with_ram(MB..MB + RAM), new_tag("page tables\n# x"));
    let start = kernel.alloc_frames(Frames::new(8).tag(tag)).unwrap();
    let untagged = kernel.alloc_frames(Frames::new(2)).unwrap();
    // SAFETY: the frames are the test's.
    unsafe {
        kernel.split_frames(start, 8, 1).unwrap();
        kernel.free_frame_range(start + 3 * FRAME, 2).unwrap();
        kernel.share_frame(start).unwrap();
        kernel.release_frame(start).unwrap();
    }
    assert_eq!((tag.frames(), kernel.stats().frames), (6, 8 * PAGE_SIZE));
    let table = kernel.inspect().frameinfo().to_string();
    let rows: Vec<Vec<_>> = table.lines().map(|line| line.split_whitespace().collect()).collect();
    assert_eq!(
        rows[1..],
        [[r"page\u{20}tables\u{a}#\u{20}x", "6", "24", "no"], ["(untagged)", "2", "8", "no"]]
    );
    // SAFETY: as above.
    unsafe {
        kernel.release_frame(start).unwrap();
        kernel.free_frames(start + FRAME, 2).unwrap();
        kernel.free_frames(start + 5 * FRAME, 3).unwrap();
        kernel.free_frames(untagged, 2).unwrap();
    }
    assert_eq!((tag.frames(), kernel.stats().frames, kernel.validate()), (0, 0, Ok(())));
}

#[test]
#[cfg_attr(miri, ignore = "it is slow")]
fn a_tag_serves_one_heap_which_has_room_for_255() {
    let [one, other] = [(); 2].map(|()| <Kernel>::with_ram(MB..MB + RAM));
    let tags: Vec<_> = (0..256).map(|_| new_tag("")).collect();
    let take = |kernel: &Kernel, index: usize| {
        kernel.alloc_frames(Frames::new(1).tag(tags[index])).map(drop)
    };
    (0..255).for_each(|index| take(&one, index).unwrap());
    assert_eq!((take(&one, 255), take(&other, 255)), (Err(AllocError::Limit), Ok(())));
    assert_eq!((take(&other, 0), take(&one, 0)), (Err(AllocError::Invalid), Ok(())));
    assert!(one.inspect().tags().eq(tags[..255].iter().copied()));
    assert_eq!((tags[0].frames(), tags[254].frames(), other.stats().live), (2, 1, PAGE_SIZE));
}
