//! What the kernel tells a checked heap: where a call came from, and what to do about a bug.

use core::fmt;

use super::Report;
use crate::Platform;

/// The kernel's side of a [`Checked`](super::Checked) heap.
///
/// Both functions run with no lock of the heap held and with interrupts as the heap's caller had
/// them, so they may run in an interrupt handler. Unwinding out of an allocator is undefined
/// behaviour: where panics unwind, one that leaves a hook during a heap call aborts the program.
pub trait Hooks {
    /// Holds off interrupts while the heap's records are locked. Its CPU numbers are not used.
    type Platform: Platform;

    /// Where the running heap call came from. It is asked on every call, and must not allocate.
    ///
    /// The default is [`CallSite::UNKNOWN`]. On x86_64, AArch64 and RISC-V, see
    /// `CallSite::from_frame_pointers`.
    #[inline]
    fn call_site() -> CallSite {
        CallSite::UNKNOWN
    }

    /// Deals with a bug. It may allocate. If it returns, the heap carries on and is still sound.
    ///
    /// The default panics with the report.
    fn report(report: &Report) {
        panic!("{report}");
    }
}

/// The return addresses that led to a call, innermost first.
///
/// It prints as one `0x…` a line, indented by the format's width.
///
/// ```
/// let site = kheap::checked::CallSite::new([0x1234, 0x5678]);
/// assert_eq!(format!("{site:2}"), "  0x1234\n  0x5678");
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct CallSite([usize; DEPTH]);

/// Deep enough to get from the allocator out of `Vec` or `Box` in an unoptimised build.
const DEPTH: usize = 8;

impl CallSite {
    /// No addresses.
    pub const UNKNOWN: Self = Self([0; DEPTH]);

    /// Takes up to eight addresses, and stops at a zero.
    #[inline(always)]
    pub fn new(addresses: impl IntoIterator<Item = usize>) -> Self {
        let mut site = Self::UNKNOWN;
        let mut addresses = addresses.into_iter();
        for slot in &mut site.0 {
            match addresses.next() {
                None | Some(0) => break,
                Some(address) => *slot = address,
            }
        }
        site
    }

    /// The return addresses. Each belongs to the instruction just before it.
    pub fn addresses(&self) -> &[usize] {
        &self.0[..self.0.iter().position(|&address| address == 0).unwrap_or(DEPTH)]
    }

    #[inline]
    pub(super) fn is_unknown(&self) -> bool {
        self.0[0] == 0
    }

    /// All addresses folded into one word, for hashing.
    #[inline]
    pub(super) fn digest(&self) -> usize {
        self.0.iter().fold(0, |digest, address| digest.rotate_left(7) ^ address)
    }

    /// The same as `==`, but with no call to `memcmp`.
    #[inline]
    pub(super) fn matches(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).fold(0, |difference, (a, b)| difference | (a ^ b)) == 0
    }
}

impl fmt::Display for CallSite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let indent = f.width().unwrap_or(0);
        let Some((first, rest)) = self.addresses().split_first() else {
            return write!(f, "{:indent$}(unknown)", "");
        };
        write!(f, "{:indent$}{first:#x}", "")?;
        rest.iter().try_for_each(|address| write!(f, "\n{:indent$}{address:#x}", ""))
    }
}

impl fmt::Debug for CallSite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "CallSite({:x?})", self.addresses())
    }
}
