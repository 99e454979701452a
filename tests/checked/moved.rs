//! A checked heap that is moved after it has been used, which safe code can do.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::UnsafeCell;
use std::mem::{self, MaybeUninit};
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use kheap::Arena;
use kheap::checked::{Bug, Checked, Mark};

use crate::rig::{self, Held, Host, Machine, at, only_report, reports};

const MEMORY: usize = 128 << 10;
const BYSTANDER: u8 = 0x5a;

/// A bump allocator whose memory is a field, so that a move takes the memory along. It passes a
/// request for more than `largest` bytes on to the system's heap.
#[repr(C, align(4096))]
struct Inline {
    memory: UnsafeCell<MaybeUninit<[u8; MEMORY]>>,
    used: AtomicUsize,
    largest: usize,
}

impl Inline {
    fn new(largest: usize) -> Self {
        Self { memory: UnsafeCell::new(MaybeUninit::uninit()), used: AtomicUsize::new(0), largest }
    }
}

// SAFETY: the counter gives each caller a part of the memory of its own.
unsafe impl Sync for Inline {}

// SAFETY: blocks are aligned, do not overlap, and are never used twice.
unsafe impl GlobalAlloc for Inline {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() > self.largest {
            // SAFETY: the caller passes a layout with a size.
            return unsafe { System.alloc(layout) };
        }
        let used = self.used.fetch_add(layout.size() + layout.align(), Relaxed);
        let start = used.next_multiple_of(layout.align());
        if layout.align() > align_of::<Self>() || start + layout.size() > MEMORY {
            return ptr::null_mut();
        }
        self.memory.get().cast::<u8>().wrapping_add(start)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if layout.size() > self.largest {
            // SAFETY: a block of this size came from there.
            return unsafe { System.dealloc(block, layout) };
        }
        assert!(block.addr().wrapping_sub(self.memory.get().addr()) < MEMORY, "a stale block");
    }
}

type Heap = Checked<Inline, Host>;

/// A place that holds a heap at first, and something else once the heap has moved out.
enum Place {
    Heap(Heap),
    Bytes([u8; size_of::<Heap>()]),
}

/// Uses a heap, moves it, and runs `test` on it. The place that it came from must stay as it is.
fn after_a_move(largest: usize, test: impl FnOnce(Box<Heap>, Held)) {
    let mut place = Box::new(Place::Heap(Checked::new(Inline::new(largest))));
    let Place::Heap(heap) = &*place else { unreachable!() };
    at(1);
    drop(Arena::<Machine>::new(heap, 1024).unwrap());
    let live = Held::new(heap, 100);
    assert_eq!(heap.leaks_since(Mark::START).blocks().count(), 1);

    let Place::Heap(heap) = mem::replace(&mut *place, Place::Bytes([BYSTANDER; size_of::<Heap>()]))
    else {
        unreachable!()
    };
    test(Box::new(heap), live);
    let Place::Bytes(bytes) = &*place else { unreachable!() };
    assert!(*bytes == [BYSTANDER; size_of::<Heap>()], "the heap wrote to where it had been");
    assert_eq!(reports(), []);
}

/// With the first figure the heap's tables are inline too, and with the second only its blocks.
const LARGEST: [usize; 2] = [MEMORY, 2000];

#[test]
#[cfg_attr(any(miri, kheap_asan), ignore = "leaks the tables that are forgotten")]
fn no_call_after_a_move_touches_the_memory_that_was_left() {
    let first_calls: [fn(&Heap); 5] = [
        |_| {},
        |heap| drop(Arena::<Machine>::new(heap, 1024).unwrap()),
        |heap| assert_eq!(heap.check(), 0),
        |heap| heap.flush_quarantine(),
        |heap| assert!(heap.leaks_since(Mark::START).is_empty()),
    ];
    for largest in LARGEST {
        first_calls.iter().for_each(|call| after_a_move(largest, |heap, _| call(&heap)));
    }
}

#[test]
fn after_a_move_old_inline_blocks_are_unknown_and_new_ones_are_checked() {
    after_a_move(MEMORY, |heap, old| {
        old.free(&*heap);
        assert_eq!(only_report().bug, Bug::UnknownPointer);
        let new = Held::new(&*heap, 10);
        new.flip(10, 1);
        new.free(&*heap);
        assert_eq!(only_report().bug, Bug::Overflow);
    });
}

#[test]
fn a_heap_whose_memory_is_elsewhere_keeps_its_records() {
    after_a_move(0, |heap, old| {
        old.flip(-1, 1);
        old.free(&*heap);
        assert_eq!(only_report().bug, Bug::Underflow);
        rig::assert_clean(&heap);
    });
}

/// Miri is the judge here: the heap must not use the pointers that it had before the moves.
#[test]
fn a_heap_that_comes_back_to_its_place_keeps_its_blocks() {
    let mut place = Box::new(Place::Heap(Checked::new(Inline::new(MEMORY))));
    let Place::Heap(heap) = &*place else { unreachable!() };
    at(1);
    drop(Arena::<Machine>::new(heap, 1024).unwrap());
    let live = Held::new(heap, 100).fill(7);
    live.flip(100, 1);

    let away = mem::replace(&mut *place, Place::Bytes([BYSTANDER; size_of::<Heap>()]));
    let Place::Heap(heap) = &away else { unreachable!() };
    mem::forget(Arena::<Machine>::new(heap.inner(), 1024).unwrap());
    *place = away;

    let Place::Heap(heap) = &*place else { unreachable!() };
    assert_eq!((heap.check(), only_report().bug), (1, Bug::Overflow));
    let grown = live.resize(heap, 200).unwrap();
    assert!(grown.holds(100, 7));
    grown.free(heap);
    heap.flush_quarantine();
    rig::assert_clean(heap);
}

#[cfg(feature = "allocator-api2-04")]
mod as_an_allocator {
    use std::ptr::NonNull;

    use allocator_api2_04::alloc::{AllocError, Allocator, Global};
    use allocator_api2_04::vec::Vec;

    use super::*;

    // SAFETY: every call goes to `Global`. So this promise says nothing of the `GlobalAlloc`.
    unsafe impl Allocator for Inline {
        fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
            Global.allocate(layout)
        }

        unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
            // SAFETY: the block came from there.
            unsafe { Global.deallocate(block, layout) }
        }
    }

    #[test]
    fn no_block_is_inside_the_value_that_a_vector_takes_along() {
        let mut bytes = Vec::<u8, Heap>::new_in(Checked::new(Inline::new(2000)));
        assert!(bytes.try_reserve_exact(100).is_err());
        bytes.extend_from_slice(&[7; 3000]);
        let start = bytes.as_ptr();
        bytes.truncate(100);
        bytes.shrink_to_fit();
        assert_eq!(bytes.as_ptr(), start);
        assert!(bytes.try_reserve_exact(100).is_err());

        let moved = Box::new(bytes);
        assert_eq!(moved[..], [7; 100]);
        drop(moved);
        assert_eq!(reports(), []);
    }
}
