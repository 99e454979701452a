//! `describe` and `try_stats`: what they say, and that they neither wait nor fault.

use std::alloc::GlobalAlloc;
use std::collections::BTreeMap;
use std::rc::Rc;

use kheap::{Description, FrameTag, Frames, LockedHeap, PAGE_SIZE, RawCache};
use kheap_model::machine::{nmi_under_lock, on_cpu};
use kheap_model::{KIB, MIB, Memory, Source, layout};

use crate::rig::Kernel;

fn locked_heap(memory: &Memory) -> LockedHeap {
    // SAFETY: each test drops the heap before its memory.
    unsafe { LockedHeap::new(memory.at(0), memory.size()) }
}

/// Runs `test` on both heaps, each with 8 MiB that have slabs for every class.
fn on_both(test: impl Fn(&dyn GlobalAlloc, &dyn Fn(usize) -> Description, &Memory)) {
    let (memory, kernel) = (Memory::new(8 * MIB), Kernel::<true>::new(8 * MIB));
    let heap = locked_heap(&memory);
    test(&heap, &|address| heap.describe(address), &memory);
    test(&*kernel, &|address| kernel.describe(address), &kernel.memory);
}

#[track_caller]
fn assert_says(description: Description, words: &str) {
    assert!(description.to_string().contains(words), "{description} does not say {words:?}");
}

#[test]
fn each_kind_of_memory_is_named() {
    on_both(|heap, describe, memory| {
        let all = memory.addresses(0..memory.size());
        for outside in [0, 0x10, all.start - 1, all.end, usize::MAX] {
            assert_eq!(describe(outside).to_string(), format!("{outside:#x} is not the heap's"));
        }
        assert_says(describe(all.end - 1), "the heap's own records");
        assert_says(describe(all.start + 5 * MIB), "is in free memory");

        // SAFETY: each block is freed once, with its layout.
        unsafe {
            let (small, large) = (heap.alloc(layout(64, 8)), heap.alloc(layout(100 * KIB, 8)));
            let object = format!("object of 64 bytes at {small:p}, in a slab of size-64");
            assert_says(describe(small.addr() + 8), &format!("8 bytes into a live {object}"));
            assert_says(describe(large.addr() + 50 * KIB), "is in a live block");
            heap.dealloc(small, layout(64, 8));
            heap.dealloc(large, layout(100 * KIB, 8));
            assert_says(describe(small.addr()), &format!("the start of a freed {object}"));
            assert_says(describe(large.addr() + 50 * KIB), "bytes into free memory of");
        }
    });
}

#[test]
fn live_blocks_are_called_live_and_freed_ones_are_not() {
    on_both(|heap, describe, _| {
        let mut random = fastrand::Rng::with_seed(21);
        let mut live = BTreeMap::<usize, (*mut u8, usize)>::new();
        for _ in 0..if cfg!(miri) { 20 } else { 3000 } {
            let size = random.usize(1..16 << random.clone().usize(0..10));
            // SAFETY: the size is not 0, and each block is freed once, with its layout.
            let block = unsafe { heap.alloc(layout(size, 8)) };
            live.insert(block.addr(), (block, size));
            let address = *live.keys().nth(random.usize(..live.len())).unwrap();
            let (block, size) = live[&address];
            let inside = address + random.usize(..size);
            let text = describe(inside).to_string();
            assert!(text.contains("a live ") || text.contains("beside a free gap"), "{text}");
            if random.usize(..5) < 3 {
                live.remove(&address);
                // SAFETY: as above.
                unsafe { heap.dealloc(block, layout(size, 8)) };
                let text = describe(inside).to_string();
                assert!(text.contains(" free") && text.lines().count() <= 2, "{text}");
            }
        }
    });
}

#[test]
fn an_object_has_its_cache_and_is_live_in_reserve_or_free() {
    let memory = Memory::new(MIB);
    let heap = locked_heap(&memory);
    let cache = RawCache::create(&heap, "in\node", layout(600, 8)).unwrap();
    let [first, second] = [(); 2].map(|()| cache.alloc().unwrap());
    let (start, name) = (first.addr().get(), r#"in a slab of cache "in\node""#);
    let expected =
        format!("{:#x} is 1 byte into a live object of 600 bytes at {start:#x}", start + 1);
    assert_eq!(heap.describe(start + 1).to_string(), format!("{expected}, {name}"));
    // SAFETY: it is not used again.
    unsafe { cache.free(second) };
    assert_says(heap.describe(start + 600), "the start of a free object");
    assert_says(heap.describe(start + 1200), "the start of a free object");
    assert_says(heap.describe(start + 3600), "behind the last object");
    cache.set_reserve(1).unwrap();
    assert_says(heap.describe(start + 600), "a freed object");
}

#[test]
fn a_frame_has_its_physical_address_its_owners_and_its_tag() {
    let kernel: Kernel = Kernel::with_ram(1 << 20..9 << 20);
    let at = |frame: u64| kernel.memory.at(frame as usize).addr();
    let frame = kernel.alloc_frames(Frames::new(1)).unwrap();
    kernel.share_frame(frame).unwrap();
    assert_says(kernel.describe(at(frame)), &format!("a live frame at {:#x}\n", at(frame)));
    assert_says(kernel.describe(at(frame)), &format!("physical {frame:#x}, 2 owners"));

    static TABLES: FrameTag = FrameTag::new("page-tables");
    let run = kernel.alloc_frames(Frames::new(700).tag(&TABLES)).unwrap();
    let last = 700 * PAGE_SIZE - 1;
    let expected = format!("{last} bytes into a live run of 700 frames at {:#x}", at(run));
    assert_says(kernel.describe(at(run) + last), &expected);
    assert_says(kernel.describe(at(run)), r#"1 owner, tag "page-tables""#);

    let single = kernel.alloc_frames(Frames::new(1)).unwrap();
    kernel.give_all([single]);
    assert_says(kernel.describe(at(single)), "a freed frame");
    kernel.flush();
    assert_says(kernel.describe(at(single)), "free memory");
}

#[test]
fn a_block_that_may_be_in_the_cache_of_another_cpu_is_not_simply_called_live() {
    let kernel = Kernel::<true>::new(8 * MIB);
    let block = on_cpu(1, || kernel.allocate(layout(48, 8)).unwrap());
    // SAFETY: it is not used again.
    on_cpu(1, || unsafe { kernel.deallocate(block, layout(48, 8)) });
    assert_says(on_cpu(1, || kernel.describe(block.addr().get())), "a freed object");
    assert_says(on_cpu(0, || kernel.describe(block.addr().get())), "another CPU's cache");
}

#[test]
fn every_page_of_a_window_is_described_without_a_fault() {
    let (source, kernel) = (Source::new(4 * MIB), Kernel::<true>::with_address_space(PAGE_SIZE));
    // SAFETY: the source outlives the heap.
    unsafe { kernel.grow_from(source.growth()) }.unwrap();
    let blocks = [(); 8].map(|()| kernel.allocate(layout(100 * KIB, 8)).unwrap());
    // SAFETY: they are not used again.
    blocks[1..7]
        .iter()
        .for_each(|&block| unsafe { kernel.deallocate(block, layout(100 * KIB, 8)) });
    kernel.trim();
    for page in source.window().step_by(PAGE_SIZE * if cfg!(miri) { 31 } else { 1 }) {
        let text = kernel.describe(page).to_string();
        assert_eq!(text.contains("is not mapped"), !source.is_mapped(page), "{text}");
    }
}

#[test]
fn a_held_lock_is_all_that_they_report() {
    let memory = Memory::new(MIB);
    let heap = locked_heap(&memory);
    assert_eq!(heap.try_stats(), Some(heap.stats()));
    assert!(!heap.describe(1).is_locked());
    let guard = heap.lock();
    assert_eq!(heap.try_stats(), None);
    assert_eq!(heap.describe(1).to_string(), "0x1 cannot be looked up, since the heap is locked");
    drop(guard);

    let kernel = Rc::new(Kernel::<true>::new(MIB));
    kernel.allocate(layout(100, 8)).unwrap();
    assert_eq!(kernel.try_stats(), Some(kernel.stats()));
    let inside = kernel.clone();
    nmi_under_lock(move || assert!(inside.try_stats().is_none() && inside.describe(1).is_locked()));
    kernel.flush();
    assert_eq!(Rc::strong_count(&kernel), 1, "the handler ran");
}

#[test]
#[cfg(not(any(miri, kheap_asan)))]
fn a_damaged_link_is_reported_and_not_followed() {
    on_both(|heap, describe, _| {
        // SAFETY: the write after the free is the bug, and the heap is not asked for a block again.
        let other = unsafe {
            let [first, other] = [(); 2].map(|()| heap.alloc(layout(64, 8)));
            heap.dealloc(first, layout(64, 8));
            first.cast::<u64>().write(0x1000);
            other
        };
        assert_says(describe(other.addr()), "a list is damaged");
    });
}

#[test]
#[cfg(not(any(miri, kheap_asan)))]
fn free_memory_that_is_overwritten_makes_neither_call_fault() {
    let (source, kernel) = (Source::new(4 * MIB), Kernel::<true>::with_address_space(PAGE_SIZE));
    // SAFETY: the source outlives the heap.
    unsafe { kernel.grow_from(source.growth()) }.unwrap();
    let large = layout(100 * KIB, 8);
    let [small, _, block, _] =
        [64, 64, 100 * KIB, 100 * KIB].map(|size| kernel.allocate(layout(size, 8)).unwrap());
    // SAFETY: only the writes below use them again.
    unsafe { (kernel.deallocate(small, layout(64, 8)), kernel.deallocate(block, large)) };
    let unmapped =
        source.window().step_by(PAGE_SIZE).find(|&page| !source.is_mapped(page)).unwrap();
    for word in [0, 8, 1 << 20, unmapped + 64, usize::MAX - 7, usize::MAX] {
        // SAFETY: these are the bug. The bytes are mapped, and the heap is not asked for a block again.
        unsafe {
            small.cast::<usize>().write(word);
            (0..large.size() / size_of::<usize>())
                .for_each(|at| block.cast::<usize>().add(at).write(word));
        }
        assert!(kernel.try_stats().unwrap().largest < 100 * KIB);
        assert_says(kernel.describe(block.addr().get()), "a list is damaged");
        assert_says(kernel.describe(small.addr().get() + 64), "a list is damaged");
    }
}

#[test]
fn errors_show_addresses_in_hex() {
    let kernel: Kernel = Kernel::with_ram(1 << 20..9 << 20);
    let error = kernel.share_frame(0x20_0000).unwrap_err();
    assert_eq!(format!("{error:?}"), "NotAllocated { address: 0x200000 }");
    let run = kernel.alloc_frames(Frames::new(20)).unwrap();
    // SAFETY: the count is wrong, so nothing is freed.
    let error = unsafe { kernel.free_frames(run, 17) }.unwrap_err();
    assert_eq!(
        format!("{error:?}"),
        format!("WrongCount {{ address: {run:#x}, given: 17, actual: 20 }}")
    );
}
