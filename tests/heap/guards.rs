//! Blocks that `guard_one_in` draws by lot, and maps against a guard.

use std::collections::BTreeSet;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use kheap::{AddressRange, Frames, Growth, KernelStack, PAGE_SIZE};
use kheap_model::machine::{self, CPUS, SimHeap};
use kheap_model::{KIB, MIB, Source, for_seeds, layout, scaled};

use crate::growth::growing;
use crate::rig::{self, Kernel, Paid};

const WINDOW: usize = 8 * MIB;
/// The bound on the pages of guarded blocks in that window, and on those of the quarantine.
const BOUND: usize = WINDOW / 32 / PAGE_SIZE;

fn every(growth: Growth) -> Growth {
    growth.guard_one_in(1)
}

fn is_guarded(source: &Source, block: NonNull<u8>) -> bool {
    let window = source.window();
    (window.start.midpoint(window.end)..window.end).contains(&block.addr().get())
}

#[test]
fn a_block_ends_at_its_guard_as_nearly_as_its_alignment_allows() {
    growing(WINDOW, every, |driver, source| {
        let layouts =
            [(1, 1), (13, 1), (24, 8), (20, 16), (4096, 8), (70_001, 1), (8, 8192), (0, 1)];
        for (size, align) in layouts {
            let block = driver.take(size, align);
            let (start, room) = (block.addr().get(), size.max(1).next_multiple_of(align.min(4096)));
            assert!(source.is_mapped(start + room - 1), "{size} at {align}");
            assert!(!source.is_mapped(start + room), "{size} at {align}");
            assert!(!source.is_mapped(start / PAGE_SIZE * PAGE_SIZE - 1));
            driver.give(block);
            assert!(!source.is_mapped(start));
        }
    });
}

#[test]
fn a_freed_block_stays_unmapped_until_newer_ones_push_it_out() {
    growing(WINDOW, every, |driver, source| {
        let mut blocks = Vec::new();
        for _ in 0..3 * BOUND {
            let block = driver.take(40, 8);
            assert!(is_guarded(source, block));
            assert!(!blocks.iter().rev().take(BOUND).any(|&freed| freed == block));
            driver.give(block);
            driver.heap.trim();
            blocks.push(block);
        }
        assert_eq!(BTreeSet::from_iter(blocks).len(), BOUND + 1, "addresses are used again");
    });
}

#[test]
#[cfg_attr(miri, ignore = "it needs many calls")]
fn about_one_in_n_is_guarded_whichever_way_a_request_is_served() {
    // The last CPU has no cache, and no cache has the largest size.
    for (cpu, size) in [(0, 64), (1, 100 * KIB), (CPUS, 64)] {
        let (source, kernel) = (Source::new(WINDOW), Kernel::<true>::new(8 * MIB));
        let mut driver =
            rig::driver(&*kernel, [kernel.memory.addresses(0..8 * MIB), source.window()]);
        let mut is_drawn = |size| {
            let block = driver.take(size, 8);
            driver.give(block);
            is_guarded(&source, block)
        };
        // The cache is warm before the heap has its window.
        machine::on_cpu(cpu, || is_drawn(size));
        // SAFETY: the source outlives the use of the heap.
        unsafe { kernel.grow_from(source.growth().guard_one_in(20)) }.unwrap();
        // A loop of 20 requests must have each of them guarded now and then.
        let drawn: Vec<_> = machine::on_cpu(cpu, || (0..4000).filter(|_| is_drawn(size)).collect());
        assert!((170..240).contains(&drawn.len()), "{} of {size} B on {cpu}", drawn.len());
        assert_eq!(BTreeSet::from_iter(drawn.iter().map(|call| call % 20)).len(), 20);
    }
}

#[test]
fn none_is_guarded_with_0_and_next_to_none_with_the_largest_number() {
    for (n, most) in [(0, 0), (usize::MAX, 1)] {
        growing(
            WINDOW,
            |growth| growth.guard_one_in(n),
            |driver, source| {
                let guarded = (0..100).filter(|_| is_guarded(source, driver.take(64, 8)));
                assert!(guarded.count() <= most);
            },
        );
    }
}

#[test]
fn beyond_the_bound_blocks_go_without_guards_until_one_is_freed() {
    let large = cfg!(all(target_pointer_width = "64", not(miri))).then_some((1024 * MIB, 4096));
    for (window, bound) in [(WINDOW, BOUND)].into_iter().chain(large) {
        growing(window, every, |driver, source| {
            let blocks: Vec<_> = (0..bound + 10).map(|_| driver.take(40, 8)).collect();
            assert_eq!(blocks.iter().filter(|&&block| is_guarded(source, block)).count(), bound);
            driver.give(blocks[0]);
            assert!(is_guarded(source, driver.take(40, 8)));
        });
    }
}

#[test]
fn a_block_shrinks_in_place_and_is_drawn_again_when_it_grows() {
    growing(WINDOW, every, |driver, source| {
        let first = driver.take(5000, 1);
        assert_eq!(driver.resize(first, 3), Some(first));
        let second = driver.resize(first, 100).unwrap();
        assert!(!source.is_mapped(first.addr().get()));
        assert!(!source.is_mapped(second.addr().get() + 100));
        let large = driver.resize(second, 65 * KIB).unwrap();
        assert!(!is_guarded(source, large), "it would be copied at each step from here on");
    });
}

#[test]
fn a_free_that_may_not_wait_leaves_the_unmapping_to_a_later_call() {
    growing(WINDOW, every, |driver, source| {
        let mut blocks = vec![driver.take(40, 8)];
        machine::without_waiting(|| {
            driver.give(blocks[0]);
            blocks.extend((1..BOUND).map(|_| driver.take(40, 8)));
            blocks[1..].iter().for_each(|&block| driver.give(block));
            assert!(blocks.iter().all(|block| source.is_mapped(block.addr().get())));
            assert!(!is_guarded(source, driver.take(40, 8)));
            // It has their size, and would hide a use after free.
            let stack = KernelStack::new(driver.heap, PAGE_SIZE).unwrap();
            assert!(!blocks.iter().any(|block| block.addr().get() + 40 == stack.top().addr()));
        });
        assert!(is_guarded(source, driver.take(40, 8)));
        assert!(!blocks.iter().any(|block| source.is_mapped(block.addr().get())));
        driver.heap.trim();
    });
}

#[test]
fn an_nmi_handler_never_calls_the_source_and_can_free_a_guarded_block() {
    growing(WINDOW, every, |driver, source| {
        driver.take(MIB, 8);
        let (heap, small) = (driver.heap, layout(40, 8));
        let guarded = heap.allocate(small).unwrap();
        let before = (source.calls(), source.mapped());
        let plain = heap.try_allocate(small).unwrap();
        assert!(is_guarded(source, guarded) && !is_guarded(source, plain));
        for block in [guarded, plain] {
            // SAFETY: the block is live, and is not used again.
            assert_eq!(unsafe { heap.try_deallocate(block, small) }, Ok(()));
        }
        assert_eq!((source.calls(), source.mapped()), before);
        heap.trim();
        assert!(!source.is_mapped(guarded.addr().get()));
    });
}

#[test]
fn a_request_is_served_although_the_source_fails() {
    growing(WINDOW, every, |driver, source| {
        driver.take(MIB, 8);
        // First the records cannot be mapped, and then the block.
        for _ in 0..2 {
            source.fail(u64::MAX);
            assert!((0..BOUND / 2).all(|_| !is_guarded(source, driver.take(40, 8))));
            driver.audit();
            source.fail(0);
            assert!(is_guarded(source, driver.take(40, 8)), "the failures have used up the bound");
        }
    });
}

#[test]
fn the_quarantine_gives_up_addresses_that_a_request_needs() {
    let stack = WINDOW / 2 - 128 * KIB;
    growing(WINDOW, every, |driver, _| {
        for _ in 0..BOUND {
            let block = driver.take(40, 8);
            driver.give(block);
        }
        assert!(KernelStack::new(driver.heap, stack).is_ok());
        driver.heap.trim();
    });
}

#[test]
fn a_full_heap_does_not_call_the_hook_for_a_guard() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    let kernel: Kernel = Kernel::with_ram(MIB as u64..2 * MIB as u64);
    let source = Paid::new(&kernel, WINDOW);
    let regions = [kernel.memory.addresses(0..2 * MIB), source.pages.window()];
    let mut driver = rig::driver(&*kernel, regions);
    let holes = [(); 4].map(|()| (driver.take(400, 8), driver.take(400, 8)).0);
    // SAFETY: the source outlives the use of the heap, and its window is unused.
    unsafe {
        let paid: &'static Paid<'static> = &*ptr::from_ref(&source).cast();
        kernel.grow_from(every(Growth::new(paid, paid.pages.start(), WINDOW))).unwrap();
    }
    let frames = kernel.take_all(Frames::new(1));
    holes.into_iter().for_each(|block| driver.give(block));
    kernel.set_oom_hook(|_| CALLS.fetch_add(1, Relaxed) == usize::MAX);
    assert!((0..4).all(|_| !is_guarded(&source.pages, driver.take(400, 8))));
    assert_eq!(CALLS.load(Relaxed), 0);
    kernel.give_all(frames);
    assert!(is_guarded(&source.pages, driver.take(400, 8)));
}

#[test]
fn describe_names_what_a_fault_has_hit() {
    let options = |growth| every(growth).map_alone_from(64 * KIB);
    growing(WINDOW, options, |driver, _| {
        let heap = driver.heap;
        let says = |start: usize, offset: isize, words: &str, remark: &str| {
            let address = start.wrapping_add_signed(offset);
            let expected = format!("{address:#x} is {words} at {start:#x}{remark}");
            assert_eq!(heap.describe(address).to_string(), expected);
        };
        let guard = "\n  that is not mapped";
        let block = driver.take(5000, 8);
        let start = block.addr().get();
        says(start, 4999, "4999 bytes into a live guarded block of 5000 bytes", "");
        says(start, 5000, "just past the end of a live guarded block of 5000 bytes", guard);
        says(start, 5040, "40 bytes past the end of a live guarded block of 5000 bytes", guard);
        says(start, -1, "1 byte before a live guarded block of 5000 bytes", "");
        says(start, -4000, "4000 bytes before a live guarded block of 5000 bytes", guard);
        driver.resize(block, 24);
        machine::without_waiting(|| driver.give(block));
        says(start, 0, "the start of a freed guarded block of 24 bytes", "");
        heap.trim();
        says(
            start,
            8,
            "8 bytes into a freed guarded block of 24 bytes",
            "\n  it is no longer mapped",
        );

        let large = driver.take(MIB, 8);
        let start = driver.resize(large, 70_000).unwrap().addr().get();
        says(
            start,
            90_000,
            "20000 bytes past the end of a live guarded block of 70000 bytes",
            guard,
        );

        let stack = KernelStack::new(heap, 16 * KIB).unwrap();
        let bottom = stack.bottom().addr();
        says(
            bottom,
            -8,
            "8 bytes before a live stack of 16384 bytes",
            "\n  that is the stack's guard",
        );
        drop(stack);
        says(bottom, 9000, "9000 bytes into a freed stack of 16384 bytes", "");

        let range = AddressRange::new(heap, 64 * KIB, PAGE_SIZE).unwrap();
        let words = "9000 bytes into a live address range of 65536 bytes";
        says(range.start().addr(), 9000, words, "\n  the heap maps nothing there");
        heap.trim();
    });
}

#[test]
fn any_calls_agree_with_the_shadow() {
    for_seeds(scaled(6, 1), 0, |dice| {
        let source = Source::with_granule(64 * MIB, dice.pick(&[PAGE_SIZE, 4 * PAGE_SIZE]));
        let heap = SimHeap::<true>::empty();
        // SAFETY: the source outlives the heap.
        let growth = unsafe { source.growth() }.limit(16 * MIB).map_alone_from(128 * KIB);
        // SAFETY: as above.
        unsafe { heap.grow_from(growth.guard_one_in(dice.pick(&[1, 3, 30]))) }.unwrap();
        let mut driver = rig::driver(&heap, [source.window()]);
        driver.rules.largest = 256 * KIB;
        for _ in 0..scaled(1500, 30) {
            machine::switch_to(dice.below(CPUS + 1));
            if dice.one_in(4) {
                machine::without_waiting(|| driver.step(dice));
            } else {
                driver.step(dice);
            }
        }
        driver.audit();
        for block in driver.shadow.blocks().iter().filter(|it| is_guarded(&source, it.start)) {
            let text = heap.describe(block.start.addr().get()).to_string();
            let words =
                format!("live guarded block of {} bytes at {:p}", block.layout.size(), block.start);
            assert!(text.contains(&words), "{text}");
        }
        driver.free_all();
        heap.flush_all();
        heap.trim();
        driver.finish();
        source.check();
        assert_eq!(heap.stats().metadata, source.mapped());
    });
}
