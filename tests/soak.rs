//! Two threads on one heap, which free each other's blocks and run it dry.
//!
//! `KHEAP_SOAK_CALLS` says for how many calls, and `KHEAP_SEED` with which choices.

use std::sync::Mutex;
use std::{env, thread};

use kheap::Stats;
use kheap_model::machine::{self, SimHeap};
use kheap_model::{Block, Dice, Driver, KIB, MIB, Memory, Rules, scaled};

const RAM: usize = scaled(32 * MIB, 2 * MIB);
/// After each round the threads stop, and all but the newest blocks are freed.
const ROUNDS: usize = scaled(100, 2);
const SURVIVORS: usize = 50;
const MAILBOX: usize = 256;
/// With fewer calls the first rounds leave the heap nearly fresh, so its largest block has yet to settle.
const CALLS_TO_SETTLE: u64 = 1_000_000;

type Worker<'a> = Driver<&'a SimHeap<false>>;

fn setting(name: &str, default: usize) -> u64 {
    env::var(name).map_or(default as u64, |text| text.parse().expect(name))
}

fn work(
    driver: &mut Worker<'_>,
    dice: &mut Dice<'_>,
    until: u64,
    mailboxes: [&Mutex<Vec<Block>>; 2],
) {
    let [inbox, outbox] = mailboxes;
    while driver.calls < until {
        driver.step(dice);
        if dice.one_in(16) {
            let mut outbox = outbox.lock().unwrap();
            let live = driver.shadow.blocks().len();
            let count = dice.spread(MAILBOX).min(MAILBOX - outbox.len()).min(live);
            outbox.extend((live - count..live).rev().map(|index| driver.shadow.remove(index)));
        } else if dice.one_in(16) {
            inbox.lock().unwrap().drain(..).for_each(|block| driver.shadow.insert(block));
        } else if dice.one_in(20_000) {
            driver.audit();
        }
    }
}

/// What the heap keeps from other uses, beyond the live blocks.
fn overhead(stats: &Stats) -> usize {
    stats.total - stats.free - stats.live
}

/// The samples from one quarter of the run. A run of very few rounds has none in its later ones.
fn quarter(samples: &[usize], index: usize) -> Option<&[usize]> {
    samples.chunks(ROUNDS.div_ceil(4)).nth(index)
}

fn mean(samples: &[usize]) -> usize {
    samples.iter().sum::<usize>() / samples.len()
}

fn expect_no_drift(overheads: &[usize]) {
    // The first quarter is left out: the caches fill in it.
    let Some((early, late)) = quarter(overheads, 1).zip(quarter(overheads, 3)) else { return };
    let swing = early.iter().max().unwrap() - early.iter().min().unwrap();
    let noise = (swing / 2).max(RAM / 32);
    let [early, late] = [early, late].map(mean);
    println!(
        "mean held: {} KiB in the second quarter, {} KiB in the last",
        early / KIB,
        late / KIB
    );
    assert!(late <= early + noise, "the memory held drifts from {early} B to {late} B");
}

/// The survivors of a round lie wherever a full heap had room for them, so one sample is mostly
/// chance. Even the mean of a quarter can fall by two fifths by chance, but not by two thirds.
fn expect_no_decay(largest: &[usize]) {
    let Some((early, late)) = quarter(largest, 0).zip(quarter(largest, 3)) else { return };
    let [early, late] = [early, late].map(mean);
    println!(
        "mean largest block: {} KiB in the first quarter, {} KiB in the last",
        early / KIB,
        late / KIB
    );
    assert!(late >= early / 3, "the largest block decays from {early} B to {late} B");
}

#[test]
fn no_byte_changes_no_frame_is_lost_and_nothing_drifts() {
    let (calls, seed) =
        (setting("KHEAP_SOAK_CALLS", scaled(2_000_000, 300)), setting("KHEAP_SEED", 1));
    #[cfg(feature = "hardened")]
    kheap::set_secret(seed);
    let (memory, heap) = (Memory::new(MIB + RAM), SimHeap::<false>::empty());
    let ram = std::iter::once(MIB as u64..(MIB + RAM) as u64);
    // SAFETY: the memory outlives the heap.
    unsafe { heap.add_physical(memory.at(0), ram, &[]) }.unwrap();
    let fresh = heap.stats();
    let rules = Rules {
        regions: vec![memory.addresses(MIB..MIB + RAM)],
        largest: RAM / 32,
        is_shared: true,
        physical_offset: Some(memory.at(0).addr()),
        ..Rules::default()
    };
    let mut workers =
        [0, 1].map(|cpu| (Driver::new(&heap, rules.clone()), Dice::seeded(seed ^ cpu << 63, 0)));
    let mailboxes = [(); 2].map(|()| Mutex::new(Vec::new()));
    let (mut overheads, mut largest) = (Vec::new(), Vec::new());
    for round in 1..=ROUNDS as u64 {
        let until = (calls * round).div_ceil(2 * ROUNDS as u64);
        thread::scope(|scope| {
            for (cpu, (driver, dice)) in workers.iter_mut().enumerate() {
                let mailboxes = [&mailboxes[cpu], &mailboxes[1 - cpu]];
                scope.spawn(move || {
                    machine::switch_to(cpu);
                    work(driver, dice, until, mailboxes);
                });
            }
        });
        for (cpu, (driver, _)) in workers.iter_mut().enumerate() {
            machine::switch_to(cpu);
            mailboxes[cpu].lock().unwrap().drain(..).for_each(|block| driver.shadow.insert(block));
            (SURVIVORS..driver.shadow.blocks().len())
                .rev()
                .for_each(|index| driver.free(index - SURVIVORS));
            driver.audit();
        }
        let stats = heap.stats();
        assert_eq!(stats.live, workers.iter().map(|(driver, _)| driver.shadow.bytes()).sum());
        overheads.push(overhead(&stats));
        largest.push(stats.largest);
        if round % 10 == 0 {
            let (held, largest) = (overhead(&stats) / KIB, stats.largest / KIB);
            println!(
                "{round:3}%: {held} KiB held beyond the live blocks; the largest block has {largest} KiB"
            );
        }
    }

    expect_no_drift(&overheads);
    if calls >= CALLS_TO_SETTLE {
        expect_no_decay(&largest);
    }
    for (cpu, (driver, _)) in workers.iter_mut().enumerate() {
        machine::switch_to(cpu);
        driver.free_all();
        heap.flush();
    }
    let (end, made) = (heap.stats(), workers.iter().map(|(driver, _)| driver.calls).sum::<u64>());
    assert_eq!((heap.validate(), end.free, end.largest), (Ok(()), fresh.free, fresh.largest));
    println!("{made} calls, {} refused; every frame is back", end.refusals);
}
