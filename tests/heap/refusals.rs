//! What must be served, and what a refusal leaves behind.

use kheap::{AllocError, Heap, PAGE_SIZE};
use kheap_model::{Dice, KIB, MIB, Memory, layout, scaled};

use crate::rig::{Kernel, in_a_row, largest_within, on_both, on_both_at, padded};

#[test]
fn a_heap_of_100_kib_serves_80_kib() {
    // The tutorials' address, 0x4444_4444_0000, as far as a heap this small can tell.
    on_both_at(0x44_0000 % scaled(64 * MIB, 64 * KIB), 100 * KIB, |driver| {
        driver.take(80 * KIB, 8);
    });
}

#[test]
fn a_fresh_or_emptied_heap_serves_one_block_of_95_percent() {
    let sizes = [100 * KIB, 100 * KIB + 1234, 129 * KIB, MIB - 1, 3 * MIB, 16 * MIB, 100 * MIB];
    for (index, &size) in sizes[..scaled(sizes.len(), 1)].iter().enumerate() {
        on_both_at(index * 12_345, size, |driver| {
            for seed in 0..2 {
                let block = driver.take(size / 100 * 95, 8);
                driver.give(block);
                let mut dice = Dice::seeded(seed, scaled(1000, 20));
                while dice.next_step() {
                    driver.step(&mut dice);
                }
                driver.free_all();
            }
            driver.take(size / 100 * 95, 8);
        });
    }
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn single_pages_fill_97_percent_from_16_mib() {
    for size in [16 * MIB, 21 * MIB + 777] {
        on_both_at(size % 1000, size, |driver| {
            assert!(driver.fill(PAGE_SIZE, PAGE_SIZE).len() * PAGE_SIZE >= size / 100 * 97);
            driver.free_all();
            while driver.alloc_pages(1, PAGE_SIZE) {}
            assert!(driver.shadow.bytes() >= size / 100 * 97);
        });
    }
}

#[test]
fn the_largest_free_block_is_served() {
    for size in [KIB, 16 * KIB, 100 * KIB, scaled(4 * MIB, 200 * KIB)] {
        on_both(size, |driver| {
            let mut dice = Dice::seeded(size as u64, scaled(1000, 10));
            while dice.next_step() {
                driver.take_largest();
                driver.step(&mut dice);
            }
        });
    }
}

#[test]
fn every_size_is_served_at_every_alignment() {
    on_both(scaled(MIB, 128 * KIB), |driver| {
        for size in (1..=8193).step_by(scaled(1, 2048)) {
            for shift in 0..=13 {
                driver.take(size, 1 << shift);
                if driver.shadow.blocks().len() > 5 {
                    driver.free(size % 5);
                }
            }
        }
    });
}

#[test]
fn a_hole_that_is_taken_in_part_merges_back() {
    for (hole, part) in [(24, 16), (40, 32), (48, 24), (56, 32), (64, 33)] {
        on_both(16 * KIB, |driver| {
            let largest = driver.heap.stats().largest;
            let [_, middle, _] = [64, hole, 64].map(|size| driver.take(size, 8));
            driver.give(middle);
            driver.heap.flush();
            driver.take(part, 8);
            driver.free_all();
            driver.take(largest, 8);
        });
    }
}

#[test]
fn many_boxes_come_and_go_beside_one_that_stays() {
    on_both(100 * KIB, |driver| {
        driver.take(8, 8);
        for _ in 0..scaled(102_400, 100) {
            let block = driver.take(8, 8);
            driver.give(block);
        }
    });
}

#[test]
fn tiny_blocks_fill_the_heap_and_give_all_of_it_back() {
    let size = scaled(100 * KIB, 8 * KIB);
    on_both(size, |driver| {
        driver.fill(4, 4);
        let full = driver.heap.stats();
        assert!(full.free < 64 && full.cached == 0 && full.largest == 0, "{full}");
        assert!(full.used() > size / 100 * 95, "{full}");
        driver.free_all();
        let empty = driver.heap.stats();
        assert!(empty.live == 0 && empty.free + empty.cached > size / 100 * 90, "{empty}");
    });
}

#[test]
fn a_hole_serves_what_is_one_bin_step_smaller_among_many_that_do_not_fit() {
    for size in [100, 1000, 5000, 70_000].into_iter().take(scaled(4, 1)) {
        for align in [8, 64, 4096].into_iter().take(scaled(3, 1)) {
            let hole_for = |size| (size + align) * 9 / 8 + 8;
            on_both(hole_for(size) + scaled(100, 12) * (size + 300) + KIB, |driver| {
                let hole = hole_for(padded(driver, size, align));
                let decoy = largest_within(driver, size - 8, 8);
                let mut holes = vec![driver.take(hole, 8)];
                while driver.allocate(layout(264, 8)) && driver.allocate(layout(decoy, 8)) {
                    holes.push(driver.newest());
                }
                driver.fill(264, 8);
                holes.into_iter().for_each(|block| driver.give(block));
                driver.take(size, align);
            });
        }
    }
}

#[test]
fn an_exact_fit_is_found_behind_a_few_that_are_too_small() {
    on_both(64 * KIB, |driver| {
        let row = in_a_row(driver, 8, [304, 1144, 304, 1032, 304, 1040, 304, 1048, 304]);
        for &hole in row.iter().skip(1).step_by(2) {
            driver.give(hole);
            driver.heap.flush();
        }
        assert_eq!(driver.take(1144, 8), row[1]);
    });
}

#[test]
fn memory_passes_between_slabs_bins_and_pages() {
    let size = scaled(2 * MIB, 16 * KIB);
    on_both(size, |driver| {
        for block in [16, 1000, 64, 0, 256, 3000, 0, 24][scaled(0, 3)..scaled(8, 7)].iter().copied()
        {
            let served = match block {
                0 => {
                    while driver.alloc_pages(1, PAGE_SIZE) {}
                    driver.shadow.bytes()
                }
                _ => driver.fill(block, 8).len() * padded(driver, block, 8),
            };
            let share = scaled(97, 70);
            assert!(served > size / 100 * share, "{block}: {}", driver.heap.stats());
            driver.free_all();
        }
    });
}

#[test]
fn a_request_that_is_far_too_large_leaves_the_heap_intact() {
    let most = isize::MAX as usize;
    on_both(scaled(16 * MIB, 64 * KIB), |driver| {
        let kept = driver.take(100, 8);
        let twelve_gib = usize::try_from(12_u64 << 30).unwrap_or(most / 2);
        for size in [16 * MIB, (1 << 30) + 1, twelve_gib, most - 4095, most - 7] {
            assert!(!driver.allocate(layout(size, 8)));
            assert_eq!(driver.resize(kept, size), None);
            assert!(!driver.alloc_pages(size / PAGE_SIZE, PAGE_SIZE));
        }
        driver.rules.refusals_are_final = false;
        for (size, align) in
            [(most, 1), (1, most / 2 + 1), (most / 2 + 1, most / 2 + 1), (0, most + 1)]
        {
            assert!(!driver.allocate(layout(size, align)));
        }
        assert!(!driver.alloc_pages(1, most / 2 + 1));
        driver.take(100, 8);
    });
}

#[test]
fn a_refusal_says_why() {
    let memory = Memory::new(64 * KIB);
    // SAFETY: the memory outlives the heap.
    let mut heap = unsafe { Heap::new(memory.at(0), 64 * KIB) };
    let kernel: Kernel = Kernel::new(64 * KIB);
    for heap in [&mut heap as &mut dyn kheap_model::Subject, &mut &*kernel] {
        let pages: Vec<_> = std::iter::from_fn(|| heap.alloc_pages(1, 1).ok()).collect();
        // SAFETY: the pages are live and unused.
        pages.iter().step_by(2).for_each(|&page| unsafe { heap.free_pages(page, 1) }.unwrap());
        for (count, reason) in [(3, AllocError::Fragmented), (10, AllocError::OutOfMemory)] {
            assert_eq!(heap.alloc_pages(count, 1), Err(reason));
            assert_eq!(heap.allocate(layout(count * PAGE_SIZE, 8)), None);
            let last = heap.stats().last_refusal.unwrap();
            assert_eq!((last.size, last.align, last.reason), (count * PAGE_SIZE, 8, reason));
        }
        for (count, align) in [(0, 4096), (1, 0), (1, 3), (1, 12_288), (usize::MAX, 4096)] {
            assert_eq!(heap.alloc_pages(count, align), Err(AllocError::Invalid));
        }
    }
}

#[test]
fn blocks_of_no_bytes_are_distinct() {
    on_both(16 * KIB, |driver| {
        assert_ne!(driver.take(0, 1), driver.take(0, 1));
        driver.take(0, 1024);
    });
}
