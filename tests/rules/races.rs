//! A request is served, and its call ends, whatever another CPU does between two of its steps.

use std::alloc::Layout;
use std::cell::Cell;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use kheap::{Frames, KernelStack, PAGE_SIZE};
use kheap_model::machine::{CPUS, on_cpu};
use kheap_model::{KIB, MIB, layout, scaled};

use crate::support::MB;
use crate::support::machine::Computer;
use crate::support::owned::{Owned, fill, take};
use crate::support::schedule::{self, Order};

/// A call that a rival keeps going for this many steps is starved. Alone, it takes a few hundred.
const STARVED: usize = scaled(10_000, 2000);

/// Runs `request` on CPU 0. After each of its steps, `rival` runs on CPU 1 with their number.
fn race<T: Send>(request: impl Fn() -> T + Sync, rival: impl Fn(usize) + Sync) -> (T, usize) {
    let outcome = Mutex::new(None);
    schedule::run(0, Order::AgainstFirst, |cpu| {
        if cpu == 0 {
            let result = request();
            *outcome.lock().unwrap() = schedule::steps_of(0).map(|steps| (result, steps));
        }
        let mut seen = 0;
        while let Some(steps) = schedule::steps_of(0).filter(|&steps| cpu == 1 && steps < STARVED) {
            if steps != seen {
                seen = steps;
                rival(steps);
            }
            schedule::pause();
        }
    });
    outcome.into_inner().unwrap().expect("CPU 0 has run")
}

#[test]
#[cfg_attr(miri, ignore = "it fills a heap for each step")]
fn memory_in_another_cache_is_served_wherever_that_cpu_cuts_in() {
    let varied = (1..=16).map(|step| 480 * step).collect();
    for sizes in [varied, vec![1000; 64], vec![8000; 8]] {
        for cut in 1.. {
            let computer = Computer::with_region(8 * MIB);
            let cached = sizes.iter().flat_map(|&size| take(&*computer, 1, size));
            on_cpu(1, || drop(cached.collect::<Vec<_>>()));
            // These calls leave the CPUs' caches alone.
            for size in [100 * KIB, 4000, 300, 64, 32] {
                while computer.try_allocate(layout(size, 8)).is_ok() {}
            }
            assert!(computer.stats().cached >= 1000, "CPU 1 has kept nothing");

            let (has_cut_in, rivals) = (AtomicBool::new(false), Mutex::new(None));
            let (block, _) = race(
                || Owned::new(&*computer, 64, 8),
                |step| {
                    if step >= cut && !has_cut_in.swap(true, Relaxed) {
                        let block = Owned::new(&*computer, 200, 8);
                        *rivals.lock().unwrap() = Some(block);
                    }
                },
            );
            let rivals = rivals.into_inner().unwrap();
            let served = [block.is_some(), rivals.as_ref().is_none_or(Option::is_some)];
            let case = format!("blocks from {} bytes were cached, cut at step {cut}", sizes[0]);
            assert_eq!(served, [true; 2], "CPUs 0 and 1; {case}\n{}", computer.stats());
            computer.check();
            if rivals.is_none() {
                assert!(cut > 2, "the request took no steps; {case}");
                break;
            }
        }
    }
}

#[test]
fn the_hook_runs_for_a_cpu_without_a_cache_while_it_runs_for_another() {
    thread_local! {
        static HOOK_CALLS: Cell<usize> = const { Cell::new(0) };
        static IS_LATE: Cell<bool> = const { Cell::new(false) };
    }
    static ENTERED: AtomicBool = AtomicBool::new(false);
    fn hook(_: Layout) -> bool {
        HOOK_CALLS.set(HOOK_CALLS.get() + 1);
        ENTERED.store(true, Relaxed);
        // The hook of CPU 2 lasts until CPU 3 has had its answer.
        while !IS_LATE.get() && schedule::steps_of(3).is_some() {
            schedule::pause();
        }
        false
    }

    let computer = Computer::with_region(256 * KIB);
    let _all = fill(&*computer, &[16 * KIB]);
    computer.set_oom_hook(hook);
    schedule::run(0, Order::AgainstFirst, |cpu| {
        IS_LATE.set(cpu == 3);
        while cpu == 3 && !ENTERED.load(Relaxed) && schedule::steps_of(2).is_some() {
            schedule::pause();
        }
        if cpu >= 2 {
            on_cpu(CPUS + cpu, || {
                assert!(!computer.cpu_has_cache());
                assert!(Owned::new(&*computer, 64 * KIB, 8).is_none());
            });
            assert_eq!(HOOK_CALLS.get(), 1, "the calls of the hook on CPU {cpu}");
        } else {
            assert!(computer.cpu_has_cache());
        }
    });
    computer.check();
}

/// Checks that a request for `size` bytes ends in time beside `rival`, and as `fits` says.
#[track_caller]
fn ends_beside(computer: &Computer, size: usize, fits: bool, rival: impl Fn(usize) + Sync) {
    let (block, steps) = race(|| Owned::new(&**computer, size, 8), rival);
    assert!(steps < STARVED, "a request for {size} bytes ended only when its rival stopped");
    assert_eq!(block.is_some(), fits, "{size} bytes, after {steps} steps\n{}", computer.stats());
    computer.check();
}

#[test]
fn a_cpu_that_keeps_filling_its_cache_starves_nobody() {
    let size = scaled(4 * MIB, 128 * KIB);
    let computer = Computer::with_region(size);
    // The rival has one block live at most, so one of the two sides of it has room.
    for (percent, fits) in [(35, true), (90, false)] {
        let _ballast = (!fits).then(|| take(&*computer, 1, size / 4));
        let blocks = on_cpu(1, || take(&*computer, size / 2 / 4000, 4000));
        on_cpu(1, || drop(blocks));
        ends_beside(&computer, size / 100 * percent, fits, |step| {
            drop(Owned::new(&*computer, 8 + step * 1237 % scaled(8000, 2000), 8));
        });
    }
}

#[test]
fn a_cpu_that_keeps_freeing_in_bulk_holds_up_no_refusal() {
    let size = scaled(8 * MIB, 512 * KIB);
    let computer = Computer::with_region(size);
    let _ballast = take(&*computer, 1, size / 4);
    ends_beside(&computer, size / 10 * 9, false, |_| {
        drop(take(&*computer, scaled(100, 4), 8000));
    });
}

#[test]
fn a_cpu_that_keeps_trimming_starves_nobody() {
    let limit = scaled(8 * MIB, 256 * KIB);
    let computer = Computer::with_ram([]).growing(16 * limit, |growth| growth.limit(limit));
    ends_beside(&computer, limit / 4, true, |_| _ = computer.trim());
}

#[test]
fn a_cpu_that_keeps_taking_new_memory_first_starves_nobody() {
    let limit = scaled(8 * MIB, 256 * KIB);
    for alone in [usize::MAX, 64 * KIB] {
        let computer = Computer::with_ram([]).growing(16 * limit, |growth| {
            if alone == usize::MAX { growth } else { growth.map_alone_from(alone) }.limit(limit)
        });
        let rivals = Mutex::new(None);
        ends_beside(&computer, limit / 4, true, |_| {
            let mut held = rivals.lock().unwrap();
            match held.take() {
                None => *held = Some(take(&*computer, 1, limit / 4)),
                Some(block) => {
                    drop(block);
                    computer.trim();
                }
            }
        });
    }
}

/// Those pages count as in use while they are on their way, but no longer once they have arrived.
#[test]
#[cfg_attr(miri, ignore = "it makes a heap for each step")]
fn spare_pages_of_another_cpu_are_won_back_unless_they_arrive_after_the_last_attempt() {
    /// The steps from the last look at the window to the end of a refusal: four holds of the lock.
    const ENDING: usize = 4 * 4;
    let requests: [fn(&Computer) -> bool; 2] = [
        |computer| Owned::new(&**computer, 424 * KIB, 8).is_some(),
        |computer| KernelStack::new(&**computer, 424 * KIB).is_ok(),
    ];
    for (index, request) in requests.into_iter().enumerate() {
        for arrival in 1.. {
            let computer = Computer::with_ram([]).growing(16 * MIB, |growth| growth.limit(MIB));
            let _ballast = take(&*computer, 1, 500 * KIB);
            computer.trim();
            computer.source().delay_next_map(arrival);
            let rivals = Mutex::new(None);
            let (is_served, steps) = race(
                || request(&computer),
                |step| {
                    if step == 1 {
                        *rivals.lock().unwrap() = Owned::new(&*computer, 70 * KIB, 8)
                    }
                },
            );
            computer.check();
            assert!(rivals.lock().unwrap().is_some());
            if !is_served {
                assert!(
                    arrival > 1 && steps <= arrival + ENDING,
                    "request {index}: {arrival} of {steps}"
                );
                break;
            }
            assert!(steps >= arrival, "request {index} did not need the spare pages");
        }
    }
}

#[test]
fn a_cpu_that_keeps_caching_the_last_frames_starves_nobody() {
    let computer = Computer::with_ram(Some(MB..MB + scaled(4 * MIB, 256 * KIB) as u64));
    let mut frames: Vec<_> =
        std::iter::from_fn(|| computer.alloc_frames(Frames::new(1)).ok()).collect();
    // SAFETY: each frame is live and unused, and is freed once.
    let free = |frame| unsafe { computer.free_frames(frame, 1) }.unwrap();
    on_cpu(1, || frames.drain(..8).for_each(free));

    // The rival has one frame live at most, so seven are free at every moment.
    let refusals = AtomicUsize::new(0);
    let (frame, steps) = race(
        || computer.alloc_frames(Frames::new(1)),
        |_| match computer.alloc_frames(Frames::new(1)) {
            Ok(frame) => free(frame),
            Err(_) => _ = refusals.fetch_add(1, Relaxed),
        },
    );
    assert!(steps < STARVED, "the request ended only when its rival stopped");
    let pages = (computer.stats().free + computer.stats().cached) / PAGE_SIZE;
    assert!(frame.is_ok(), "{frame:?} after {steps} steps, with {pages} frames free");
    assert_eq!(refusals.into_inner(), 0, "the rival's refusals, with {pages} frames free");
    computer.check();
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_refusal_ends_while_another_cpu_keeps_handing_over_its_cache() {
    let computer = Computer::with_region(64 * MIB);
    let pages: Vec<_> = std::iter::from_fn(|| computer.alloc_pages(1, PAGE_SIZE).ok()).collect();
    for page in pages.into_iter().filter(|page| page.addr().get() & PAGE_SIZE == 0) {
        // SAFETY: the page is live and unused.
        unsafe { computer.free_pages(page, 1) }.unwrap();
    }
    // Each CPU takes a step in turn, so the request sees the rival's cache half emptied.
    let has_ended = AtomicBool::new(false);
    schedule::run(0, Order::Random(2), |cpu| match cpu {
        0 => {
            assert!(computer.alloc_pages(3, PAGE_SIZE).is_err());
            has_ended.store(true, Relaxed);
        }
        1 => {
            for round in (0..).take_while(|_| !has_ended.load(Relaxed)) {
                assert!(round < STARVED / 10, "the request is starved");
                drop(take(&*computer, 1, 8));
                computer.flush();
            }
        }
        _ => {}
    });
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_flush_ends_while_another_cpu_keeps_taking_pages_for_the_bins() {
    let computer = Computer::with_region(64 * MIB);
    // Each hole is longer than a page, and few have a whole one.
    let _kept: Vec<_> = take(&*computer, 1000, 4200).into_iter().step_by(2).collect();
    let ((), steps) = race(|| computer.flush(), |_| drop(take(&*computer, 1, 200 * KIB)));
    assert!(steps < STARVED);
}
