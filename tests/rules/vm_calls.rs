//! The calls of a VM system: owners and words of runs, ranges of frames, and raw addresses.

use std::alloc::GlobalAlloc;
use std::collections::BTreeSet;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use kheap::{DmaAllocator, DmaLimits, Frames, FreeError, OwnedFrames, PAGE_SIZE, SharedFrame};
use kheap_model::machine::{locks_taken, on_cpu};
use kheap_model::{KIB, MIB, for_seeds, layout, scaled};

use crate::rig::Kernel;
use crate::support::owned::Owned;
use crate::support::{FRAME, MB};

const RAM: u64 = scaled(4 * MIB, 512 * KIB) as u64;

fn kernel() -> Kernel {
    Kernel::with_ram(MB..MB + RAM)
}

fn free_range(kernel: &Kernel, start: u64, count: usize) -> Result<(), FreeError> {
    // SAFETY: every live frame is the test's, which keeps no pointer into it.
    unsafe { kernel.free_frame_range(start, count) }
}

fn release(kernel: &Kernel, start: u64, count: usize) -> Result<usize, FreeError> {
    // SAFETY: as above.
    unsafe { kernel.release_frames(start, count) }
}

fn swap_word(kernel: &Kernel, start: u64, new: usize) -> Result<usize, FreeError> {
    // SAFETY: the word is used at once.
    unsafe { kernel.frame_data(start) }.map(|word| word.swap(new, Relaxed))
}

#[track_caller]
fn assert_all_back(kernel: &Kernel) {
    let stats = kernel.stats();
    assert_eq!((stats.live, stats.frames, kernel.validate()), (0, 0, Ok(())));
}

#[test]
fn a_run_of_any_length_has_owners_and_a_word() {
    let kernel = kernel();
    // The second round gets the runs of the first back from the cache.
    for count in [1, 2, 3, 8, 9, 64].repeat(2) {
        let start = kernel.alloc_frames(Frames::new(count)).unwrap();
        assert_eq!(kernel.share_frames(start, count), Ok(2));
        let locks = locks_taken(|| {
            assert_eq!(
                (kernel.frame_owners(start), swap_word(&kernel, start, usize::MAX)),
                (Ok(2), Ok(0))
            );
            assert_error!(kernel.frame_owners(start + count as u64 * FRAME), NotAllocated at start + count as u64 * FRAME);
        });
        assert_eq!(
            (locks, kernel.stats().frames, kernel.validate()),
            (0, count * PAGE_SIZE, Ok(()))
        );
        assert_error!(kernel.share_frames(start, count + 1), WrongCount at start, actual = count);
        assert_error!(release(&kernel, start, 0), WrongCount at start, actual = count);
        assert_error!(free_range(&kernel, start, 1), Shared at start, owners = 2);
        assert_error!(kernel.frame_owners(start + 1), NotAllocated at start + 1);
        assert_eq!(
            (release(&kernel, start, count), swap_word(&kernel, start, 7)),
            (Ok(1), Ok(usize::MAX))
        );
        assert_eq!(on_cpu(count % 2, || release(&kernel, start, count)), Ok(0));
        assert_error!(release(&kernel, start, count), NotAllocated at start);
        assert_error!(kernel.share_frames(start, count), NotAllocated at start);
        assert_error!(swap_word(&kernel, start, 1), NotAllocated at start);
    }
    assert_error!(kernel.frame_owners(u64::MAX - 4095), NotAllocated at u64::MAX - 4095);
    assert_all_back(&kernel);
}

#[test]
fn a_range_is_freed_whole_or_not_at_all_whichever_runs_it_came_in() {
    for_seeds(scaled(20, 1), 1, |dice| {
        let (kernel, mut rng) = (kernel(), fastrand::Rng::with_seed(dice.below(1 << 30) as u64));
        let (before, mut live) = (kernel.available_frames(), BTreeSet::new());
        for most in [300, 9, 1] {
            while let count = rng.usize(1..=most)
                && let Ok(start) = kernel.alloc_frames(Frames::new(count))
            {
                live.extend((0..count as u64).map(|index| start + index * FRAME));
            }
        }
        for _ in 0..scaled(300, 20) {
            let (start, count) =
                (MB + rng.u64(..RAM / FRAME) * FRAME, 1 + (rng.usize(..100) >> rng.u8(..7)));
            let frames = (0..count as u64).map(|index| start + index * FRAME);
            match frames.clone().find(|frame| !live.contains(frame)) {
                Some(frame) => {
                    assert_error!(free_range(&kernel, start, count), NotAllocated at frame)
                }
                None => {
                    assert_eq!(free_range(&kernel, start, count), Ok(()));
                    frames.for_each(|frame| _ = live.remove(&frame));
                }
            }
            assert_eq!(kernel.stats().frames, live.len() * PAGE_SIZE);
        }
        assert_eq!(kernel.available_frames(), before - live.len());
        live.iter().rev().for_each(|&frame| free_range(&kernel, frame, 1).unwrap());
        assert_all_back(&kernel);
    });
}

#[test]
fn what_is_left_of_a_run_is_runs_of_its_own() {
    let kernel = kernel();
    let start = kernel.alloc_frames(Frames::new(20)).unwrap();
    swap_word(&kernel, start, 5).unwrap();
    assert_error!(free_range(&kernel, start, 0), WrongCount at start, given = 0);
    assert_error!(free_range(&kernel, start, usize::MAX), NotAllocated at start + 20 * FRAME);
    free_range(&kernel, start + 3 * FRAME, 4).unwrap();
    assert_eq!([0, 7].map(|index| swap_word(&kernel, start + index * FRAME, 0)), [Ok(5), Ok(0)]);
    assert_eq!(
        (release(&kernel, start, 3), release(&kernel, start + 7 * FRAME, 13)),
        (Ok(0), Ok(0))
    );

    let block = Owned::new(&*kernel, 5 * PAGE_SIZE, PAGE_SIZE).unwrap();
    let inside = kernel.physical_address(ptr::without_provenance(block.address())).unwrap() + FRAME;
    assert_error!(free_range(&kernel, inside, 1), NotAllocated at inside);
    drop(block);
    assert_all_back(&kernel);
}

#[test]
fn the_available_frames_are_those_that_can_be_had() {
    let kernel = kernel();
    let _block = Owned::new(&*kernel, 100, 8);
    let mut before = 0;
    assert_eq!(locks_taken(|| before = kernel.available_frames()), 0);
    let frames = on_cpu(1, || [(); 30].map(|()| kernel.alloc_frames(Frames::new(1)).unwrap()));
    assert!(kernel.available_frames().abs_diff(before - 30) <= 1);
    on_cpu(2, || kernel.give_all(frames));
    assert!(kernel.available_frames().abs_diff(before) <= 1);
    assert!(kernel.take_all(Frames::new(1)).len().abs_diff(before) <= 2);
    assert!(kernel.available_frames() <= 1);

    let without_ram = <Kernel>::new(MIB);
    without_ram.alloc_pages(1, PAGE_SIZE).unwrap();
    assert_eq!(without_ram.available_frames(), 0);
}

#[test]
fn only_physical_memory_has_a_physical_address() {
    let kernel = <Kernel>::with_address_space(4 * MIB);
    kernel.add(Some(MB..2 * MB).as_slice(), &[]).unwrap();
    // SAFETY: that part of the memory is unused.
    unsafe { kernel.add_region(kernel.memory.at(3 * MIB), MIB) }.unwrap();
    let found = [MIB - 1, MIB, MIB + 12_345, 2 * MIB, 3 * MIB + 8]
        .map(|at| kernel.physical_address(kernel.memory.at(at)));
    assert_eq!(found, [None, Some(MB), Some(MB + 12_345), None, None]);
}

#[test]
fn an_owner_goes_into_a_page_table_and_comes_back() {
    let kernel = kernel();
    let run = OwnedFrames::new(&kernel, Frames::new(16)).unwrap();
    let (pointer, start) = (run.pointer(), run.into_raw());
    assert_eq!(kernel.share_frames(start, 16), Ok(2));
    for left in [Some(1), None] {
        // SAFETY: each of the two owners is taken back once.
        assert_eq!(unsafe { OwnedFrames::from_raw(&kernel, start, 16) }.pointer(), pointer);
        assert_eq!(kernel.frame_owners(start).ok(), left);
    }
    let parent = OwnedFrames::new(&kernel, Frames::new(1)).unwrap().into_shared().unwrap();
    let entry = parent.clone().into_raw();
    let parent = parent.into_owned().unwrap_err();
    // SAFETY: that owner is taken back once.
    drop(unsafe { SharedFrame::from_raw(&kernel, entry) });
    drop(parent.into_owned().unwrap());
    assert_all_back(&kernel);
}

#[test]
#[cfg_attr(miri, ignore = "it is slow")]
fn owners_that_could_not_be_counted_keep_their_frame_through_a_page_table() {
    let kernel = kernel();
    let first = OwnedFrames::new(&kernel, Frames::new(1)).unwrap().into_shared().unwrap();
    let entries: Vec<_> = (0..70_000).map(|_| first.clone().into_raw()).collect();
    // SAFETY: each owner is taken back once.
    entries.iter().for_each(|&entry| drop(unsafe { SharedFrame::from_raw(&kernel, entry) }));
    assert!(kernel.frame_owners(first.address()).unwrap() > 1 && kernel.stats().live == PAGE_SIZE);
    assert!(first.into_owned().is_err());
}

#[test]
fn the_blocks_of_a_dma_allocator_keep_to_its_limits() {
    let kernel = kernel();
    let dma = DmaAllocator::new(&kernel, DmaLimits::NONE.below(MB + RAM / 2).boundary(32 << 10));
    let mut blocks: Vec<_> =
        [1, 5000, 12_000].map(|size| (Owned::new(&dma, size, 64).unwrap(), size)).into();
    assert!(blocks[0].0.resize(20_000) && !blocks[1].0.resize(40_000));
    blocks[0].1 = 20_000;
    for (block, size) in blocks {
        let [first, last] = [0, size - 1].map(|at| {
            kernel.physical_address(ptr::without_provenance(block.address() + at)).unwrap()
        });
        assert!(
            last - first == size as u64 - 1 && last < MB + RAM / 2 && first >> 15 == last >> 15
        );
    }
    // SAFETY: the size is not 0.
    assert!(unsafe { dma.alloc(layout(8, 2 * PAGE_SIZE)) }.is_null());
    assert_all_back(&kernel);
}
