//! Shows that the chain of frame pointers leads through a kernel's own functions, as the call sites of
//! the checked heap need. The kernel must be built with `-Cforce-frame-pointers=yes`.

use core::fmt::Write;
use core::hint::black_box;
use core::ops::Range;

use kheap::checked::CallSite;

/// Walks up through three calls and reports to `out`, or panics.
///
/// # Safety
///
/// All of `stacks` can be read.
pub unsafe fn check_call_sites(stacks: Range<usize>, out: &mut dyn Write) {
    let site = outer(&stacks);
    _ = writeln!(out, "a call site:\n{site:2}");
    let callers = [inner, middle, outer].map(|function| function as *const () as usize);
    // A return address lies in the function that starts nearest below it.
    let function_at = |&address: &usize| callers.into_iter().filter(|&start| start < address).max();
    let found = site.addresses().iter().take(callers.len()).map(function_at);
    assert!(found.eq(callers.map(Some)), "the chain does not lead through {callers:#x?}");
    assert_eq!(outer(&(0..0)), CallSite::UNKNOWN, "the walk left the stacks");
    _ = writeln!(out, "the frame pointers lead through each caller");
}

#[inline(never)]
fn outer(stacks: &Range<usize>) -> CallSite {
    // Here and below, this keeps the call from becoming a jump, which leaves no frame.
    black_box(middle(stacks))
}

#[inline(never)]
fn middle(stacks: &Range<usize>) -> CallSite {
    black_box(inner(stacks))
}

#[inline(never)]
fn inner(stacks: &Range<usize>) -> CallSite {
    black_box(walk(stacks))
}

#[inline(never)]
fn walk(stacks: &Range<usize>) -> CallSite {
    // SAFETY: the range is empty, or the one that `check_call_sites` was promised.
    unsafe { CallSite::from_frame_pointers(|address| stacks.contains(&address)) }
}
