//! A request is refused only if it does not fit. These are the cases in which CPUs take turns.

use std::alloc::GlobalAlloc;
use std::mem::MaybeUninit;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use kheap::{Buddy, Frames, Growth, Heap, LockedHeap, PAGE_SIZE};
use kheap_model::machine::on_cpu;
use kheap_model::{KIB, MIB, Memory, for_seeds, layout, scaled};

use crate::rig::{Kernel, Paid};
use crate::support::machine::Computer;
use crate::support::owned::{Owned, fill, take};
use crate::support::{MB, shuffled};

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_growing_heap_wins_back_what_other_cpus_have_cached() {
    for (seed, largest) in [(0, 64), (1, 256), (2, 2000)] {
        let computer = Computer::with_ram([]).growing(256 * MIB, |growth| growth.limit(16 * MIB));
        let sizes = (8..=largest).step_by(8).cycle().take(10 * MIB / (4 + largest / 2));
        let blocks = shuffled(seed, sizes.map(|size| Owned::new(&*computer, size, 8).unwrap()));
        for (index, block) in blocks.into_iter().enumerate() {
            on_cpu(1 + index % 3, || drop(block));
        }
        let large = Owned::new(&*computer, 13 * MIB, 8);
        assert!(large.is_some(), "seed {seed}, up to {largest} bytes\n{}", computer.stats());
        assert_eq!(computer.stats().refusals, 0);
        assert!(computer.source().most_mapped() <= 16 * MIB);
        computer.check();
    }
}

#[test]
#[cfg(target_pointer_width = "64")]
#[cfg_attr(miri, ignore = "too large")]
fn plain_frames_spare_low_addresses_at_any_limit() {
    let computer = Computer::with_ram([MB..948 * MB, 1024 * MB..4032 * MB]);
    let plain = (0..2048 * MIB / PAGE_SIZE).map(|_| computer.alloc_frames(Frames::new(1)).unwrap());
    let lowest = plain.min().unwrap();
    for limit in [1024, 64, 256, 512, 1536].map(|mib| mib * MB) {
        let run = computer.alloc_frames(Frames::new(16 * MIB / PAGE_SIZE).below(limit));
        let is_below = run.is_ok_and(|start| start + 16 * MB <= limit);
        assert!(is_below, "{run:x?} below {limit:#x}; plain frames went down to {lowest:#x}");
    }
}

/// The frames of 2 MiB in 128 MiB that arrive in pieces of 2 MiB, in this order.
fn huge_frames_from_pieces(order: impl IntoIterator<Item = u64>) -> usize {
    let kernel: Kernel = Kernel::with_address_space(144 * MIB);
    for piece in order {
        let piece = (16 + 2 * piece) * MB..(18 + 2 * piece) * MB;
        assert_eq!(kernel.add(&[piece], &[]), Ok(2 * MIB));
    }
    assert_eq!(kernel.validate(), Ok(()));
    kernel.take_all(Frames::new(512).aligned(2 * MIB)).len()
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn touching_pieces_that_arrive_one_by_one_give_huge_frames() {
    let huge = huge_frames_from_pieces(0..64);
    assert!(huge >= 57, "{huge} frames of 2 MiB");
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn touching_pieces_give_huge_frames_in_any_order() {
    let huge = [(0..64).rev().collect(), shuffled(0, 0..64)].map(huge_frames_from_pieces);
    assert!(huge.iter().all(|&huge| huge >= 57), "{huge:?} from the top, and shuffled by seed 0");
}

#[test]
fn a_buddy_joins_regions_that_touch() {
    for firsts in [[32, 40], [40, 32]] {
        let mut storage = [[MaybeUninit::uninit(); Buddy::storage_for(8)]; 2];
        let mut buddy = Buddy::empty();
        for (first, storage) in firsts.into_iter().zip(&mut storage) {
            buddy.add_region(first, 8, storage).unwrap();
        }
        for align in [1, 16] {
            assert_eq!(buddy.alloc(16, align), Ok(32), "regions from {firsts:?}");
            assert_eq!((buddy.free_frames(), buddy.validate()), (0, Ok(())));
            assert_eq!(buddy.free(32, 16), Ok(()));
            assert_eq!((buddy.free_frames(), buddy.validate()), (16, Ok(())));
        }
    }
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn the_holes_of_sparse_slabs_serve_another_size() {
    const SIZE: usize = 16 * MIB;
    fn share_served(heap: &(dyn GlobalAlloc + Sync)) -> usize {
        let _survivors: Vec<_> = fill(heap, &[96]).into_iter().step_by(40).collect();
        fill(heap, &[128]).len() * 128 / (SIZE / 1000)
    }
    let (memory, computer) = (Memory::new(SIZE), Computer::with_region(SIZE));
    // SAFETY: the memory is unused, and outlives the heap.
    let locked = unsafe { LockedHeap::new(memory.at(0), SIZE) };
    let shares = [share_served(&locked), share_served(&*computer)];
    // That is half of the 77% that talc serves.
    assert!(shares.iter().all(|&share| share >= 385), "{shares:?} thousandths of the two heaps");

    computer.check();
    assert_eq!(locked.lock().validate(), Ok(()));
    take(&locked, 1, SIZE / 100 * 95);
    take(&*computer, 1, SIZE / 100 * 95);
}

#[test]
fn extending_by_a_refused_request_is_enough_to_serve_it() {
    let requests = scaled(2000, 40);
    for_seeds(scaled(8, 1), 0, |dice| {
        let memory = Memory::new(PAGE_SIZE + requests * 64 * KIB);
        // SAFETY: the memory is unused, and outlives the heap.
        let mut heap = unsafe { Heap::new(memory.at(0), PAGE_SIZE) };
        let mut refused_again = Vec::new();
        for size in (0..requests).map(|_| 8_usize << dice.below(14)) {
            if heap.allocate(layout(size, 8)).is_err() {
                // SAFETY: the memory continues the heap, and has 64 KiB for each request.
                unsafe { heap.extend(size.next_multiple_of(PAGE_SIZE)) };
                refused_again
                    .extend(heap.allocate(layout(size, 8)).is_err().then_some((size, heap.size())));
            }
        }
        assert!(refused_again.is_empty(), "these sizes were refused again: {refused_again:?}");
        assert_eq!(heap.validate(), Ok(()));
    });
}

#[test]
fn a_request_for_more_than_all_ram_takes_no_frames() {
    let ram = scaled(32 * MIB, 512 * KIB);
    let kernel: Kernel = Kernel::with_ram(MB..MB + ram as u64);
    let source = Paid::new(&kernel, 16 * ram);
    // SAFETY: the source outlives every use of the heap, and its window is unused.
    unsafe {
        let paid: &'static Paid<'static> = &*ptr::from_ref(&source).cast();
        let growth = Growth::new(paid, paid.pages.start(), 16 * ram);
        kernel.grow_from(growth.map_alone_from(64 * KIB)).unwrap();
    }
    for (earlier, size) in [ram + PAGE_SIZE, 2 * ram].into_iter().enumerate() {
        assert!(kernel.allocate(layout(size, 8)).is_err());
        assert_eq!(source.taken.load(Relaxed), 0, "the frames taken for {size} of {ram} bytes");
        assert_eq!(kernel.stats().refusals, earlier + 1);
    }
    take(&*kernel, 1, ram / 2);
    source.pages.check();
}

/// In 32 bits, the bytes of a magazine of such blocks are more than a `usize` can count.
#[test]
#[cfg_attr(miri, ignore = "too large")]
fn large_blocks_of_one_size_are_served_again_and_again() {
    let memory = Memory::new(256 * MIB);
    // SAFETY: the memory is unused, and outlives the heap.
    let heap = unsafe { LockedHeap::new(memory.at(0), 256 * MIB) };
    for size in [100 * KIB, MIB] {
        let blocks: Vec<_> = (0..200).map_while(|_| Owned::new(&heap, size, 8)).collect();
        assert_eq!(blocks.len(), 200);
    }
    assert_eq!(heap.stats().live, 0);
    assert_eq!(heap.lock().validate(), Ok(()));
}
