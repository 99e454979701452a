//! The heap's own records, and long runs, break no more long stretches of RAM than they must.

use fastrand::Rng;
use kheap::{Frames, PAGE_SIZE};
use kheap_model::machine::SimHeap;
use kheap_model::{MIB, Memory, layout};

const GIB: usize = 1 << 30;

/// The RAM has three aligned GiBs. The records and the live memory need to break only one of them.
#[test]
fn records_and_a_little_live_memory_leave_two_frames_of_a_gibibyte() {
    // Physical address 0 is mapped at an aligned GiB, as it is in a kernel.
    let memory = Memory::new(6 * GIB);
    let base = memory.at(0).map_addr(|address| address.next_multiple_of(GIB));
    let ram = [4 * MIB..3 * GIB, 4 * GIB..5 * GIB].map(|ram| ram.start as u64..ram.end as u64);
    let heap: SimHeap = SimHeap::empty();
    // SAFETY: the memory outlives the heap, and has 5 GiB from `base` on.
    unsafe { heap.add_physical(base, ram, &[]) }.unwrap();
    let mut rng = Rng::with_seed(1);
    for _ in 0..500 {
        heap.allocate(layout(rng.usize(8..2000), 8)).unwrap();
        heap.alloc_frames(Frames::new(1)).unwrap();
    }
    let giant = Frames::new(GIB / PAGE_SIZE).aligned(GIB);
    let frames: Vec<_> = std::iter::from_fn(|| heap.alloc_frames(giant).ok()).collect();
    assert!(frames.len() >= 2, "only {frames:#x?} could be had");
    assert!(frames.iter().all(|frame| frame % GIB as u64 == 0), "{frames:#x?}");
    assert_eq!(heap.validate(), Ok(()));
}

/// If each took a buddy block of 32 MiB, only half as many would fit.
#[test]
fn long_runs_whose_length_is_no_power_of_two_lie_side_by_side() {
    let (memory, heap): (_, SimHeap) = (Memory::new(512 * MIB), SimHeap::empty());
    let ram = std::iter::once(16 * MIB as u64..512 * MIB as u64);
    // SAFETY: the memory outlives the heap.
    unsafe { heap.add_physical(memory.at(0), ram, &[]) }.unwrap();
    let run = Frames::new(18 * MIB / PAGE_SIZE);
    let runs = std::iter::from_fn(|| heap.alloc_frames(run).ok()).count();
    assert_eq!((runs, heap.validate()), (496 / 18, Ok(())));
}
