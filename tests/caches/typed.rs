//! `static` caches of one type, and their owning handles.

use std::iter;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;

use kheap::{AllocError, CacheError, LockedHeap, Object, PAGE_SIZE, RawCache};
use kheap_model::machine::on_cpu;
use kheap_model::scaled;

use crate::rig::{self, KIB, MIB, Subject, cache, exhaust, keep, layout, on_both_heaps, sized};

on_both_heaps!(
    objects_have_exactly_their_types_size_and_alignment,
    handles_drop_their_values_once,
    a_used_object_is_zeroed_again,
    an_array_whose_maker_panics_leaves_nothing,
    bad_caches_give_the_same_error_every_time,
    shrink_returns_every_empty_slab,
    kept_objects_do_not_cause_a_refusal,
    a_reserve_serves_a_full_heap,
    a_reserve_that_does_not_fit_keeps_its_old_size,
);

fn objects_have_exactly_their_types_size_and_alignment<H: Subject>() {
    #[derive(Clone, Copy, PartialEq)]
    #[repr(align(64))]
    struct Line(u8);
    #[derive(Clone, Copy, PartialEq)]
    #[repr(align(8192))]
    struct Wide(u8);

    fn check<T: PartialEq + 'static, H: Subject>(value: fn(u8) -> T) {
        let heap = H::with_memory(scaled(16 * MIB, MIB));
        let cache = cache::<T, H>("thing", heap);
        let count = scaled((4 * MIB / size_of::<T>()).min(1500), 3);
        let objects: Vec<_> = (0..count).map(|n| cache.alloc(value(n as u8)).unwrap()).collect();
        for (n, object) in objects.iter().enumerate() {
            assert!(**object == value(n as u8) && (&raw const **object).is_aligned());
        }
        let row = heap.row("thing");
        let link = if cfg!(feature = "hardened") { size_of::<u64>() } else { size_of::<usize>() };
        assert_eq!(row.object_size, size_of::<T>().max(link));
        assert_eq!((row.active, cache.live(), row.is_named), (count, count, true));
        let slab = row.pages_per_slab * PAGE_SIZE;
        assert!(slab - row.objects_per_slab * row.object_size <= slab / 8, "{row:?}");
        assert_eq!(heap.stats().live, count * size_of::<T>());
        heap.validate();
        drop(objects);
        heap.assert_empty();
    }

    check::<_, H>(|n| n);
    check::<_, H>(|n| [n; 13]);
    check::<_, H>(|n| [u16::from(n); 751]);
    check::<_, H>(|n| [n; 70_001]);
    check::<_, H>(Line);
    check::<_, H>(Wide);
}

fn handles_drop_their_values_once<H: Subject>() {
    let (heap, token) = (H::with_memory(256 * KIB), Rc::new(()));
    let cache = cache("token", heap);
    let counts = || (Rc::strong_count(&token) - 1, cache.live());

    let raw = Object::into_raw(cache.alloc(token.clone()).unwrap());
    let array = cache.alloc_array(10, |_| token.clone()).unwrap();
    assert_eq!((counts(), array.len()), ((11, 11), 10));
    assert!(cache.alloc_array(0, |_| unreachable!()).unwrap().is_empty());
    drop(array);
    // SAFETY: the pointer came from `into_raw`.
    drop(unsafe { Object::from_raw(cache, raw) });
    assert_eq!(counts(), (0, 0));

    let full = exhaust(heap);
    let refused = Some(CacheError::Alloc(AllocError::OutOfMemory));
    assert_eq!(cache.alloc(token.clone()).err(), refused);
    assert_eq!(cache.alloc_array(1000, |_| token.clone()).err(), refused);
    let too_long = cache.alloc_array(usize::MAX / 2, |_| token.clone());
    assert_eq!((too_long.err(), counts()), (Some(AllocError::Invalid.into()), (0, 0)));
    drop(full);
    heap.assert_empty();
}

fn a_used_object_is_zeroed_again<H: Subject>() {
    let cache = cache::<[u8; 21], H>("bytes", H::with_memory(MIB));
    let dirty: Vec<_> = (0..100).map(|_| cache.alloc([0xff; 21]).unwrap()).collect();
    drop(dirty);
    // SAFETY: zeros are valid bytes.
    let zeroed: Vec<_> = (0..100).map(|_| unsafe { cache.alloc_zeroed() }.unwrap()).collect();
    assert!(zeroed.iter().all(|object| **object == [0; 21]));
}

fn an_array_whose_maker_panics_leaves_nothing<H: Subject>() {
    let (heap, token) = (H::with_memory(MIB), Rc::new(()));
    let cache = cache("token", heap);
    let make = |n| if n < 5 { token.clone() } else { panic::resume_unwind(Box::new(())) };
    assert!(panic::catch_unwind(AssertUnwindSafe(|| cache.alloc_array(9, make))).is_err());
    assert_eq!(Rc::strong_count(&token), 1);
    heap.assert_empty();
}

fn bad_caches_give_the_same_error_every_time<H: Subject>() {
    fn check<T: Default + 'static, H: Subject>(
        heap: &'static H,
        name: &'static str,
        error: CacheError,
    ) {
        let cache = cache::<T, H>(name, heap);
        assert_eq!(cache.register(), Err(error));
        assert_eq!(cache.alloc(T::default()).err(), Some(error));
        assert_eq!(cache.alloc_reserved(T::default()).err(), Some(error));
        assert_eq!(cache.alloc_array(2, |_| T::default()).err(), Some(error));
        assert_eq!(cache.set_reserve(1), Err(error));
        cache.shrink();
        assert_eq!(cache.live(), 0);
    }

    let heap = H::with_memory(MIB);
    let first = cache::<u64, H>("task", heap);
    assert_eq!((first.register(), first.register()), (Ok(()), Ok(())));
    check::<u32, H>(heap, "task", CacheError::DuplicateName);
    check::<u32, H>(heap, "size-64", CacheError::DuplicateName);
    check::<u32, H>(heap, "", CacheError::BadName);
    check::<u32, H>(heap, keep("x".repeat(65)), CacheError::BadName);
    check::<(), H>(heap, "unit", CacheError::ZeroSize);

    assert_eq!(RawCache::create(heap, "task", layout(8, 8)).err(), Some(CacheError::DuplicateName));
    assert_eq!(RawCache::find(heap, "task").err(), Some(CacheError::UnknownName));
    let destroyed = RawCache::destroy(heap, "task");
    assert!(matches!(destroyed, Err(CacheError::InUse { objects: 0, handles: 1, .. })));
    assert_eq!(heap.inspect().caches().filter(|row| row.is_named).count(), 1);
}

fn shrink_returns_every_empty_slab<H: Subject>() {
    let heap = H::with_memory(4 * MIB);
    let cache = cache("task", heap);
    let mut objects: Vec<_> = (0..sized(3000)).map(|_| cache.alloc([0_u8; 200]).unwrap()).collect();
    objects.truncate(1);
    assert!(heap.row("task").slabs > 1 && heap.stats().cached <= 4 * MIB / 10);
    cache.shrink();
    assert_eq!((heap.row("task").slabs, heap.stats().cached), (1, 0));
    drop(objects);
    cache.shrink();
    assert!(heap.inspect().pages().all(|run| !matches!(run.owner, kheap::Owner::Slab { .. })));
}

fn kept_objects_do_not_cause_a_refusal<H: Subject>() {
    let heap = H::with_memory(256 * KIB);
    let cache = cache("task", heap);
    let largest = heap.stats().largest;
    let mut objects: Vec<_> = iter::from_fn(|| cache.alloc([0_u8; 500]).ok()).collect();
    assert!(objects.len() * 500 > 240 * KIB);
    fastrand::Rng::with_seed(1).shuffle(&mut objects);
    objects.into_iter().enumerate().for_each(|(n, object)| on_cpu(n % 4, || drop(object)));
    assert_ne!(heap.stats().cached, 0);
    assert!(rig::Block::new(heap, largest).is_some());
}

fn a_reserve_serves_a_full_heap<H: Subject>() {
    let heap = H::with_memory(256 * KIB);
    let cache = cache::<[u64; 128], H>("packet", heap);
    cache.set_reserve(8).unwrap();
    assert_eq!((heap.row("packet").reserve, cache.live(), heap.stats().live), (8, 0, 0));
    cache.shrink();
    let full = exhaust(heap);
    let rest_of_the_slabs: Vec<_> = iter::from_fn(|| cache.alloc([0; 128]).ok()).collect();

    for cpu in 0..3 {
        let take = || cache.alloc_reserved([7; 128]);
        let taken: Vec<_> = on_cpu(cpu, || iter::from_fn(|| take().ok()).collect());
        assert_eq!((taken.len(), heap.row("packet").reserve), (8, 0));
        assert_eq!(take().err(), Some(AllocError::OutOfMemory.into()));
        drop(taken);
        assert_eq!(heap.row("packet").reserve, 8);
        assert!(rig::Block::new(heap, 16).is_none());
        heap.validate();
    }
    cache.set_reserve(0).unwrap();
    drop((full, rest_of_the_slabs));
    heap.assert_empty();
}

fn a_reserve_that_does_not_fit_keeps_its_old_size<H: Subject>() {
    let heap = H::with_memory(256 * KIB);
    let cache = cache::<[u64; 128], H>("packet", heap);
    cache.set_reserve(3).unwrap();
    assert_eq!(cache.set_reserve(300), Err(AllocError::OutOfMemory.into()));
    assert_eq!(cache.set_reserve(usize::MAX), Err(AllocError::Invalid.into()));
    assert_eq!((heap.row("packet").reserve, cache.live()), (3, 0));
    assert!(rig::Block::new(heap, 200 * KIB).is_some());
}

#[test]
fn a_cache_waits_for_its_heap_to_get_memory() {
    let heap = keep(LockedHeap::empty());
    let cache = cache("early", heap);
    assert_eq!(cache.alloc(1).err(), Some(AllocError::OutOfMemory.into()));
    assert_eq!(rig::cache::<u8, _>("", heap).register(), Err(CacheError::BadName));
    // SAFETY: the memory is new, and is never freed.
    unsafe { heap.lock().init(rig::memory(64 * KIB), 64 * KIB) };
    assert_eq!(*cache.alloc(2).unwrap(), 2);
}

#[test]
fn a_cache_never_uses_a_heap_that_took_its_hosts_place() {
    let (host, other) = (LockedHeap::with_memory(MIB), LockedHeap::with_memory(MIB));
    let swap = || std::mem::swap(&mut *host.lock(), &mut *other.lock());
    let cache = cache("task", host);
    let (kept, lost) = (cache.alloc(1_u64).unwrap(), cache.alloc(2).unwrap());
    swap();
    drop(lost);
    assert_eq!(cache.alloc(3).err(), Some(CacheError::UnknownName));
    host.assert_empty();
    swap();
    assert_eq!((*kept, *cache.alloc(4).unwrap()), (1, 4));
    host.validate();
}
