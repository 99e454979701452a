//! Each kind of bug on each heap and named cache, and how the heap then stops.

use std::alloc::GlobalAlloc;
use std::panic::{self, AssertUnwindSafe};

use kheap::{Cache, Host, PAGE_SIZE, RawCache};
use kheap_model::machine::{SimHeap, on_cpu, without_waiting};
use kheap_model::{KIB, MIB, Memory, Source, Subject, layout};

use crate::child::{End, end_with, in_child, stopped};
use crate::victim::{Victim, address, kernel, locked, on_each, pointer};

/// Frees a few of `blocks` again, from the first to the last, on CPU `cpu`.
#[track_caller]
fn free_again(victim: &Victim<'_>, blocks: &[usize], cpu: usize) {
    for &block in blocks.iter().step_by(blocks.len().div_ceil(3)).chain(blocks.last()) {
        let end = in_child(|| on_cpu(cpu, || (victim.give)(block)));
        assert_eq!(end, stopped("double free", block, victim.size), "{}", victim.name);
    }
}

#[test]
fn a_second_free_wherever_the_block_waits() {
    on_each(|victim| {
        let blocks = victim.take_many();
        let [even, odd]: [Vec<_>; 2] =
            [0, 1].map(|first| blocks.iter().copied().skip(first).step_by(2).collect());
        // On top of a magazine, of this CPU or of another.
        (victim.give)(odd[0]);
        free_again(victim, &odd[..1], 0);
        free_again(victim, &odd[..1], 1);
        // Under others, or in the depot.
        odd[1..].iter().for_each(|&block| (victim.give)(block));
        free_again(victim, &odd, 1);
        // A hole in a slab, or an extent.
        (victim.flush)();
        free_again(victim, &odd, 0);
        // Merged with its neighbours, in the bins or the buddy system.
        even.iter().for_each(|&block| (victim.give)(block));
        (victim.flush)();
        free_again(victim, &blocks, 0);
    });
}

/// The next requests give the cache a new table and a row, both where freed blocks were.
#[test]
fn a_second_free_of_a_block_that_a_cache_has_fetched_again() {
    on_each(|victim| {
        let mut stale = victim.take_many();
        stale.iter().for_each(|&block| (victim.give)(block));
        (victim.flush)();
        let mut last = 0;
        for _ in 0..stale.len() / 4 {
            last = (victim.take)().unwrap();
            stale.retain(|block| !(last - 8..last + victim.size.max(32)).contains(block));
        }
        free_again(victim, &stale, 0);
        let behind = stale.partition_point(|&block| block < last).min(stale.len() - 1);
        free_again(victim, &stale[behind..=behind], 0);
        (victim.flush)();
        free_again(victim, &stale, 0);
    });
}

#[test]
fn a_second_free_where_a_table_is_or_was() {
    fn test(mut heap: impl Subject, memory: &Memory) {
        let (small, other) = (layout(512, 8), layout(64, 8));
        let mut stale: Vec<_> = std::iter::from_fn(|| heap.allocate(small).map(address)).collect();
        // SAFETY: each block is live.
        stale.iter().for_each(|&block| unsafe { heap.deallocate(pointer(block), small) });
        heap.flush();
        let word = |block| pointer(block).cast::<u64>();
        // SAFETY: here and below, the word is in the heap's memory.
        let before: Vec<_> = stale.iter().map(|&block| unsafe { word(block).read() }).collect();
        let metadata = heap.stats().metadata;
        let mut live = Vec::new();
        while heap.stats().metadata == metadata {
            live.push(address(heap.allocate(other).unwrap()));
        }
        let mut before = before.into_iter();
        // SAFETY: as above.
        stale.retain(|&block| before.next() != Some(unsafe { word(block).read() }));
        stale.retain(|block| live.iter().all(|live| !(live - 8..live + 64).contains(block)));
        assert!(stale.len() > 1, "no table is in {:x?}", memory.addresses(0..memory.size()));
        for _ in 0..2 {
            for &block in &stale {
                // SAFETY: it is not, and the heap stops.
                let end = in_child(|| unsafe { heap.deallocate(pointer(block), small) });
                assert_eq!(end, stopped("double free", block, 512));
            }
            heap.flush();
        }
    }
    // Only the caches of CPUs have tables.
    let memory = Memory::new(MIB);
    test(kernel(&memory), &memory);
}

#[test]
fn a_free_of_what_is_not_the_heaps() {
    on_each(|victim| {
        let (_live, local, boxed) = (victim.take_many(), [0_u64; 4], Box::new([0_u64; 4]));
        let Victim { memory, size, .. } = victim;
        let (unmapped, header) = (8, memory.end - 64);
        let (local, boxed) = (local.as_ptr().addr(), boxed.as_ptr().addr());
        for wild in [local, boxed, unmapped, memory.start - 64, header, memory.end] {
            let end = in_child(|| (victim.give)(wild));
            assert_eq!(end, stopped("foreign free", wild, *size), "{}", victim.name);
        }
    });
}

#[test]
fn an_object_of_another_cache() {
    let memory = Memory::new(MIB);
    let [one, other] = {
        let host = kernel(&memory);
        ["one", "other"].map(|name| RawCache::create(host, name, layout(64, 8)).unwrap())
    };
    let (_own, object) = (one.alloc().unwrap(), other.alloc().unwrap());
    // SAFETY: it is not, and the heap stops.
    let end = in_child(|| unsafe { one.free(object) });
    assert_eq!(end, stopped("foreign free", address(object), 64));
}

/// The classic attack: point a free block's link at a live block, and allocate until that comes.
#[test]
fn a_forged_link_is_not_followed() {
    on_each(|victim| {
        let blocks = victim.take_many();
        let (block, target) = (blocks[blocks.len() / 2], blocks[0]);
        (victim.give)(block);
        for _ in 0..2 {
            let end = in_child(|| {
                victim.fill(block, target as u64);
                while let Some(new) = (victim.take)() {
                    assert!(new == block || blocks.binary_search(&new).is_err(), "a live block");
                }
                blocks.iter().filter(|&&it| it != block).for_each(|&it| (victim.give)(it));
                (victim.flush)();
            });
            let is_sound = match end.write_after_free() {
                Some(at) => (block..block + victim.size).contains(&at),
                // Whole pages may go to the buddy system, which keeps nothing in them.
                None => end == End::Returned && victim.size > PAGE_SIZE,
            };
            assert!(is_sound, "{}: {end:?}", victim.name);
            (victim.flush)();
        }
    });
}

#[test]
fn a_write_after_free_is_reported_with_its_block() {
    on_each(|victim| {
        // These sizes are not rounded up, and wait in a magazine or a slab.
        if (24..=200).contains(&victim.size) {
            let block = victim.take_many()[1000];
            (victim.give)(block);
            let end = in_child(|| {
                victim.words(block)[0] ^= 1;
                while (victim.take)().is_some() {}
            });
            assert_eq!(end, stopped("write after free", block, victim.size), "{}", victim.name);
        }
    });
}

#[test]
fn a_resize_or_a_free_that_never_waits_of_a_freed_block() {
    let (memory, layout) = (Memory::new(MIB), layout(64, 8));
    let heap = kernel(&memory);
    let block = heap.allocate(layout).unwrap();
    // SAFETY: the first call is, and the heap stops at each of the others.
    let ends = unsafe {
        heap.deallocate(block, layout);
        [
            in_child(|| _ = heap.realloc(block.as_ptr(), layout, 64)),
            in_child(|| _ = heap.realloc(block.as_ptr(), layout, 8 * KIB)),
            in_child(|| _ = heap.try_deallocate(block, layout)),
        ]
    };
    assert_eq!(ends, [(); 3].map(|()| stopped("double free", address(block), 64)));
}

#[test]
fn a_stop_does_not_unwind() {
    on_each(|victim| {
        let block = (victim.take)().unwrap();
        (victim.give)(block);
        let end = in_child(|| {
            panic::set_hook(Box::new(|_| {}));
            // SAFETY: the copy prints nothing but the runtime's last words.
            unsafe { libc::close(libc::STDERR_FILENO) };
            let _caught = panic::catch_unwind(AssertUnwindSafe(|| (victim.give)(block)));
        });
        assert_eq!(end, End::Signal(libc::SIGABRT), "{}", victim.name);
    });
}

/// Damage in a CPU's cache is found with the lock free, and damage in the bins with the lock held for good.
#[test]
fn a_panic_handler_can_look_at_the_heap() {
    for (size, expected) in [(64, "true false"), (100 * KIB, "false true")] {
        let (memory, layout) = (Memory::new(MIB), layout(size, 8));
        let heap = kernel(&memory);
        // SAFETY: all but the write after free is, and the heap stops at that.
        let end = in_child(|| unsafe {
            let [_, block, _] = [layout; 3].map(|layout| heap.alloc(layout));
            let address = block.addr();
            panic::set_hook(Box::new(move |_| {
                end_with(&format!(
                    "{} {}",
                    heap.try_stats().is_some(),
                    heap.describe(address).is_locked()
                ))
            }));
            heap.dealloc(block, layout);
            block.write_bytes(0, size);
            heap.alloc(layout);
        });
        assert_eq!(end, End::Panicked(expected.into()));
    }
}

/// The damage is in the bins, so it is found under the lock, which is never let go.
#[test]
fn a_panic_handler_can_allocate() {
    fn test<H: Host + GlobalAlloc + Sync>(heap: &'static H) {
        let (large, small) = (layout(100 * KIB, 8), layout(100, 64));
        let cache = &*Box::leak(Box::new(Cache::<u64, H>::new("in the handler", heap)));
        // SAFETY: all but the write after free is, and the heap stops at that.
        let end = in_child(|| unsafe {
            let [old, block, _after] = [large; 3].map(|layout| heap.alloc(layout));
            let old = old.expose_provenance();
            panic::set_hook(Box::new(move |_| {
                let text = heap.alloc(small);
                text.write_bytes(7, 100);
                let longer = heap.realloc(text, small, 1000);
                let is_served = longer.addr() % 64 == 0 && longer.add(99).read() == 7;
                heap.dealloc(longer, layout(1000, 64));
                heap.dealloc(pointer(old).as_ptr(), large);
                let has_object = cache.alloc(5).is_ok_and(|object| *object == 5);
                let is_refused = heap.alloc(large).is_null();
                end_with(&format!("{is_served} {has_object} {is_refused}"))
            }));
            heap.dealloc(block, large);
            block.write_bytes(0, large.size());
            heap.dealloc(pointer(old).as_ptr(), large);
        });
        assert_eq!(end, End::Panicked("true true true".into()));
    }
    test(locked(&Memory::new(MIB)));
    test(kernel(&Memory::new(MIB)));
    // A heap that has been trimmed has more to do before it serves a small request.
    let (source, trimmed) = (Source::new(8 * MIB), Box::leak(Box::new(SimHeap::<true>::empty())));
    // SAFETY: the source outlives every use of the heap, and the block is freed once.
    unsafe {
        trimmed.grow_from(source.growth()).unwrap();
        trimmed.dealloc(trimmed.alloc(layout(MIB, 8)), layout(MIB, 8));
    }
    assert_ne!(trimmed.trim(), 0);
    test(trimmed);
}

/// Such a block may be too short for a seal, and is not mapped after its free.
#[test]
fn a_wrong_free_of_a_guarded_block() {
    let (source, heap) = (Source::new(8 * MIB), SimHeap::<true>::empty());
    // SAFETY: the source outlives the heap.
    unsafe { heap.grow_from(source.growth().guard_one_in(1)) }.unwrap();
    for size in [3, 24, 5001] {
        let block = address(heap.allocate(layout(size, 1)).unwrap());
        assert!(!source.is_mapped(block + size));
        // SAFETY: each wrong free is made in a copy of the process.
        let give = |at| unsafe { heap.deallocate(pointer(at), layout(size, 1)) };
        for wild in [block + 1, block + size] {
            assert_eq!(in_child(|| give(wild)), stopped("foreign free", wild, size));
        }
        without_waiting(|| give(block));
        assert_eq!(in_child(|| give(block)), stopped("double free", block, size));
        heap.trim();
        assert_eq!(in_child(|| give(block)), stopped("double free", block, size));
    }
}
