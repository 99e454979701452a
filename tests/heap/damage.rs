//! `validate` finds what a faulty program does to a heap, and does not crash on it.
//!
//! The faults are real, so AddressSanitizer would report them first.
#![cfg(not(kheap_asan))]

use std::ptr::NonNull;

use kheap::{Corruption, Heap, Owner, PAGE_SIZE};
use kheap_model::machine::on_cpu;
use kheap_model::{Dice, KIB, MIB, Memory, Subject, layout, scaled};

use crate::rig::Kernel;

const SIZE: usize = scaled(4 * MIB, MIB);

/// A heap, and a pointer that may write anywhere in it.
struct Victim<'a> {
    heap: &'a mut dyn Subject,
    base: *mut u8,
}

impl Victim<'_> {
    fn take(&mut self, size: usize) -> NonNull<u8> {
        self.heap.allocate(layout(size, 8)).unwrap()
    }

    fn give(&mut self, block: NonNull<u8>, size: usize) {
        // SAFETY: the block is the heap's. A wrong free touches only the heap's memory.
        unsafe { self.heap.deallocate(block, layout(size, 8)) }
    }

    /// Blocks of 64 bytes that were freed into a cache, in this order.
    fn cached_blocks(&mut self) -> [NonNull<u8>; 8] {
        // A cache opens only for a size that is in demand.
        let (_live, blocks) = ([(); 100].map(|()| self.take(64)), [(); 8].map(|()| self.take(64)));
        let before = self.heap.stats().cached;
        blocks.into_iter().for_each(|block| self.give(block, 64));
        assert_eq!(self.heap.stats().cached, before + 8 * 64);
        blocks
    }

    /// Flips bits of the word at `address`, validates, and flips them back.
    fn flip(&self, address: usize, bits: usize) -> Result<(), Corruption> {
        let word = self.base.with_addr(address).cast::<usize>();
        // SAFETY: the word is in the heap's memory.
        let flip = || unsafe { word.write(word.read() ^ bits) };
        assert_eq!(self.heap.validate(), Ok(()));
        flip();
        let result = self.heap.validate();
        flip();
        result
    }
}

fn on_both(test: impl Fn(&mut Victim<'_>)) {
    let memory = Memory::new(SIZE);
    // SAFETY: the memory outlives the heap.
    let mut heap = unsafe { Heap::new(memory.at(0), SIZE) };
    test(&mut Victim { heap: &mut heap, base: memory.at(0) });
    let kernel: Kernel = Kernel::new(SIZE);
    test(&mut Victim { heap: &mut &*kernel, base: kernel.memory.at(0) });
}

const WORD: usize = size_of::<usize>();
const WILD: usize = usize::MAX / 3;

#[test]
fn an_overflow_or_underflow_into_a_free_extent() {
    on_both(|victim| {
        let [_, hole, _] = [(); 3].map(|()| victim.take(40 * KIB));
        victim.give(hole, 40 * KIB);
        let (start, end) = (hole.addr().get(), hole.addr().get() + 40 * KIB);
        for address in [start, end - WORD, end - 2 * WORD, end - 3 * WORD] {
            for bits in [1, 8, 4096, WILD].into_iter().skip(scaled(0, 3)) {
                assert!(victim.flip(address, bits).is_err(), "{bits:#x} at {}", address - start);
            }
        }
        let error = victim.flip(start, 8).unwrap_err();
        assert_eq!(error.address, start);
        assert!(error.to_string().contains(&format!("corrupt at {start:#x}: ")));
    });
}

#[test]
fn a_write_to_a_block_that_waits_in_a_cache() {
    on_both(|victim| {
        let blocks = victim.cached_blocks();
        assert!(victim.flip(blocks[7].addr().get(), WILD).is_err());
    });
}

#[test]
fn a_write_to_a_hole_in_a_slab() {
    on_both(|victim| {
        let blocks = [(); 300].map(|()| victim.take(64));
        victim.give(blocks[250], 64);
        victim.heap.flush();
        let at = blocks[250].addr().get();
        let page =
            victim.heap.pages().into_iter().find(|run| run.address == at / PAGE_SIZE * PAGE_SIZE);
        assert!(matches!(page.unwrap().owner, Owner::Slab { .. }));
        assert!(victim.flip(at, WILD).is_err());
    });
}

#[test]
#[cfg_attr(feature = "hardened", ignore = "the heap stops first")]
fn a_double_free() {
    on_both(|victim| {
        let blocks = victim.cached_blocks();
        victim.give(blocks[6], 64);
        assert!(victim.heap.validate().is_err());
    });
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_write_to_a_block_on_its_way_between_cpus() {
    let kernel: Kernel = Kernel::new(SIZE);
    let victim = &mut Victim { heap: &mut &*kernel, base: kernel.memory.at(0) };
    let blocks = [(); 4000].map(|()| victim.take(64));
    on_cpu(1, || blocks.into_iter().for_each(|block| victim.give(block, 64)));
    let found_by = |cpu| {
        let is_found = |block: &&NonNull<u8>| victim.flip(block.addr().get(), WILD).is_err();
        on_cpu(cpu, || blocks.iter().step_by(100).filter(is_found).count())
    };
    // A CPU checks its own cache and the depot, and CPU 1 may keep only a quarter of these.
    assert_eq!(found_by(1), 40);
    assert!(found_by(0) >= 25, "{} of 40", found_by(0));
}

#[test]
fn an_overflow_of_the_last_block_into_the_metadata() {
    on_both(|victim| {
        let end = victim.base.addr() + SIZE;
        let metadata = end - victim.heap.stats().metadata;
        // SAFETY: the bytes are in the heap's memory.
        unsafe { victim.base.with_addr(metadata).write_bytes(0x41, 64) };
        assert!(victim.heap.validate().is_err());
    });
}

#[test]
fn a_stray_write_to_the_records_of_pages_never_crashes_the_check() {
    on_both(|victim| {
        let records = victim.base.addr() + SIZE - victim.heap.stats().metadata;
        let mut dice = Dice::seeded(1, 0);
        let sizes = [16, 64, 64, 200, 1000, 5000];
        let blocks: Vec<_> = (0..scaled(1000, 30))
            .map(|_| dice.pick(&sizes))
            .map(|size| (victim.take(size), size))
            .collect();
        blocks.into_iter().step_by(3).for_each(|(block, size)| victim.give(block, size));
        let runs = [1, 2, 3, 1].map(|count| victim.heap.alloc_pages(count, 1).unwrap());
        // SAFETY: the run is live.
        unsafe { victim.heap.free_pages(runs[0], 1) }.unwrap();
        let tries = scaled(4000, 3);
        let found = (0..tries).filter(|_| {
            let address = records + 24 + dice.below(SIZE / PAGE_SIZE / 3 * 24) / WORD * WORD;
            victim.flip(address, 1 << dice.below(WORD * 8)).is_err()
        });
        // The other bits are those that the page's kind does not use.
        let found = found.count();
        assert!(found >= tries / 8, "{found} of {tries}");
    });
}
