//! The types that own frames and address space.

use std::alloc::Layout;
use std::cell::RefCell;

use kheap::{
    AddressRange, AllocError, DmaBuffer, DmaLimits, Frames, FreeError, Growth, KernelStack,
    OwnedFrames, PAGE_SIZE, SharedFrame,
};
use kheap_model::machine::{self, SimHeap};
use kheap_model::{KIB, MIB, Memory, Source, layout, scaled};

/// The physical address of the tests' RAM, half of which is below 16 MiB.
const BASE: u64 = (15 * MIB) as u64;

/// Runs `test` on a heap with 2 MiB of RAM that is not zero. Nothing may be live afterwards.
fn with_ram(test: impl FnOnce(&SimHeap<false>)) {
    let (memory, heap) = (Memory::new(2 * MIB), Box::new(SimHeap::<false>::empty()));
    let (offset, ram) = (memory.at(0).wrapping_sub(BASE as usize), BASE..BASE + 2 * MIB as u64);
    // SAFETY: the memory is the heap's alone, and outlives it.
    unsafe {
        memory.at(0).write_bytes(0xa5, memory.size());
        heap.add_physical(offset, [ram], &[]).unwrap();
    }
    test(&heap);
    assert_eq!(heap.stats().live, 0);
    heap.validate().unwrap();
}

/// Runs `test` on a heap that has only a window. Nothing may be live afterwards.
fn with_window(how: fn(Growth) -> Growth, test: impl FnOnce(&SimHeap, &Source)) {
    let (source, heap) = (Source::new(scaled(64, 8) * MIB), Box::new(SimHeap::empty()));
    // SAFETY: the window is the heap's alone, and the source outlives it.
    unsafe { heap.grow_from(how(source.growth())) }.unwrap();
    test(&heap, &source);
    assert_eq!(heap.stats().live, 0);
    heap.validate().unwrap();
    source.check();
}

fn shared(heap: &SimHeap<false>) -> SharedFrame<'_> {
    OwnedFrames::new(heap, Frames::new(1)).unwrap().into_shared().unwrap()
}

#[test]
fn every_owner_may_move_to_another_cpu() {
    fn check<T: Send + Sync>() {}
    check::<(OwnedFrames, SharedFrame, DmaBuffer<[u8]>, KernelStack, AddressRange)>();
}

#[test]
fn a_run_is_split_and_each_part_is_freed_on_drop() {
    with_ram(|heap| {
        let mut head = OwnedFrames::new(heap, Frames::new(5)).unwrap();
        for first in [0, 5, usize::MAX] {
            assert!(matches!(head.split_off(first), Err(FreeError::WrongCount { .. })));
        }
        let tail = head.split_off(2).unwrap();
        assert_eq!((head.count(), tail.count()), (2, 3));
        assert_eq!(tail.address(), head.address() + 2 * PAGE_SIZE as u64);
        assert_eq!(Some(tail.pointer()), heap.frame_pointer(tail.address()));

        let address = head.address();
        drop(head.into_shared().unwrap_err());
        assert_eq!(heap.stats().live, 3 * PAGE_SIZE);
        assert_eq!(OwnedFrames::new(heap, Frames::new(2).at(address)).unwrap().address(), address);
        assert!(OwnedFrames::new(heap, Frames::new(1).at(tail.address())).is_err());
    });
}

#[test]
fn only_the_last_owner_frees_a_frame_or_takes_it() {
    with_ram(|heap| {
        let first = shared(heap);
        let mut second = None;
        assert_eq!(machine::locks_taken(|| second = Some(first.clone())), 0);
        let (address, first) = (first.address(), first.into_owned().unwrap_err());
        drop(second);
        assert_eq!(heap.stats().live, PAGE_SIZE);
        assert_eq!(first.into_owned().unwrap().address(), address);
    });
}

#[test]
fn owners_come_and_go_on_all_cpus_at_once() {
    with_ram(|heap| {
        let frame = shared(heap);
        std::thread::scope(|scope| {
            for (cpu, own) in vec![frame; machine::CPUS].into_iter().enumerate() {
                scope.spawn(move || {
                    machine::switch_to(cpu);
                    for _ in 0..scaled(20_000, 20) {
                        assert!(own.clone().into_owned().is_err());
                    }
                });
            }
        });
    });
}

#[test]
#[cfg_attr(miri, ignore = "it makes too many owners for Miri")]
fn at_the_limit_try_clone_fails_and_clone_leaks_the_frame() {
    with_ram(|heap| {
        let owners = vec![shared(heap); 65_535];
        assert!(matches!(owners[0].try_clone(), Err(FreeError::TooManyOwners { .. })));
        drop(owners);
        assert_eq!(heap.stats().live, 0);

        let owners = vec![shared(heap); 65_535];
        let (address, uncounted) = (owners[0].address(), owners[0].clone());
        drop(owners);
        drop(uncounted.clone().into_owned().unwrap_err());
        drop(uncounted.into_owned().unwrap_err());
        // SAFETY: no value refers to the frame any more.
        assert_eq!(unsafe { heap.release_frame(address) }, Ok(0));
    });
}

#[test]
fn a_dma_buffer_is_zeroed_and_both_addresses_lead_to_it() {
    with_ram(|heap| {
        let mut buffer = DmaBuffer::<[u32; 1500]>::new(heap, DmaLimits::NONE).unwrap();
        assert_eq!((*buffer, heap.stats().live), ([0; 1500], 2 * PAGE_SIZE));
        buffer[1499] = 7;
        let last = heap.frame_pointer(buffer.address() + 4 * 1499).unwrap().cast::<u32>();
        // SAFETY: it is the buffer's last element, to which there is no reference now.
        assert_eq!(unsafe { last.replace(9) }, 7);
        assert_eq!(buffer[1499], 9);
    });
}

#[test]
fn dma_buffers_keep_below_their_limit_and_off_their_boundary() {
    const BOUNDARY: u64 = 32 << 10;
    with_ram(|heap| {
        let limits = DmaLimits::NONE.below(16 << 20).boundary(BOUNDARY);
        let sizes = [100, 3 * PAGE_SIZE, 5 * PAGE_SIZE + 1, 32 * KIB].into_iter().cycle();
        let buffers: Vec<_> =
            sizes.map_while(|size| DmaBuffer::<[u8]>::new_slice(heap, size, limits).ok()).collect();
        assert!(buffers.len() >= 40, "only {} buffers", buffers.len());
        for buffer in &buffers {
            let last = buffer.address() + buffer.len() as u64 - 1;
            assert!(last < 16 << 20 && last / BOUNDARY == buffer.address() / BOUNDARY);
        }
        let aligned = DmaBuffer::<u8>::new(heap, DmaLimits::NONE.aligned(256 * KIB)).unwrap();
        assert_eq!(aligned.address() % (256 << 10), 0);
    });
}

#[test]
fn a_dma_buffer_that_makes_no_sense_is_an_error() {
    with_ram(|heap| {
        let any = DmaLimits::NONE;
        let wrong = [any.boundary(32), any.boundary(0), any.boundary(5000), any.aligned(0)];
        for (len, limits) in wrong.map(|it| (8, it)).into_iter().chain([(0, any), (!0, any)]) {
            let buffer = DmaBuffer::<[u64]>::new_slice(heap, len, limits);
            assert_eq!(buffer.err(), Some(AllocError::Invalid), "{len} in {limits:?}");
        }
    });
}

#[test]
fn a_stack_is_mapped_and_its_guard_is_not() {
    let plain: fn(Growth) -> Growth = |growth| growth;
    for (how, granule) in [
        (plain, PAGE_SIZE),
        (|growth| growth.map_alone_from(MIB), PAGE_SIZE),
        (|growth| growth.granule(16 * KIB), 16 * KIB),
    ] {
        with_window(how, |heap, source| {
            let stacks = [(); 3].map(|()| KernelStack::new(heap, 20 * KIB + 1).unwrap());
            for stack in &stacks {
                let (bottom, size) = (stack.bottom(), stack.top().addr() - stack.bottom().addr());
                assert_eq!(size, (20 * KIB + 1).next_multiple_of(granule));
                assert_eq!(heap.stats().live, 3 * size);
                // SAFETY: these are the stack's bytes.
                unsafe { bottom.write_bytes(1, size) };
                assert_eq!(stack.guard(), bottom.addr() - granule..bottom.addr());
                assert!(!stack.guard().step_by(PAGE_SIZE).any(|page| source.is_mapped(page)));
            }
        });
    }
}

#[test]
fn the_last_four_stacks_are_used_again_until_a_trim() {
    with_window(
        |growth| growth,
        |heap, source| {
            let stack = |()| KernelStack::new(heap, 32 * KIB).unwrap();
            let bottoms = [(); 6].map(stack).map(|stack| stack.bottom().addr());
            let mapped = || bottoms.iter().filter(|&&bottom| source.is_mapped(bottom)).count();
            assert_eq!(mapped(), 4);
            let calls = source.calls();
            drop([(); 4].map(stack));
            assert_eq!(source.calls(), calls);
            assert_eq!((heap.trim(), mapped()), (4 * 32 * KIB, 0));
        },
    );
}

#[test]
fn a_stack_takes_the_room_of_blocks_that_other_cpus_have_freed() {
    with_window(
        |growth| growth.limit(MIB),
        |heap, _| {
            let block = layout(2 * KIB, 8);
            let blocks: Vec<_> = (0..400).map(|_| heap.allocate(block).unwrap()).collect();
            for (index, start) in blocks.into_iter().enumerate() {
                // SAFETY: it was allocated just now.
                machine::on_cpu(1 + index % 3, || unsafe { heap.deallocate(start, block) });
            }
            drop(KernelStack::new(heap, 900 * KIB).unwrap());
            assert_eq!(heap.stats().refusals, 0);
        },
    );
}

#[test]
fn the_hook_runs_before_a_stack_is_refused() {
    thread_local! {
        static ASKED: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
    }
    /// It says to try again the first time only.
    fn hook(request: Layout) -> bool {
        ASKED.with_borrow_mut(|asked| {
            asked.push(request.size());
            asked.len() == 1
        })
    }
    with_window(
        |growth| growth.limit(MIB),
        |heap, source| {
            heap.set_oom_hook(hook);
            source.fail(0b11);
            let _served = KernelStack::new(heap, 16 * KIB).unwrap();
            assert_eq!(heap.stats().refusals, 0);

            source.fail(!0);
            assert_eq!(KernelStack::new(heap, 32 * KIB).err(), Some(AllocError::OutOfMemory));
            assert_eq!(KernelStack::new(heap, 2 * MIB).err(), Some(AllocError::Limit));
            assert_eq!(ASKED.take(), [16 * KIB, 32 * KIB, 2 * MIB]);
            assert_eq!(heap.stats().refusals, 2);
        },
    );
}

#[test]
fn no_stack_is_unmapped_while_the_platform_may_not_wait() {
    with_window(
        |growth| growth.limit(MIB),
        |heap, source| {
            machine::without_waiting(|| {
                drop([(); 8].map(|()| KernelStack::new(heap, 100 * KIB).unwrap()));
                assert_eq!(KernelStack::new(heap, 500 * KIB).err(), Some(AllocError::Limit));
                assert_eq!(source.mapped(), source.most_mapped());
            });
            assert!(KernelStack::new(heap, 900 * KIB).is_ok());
        },
    );
}

#[test]
fn an_address_range_is_aligned_unmapped_and_used_again() {
    with_window(
        |growth| growth.limit(MIB),
        |heap, source| {
            // Together they are many times the window, and each is more than the limit.
            for _ in 0..scaled(200, 10) {
                let range = AddressRange::new(heap, 2 * MIB - 1, 64 * KIB).unwrap();
                let stack = KernelStack::new(heap, 16 * KIB).unwrap();
                let start = range.start().addr();
                assert_eq!((start % (64 * KIB), range.size()), (0, 2 * MIB));
                let with_guards = start - PAGE_SIZE..start + range.size() + PAGE_SIZE;
                assert!(!with_guards.contains(&stack.bottom().addr()));
                assert!(!with_guards.step_by(PAGE_SIZE).any(|page| source.is_mapped(page)));
            }
        },
    );
}

#[test]
fn a_range_that_the_window_cannot_give_is_an_error() {
    use AllocError::{Invalid, Limit};
    with_ram(|heap| {
        assert_eq!(KernelStack::new(heap, KIB).err(), Some(Limit));
        assert_eq!(AddressRange::new(heap, KIB, 1).err(), Some(Limit));
    });
    with_window(
        |growth| growth,
        |heap, source| {
            let (huge, window) = (usize::MAX / 4 + 1, source.window().len());
            for (size, error) in [(0, Invalid), (!0, Invalid), (huge, Limit), (window, Limit)] {
                assert_eq!(KernelStack::new(heap, size).err(), Some(error), "{size}");
                assert_eq!(AddressRange::new(heap, size, 1).err(), Some(error), "{size}");
            }
            for (align, error) in [(0, Invalid), (3, Invalid), (huge, Limit)] {
                assert_eq!(AddressRange::new(heap, KIB, align).err(), Some(error), "{align}");
            }
            assert!(KernelStack::new(heap, KIB).is_ok());
        },
    );
}
