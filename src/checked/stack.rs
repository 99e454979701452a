//! The running x86_64 stack, as a root of the scan.

use core::arch::asm;
use core::{hint, ptr};

/// Calls `f` with the part of the running stack that is in use, as a root for
/// [`Checked::scan`](super::Checked::scan). `top` is the address just past the stack.
///
/// A pointer may be only in a register, so those that callers rely on are first stored in the root.
/// If `top` is below the stack pointer, the root is empty.
#[inline(never)]
pub fn with_stack<T>(top: usize, f: impl FnOnce(*const [u8]) -> T) -> T {
    // A register that this function has changed by now was pushed by its prologue, above the array.
    let mut registers = [0_usize; 6];
    let bottom: usize;
    // SAFETY: the six stores fill `registers`, and nothing else is written. The block does not say
    // `nostack`, which would let the compiler keep the array below the stack pointer.
    unsafe {
        asm!(
            "mov [rax], rbx",
            "mov [rax + 8], rbp",
            "mov [rax + 16], r12",
            "mov [rax + 24], r13",
            "mov [rax + 32], r14",
            "mov [rax + 40], r15",
            "mov rax, rsp",
            inout("rax") registers.as_mut_ptr().expose_provenance() => bottom,
            options(preserves_flags),
        );
    }
    let start = ptr::with_exposed_provenance(bottom);
    let result = f(ptr::slice_from_raw_parts(start, top.saturating_sub(bottom)));
    hint::black_box(&registers);
    result
}
