//! Named caches on a `KernelHeap`: several CPUs, growth and the out-of-memory hook.

use std::cell::Cell;
use std::sync::{Barrier, mpsc};
use std::{iter, thread};

use kheap::{AllocError, CacheError, RawCache};
use kheap_model::machine::{CPUS, on_cpu, pin};
use kheap_model::scaled;

use crate::rig::{self, KIB, Kernel, MIB, Subject, cache, exhaust, layout, sized};

#[test]
fn shrink_reaches_every_cpu() {
    let heap = Kernel::with_memory(4 * MIB);
    let cache = cache("task", heap);
    (0..CPUS).for_each(|cpu| on_cpu(cpu, || drop(cache.alloc([0_u64; 512]).unwrap())));
    assert!(heap.row("task").slabs >= CPUS);
    on_cpu(usize::MAX, || cache.shrink());
    assert_eq!(heap.row("task").slabs, 0);
}

#[test]
fn idle_objects_stay_within_the_budgets_of_the_cpus_and_the_depot() {
    const BUDGET: usize = 4 * MIB / 6 + 4 * MIB / 16;
    let heap = Kernel::with_memory(4 * MIB);
    let cache = cache("task", heap);
    let burst = || drop((0..300).map(|_| cache.alloc([0_u8; 1000]).unwrap()).collect::<Vec<_>>());
    for first in 0..2 {
        on_cpu(first, burst);
        assert!(heap.stats().cached > 4 * MIB / 48, "{}", heap.stats());
        (0..CPUS).for_each(|cpu| on_cpu(cpu, burst));
        assert!(heap.stats().cached <= BUDGET, "{}", heap.stats());
        cache.shrink();
    }
}

#[test]
fn a_cache_grows_its_heap_to_the_limit_and_trim_undoes_that() {
    let limit = scaled(2 * MIB, 128 * KIB);
    let heap = rig::growing(limit);
    let cache = cache("task", heap);
    let objects: Vec<_> = iter::from_fn(|| cache.alloc([1_u8; 3000]).ok()).collect();
    assert!(objects.len() * 3000 > limit * scaled(8, 7) / 10, "{}", heap.stats());
    assert_eq!(cache.alloc([0; 3000]).err(), Some(AllocError::Limit.into()));
    assert_eq!(cache.alloc_array(50, |_| [0; 3000]).err(), Some(AllocError::Limit.into()));
    drop(objects);
    heap.trim();
    assert_eq!(heap.stats().total, heap.stats().metadata);
    assert!(cache.alloc([2; 3000]).is_ok());

    let first = RawCache::create(rig::growing(MIB), "first", layout(100, 4));
    assert!(first.unwrap().alloc().is_ok());
}

#[test]
fn a_handlers_allocation_calls_no_hook() {
    thread_local!(static CALLS: Cell<usize> = const { Cell::new(0) });
    let heap = Kernel::with_memory(256 * KIB);
    let cache = cache::<[u8; 4096], _>("packet", heap);
    cache.set_reserve(1).unwrap();
    let _full = exhaust(heap);
    heap.set_oom_hook(|_| {
        CALLS.set(CALLS.get() + 1);
        false
    });
    let only = cache.alloc_reserved([0; 4096]);
    assert!(only.is_ok() && cache.alloc_reserved([0; 4096]).is_err());
    assert_eq!(CALLS.get(), 0);
    assert!(cache.alloc([0; 4096]).is_err());
    assert_eq!(CALLS.get(), 1);
}

#[test]
fn threads_register_together_and_free_each_others_objects() {
    let heap = Kernel::with_memory(scaled(16 * MIB, 256 * KIB));
    let cache = cache::<[usize; 5], _>("message", heap);
    let (mut senders, receivers): (Vec<_>, Vec<_>) = (1..CPUS).map(|_| mpsc::channel()).unzip();
    senders.rotate_left(1);
    let start = &Barrier::new(CPUS - 1);
    thread::scope(|scope| {
        for (cpu, (next, inbox)) in (1..).zip(senders.into_iter().zip(receivers)) {
            scope.spawn(move || {
                pin(cpu);
                start.wait();
                let mut expected = 0..;
                let mut check =
                    |got: kheap::Object<_, _>| assert_eq!(*got, [expected.next().unwrap(); 5]);
                for n in 0..sized(5000) {
                    next.send(cache.alloc([n; 5]).unwrap()).unwrap();
                    inbox.try_iter().for_each(&mut check);
                    if n % 500 == 0 {
                        cache.set_reserve(n % 7).unwrap();
                        crate::summary::assert_adds_up(&heap.stats());
                    }
                }
                drop(next);
                inbox.iter().for_each(check);
            });
        }
    });
    cache.set_reserve(0).unwrap();
    heap.assert_empty();
}

#[test]
fn threads_race_to_create_use_and_destroy_one_name() {
    let heap = Kernel::with_memory(MIB);
    let work = |cpu| {
        pin(cpu);
        for _ in 0..sized(3000) {
            let made = RawCache::create(heap, "shared", layout(100, 4));
            assert!(matches!(made, Ok(_) | Err(CacheError::DuplicateName)));
            if let Ok(cache) = made.or_else(|_| RawCache::find(heap, "shared")) {
                cache.set_reserve(cpu).unwrap();
                let object = cache.alloc_zeroed().unwrap();
                // SAFETY: it was allocated just now.
                unsafe { cache.free(object) };
            }
            let gone = RawCache::destroy(heap, "shared");
            assert!(matches!(
                gone,
                Ok(()) | Err(CacheError::InUse { .. } | CacheError::UnknownName)
            ));
        }
    };
    thread::scope(|scope| (1..CPUS).for_each(|cpu| drop(scope.spawn(move || work(cpu)))));
    assert!(matches!(RawCache::destroy(heap, "shared"), Ok(()) | Err(CacheError::UnknownName)));
    heap.assert_empty();
}
