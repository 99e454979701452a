//! A CPU that holds a spin lock of the kernel's never waits for the CPUs that may be spinning on it.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use kheap::{Frames, RawCache};
use kheap_model::machine::{on_cpu, without_waiting};
use kheap_model::{KIB, MIB, layout, scaled};

use crate::support::MB;
use crate::support::machine::{Computer, take_fault};
use crate::support::owned::{Owned, fill, take};
use crate::support::schedule::{self, Order};

const LIMIT: usize = scaled(8 * MIB, MIB);

fn mapping_alone() -> Computer {
    Computer::with_ram([]).growing(8 * LIMIT, |growth| growth.limit(LIMIT).map_alone_from(64 * KIB))
}

/// Leaves freed blocks in the caches of CPUs 1 to 3.
fn warm_other_cpus(computer: &Computer) {
    (1..4).for_each(|cpu| on_cpu(cpu, || drop(take(&**computer, scaled(200, 10), 200))));
}

#[test]
fn calls_return_while_other_cpus_spin_on_the_callers_lock() {
    let computer = mapping_alone();
    warm_other_cpus(&computer);
    let is_locked = AtomicBool::new(false);
    schedule::run(0, Order::AgainstFirst, |cpu| {
        without_waiting(|| {
            while is_locked.swap(true, SeqCst) {
                schedule::pause();
            }
            let large = Owned::new(&*computer, LIMIT / 8, 8);
            assert!(large.is_some(), "CPU {cpu}\n{}", computer.stats());
            drop(large);
            assert!(Owned::new(&*computer, LIMIT, 8).is_none());
            is_locked.store(false, SeqCst);
        });
    });
    computer.check();
    assert_eq!(computer.stats().live, 0);
}

#[test]
fn a_block_that_is_freed_without_waiting_is_unmapped_by_trim() {
    let computer = mapping_alone();
    let mut blocks = take(&*computer, 6, LIMIT / 8);
    let addresses: Vec<_> = blocks.iter().map(Owned::address).collect();
    let mut shrunk = blocks.remove(0);
    without_waiting(|| {
        assert!(shrunk.resize(64 * KIB));
        drop(blocks);
    });
    computer.check();
    assert_eq!(computer.stats().live, 64 * KIB);
    drop(shrunk);

    computer.trim();
    let mapped: Vec<_> = addresses.iter().filter(|&&at| computer.source().is_mapped(at)).collect();
    assert!(mapped.is_empty(), "the blocks at {mapped:#x?} are still mapped");
    assert_eq!(computer.stats().total, computer.source().mapped());
    computer.check();
}

#[test]
fn a_block_that_is_freed_without_waiting_makes_room_for_a_later_request() {
    let computer = mapping_alone();
    for later in [LIMIT / 10 * 8, 4000] {
        let block = take(&*computer, 1, LIMIT / 4 * 3);
        on_cpu(1, || without_waiting(|| drop(block)));
        take(&*computer, LIMIT / 10 * 8 / later, later);
        computer.check();
    }
    assert_eq!(computer.stats().refusals, 0);
}

#[test]
fn no_call_waits_where_it_may_not() {
    let computer = Computer::with_ram(Some(MB..MB + LIMIT as u64 / 4));
    let computer = computer.growing(8 * LIMIT, |growth| growth.limit(LIMIT / 4));
    let cache = RawCache::create(&*computer, "task", layout(3000, 8)).unwrap();
    let calls: [(&str, &dyn Fn()); 7] = [
        ("blocks", &|| assert!(!fill(&*computer, &[40 * KIB, 1000]).is_empty())),
        ("resize", &|| assert!(!take(&*computer, 1, 100)[0].resize(LIMIT / 3))),
        ("pages", &|| assert!(computer.alloc_pages(LIMIT / 4 / 4096, 4096).is_err())),
        ("frames", &|| assert!(computer.alloc_frames(Frames::new(LIMIT / 4 / 4096)).is_err())),
        ("a named cache", &|| assert!(cache.alloc_array(LIMIT / 3000).is_err())),
        ("flush", &|| computer.flush()),
        ("flush_all", &|| computer.flush_all()),
    ];
    let faults = calls.iter().filter_map(|(name, call)| {
        warm_other_cpus(&computer);
        without_waiting(call);
        take_fault().map(|fault| format!("{name}: {fault}"))
    });
    assert_eq!(faults.collect::<Vec<_>>(), [""; 0]);
    computer.check();
}
