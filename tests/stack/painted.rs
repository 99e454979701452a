//! Measures a call's stack: it runs on one that is filled with a pattern, and the deepest write is found afterwards.

use std::arch::asm;
use std::cell::Cell;
use std::hint::black_box;

use kheap::Platform;
use kheap_model::machine::{Observer, Sim};
use kheap_model::{KIB, Memory};

const PAINT: u8 = 0xa7;
const STACK: usize = 256 * KIB;

pub type Machine = Sim<true, OwnStacks>;

thread_local! {
    /// The top of the stack on which other CPUs answer, while a call is measured.
    static OTHER_STACK: Cell<Option<*mut u8>> = const { Cell::new(None) };
}

/// Runs `f` on another stack. A panic in it aborts.
///
/// # Safety
///
/// `top` is aligned to 16 bytes, and ends enough memory that nothing else uses meanwhile.
unsafe fn run_on(top: *mut u8, mut f: &mut dyn FnMut()) {
    extern "sysv64" fn call(f: &mut &mut dyn FnMut()) {
        f();
    }
    // SAFETY: by this function's contract. The callee preserves `r12`, and does not unwind.
    unsafe {
        asm!(
            "mov r12, rsp", "mov rsp, {top}", "call {call}", "mov rsp, r12",
            top = in(reg) top, call = sym call, in("rdi") &raw mut f, out("r12") _,
            clobber_abi("sysv64"),
        );
    }
}

/// The most stack that `f` uses, on its own CPU or on one that it interrupts.
pub fn depth(f: &mut dyn FnMut()) -> usize {
    // A thread's first use of the machine sets up its thread-locals, which is not the heap's work.
    Machine::without_interrupts(|| ());
    let stacks = [(); 2].map(|()| Memory::new(STACK));
    // SAFETY: each stack is new, and has that many bytes. Their tops are aligned to a page.
    unsafe {
        stacks.iter().for_each(|stack| stack.at(0).write_bytes(PAINT, STACK));
        OTHER_STACK.set(Some(stacks[1].at(STACK)));
        run_on(stacks[0].at(STACK), f);
        OTHER_STACK.set(None);
    }
    let used = stacks.iter().map(|stack| {
        // SAFETY: every byte has been written, and the stack is no longer in use.
        let bytes = unsafe { std::slice::from_raw_parts(stack.at(0), STACK) };
        let mut pieces = bytes.chunks(16);
        STACK - pieces.position(|piece| piece != [PAINT; 16]).map_or(STACK, |index| index * 16)
    });
    used.max().unwrap()
}

/// The observer that gives the other CPUs a stack of their own.
pub struct OwnStacks;

impl Observer for OwnStacks {
    fn interrupt_others(f: &(dyn Fn() + Sync), play: impl Fn(&(dyn Fn() + Sync))) {
        let mut answer = || play(f);
        match OTHER_STACK.take() {
            Some(top) => {
                // SAFETY: `depth` made the stack, and it was taken so that nothing else uses it.
                unsafe { run_on(top, &mut answer) };
                OTHER_STACK.set(Some(top));
            }
            None => answer(),
        }
    }
}

#[test]
fn the_painted_stack_shows_what_a_call_uses() {
    let small = depth(&mut || _ = black_box(&[black_box(1_u8); 1000]));
    let large = depth(&mut || _ = black_box(&[black_box(1_u8); 21_000]));
    assert!((1000..2500).contains(&small) && large >= 21_000, "{small} and {large} bytes");
}
