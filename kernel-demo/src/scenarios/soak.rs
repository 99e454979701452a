//! The workload of `smp` for a long time, with failures. The options are `seconds` and `seed`.
//!
//! The run is cut into rounds. In every round, frames are refused in the middle of mappings. In
//! every fourth, one CPU takes all free pages, so that the others live on the out-of-memory hook
//! and on scraps that the heap maps together. The shelf stays full throughout, so the heap ages.

use core::time::Duration;

use fastrand::Rng;
use kernel_demo::heap::ram::{self, HEAP, SUPPLY};
use kernel_demo::heap::{self, Hoard};
use kernel_demo::workload::{self, Count, HERTZ};
use kernel_demo::{clock, options, println, smp};
use kheap::PAGE_SIZE;

use super::frames::{self, FreeFrames};
use super::units::{Bytes, Cpus};

/// The run is reported in this many parts, of at least four rounds each.
const PARTS: u32 = 10;
const LONGEST_ROUND: Duration = Duration::from_millis(500);
/// The steps between two looks at the clock.
const BATCH: usize = 100;
/// How much more the heap may hold beside live data at the end than in the middle. It is what one
/// CPU's caches may swing by.
const DRIFT_LIMIT: usize = 3 << 19;

pub fn play() {
    let length = Duration::from_secs(options::parse("seconds").unwrap_or(60));
    let seed = options::parse("seed").unwrap_or(1_u64);
    println!(
        "Soaking {Cpus} for {length:?}, seed {seed}, with {HERTZ} interrupts a second on each."
    );
    let rng = &mut Rng::with_seed(seed);
    let free = FreeFrames::count();
    HEAP.set_oom_hook(workload::evict);

    println!("\nseconds  allocations   refused  injected   evicted  live KiB  overhead KiB");
    let overheads: [usize; PARTS as usize] = workload::with_timers(|| {
        let start = clock::now();
        core::array::from_fn(|index| {
            let end = start + length * (index as u32 + 1) / PARTS;
            let (live, overhead) = part(end, (length / PARTS / 4).min(LONGEST_ROUND), rng);
            let [allocated, refused, evicted] =
                [Count::Allocated, Count::Refused, Count::Evicted].map(Count::total);
            println!(
                "{:>7} {allocated:>12} {refused:>9} {:>9} {evicted:>9} {:>9} {:>13}",
                (clock::now() - start).as_secs(),
                SUPPLY.failures(),
                live >> 10,
                overhead >> 10,
            );
            overhead
        })
    });
    HEAP.set_oom_hook(|_| false);

    println!(
        "\n{} checked and no byte changed; {} interrupts; {} frees for another CPU.",
        Bytes(Count::Checked.total() as usize),
        Count::Interrupts.total(),
        Count::Foreign.total(),
    );
    // The first two parts fill the shelf and the caches.
    let [early, late] =
        [&overheads[2..6], &overheads[6..]].map(|four| four.iter().sum::<usize>() / 4);
    println!("Mean overhead: {} in parts 3 to 6, {} in parts 7 to 10.", Bytes(early), Bytes(late));
    assert!(late <= early + DRIFT_LIMIT, "the memory held drifts upwards");
    free.expect_back();
}

/// Plays rounds until `end`. Returns the means of the live bytes and of the overhead, which is the
/// rest of what is [held](frames::held).
fn part(end: Duration, round_length: Duration, rng: &mut Rng) -> (usize, usize) {
    let (mut samples, mut live, mut overhead) = (0, 0, 0);
    while samples == 0 || clock::now() < end {
        for is_squeezed in [true, false, false, false] {
            round(clock::now() + round_length, is_squeezed, rng.u64(..));
        }
        // Handlers go on meanwhile, so these figures are a few blocks apart.
        let (used, held) = (ram::used(), frames::held());
        (samples, live, overhead) =
            (samples + 1, live + used, overhead + held.saturating_sub(used));
    }
    (live / samples, overhead / samples)
}

fn round(end: Duration, is_squeezed: bool, seed: u64) {
    let hoarder = seed as usize % smp::count();
    smp::run_on_all(|cpu| {
        let rng = &mut Rng::with_seed(seed ^ (cpu as u64) << 32);
        let hoard = (is_squeezed && cpu == hoarder).then(Hoard::everything);
        loop {
            inject_failures(rng);
            (0..BATCH).for_each(|_| workload::step(rng));
            if clock::now() >= end {
                break;
            }
        }
        drop(hoard);
        if cpu == hoarder {
            ram::validate();
        }
    });
    SUPPLY.fail_nth(0);
    #[cfg(feature = "checked")]
    heap::GLOBAL.fail_nth(0);
    if is_squeezed {
        heap::validate();
    }
}

fn inject_failures(rng: &mut Rng) {
    match rng.u8(..100) {
        0 => SUPPLY.fail_nth(rng.usize(1..=ram::LARGE / PAGE_SIZE)),
        // This unmaps pages under the other CPUs' feet, if the heap has grown.
        1 if rng.u8(..10) == 0 => _ = HEAP.trim(),
        #[cfg(feature = "checked")]
        2..20 => _ = heap::GLOBAL.fail_nth(rng.usize(1..BATCH)),
        _ => {}
    }
}
