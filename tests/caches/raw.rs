//! Caches that are made, found and destroyed at run time.

use kheap::{AllocError, CacheError, RawCache};

use crate::rig::{KIB, MIB, Subject, exhaust, layout, on_both_heaps};

on_both_heaps!(
    a_cache_is_found_by_its_name_until_it_is_destroyed,
    a_cache_in_use_is_not_destroyed,
    bad_arguments_are_named_even_on_a_full_heap,
    impossible_objects_are_refused,
    there_may_be_4096_caches,
);

fn a_cache_is_found_by_its_name_until_it_is_destroyed<H: Subject>() {
    let heap = H::with_memory(MIB);
    let before = heap.stats();
    let name = "é".repeat(32);
    for size in [24, 600] {
        RawCache::create(heap, &name, layout(size, 4)).unwrap().set_reserve(5).unwrap();
        assert_eq!(
            RawCache::create(heap, &name, layout(8, 8)).err(),
            Some(CacheError::DuplicateName)
        );
        let found = RawCache::find(heap, &name).unwrap();
        assert_eq!((found.name().as_str(), found.layout()), (&*name, layout(size, 4)));
        drop(found);
        assert_eq!(RawCache::destroy(heap, &name), Ok(()));
        assert_eq!(RawCache::find(heap, &name).err(), Some(CacheError::UnknownName));
        assert_eq!(RawCache::destroy(heap, &name), Err(CacheError::UnknownName));
    }
    heap.assert_empty();
    assert_eq!((heap.stats().free, heap.stats().largest), (before.free, before.largest));
}

fn a_cache_in_use_is_not_destroyed<H: Subject>() {
    let heap = H::with_memory(MIB);
    let why_not = || match RawCache::destroy(heap, "inode") {
        Err(CacheError::InUse { objects, handles, .. }) => (objects, handles),
        other => panic!("{other:?}"),
    };
    let inodes = RawCache::create(heap, "inode", layout(600, 8)).unwrap();
    inodes.set_reserve(2).unwrap();
    assert_eq!(why_not(), (0, 1));
    let (one, array) = (inodes.alloc().unwrap(), inodes.alloc_array(3).unwrap());
    drop(inodes);
    assert_eq!((why_not(), heap.row("inode").reserve), ((4, 0), 2));
    let text = RawCache::destroy(heap, "inode").unwrap_err().to_string();
    assert_eq!(text, "the cache is in use (live objects: 4, handles: 0)");

    let inodes = RawCache::find(heap, "inode").unwrap();
    // SAFETY: both are live, and this cache's.
    unsafe {
        inodes.free(one);
        inodes.free_array(array, 3);
    }
    drop(inodes);
    assert_eq!(RawCache::destroy(heap, "inode"), Ok(()));
    heap.assert_empty();
}

fn bad_arguments_are_named_even_on_a_full_heap<H: Subject>() {
    let heap = H::with_memory(64 * KIB);
    let _full = exhaust(heap);
    let error = |name: &str, size| RawCache::create(heap, name, layout(size, 1)).unwrap_err();
    assert_eq!(error("", 8), CacheError::BadName);
    assert_eq!(error(&"x".repeat(65), 8), CacheError::BadName);
    assert_eq!(error("size-256", 8), CacheError::DuplicateName);
    assert_eq!(error("nothing", 0), CacheError::ZeroSize);
    assert_eq!(error("good", 8), AllocError::OutOfMemory.into());
    heap.validate();
}

fn impossible_objects_are_refused<H: Subject>() {
    let heap = H::with_memory(MIB);
    let (most, half) = (isize::MAX as usize, 1 << (usize::BITS - 2));
    for (size, align) in [(most, 1), (most - 4095, 1), (half, half), (1, half), (2 * MIB, 8)] {
        let cache = RawCache::create(heap, "giant", layout(size, align)).unwrap();
        assert!(cache.alloc().is_err() && cache.alloc_reserved().is_err());
        assert!(cache.alloc_array(1).is_err() && cache.set_reserve(1).is_err());
        assert_eq!(cache.alloc_array(0), Err(AllocError::Invalid.into()));
        assert_eq!(cache.alloc_array(usize::MAX), Err(AllocError::Invalid.into()));
        assert!(heap.inspect().slabinfo().to_string().contains("\ngiant "));
        heap.assert_empty();
        drop(cache);
        RawCache::destroy(heap, "giant").unwrap();
    }
}

fn there_may_be_4096_caches<H: Subject>() {
    if cfg!(miri) {
        return;
    }
    let heap = H::with_memory(4 * MIB);
    let create = |n: usize| RawCache::create(heap, &format!("cache-{n}"), layout(n + 1, 1));
    (0..4096).for_each(|n| drop(create(n).unwrap()));
    assert_eq!(create(4096).err(), Some(CacheError::TooMany));
    RawCache::destroy(heap, "cache-77").unwrap();
    create(4096).unwrap().alloc().unwrap();
    assert_eq!((heap.row("cache-4096").active, heap.row("cache-78").active), (1, 0));
    heap.validate();
}
