//! `Allocator`, of two versions of `allocator-api2` and of `core`, on every kind of heap.

/// Runs the generic function `$test` on each heap, which must end up empty.
macro_rules! on_each_heap {
    ($test:ident) => {{
        use crate::{Kernel, MIB, Memory, Threads};

        let memory = Memory::new(4 * MIB);
        // SAFETY: the memory is unused.
        let locked = unsafe { kheap::LockedHeap::new(memory.0, 4 * MIB) };
        $test(&locked);
        assert_eq!((locked.stats().live, locked.lock().validate()), (0, Ok(())));

        // SAFETY: the first heap is done with.
        let kernel: Kernel = unsafe { Kernel::with_early_arena(memory.0, 4 * MIB) };
        $test(&kernel);
        let arena = kheap::Arena::<Threads>::new(&kernel, 3 * MIB).unwrap();
        $test(&arena);
        assert_eq!((arena.stats().live, arena.validate()), (0, Ok(())));
        drop(arena);
        assert_eq!((kernel.stats().live, kernel.validate()), (0, Ok(())));

        #[cfg(feature = "checked")]
        {
            let checked = kheap::checked::Checked::<_, crate::allocator::PlainHooks>::new(kernel);
            $test(&checked);
            assert!(
                checked.check() == 0 && checked.leaks_since(kheap::checked::Mark::START).is_empty()
            );
        }
    }};
}

#[cfg(feature = "checked")]
struct PlainHooks;

#[cfg(feature = "checked")]
impl kheap::checked::Hooks for PlainHooks {
    type Platform = crate::Threads;
}

/// Keeps the `Vec` and the `Box` that are in scope where a device reaches.
#[cfg(any(feature = "allocator-api2-04", feature = "nightly"))]
macro_rules! dma {
    () => {
        #[test]
        fn a_vec_and_a_box_stay_where_a_device_reaches() {
            use kheap::{DmaAllocator, DmaLimits};

            const MB: u64 = crate::MIB as u64;
            let (memory, heap) = (crate::Memory::new(3 * crate::MIB), <crate::Kernel>::empty());
            // SAFETY: the memory is unused, and outlives the heap.
            unsafe { heap.add_physical(memory.0, Some(MB..3 * MB), &[]) }.unwrap();
            let dma = DmaAllocator::new(&heap, DmaLimits::NONE.below(2 * MB).boundary(64 << 10));
            let assert_in_reach = |words: &[u32]| {
                let ends =
                    [words.first(), words.last()].map(|word| std::ptr::from_ref(word.unwrap()));
                let [first, last] = ends.map(|word| heap.physical_address(word.cast()).unwrap());
                assert_eq!(last - first, 4 * (words.len() as u64 - 1));
                assert!(last < 2 * MB && first >> 16 == last >> 16, "{first:#x} to {last:#x}");
            };
            let (ring, nothing) = (Box::new_in([7; 1500], dma), Box::new_in((), dma));
            let mut words = Vec::new_in(dma);
            for count in [1, 1000, 3000] {
                words.extend(words.len() as u32..count);
                assert_in_reach(&words);
            }
            assert!(words.try_reserve(20_000).is_err(), "it would cross the boundary");
            words.truncate(10);
            words.shrink_to_fit();
            assert_in_reach(&words);
            assert_in_reach(&*ring);
            assert!(words.iter().copied().eq(0..10) && *ring == [7; 1500]);
            assert_eq!(heap.stats().frames, 3 * kheap::PAGE_SIZE);
            drop((ring, nothing, words));
            assert_eq!((heap.stats().live, heap.validate()), (0, Ok(())));
        }
    };
}

/// The contract of whichever `Allocator` is in scope.
macro_rules! contract {
    () => {
        #[test]
        fn a_block_goes_through_any_sizes_and_alignments() {
            fn test(heap: &dyn Allocator) {
                let mut rng = fastrand::Rng::with_seed(1);
                let mut old = std::alloc::Layout::new::<()>();
                let mut block = heap.allocate(old).unwrap();
                for byte in 1..=if cfg!(miri) { 30 } else { 255 } {
                    let size = [0, rng.usize(..40), rng.usize(..9000)][rng.usize(..3)];
                    let align = if rng.bool() { old.align() } else { 1 << rng.usize(..14) };
                    let new = std::alloc::Layout::from_size_align(size, align).unwrap();
                    let huge = std::alloc::Layout::from_size_align(1 << 30, align).unwrap();
                    // SAFETY: the block is live with the old layout, and then with the new one.
                    let bytes = unsafe {
                        assert!(heap.grow(block.cast(), old, huge).is_err());
                        block = match size < old.size() {
                            true => heap.shrink(block.cast(), old, new).unwrap(),
                            false => heap.grow_zeroed(block.cast(), old, new).unwrap(),
                        };
                        block.as_mut()
                    };
                    assert_eq!((bytes.len(), bytes.as_ptr().addr() % align), (size, 0));
                    let (kept, added) = bytes.split_at(size.min(old.size()));
                    assert!(kept.iter().all(|&b| b == byte - 1) && added.iter().all(|&b| b == 0));
                    bytes.fill(byte);
                    old = new;
                }
                // SAFETY: the block is live with this layout.
                unsafe { heap.deallocate(block.cast(), old) };
            }
            on_each_heap!(test);
        }

        #[test]
        fn a_heap_that_is_moved_keeps_its_blocks() {
            let memory = crate::Memory::new(crate::MIB);
            // SAFETY: the memory is unused.
            let heap = unsafe { kheap::LockedHeap::new(memory.0, crate::MIB) };
            let layout = std::alloc::Layout::new::<[u8; 100]>();
            let block = Allocator::allocate_zeroed(&heap, layout).unwrap();
            let moved = std::boxed::Box::new(heap);
            // SAFETY: the block is live, and zeroed.
            unsafe {
                assert_eq!(block.as_ref(), [0; 100]);
                Allocator::deallocate(&*moved, block.cast(), layout);
            }
            assert_eq!(moved.stats().live, 0);
        }
    };
}

#[cfg(feature = "allocator-api2")]
mod api2 {
    use allocator_api2::alloc::Allocator;
    use hashbrown::HashMap;

    contract!();

    #[test]
    fn a_hash_map_grows_is_refused_and_shrinks() {
        fn test(heap: &dyn Allocator) {
            let count = if cfg!(miri) { 100 } else { 10_000 };
            let mut squares = HashMap::new_in(heap);
            (0..count).for_each(|n: u64| assert_eq!(squares.insert(n, n * n), None));
            assert!(squares.try_reserve(1 << 20).is_err());
            squares.retain(|n, _| n % 7 == 0);
            squares.shrink_to_fit();
            assert!((0..count).all(|n| squares.get(&n) == (n % 7 == 0).then_some(&(n * n))));
        }
        on_each_heap!(test);
    }

    #[test]
    fn an_arena_takes_a_forgotten_map_with_it() {
        let memory = crate::Memory::new(crate::MIB);
        // SAFETY: the memory is unused.
        let heap = unsafe { kheap::LockedHeap::new(memory.0, crate::MIB) };
        let arena = kheap::Arena::<crate::Threads>::new(&heap, 16 << 10).unwrap();
        let mut map = HashMap::new_in(&arena);
        while map.try_reserve(1).is_ok() {
            map.insert(map.len(), 0_u64);
        }
        assert!(map.len() > 200 && arena.stats().live <= 16 << 10);
        std::mem::forget(map);
        drop(arena);
        assert_eq!(heap.stats().live, 0);
    }
}

#[cfg(feature = "allocator-api2-04")]
mod api2_04 {
    use allocator_api2_04::alloc::Allocator;
    use allocator_api2_04::boxed::Box;
    use allocator_api2_04::vec::Vec;

    contract!();
    dma!();

    #[test]
    fn a_vec_of_boxes_grows_is_refused_and_shrinks() {
        fn test(heap: &dyn Allocator) {
            let mut boxes = Vec::new_in(heap);
            boxes.extend((0..300).map(|n| Box::new_in(n, heap)));
            assert!(boxes.try_reserve(1 << 24).is_err());
            boxes.truncate(10);
            boxes.shrink_to_fit();
            assert!(boxes.iter().map(|n| **n).eq(0..10));
        }
        on_each_heap!(test);
    }
}

#[cfg(feature = "nightly")]
mod nightly {
    use std::alloc::Allocator;
    use std::collections::BTreeMap;

    contract!();
    dma!();

    #[test]
    fn the_standard_collections_live_in_a_heap() {
        fn test(heap: &dyn Allocator) {
            let mut boxes = Vec::new_in(heap);
            boxes.extend((0..300).map(|n| Box::new_in(n, heap)));
            assert!(boxes.try_reserve(1 << 24).is_err());
            boxes.truncate(10);
            boxes.shrink_to_fit();
            let shared = std::rc::Rc::new_in(BTreeMap::from([(1, boxes)]), heap);
            assert!(shared[&1].iter().map(|n| **n).eq(0..10));
        }
        on_each_heap!(test);
    }
}
