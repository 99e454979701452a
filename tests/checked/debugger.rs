//! The function that gdb calls: its protocol, and that it survives a call that is stopped anywhere.

use std::alloc::GlobalAlloc;
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ffi::{CStr, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;

use kheap::checked::Checked;
use kheap::{Frames, KernelHeap, LockedHeap, RawCache};
use kheap_model::{KIB, MIB, Memory, layout, steps};

use crate::rig::{Held, Host, Machine, at};

static HEAP: Checked<LockedHeap, Host> = Checked::new(LockedHeap::empty());
kheap::debugger!(HEAP);

unsafe extern "C" {
    fn kheap_debug(
        command: *const c_char,
        address: usize,
        skip: usize,
        text: *mut u8,
        capacity: usize,
    ) -> usize;
}

/// The whole answer, in pieces of `capacity` bytes.
fn ask(command: &CStr, address: usize, capacity: usize) -> String {
    let mut text = Vec::new();
    loop {
        let mut piece = vec![0; capacity];
        // SAFETY: only one test uses this heap, and the piece has that many bytes.
        let len = unsafe {
            kheap_debug(command.as_ptr(), address, text.len(), piece.as_mut_ptr(), capacity)
        };
        text.extend(&piece[..len]);
        if len < capacity {
            return String::from_utf8(text).unwrap();
        }
    }
}

#[test]
fn the_answers_are_those_of_the_ordinary_calls_even_past_the_lock() {
    HEAP.inner().lock().init_from_slice(Box::leak(Box::new_uninit_slice(MIB)));
    at(0xa);
    let held = Held::new(&HEAP, 100);
    let start = held.ptr.addr();
    let expected = [
        (c"stats", format!("{}\n", HEAP.inner().stats())),
        (c"leaks", format!("{}\n", HEAP.leaks_since(kheap::checked::Mark::START))),
        (c"whois", format!("{}\n", HEAP.describe(start))),
        (c"validate", "The heap is sound.\n".into()),
    ];
    for (command, text) in &expected {
        assert_eq!([1, 7, 4096].map(|capacity| ask(command, start, capacity)), [text.as_str(); 3]);
        let _guard = HEAP.inner().lock();
        let answer = ask(command, start, 4096);
        let (warning, rest) = answer.split_once('\n').unwrap();
        assert!(warning.contains("lock is held") && rest == text, "{answer}");
    }
    assert!(ask(c"slab", 0, 100).contains("no such command"));

    held.flip(-1, 1);
    let found = format!("heap bug: underflow\n{}\n", HEAP.describe(start - 1));
    assert!(ask(c"validate", 0, 4096).starts_with(&found));
    assert_eq!(HEAP.check(), 1, "the debugger has mended nothing");
}

/// Asks every question after each instruction of `work`, and runs `also` there.
fn stop_everywhere(heap: &impl kheap::Host, suspect: usize, also: impl Fn(), work: impl FnOnce()) {
    let failed = RefCell::new(BTreeSet::new());
    let handler = || {
        for command in [c"stats", c"slabs", c"frames", c"leaks", c"validate", c"whois"] {
            let mut text = [0; 4096];
            // SAFETY: the only thread that uses the heap is stopped, and the text has that many bytes.
            let ask = || unsafe {
                heap.answer_debugger(command.as_ptr(), suspect, 0, text.as_mut_ptr(), text.len())
            };
            if !catch_unwind(AssertUnwindSafe(ask)).is_ok_and(|len| len != 0) {
                failed.borrow_mut().insert(command);
            }
        }
        also();
    };
    // SAFETY: the work does not call the process's own allocator, so the handler may.
    let steps = unsafe { steps::interrupt_each(&handler, work) };
    assert!(steps.all > 1000 && failed.borrow().is_empty(), "{failed:?} in {steps:?}");
}

/// Cuts, merges and resizes blocks of a slab, of a cache, and of the bins.
fn churn(heap: &impl GlobalAlloc) {
    let [small, large, medium] = [16, 70 * KIB, 1500].map(|size| Held::new(heap, size));
    large.free(heap);
    small.free(heap);
    medium.resize(heap, 1100).unwrap().free(heap);
}

#[test]
fn a_locked_heap_answers_at_every_instruction_and_is_not_changed_by_that() {
    let memory = Memory::new(MIB);
    // SAFETY: the memory outlives the heap. Its parts do not overlap.
    let heap = unsafe {
        let heap = LockedHeap::new(memory.at(0), 512 * KIB);
        heap.lock().add_region(memory.at(960 * KIB), 64 * KIB).unwrap();
        heap
    };
    let cache = RawCache::create(&heap, "inode", layout(600, 8)).unwrap();
    stop_everywhere(
        &heap,
        memory.at(5000).addr(),
        || (),
        || {
            // SAFETY: the object is not used again, and the memory behind the first region is unused.
            unsafe {
                cache.free(cache.alloc().unwrap());
                churn(&heap);
                heap.lock().extend(8 * KIB);
            }
            heap.flush();
        },
    );
    drop(cache);
    assert_eq!(heap.lock().validate(), Ok(()));
    assert_eq!(heap.stats().live, 0);
}

#[test]
fn a_kernel_heap_answers_at_every_instruction_as_do_the_calls_for_fault_handlers() {
    let (memory, heap) = (Memory::new(2 * MIB), KernelHeap::<Machine, 2>::empty());
    // SAFETY: the memory outlives the heap.
    unsafe { heap.add_physical(memory.at(0), Some(1 << 20..2 << 20), &[]) }.unwrap();
    let suspect = Held::new(&heap, 1500).ptr.addr();
    let in_an_nmi = || _ = std::hint::black_box((heap.describe(suspect), heap.try_stats()));
    stop_everywhere(&heap, suspect, in_an_nmi, || {
        churn(&heap);
        let frames = heap.alloc_frames(Frames::new(3)).unwrap();
        // SAFETY: they are not used again.
        unsafe { heap.free_frames(frames, 3) }.unwrap();
    });
    assert_eq!((heap.validate(), heap.stats().live), (Ok(()), 1500));
}

#[test]
fn a_checked_heap_answers_at_every_instruction() {
    let memory = Memory::new(64 * KIB);
    // SAFETY: the memory outlives the heap. No byte of it is a valid record by chance.
    let heap = unsafe {
        ptr::write_bytes(memory.at(0), 0xff, memory.size());
        Checked::<_, Host>::new(LockedHeap::new(memory.at(0), memory.size()))
    };
    at(0xa);
    stop_everywhere(
        &heap,
        memory.at(100).addr(),
        || (),
        || {
            Held::new(&heap, 40).free(&heap);
            heap.flush_quarantine();
        },
    );
    assert_eq!((heap.check(), heap.inner().lock().validate()), (0, Ok(())));
}
