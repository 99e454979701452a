//! Walks the stack. The kernel is built with frame pointers, so every frame starts like this:
//!
//! ```text
//! rbp + 8   return address
//! rbp       the caller's rbp
//! ```

use core::arch::asm;

use x86_64::VirtAddr;

use crate::paging;

/// The return addresses on this CPU's stack, innermost first.
#[inline(always)]
pub fn return_addresses() -> impl Iterator<Item = u64> {
    let mut frame: u64;
    // SAFETY: this only copies a register.
    unsafe { asm!("mov {}, rbp", out(reg) frame, options(nomem, nostack, preserves_flags)) };
    core::iter::from_fn(move || {
        let address = peek(frame.checked_add(8)?)?;
        let caller = peek(frame)?;
        // Callers are higher up the stack. Anything else is the end, or a damaged chain.
        frame = if caller > frame { caller } else { 0 };
        Some(address).filter(|&address| address != 0)
    })
}

/// The word at `address`, if there is one.
fn peek(address: u64) -> Option<u64> {
    if !address.is_multiple_of(8) || !paging::is_mapped(VirtAddr::try_new(address).ok()?) {
        return None;
    }
    let word;
    // SAFETY: the word is aligned and mapped, and assembly may read it whoever owns it.
    unsafe {
        asm!("mov {}, [{}]", out(reg) word, in(reg) address, options(readonly, nostack, preserves_flags))
    };
    Some(word)
}
