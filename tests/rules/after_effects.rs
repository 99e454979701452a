//! A refusal, a large block or a report leaves the heap as fast as it was.
//!
//! Speed is counted in locks, over more calls than Miri can make.
#![cfg(not(miri))]

use std::iter;

use kheap::{Frames, PAGE_SIZE};
use kheap_model::machine::{locks_taken, on_cpu, without_waiting};
use kheap_model::{KIB, MIB, layout};

use crate::support::MB;
use crate::support::machine::Computer;
use crate::support::owned::{Owned, fill, take};

const RAM: usize = 32 * MIB;
/// The locks by which two equally warm rounds may differ.
const NEXT_TO_NONE: usize = 4;

fn fixed() -> Computer {
    Computer::with_ram(Some(16 * MB..16 * MB + RAM as u64))
}

fn growing() -> Computer {
    fixed().growing(8 * RAM, |growth| growth.limit(RAM / 2).map_alone_from(MIB))
}

/// Makes a thousand ordinary calls, always the same ones, and returns the locks that they took.
fn ordinary_calls(computer: &Computer) -> usize {
    locks_taken(|| {
        for round in 0..25 {
            let sizes = (0..19).map(|index| 8 + (round * 19 + index) * 37 % 128 * 8);
            let blocks: Vec<_> = sizes.map(|size| Owned::new(&**computer, size, 8)).collect();
            assert!(blocks.iter().all(Option::is_some));
            let frame = computer.alloc_frames(Frames::new(1)).unwrap();
            // SAFETY: the frame is live and unused.
            unsafe { computer.free_frames(frame, 1) }.unwrap();
        }
    })
}

/// Warms the caches, and returns the locks that the ordinary calls then take.
fn warm(computer: &Computer) -> usize {
    (0..2).for_each(|_| _ = ordinary_calls(computer));
    ordinary_calls(computer)
}

/// Something that happens between ordinary calls, with its name.
type Event = (&'static str, fn(&Computer));

/// Checks the locks after each event. Unless it `may_empty` the caches, they must stay warm.
fn check(make: fn() -> Computer, may_empty: bool, events: &[Event]) {
    let faults = events.iter().filter_map(|(name, event)| {
        let computer = make();
        warm(&computer);
        computer.flush_all();
        let (refill, warm) = (ordinary_calls(&computer), warm(&computer));
        assert!(warm < refill, "{warm} locks with warm caches, and {refill} to refill them");
        event(&computer);
        let (next, later) = (ordinary_calls(&computer), self::warm(&computer));
        computer.check();
        let allowed = if may_empty { refill + refill / 8 } else { warm };
        (next > allowed + NEXT_TO_NONE || later > warm + NEXT_TO_NONE).then(|| {
            format!("{name}: {next} locks and later {later}; {warm} before, {refill} for a refill")
        })
    });
    assert_eq!(faults.collect::<Vec<_>>(), [""; 0]);
}

fn refuse_block(computer: &Computer) {
    assert!(Owned::new(&**computer, RAM - PAGE_SIZE, 8).is_none());
}

const REFUSALS: &[Event] = &[
    ("a block", refuse_block),
    ("a block on another CPU", |computer| on_cpu(1, || refuse_block(computer))),
    ("a block on a CPU without a cache", |computer| on_cpu(9, || refuse_block(computer))),
    ("a hundred blocks", |computer| (0..100).for_each(|_| refuse_block(computer))),
    ("an absurd block", |computer| assert!(Owned::new(&**computer, 1 << 30, 8).is_none())),
    ("a resize", |computer| assert!(!take(&**computer, 1, 100)[0].resize(RAM - PAGE_SIZE))),
    ("a try", |computer| assert!(computer.try_allocate(layout(RAM - PAGE_SIZE, 8)).is_err())),
    ("pages", |computer| assert!(computer.alloc_pages(RAM / PAGE_SIZE - 1, PAGE_SIZE).is_err())),
    ("low frames", |computer| assert!(computer.alloc_frames(Frames::new(1).below(MB)).is_err())),
    ("a full heap", |computer| drop(fill(&**computer, &[100 * KIB, 4000, 64]))),
    ("a full heap of frames", |computer| {
        let frames: Vec<_> = iter::from_fn(|| computer.alloc_frames(Frames::new(1)).ok()).collect();
        // SAFETY: each frame is live and unused.
        frames.into_iter().for_each(|frame| unsafe { computer.free_frames(frame, 1) }.unwrap());
    }),
];

const LARGE_BLOCKS: &[Event] = &[
    ("one of 1 MiB", |computer| drop(take(&**computer, 1, MIB))),
    ("a quarter of the heap", |computer| drop(take(&**computer, 1, RAM / 4))),
    ("a resize", |computer| assert!(take(&**computer, 1, 100 * KIB)[0].resize(RAM / 4))),
    ("a huge frame", |computer| {
        let frame = computer.alloc_frames(Frames::new(256).aligned(MIB)).unwrap();
        // SAFETY: the run is live and unused.
        unsafe { computer.free_frames(frame, 256) }.unwrap();
    }),
];

#[test]
fn a_refusal_costs_a_refill_at_most() {
    check(fixed, true, REFUSALS);
}

#[test]
fn a_refusal_by_a_growing_heap_costs_a_refill_at_most() {
    check(growing, true, REFUSALS);
}

#[test]
fn a_refusal_that_may_not_wait_costs_a_refill_at_most() {
    let events: &[Event] = &[
        ("here", |computer| without_waiting(|| refuse_block(computer))),
        ("on another CPU", |computer| on_cpu(1, || without_waiting(|| refuse_block(computer)))),
    ];
    check(growing, true, events);
}

#[test]
fn a_large_block_leaves_the_caches_warm() {
    check(fixed, false, LARGE_BLOCKS);
}

#[test]
fn a_block_that_is_mapped_alone_leaves_the_caches_warm() {
    check(growing, false, LARGE_BLOCKS);
}

#[test]
fn a_report_leaves_the_caches_warm() {
    let reports: &[Event] = &[
        ("stats", |computer| assert_ne!(computer.stats().cached, 0)),
        ("validate", |computer| assert_eq!(computer.validate(), Ok(()))),
        ("pages", |computer| assert_ne!(computer.inspect().pages().count(), 0)),
        ("slabinfo", |computer| assert_ne!(computer.inspect().slabinfo().to_string(), "")),
        ("buddyinfo", |computer| assert_ne!(computer.inspect().buddyinfo().to_string(), "")),
        ("dump", |computer| {
            assert_ne!(computer.inspect().dump("size-64").unwrap().to_string(), "");
        }),
    ];
    check(growing, false, reports);
}

#[test]
fn aligned_blocks_that_are_not_padded_pass_between_cpus_as_padded_ones_do() {
    const CALLS: usize = 100 * 2 * 1000;
    let [padded, unpadded] = [64, 1].map(|multiple| {
        let (computer, mut rng) = (Computer::with_region(128 * MIB), fastrand::Rng::with_seed(0));
        let locks = locks_taken(|| {
            for _ in 0..100 {
                let sizes = (0..1000).map(|_| rng.usize(8..200).next_multiple_of(multiple));
                let blocks = sizes.map(|size| Owned::new(&*computer, size, 64).unwrap());
                let blocks: Vec<_> = blocks.collect();
                on_cpu(1, || drop(blocks));
            }
        });
        computer.check();
        (locks, computer.stats().cached)
    });
    let figures = format!("seed 0, (locks, cached bytes): {unpadded:?}, and padded {padded:?}");
    assert!(unpadded.0.max(padded.0) * 100 < 6 * CALLS, "in {CALLS} calls, {figures}");
    assert!(unpadded.1 <= (2 * padded.1).max(MIB), "{figures}");
}
