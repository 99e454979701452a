//! The steps before a refusal find what is there, and destroy nothing when it is not.

use kheap::MemoryKind::{Reclaimable, Usable};
use kheap::{Cache, Frames, KernelStack, LockedHeap, PAGE_SIZE, RegionError};
use kheap_model::machine::{self, SimHeap};
use kheap_model::{KIB, MIB, Memory};

use crate::rig::Kernel;
use crate::support::MB;
use crate::support::machine::Computer;
use crate::support::owned::{Owned, fill};

/// Runs `test` on a heap of `size` bytes that is full of blocks of `block` bytes, in address order.
fn when_full(size: usize, block: usize, test: impl FnOnce(&LockedHeap, Vec<Owned<'_>>)) {
    let (memory, heap) = (Memory::new(size), LockedHeap::empty());
    // SAFETY: the memory is unused, and outlives the heap.
    unsafe { heap.lock().init(memory.at(0), size) };
    let mut blocks = fill(&heap, &[block]);
    blocks.sort_by_key(Owned::address);
    test(&heap, blocks);
    assert_eq!(heap.lock().validate(), Ok(()));
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_refusal_dissolves_no_slab_whose_holes_would_not_serve_it() {
    when_full(MIB, 16, |heap, blocks| {
        let freed = blocks.len() / 2;
        let _kept: Vec<_> = blocks.into_iter().step_by(2).collect();
        assert!(Owned::new(heap, 200, 8).is_none());
        assert!(fill(heap, &[16]).len() >= freed / 100 * 99);
    });
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_dissolved_slab_joins_the_free_page_before_it() {
    when_full(4 * MIB, 64, |heap, mut blocks| {
        let page = blocks[blocks.len() / 4 * 3].address() / PAGE_SIZE * PAGE_SIZE;
        blocks.retain(|block| !(page..page + 2 * PAGE_SIZE - 64).contains(&block.address()));
        assert_eq!(Owned::new(heap, 6000, 8).map(|block| block.address()), Some(page));
    });
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_named_cache_gets_an_object_that_another_cpu_has_kept() {
    static HEAP: SimHeap = SimHeap::empty();
    static TASKS: Cache<[u8; 200], SimHeap> = Cache::new("task", &HEAP);
    static mut MEMORY: [u8; 512 * KIB] = [0; 512 * KIB];
    // SAFETY: nothing else uses the memory.
    unsafe { HEAP.add_region((&raw mut MEMORY).cast(), 512 * KIB) }.unwrap();
    let fill = || std::iter::from_fn(|| TASKS.alloc([0; 200]).ok()).collect::<Vec<_>>().len();
    let all = fill();
    HEAP.flush();
    machine::on_cpu(1, || drop(TASKS.alloc([0; 200])));
    assert!(HEAP.stats().cached != 0 && fill() == all);
    assert_eq!(HEAP.stats().refusals, 2);
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_stack_fits_just_under_the_limit() {
    let computer = Computer::with_ram([])
        .growing(1024 * MIB, |growth| growth.limit(64 * MIB).map_alone_from(MIB));
    let mut blocks = fill(&*computer, &[100 * KIB]);
    blocks.pop();
    assert!(KernelStack::new(&*computer, 16 * KIB).is_ok(), "{}", computer.stats());
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn lower_memory_may_be_added_later() {
    let kernel: Kernel = Kernel::with_ram(32 * MB..512 * MB);
    kernel.add(&[16 * MB..32 * MB, 0..0], &[]).unwrap();
    assert!(kernel.alloc_frames(Frames::new(1000).below(32 * MB)).is_ok());
    assert_eq!(kernel.validate(), Ok(()));
}

#[test]
fn a_map_with_no_room_to_note_its_reclaimable_memory_adds_nothing() {
    let kernel: Kernel = Kernel::with_address_space(2 * MIB);
    let map = [(0..0x9_f000, Usable), (MB..2 * MB, Reclaimable)];
    // SAFETY: the memory lives as long as the heap.
    assert_eq!(unsafe { kernel.add_map(kernel.memory.at(0), map) }, Err(RegionError::TooSmall));
    assert_eq!(kernel.stats().total, 0);
}
