//! The frame-pointer walk, on chains of frames that the test lays out, and the stack as a root.

use std::arch::asm;
use std::hint::black_box;
use std::ops::Range;

use kheap::checked::{CallSite, with_stack};

use crate::rig::{Held, on_heap};

struct Walk {
    readable: Range<usize>,
    site: CallSite,
}

/// Walks from `rbp`. The first address is that of the call below only if this build has frame
/// pointers, and `readable` then has to let that frame through.
fn walk(rbp: usize, readable: Range<usize>) -> Vec<usize> {
    extern "sysv64" fn callee(walk: &mut Walk) {
        let (readable, own) = (walk.readable.clone(), black_box(&walk) as *const _ as usize);
        let accepts = |address| readable.contains(&address) || (own..own + 512).contains(&address);
        // SAFETY: both ranges are on this thread's stack.
        walk.site = unsafe { CallSite::from_frame_pointers(accepts) };
    }

    let mut walk = Walk { readable, site: CallSite::UNKNOWN };
    // SAFETY: this is an ordinary call, with the stack aligned, and `rbp` is restored after it.
    unsafe {
        asm!(
            "push rbp", "push rbp", "mov rbp, {}", "call {}", "pop rbp", "pop rbp",
            in(reg) rbp, sym callee, in("rdi") &raw mut walk, clobber_abi("sysv64"),
        );
    }
    walk.site.addresses().iter().copied().filter(|&address| address < 100).collect()
}

#[test]
fn the_walk_stops_where_the_chain_goes_wrong() {
    // The frames start well above the callee's own.
    let mut stack = [0_usize; 128];
    let base = (&raw const stack[100]).addr();
    let frame = |index: usize| base + 16 * index;
    let mut with_third_link = |link, readable: Range<usize>| {
        stack[100..108].copy_from_slice(&[frame(1), 1, frame(2), 2, link, 3, 0, 4]);
        black_box(&mut stack);
        walk(base, readable)
    };
    assert_eq!(with_third_link(frame(3), base..frame(4)), [1, 2, 3, 4]);
    assert_eq!(with_third_link(frame(3), base..frame(4) - 8), [1, 2, 3]);
    for link in [0, 8, frame(0), frame(2), frame(2) + 8, frame(3) + 1, 1 << 63, usize::MAX - 7] {
        assert_eq!(with_third_link(link, base..frame(4)), [1, 2, 3], "{link:#x}");
    }
}

#[test]
fn the_stack_root_holds_a_pointer_that_is_only_in_a_local() {
    #[inline(never)]
    fn below(top: usize) {
        on_heap(|heap| {
            let block = Held::new(heap, 8);
            // SAFETY: the root is part of this thread's stack, and the test is alone on its heap.
            let reaches = |top| with_stack(top, |root| unsafe { heap.scan(&[root]) }.is_empty());
            assert!(reaches(top));
            assert!(!reaches(0));
            block.free(heap);
        });
    }
    // Under AddressSanitizer a local's address is not on the stack, so the top comes from `rsp`.
    with_stack(0, |root| below(root.addr()));
}
