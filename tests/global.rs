//! kheap as the global allocator of a program with threads.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::{Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;

use kheap::KernelHeap;
use kheap_model::machine::CPUS;
use kheap_model::{MIB, Threads, scaled};

const SIZE: usize = scaled(64 * MIB, 2 * MIB);
const ROUNDS: usize = scaled(20_000, 40);

static mut MEMORY: [u8; SIZE] = [0; SIZE];

#[global_allocator]
// SAFETY: nothing else uses the memory.
static HEAP: KernelHeap<Threads, CPUS> =
    unsafe { KernelHeap::with_early_arena((&raw mut MEMORY).cast(), SIZE) };

fn lock(mutex: &Mutex<()>) -> MutexGuard<'_, ()> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `work` on more threads than there are CPUs, with no other test running. It must not leak.
fn on_threads(work: impl Fn(usize) + Sync) {
    static ALONE: Mutex<()> = Mutex::new(());
    let _alone = lock(&ALONE);
    let (before, work) = (HEAP.stats().live, &work);
    thread::scope(|scope| {
        for index in 0..CPUS + 2 {
            scope.spawn(move || {
                Threads::choose(index % (CPUS + 1));
                work(index);
            });
        }
    });
    HEAP.flush_all();
    assert_eq!(HEAP.validate(), Ok(()));
    // The test harness allocates a little meanwhile.
    assert!(HEAP.stats().live < before + 16_384, "{}", HEAP.stats());
}

#[test]
fn boxes_live_in_the_heap() {
    #[repr(align(4096))]
    struct Page(u8);
    on_threads(|index| {
        let page = Box::new(Page(index as u8));
        let address = (&raw const *page).addr();
        assert!(
            address.wrapping_sub((&raw const MEMORY).addr()) < SIZE && address.is_multiple_of(4096)
        );
        assert_eq!(usize::from(page.0), index);
    });
}

#[test]
fn collections_keep_their_contents() {
    on_threads(|index| {
        let mut rng = fastrand::Rng::with_seed(index as u64);
        let (mut tree, mut table) =
            (BTreeMap::<_, Vec<_>>::new(), HashMap::<_, VecDeque<_>>::new());
        for round in 0..ROUNDS {
            let key = rng.usize(..500).to_string();
            if rng.usize(..16) == 0 {
                assert_eq!(tree.remove(&key), table.remove(&key).map(Vec::from));
            } else {
                let values = round..round + rng.usize(..40);
                table.entry(key.clone()).or_default().extend(values.clone());
                let list = tree.entry(key).or_default();
                list.extend(values);
                list.shrink_to(rng.usize(..1000));
            }
        }
        assert!(tree.iter().all(|(key, list)| table[key] == *list));
    });
}

#[test]
fn blocks_are_freed_by_other_threads() {
    let (sender, receiver) = mpsc::sync_channel::<Vec<u8>>(64);
    let receiver = Mutex::new(receiver);
    on_threads(|index| {
        for round in 0..ROUNDS / 4 {
            if index % 2 == 0 {
                let size = 1 + round * 37 % 3000;
                sender.send(vec![size as u8; size]).unwrap();
            } else {
                let block = receiver.lock().unwrap().recv().unwrap();
                assert!(block == vec![block.len() as u8; block.len()]);
            }
        }
    });
}

#[test]
fn a_refusal_wins_back_caches_while_other_threads_run() {
    on_threads(|index| {
        for round in 0..ROUNDS / 40 {
            let boxes: Vec<_> = (0..20).map(|value| Box::new([round + value; 9])).collect();
            if index % 2 == 0 {
                assert!(Vec::<u8>::new().try_reserve_exact(SIZE - 1).is_err());
            }
            assert!(boxes.iter().enumerate().all(|(value, boxed)| **boxed == [round + value; 9]));
        }
    });
}
