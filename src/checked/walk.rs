//! Finds a call site by the chain of frame pointers.
//!
//! Each function that keeps the chain stores a *frame record* of two words on its stack, and callers lie
//! at higher addresses. The processors differ in where the frame pointer points:
//!
//! ```text
//!                                <- s0 on RISC-V
//! | return address             |
//! | the caller's frame pointer | <- rbp on x86_64, x29 on AArch64
//! ```

use core::arch::asm;
use core::{iter, ptr};

use super::CallSite;
use super::scan::WORD;
use crate::raw::snapshot::snapshot;

/// How far below the frame pointer its record starts.
const RECORD_BELOW: usize =
    if cfg!(any(target_arch = "riscv64", target_arch = "riscv32")) { 2 * WORD } else { 0 };

impl CallSite {
    /// Follows the chain of frame pointers up from the calling function. It costs two loads a frame.
    ///
    /// Build with `-C force-frame-pointers=yes`. Code without them, such as a boot loader, leaves
    /// any value in the register. So each word is read only if `readable` accepts its address, and the
    /// walk also ends at a frame that is misaligned or no higher than the one before. It is there on
    /// x86_64, AArch64 and RISC-V.
    ///
    /// ```no_run
    /// # use kheap::checked::CallSite;
    /// # fn running_stack() -> core::ops::Range<usize> { 0..0 }
    /// fn call_site() -> CallSite {
    ///     let stack = running_stack();
    ///     // SAFETY: all of the stack is mapped.
    ///     unsafe { CallSite::from_frame_pointers(|address| stack.contains(&address)) }
    /// }
    /// ```
    ///
    /// # Safety
    ///
    /// If `readable` accepts an address, which is always aligned to a word, then reading the word
    /// there must neither fault nor disturb a device.
    #[inline(always)]
    pub unsafe fn from_frame_pointers(mut readable: impl FnMut(usize) -> bool) -> Self {
        let (mut frame, mut floor): (*const u8, usize);
        // SAFETY: this only copies two registers.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            asm!("mov {}, rbp", "mov {}, rsp", out(reg) frame, out(reg) floor, options(nomem, nostack, preserves_flags));
            #[cfg(target_arch = "aarch64")]
            asm!("mov {}, x29", "mov {}, sp", out(reg) frame, out(reg) floor, options(nomem, nostack, preserves_flags));
            #[cfg(any(target_arch = "riscv64", target_arch = "riscv32"))]
            asm!("mv {}, s0", "mv {}, sp", out(reg) frame, out(reg) floor, options(nomem, nostack, preserves_flags));
        }
        Self::new(iter::from_fn(|| {
            let record = frame.wrapping_sub(RECORD_BELOW);
            let start = record.addr();
            let end = start.checked_add(2 * WORD)?;
            if start < floor || start % WORD != 0 || !readable(start) || !readable(start + WORD) {
                return None;
            }
            // SAFETY: both words are aligned, and the caller vouches for what `readable` accepts.
            let (caller, address) =
                unsafe { (snapshot(record), snapshot(record.wrapping_add(WORD))) };
            (frame, floor) = (ptr::with_exposed_provenance(caller), end);
            Some(address)
        }))
    }
}
