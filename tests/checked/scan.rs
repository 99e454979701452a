//! The mark scan, against graphs whose reachable part is known.

use std::alloc::GlobalAlloc;
use std::collections::BTreeSet;
use std::ptr;

use fastrand::Rng;
use kheap::checked::Checked;
use kheap::{KernelHeap, LockedHeap};

use crate::rig::{self, Held, Host, Machine, layout, on_heap, sized};

const WORD: usize = size_of::<usize>();

fn root<T: ?Sized>(value: &T) -> *const [u8] {
    ptr::slice_from_raw_parts(ptr::from_ref(value).cast(), size_of_val(value))
}

fn lost<A: GlobalAlloc>(heap: &Checked<A, Host>, roots: &[*const [u8]]) -> BTreeSet<usize> {
    // SAFETY: each test passes memory of its own, and is alone on its heap.
    unsafe { heap.scan(roots) }.blocks().map(|block| block.address).collect()
}

fn store(block: Held, word: usize, value: usize) {
    assert!((word + 1) * WORD <= block.layout.size());
    // SAFETY: the word is inside a live block.
    unsafe { block.ptr.cast::<usize>().add(word).write(value) }
}

#[test]
fn random_graphs_lose_exactly_what_is_unreachable() {
    let mut rng = Rng::with_seed(9);
    on_heap(|heap| {
        for _ in 0..if cfg!(miri) { 2 } else { 200 } {
            let count = rng.usize(1..sized(300));
            let blocks: Vec<_> =
                (0..count).map(|_| Held::new(heap, rng.usize(2 * WORD..200))).collect();
            let mut edges = vec![Vec::new(); count];
            let inside = |rng: &mut Rng, to: usize| {
                blocks[to].ptr.addr() + rng.usize(..blocks[to].layout.size())
            };
            for (from, &block) in blocks.iter().enumerate() {
                for word in [0, block.layout.size() / WORD - 1] {
                    if rng.u8(..5) < 3 {
                        let to = rng.usize(..count);
                        store(block, word, inside(&mut rng, to));
                        edges[from].push(to);
                    }
                }
            }
            let mut pending: Vec<_> = (0..rng.usize(..4)).map(|_| rng.usize(..count)).collect();
            let roots: Vec<_> = pending.iter().map(|&to| inside(&mut rng, to)).collect();

            let mut expected: BTreeSet<_> = blocks.iter().map(|block| block.ptr.addr()).collect();
            while let Some(next) = pending.pop() {
                if expected.remove(&blocks[next].ptr.addr()) {
                    pending.extend(&edges[next]);
                }
            }
            assert_eq!(lost(heap, &[root(&roots[..])]), expected);
            blocks.into_iter().for_each(|block| block.free(heap));
        }
    });
}

#[test]
fn only_whole_aligned_words_that_point_inside_count() {
    on_heap(|heap| {
        assert!(lost(heap, &[root(&0_usize)]).is_empty());
        let block = Held::new(heap, 20);
        let start = block.ptr.addr();
        for (value, reaches) in
            [(start - 1, false), (start, true), (start + 19, true), (start + 20, false)]
        {
            assert_eq!(lost(heap, &[root(&value)]).is_empty(), reaches);
        }
        let words = [0, start, 0];
        let part = |from, len| {
            ptr::slice_from_raw_parts(words.as_ptr().cast::<u8>().wrapping_add(from), len)
        };
        for (from, len, reaches) in [
            (1, 2 * WORD - 1, true),
            (1, 2 * WORD - 2, false),
            (WORD + 1, WORD, false),
            (1, 0, false),
        ] {
            assert_eq!(lost(heap, &[part(from, len)]).is_empty(), reaches);
        }

        // Neither a freed block nor a lost one that lies in a root keeps another alive.
        let holder = Held::new(heap, WORD);
        store(holder, 0, start);
        assert_eq!(lost(heap, &[ptr::slice_from_raw_parts(holder.ptr, WORD)]).len(), 2);
        assert_eq!(lost(heap, &[root(&holder.ptr)]).len(), 0);
        holder.free(heap);
        assert_eq!(lost(heap, &[root(&holder.ptr)]), [start].into());
        block.free(heap);
    });
}

#[test]
fn a_chain_of_a_million_blocks_needs_no_stack() {
    let test = || {
        let mut memory = Vec::<u8>::with_capacity(sized(256) << 20);
        let heap = Box::new(Checked::<_, Host>::new(KernelHeap::<Machine, 1>::empty()));
        // SAFETY: the memory is unused, and outlives the heap.
        unsafe { heap.inner().add_region(memory.as_mut_ptr(), memory.capacity()) }.unwrap();
        let heap = &*heap;
        let mut chain = vec![Held::new(heap, WORD)];
        for index in 1..sized(1_000_000) {
            chain.push(Held::try_new(heap, layout(WORD, WORD)).unwrap());
            store(chain[index - 1], 0, chain[index].ptr.addr());
        }
        // One root reaches the end; the nine blocks in front of it are lost.
        assert_eq!(
            lost(heap, &[root(&chain[9].ptr)]),
            chain[..9].iter().map(|block| block.ptr.addr()).collect()
        );
        chain.into_iter().for_each(|block| block.free(heap));
        rig::assert_clean(heap);
    };
    std::thread::Builder::new().stack_size(128 << 10).spawn(test).unwrap().join().unwrap();
}

#[test]
#[cfg_attr(miri, ignore = "reads padding")]
fn a_root_that_holds_the_whole_heap_hides_no_leak() {
    // This is a kernel whose heap is an array in `.bss`. The root then takes in the table of records,
    // and the smaller tables that it has outgrown.
    let mut memory = vec![0_u8; 256 << 10];
    let all = ptr::slice_from_raw_parts_mut(memory.as_mut_ptr(), memory.len());
    // SAFETY: the memory is unused, and outlives the heap.
    let heap = Checked::<_, Host>::new(unsafe { LockedHeap::new(all.cast(), all.len()) });
    let blocks: Vec<_> = (0..300).map(|_| Held::new(&heap, 40)).collect();
    let expected = blocks[1..].iter().map(|block| block.ptr.addr()).collect();
    assert_eq!(lost(&heap, &[all, root(&heap), root(&blocks[0].ptr)]), expected);
}
