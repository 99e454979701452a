//! The workload of `smp` for a long time, with failures. The options are `seconds` and `seed`.
//!
//! The run is cut into rounds. In each, frames are refused in the middle of mappings. In one of
//! four, a CPU also takes every free page, so that requests live on scraps that the heap maps
//! together, on the out-of-memory hook, or are refused. The shelf is never cleared, so the heap ages.

use core::time::Duration;

use fastrand::Rng;
use kernel_demo::heap::ram::{self, HEAP, SUPPLY};
use kernel_demo::heap::{self, Hoard};
use kernel_demo::workload::{self, Count, HERTZ};
use kernel_demo::{clock, options, println, smp};
use kheap::PAGE_SIZE;

use super::Cpus;
use super::frames::{self, FreeFrames};
use crate::scenarios::units::Bytes;

/// The run is reported in this many parts, of at least four rounds each.
const PARTS: u32 = 10;
const LONGEST_ROUND: Duration = Duration::from_millis(250);
/// The steps between two looks at the clock.
const BATCH: usize = 100;

/// Sums of samples, which are taken before each squeeze.
#[derive(Clone, Copy, Default)]
struct Samples {
    count: usize,
    live: usize,
    /// What is not live and cannot serve any size: caches, half-empty slabs, records and page tables.
    overhead: usize,
    /// The largest block that the heap could serve without growing.
    largest: usize,
}

pub fn play() {
    let seconds: u32 = options::parse("seconds").unwrap_or(60);
    let seed = options::parse("seed").unwrap_or(1_u64);
    println!("Soaking {Cpus} for {seconds} s with seed {seed}, and timers at {HERTZ} Hz.");
    let (length, rng) = (Duration::from_secs(seconds.into()), &mut Rng::with_seed(seed));
    let free = FreeFrames::count();

    println!(
        "\nseconds  allocations  refused  injected  evicted  live KiB  overhead KiB  records KiB  largest KiB"
    );
    let parts: [Samples; PARTS as usize] = workload::with_timers(|| {
        let start = clock::now();
        core::array::from_fn(|index| {
            let end = start + length * (index as u32 + 1) / PARTS;
            let samples = part(end, (length / PARTS / 4).min(LONGEST_ROUND), rng);
            let [allocated, refused, evicted] =
                [Count::Allocated, Count::Refused, Count::Evicted].map(Count::total);
            println!(
                "{:>7} {allocated:>12} {refused:>8} {:>9} {evicted:>8} {:>9} {:>13} {:>12} {:>12}",
                (clock::now() - start).as_secs(),
                SUPPLY.failures(),
                samples.live / samples.count / 1024,
                samples.overhead / samples.count / 1024,
                HEAP.stats().metadata / 1024,
                samples.largest / samples.count / 1024,
            );
            samples
        })
    });

    println!(
        "\n{} checked and no byte changed; {} interrupts; {} frees for another CPU.",
        Bytes(Count::Checked.total() as usize),
        Count::Interrupts.total(),
        Count::Foreign.total(),
    );
    // The first two parts fill the shelf and the caches.
    expect_steady(&parts[2..6], &parts[6..]);
    free.expect_back();
}

/// Panics if the heap holds more in the late parts than in the early ones, or its largest block decays.
fn expect_steady(early: &[Samples], late: &[Samples]) {
    /// One sample is a few MiB off either way, and the error of a mean shrinks with the root of
    /// their number.
    const SCATTER: usize = 16 << 20;
    /// With fewer, the heap may not have grown for the first time yet.
    const LEAST_SAMPLES: usize = 16;
    let count = |parts: &[Samples]| parts.iter().map(|part| part.count).sum::<usize>();
    let samples = count(early).min(count(late));
    let means = |what: &str, figure: fn(&Samples) -> usize| {
        let [early, late] =
            [early, late].map(|parts| parts.iter().map(figure).sum::<usize>() / count(parts));
        println!("Mean {what}: {} in rows 3 to 6, {} in rows 7 to 10.", Bytes(early), Bytes(late));
        (early, late)
    };
    let (early_overhead, late_overhead) = means("overhead", |part| part.overhead);
    let (early_largest, late_largest) = means("largest block", |part| part.largest);
    if samples < LEAST_SAMPLES {
        return println!("The run is too short to tell drift from chance.");
    }
    let limit = SCATTER / samples.isqrt();
    assert!(
        late_overhead < early_overhead + limit,
        "the memory held drifts upwards by over {}",
        Bytes(limit)
    );
    println!("No drift: with at least {samples} samples a side, {} more would fail.", Bytes(limit));
    // One parcel in the wrong place can halve a sample, but not the mean of so many. The second bound is
    // for a heap that has aged already in the early rows.
    let least = (early_largest / 2).max(ram::size() / 3);
    assert!(late_largest >= least, "the largest block decays to under {}", Bytes(least));
    println!("No decay: a largest block of under {} would fail.", Bytes(least));
}

/// Plays rounds until `end`.
fn part(end: Duration, round_length: Duration, rng: &mut Rng) -> Samples {
    let mut samples = Samples::default();
    while samples.count == 0 || clock::now() < end {
        let squeeze = if rng.bool() { Squeeze::WithHook } else { Squeeze::WithoutHook };
        for squeeze in [Some(squeeze), None, None, None] {
            round(clock::now() + round_length, squeeze, rng.u64(..));
        }
        heap::validate();
        // Handlers go on meanwhile, so these two figures are a few blocks apart.
        let (live, stats) = (ram::used(), HEAP.stats());
        samples.count += 1;
        samples.live += live;
        samples.overhead += (ram::size() + frames::slab_holes()).saturating_sub(stats.free + live);
        samples.largest += stats.largest;
    }
    samples
}

#[derive(Clone, Copy, PartialEq)]
enum Squeeze {
    /// Every free page is taken once, and the hook frees parcels when memory runs out.
    WithHook,
    /// Pages are taken as fast as they come free, and nothing helps.
    WithoutHook,
}

fn round(end: Duration, squeeze: Option<Squeeze>, seed: u64) {
    if squeeze == Some(Squeeze::WithHook) {
        HEAP.set_oom_hook(workload::evict);
    }
    let hoarder = seed as usize % smp::count();
    smp::run_on_all(|cpu| {
        let rng = &mut Rng::with_seed(seed ^ (cpu as u64) << 32);
        let squeeze = squeeze.filter(|_| cpu == hoarder);
        let mut hoard = squeeze.map_or_else(Hoard::default, |_| Hoard::everything());
        loop {
            inject_failures(rng);
            (0..BATCH).for_each(|_| workload::step(rng));
            if clock::now() >= end {
                break;
            }
            while squeeze == Some(Squeeze::WithoutHook) && hoard.take(1) {}
        }
        // Only a CPU itself can check its caches.
        if cpu == hoarder {
            ram::validate();
        }
    });
    HEAP.set_oom_hook(|_| false);
    SUPPLY.fail_nth(0);
    #[cfg(feature = "checked")]
    heap::GLOBAL.fail_nth(0);
}

fn inject_failures(rng: &mut Rng) {
    match rng.u16(..1000) {
        0..10 => SUPPLY.fail_nth(rng.usize(1..=ram::LARGE / PAGE_SIZE)),
        // If the heap has grown, this unmaps pages while the other CPUs use their neighbours.
        10 => _ = HEAP.trim(),
        #[cfg(feature = "checked")]
        11..200 => _ = heap::GLOBAL.fail_nth(rng.usize(1..BATCH)),
        _ => {}
    }
}
