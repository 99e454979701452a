//! The caches are bounded together and sized by the CPUs that run, and one CPU's trouble does not take
//! them from another.
#![cfg(not(miri))]

use std::array::from_fn;
use std::cell::Cell;
use std::iter;
use std::rc::Rc;
use std::sync::LazyLock;

use kheap::{Cache, Frames, KernelHeap, PAGE_SIZE};
use kheap_model::machine::{CPUS, Sim, SimHeap, Watched, locks_taken, on_cpu, with_handler};
use kheap_model::{MIB, Memory};

use crate::support::owned::take;
use crate::support::{FRAME, MB};

/// RAM of `size` bytes from 16 MiB, and a heap on it.
fn with_ram<const N: usize>(size: usize) -> (Memory, Box<KernelHeap<Sim, N, Watched>>) {
    let (heap, memory) =
        (Box::<KernelHeap<Sim, N, Watched>>::default(), Memory::new(16 * MIB + size));
    // SAFETY: the memory is unused, and each test keeps it for as long as it uses the heap.
    unsafe { heap.add_physical(memory.at(0), Some(16 * MB..16 * MB + size as u64), &[]) }.unwrap();
    (memory, heap)
}

#[test]
fn sixty_named_caches_on_cpus_out_of_reach_keep_little_memory() {
    const RAM: usize = 128 * MIB;
    static HEAP: SimHeap<false> = KernelHeap::empty();
    static NAMES: LazyLock<[String; 60]> = LazyLock::new(|| from_fn(|at| format!("cache-{at}")));
    static CACHES: LazyLock<[&Cache<[u8; 256], SimHeap<false>>; 60]> =
        LazyLock::new(|| from_fn(|at| &*Box::leak(Box::new(Cache::new(&NAMES[at], &HEAP)))));
    let memory = Memory::new(16 * MIB + RAM);
    // SAFETY: the memory is unused, and nothing uses the heap after this test.
    unsafe { HEAP.add_physical(memory.at(0), Some(16 * MB..16 * MB + RAM as u64), &[]) }.unwrap();
    for cache in &*CACHES {
        for cpu in 1..CPUS {
            let objects: Vec<_> = (0..4000).map(|_| cache.alloc([0; 256]).unwrap()).collect();
            on_cpu(cpu, || drop(objects));
        }
    }
    let frames = iter::from_fn(|| HEAP.alloc_frames(Frames::new(1)).ok()).count();
    let percent = frames * 100 / (RAM / PAGE_SIZE);
    assert!(percent >= 85, "{percent}% of the RAM was served");
    assert_eq!(HEAP.validate(), Ok(()));
}

#[test]
fn room_for_256_cpus_costs_four_cpus_no_locks() {
    /// The locks that 40,000 calls take once the caches are warm.
    fn locks<const N: usize>() -> usize {
        let (_memory, heap) = with_ram::<N>(128 * MIB);
        let bursts = || {
            for burst in 0..100 {
                let size = |index: usize| 16 + (burst + index) % 16 * 16;
                let blocks = || (0..200).flat_map(|index| take(&*heap, 1, size(index)));
                on_cpu(burst % CPUS, || drop(blocks().collect::<Vec<_>>()));
            }
        };
        bursts();
        locks_taken(bursts)
    }
    let (four, many) = (locks::<CPUS>(), locks::<256>());
    assert!(many <= four + 40, "{many} locks with room for 256 CPUs, and {four} with room for 4");
}

#[test]
fn a_cpu_that_is_refused_again_and_again_leaves_another_its_cache() {
    let (_memory, heap) = with_ram::<CPUS>(256 * MIB);
    let heap = Rc::new(heap);
    // SAFETY: the test frees only live frames, which it does not use.
    let give = |heap: &KernelHeap<_, _, _>, frame| unsafe { heap.free_frames(frame, 1) }.unwrap();
    let all: Vec<_> = iter::from_fn(|| heap.alloc_frames(Frames::new(1)).ok()).collect();
    // Nearly all the memory is free then, but no 2 MiB in a row.
    all.into_iter().filter(|frame| frame / FRAME % 64 != 0).for_each(|frame| give(&heap, frame));

    let (calls, locks) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
    let ordinary_calls = {
        let (heap, calls, locks) = (heap.clone(), calls.clone(), locks.clone());
        move || {
            let taken = locks_taken(|| {
                for round in 0..10 {
                    drop(take(&**heap, 1, 16 << (round % 6)));
                    give(&heap, heap.alloc_frames(Frames::new(1)).unwrap());
                }
            });
            calls.set(calls.get() + 40);
            locks.set(locks.get() + taken);
        }
    };
    (0..100).for_each(|_| ordinary_calls());
    calls.set(0);
    locks.set(0);
    // CPU 0 makes its calls each time that CPU 1 lets go of the lock.
    let refuse = || assert!(heap.alloc_frames(Frames::new(512).aligned(2 * MIB)).is_err());
    let refusals = || on_cpu(1, || (0..100).for_each(|_| refuse()));
    with_handler(move || on_cpu(0, &ordinary_calls), refusals);
    let (locks, calls) = (locks.get(), calls.get());
    assert!(locks * 1000 < 20 * calls, "{locks} locks in {calls} calls");
    assert_eq!(heap.validate(), Ok(()));
}
