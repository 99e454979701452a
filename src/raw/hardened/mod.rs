//! The feature `hardened`: each word that the heap keeps in free memory is *sealed*.
//!
//! ```text
//!  sealed = (value * multiplier) ^ mask ^ address        modulo 2^64, on every target
//! ```
//!
//! The mask and the odd multiplier come from the secret. That is a bijection, and a change to any
//! byte of a sealed word changes the upper half of what it opens to. A real value is a small number or
//! an address of a heap, so it has few possible upper halves, and damage shows before a link is followed.
//! The address is outside the product, so a word that is copied elsewhere counts as damaged too.
//!
//! ```text
//!  a freed block   | sealed | sealed | ...
//!  a new block     | 0      | 0      | ...
//! ```
//!
//! Invariant: from a block's free until its bytes are handed out again, its first two words are
//! sealed. The free seals them, and all that the heap writes there later is sealed too, whether the
//! block waits in a magazine, is a hole in a slab, or has merged into an extent or a buddy block.

#![allow(clippy::unnecessary_cast, reason = "`Bits` differs from one build to the next")]

mod secret;
mod spans;
mod stop;

use core::ptr;
use core::sync::atomic::{AtomicUsize, Ordering};

#[cfg(feature = "hardened")]
pub use secret::{has_secret, set_secret};
pub(crate) use stop::Bug;

use super::access::{WORD, allow, forbid, poke, poke_cached, store};
use super::align::MIN_BLOCK;
use super::block::Block;
use super::rare;
use super::snapshot::snapshot;

/// What a link or a size is kept in. A sealed one has 64 bits on every target.
#[cfg(feature = "hardened")]
pub(crate) type Bits = u64;
#[cfg(not(feature = "hardened"))]
pub(crate) type Bits = usize;

/// All that the feature adds to a heap. Without the feature, each call here does nothing and costs
/// nothing, so its callers need no `cfg`.
pub(crate) struct Hardening;

impl Hardening {
    pub(crate) const IS_ON: bool = cfg!(feature = "hardened");

    /// Makes the key final, as it must be before a cache takes its first block.
    #[inline(always)]
    pub(crate) fn fix_secret() {
        if Self::IS_ON {
            secret::fix_secret();
        }
    }

    /// Notes that a heap has these bytes, before any link leads there.
    #[inline(always)]
    pub(crate) fn note_memory(bytes: &Block) {
        if Self::IS_ON {
            spans::note_memory(bytes.start(), bytes.size());
        }
    }

    /// The word that stands for `value` at `address`. The key is fixed.
    #[inline(always)]
    pub(super) fn seal(address: usize, value: usize) -> Bits {
        if Self::IS_ON { secret::seal(address, value) as Bits } else { value as Bits }
    }

    /// As [`seal`](Self::seal), whether or not the key is fixed.
    #[inline(always)]
    pub(super) fn seal_any_time(address: usize, value: usize) -> Bits {
        if Self::IS_ON { secret::seal_any_time(address, value) as Bits } else { value as Bits }
    }

    /// The value of `word`, if it is a sealed word of `address`.
    pub(super) fn open(address: usize, word: Bits) -> Option<usize> {
        let value = secret::unseal(address, word as u64);
        if spans::may_be_real(value) {
            Some(value as usize)
        } else {
            secret::early_value(address, word as u64)
        }
    }

    /// The value of a word at the start of `size` free bytes. It stops if that is damaged.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(super) fn open_or_stop(address: usize, word: Bits, size: usize) -> usize {
        // Here and elsewhere, `extern "C"` tells the compiler that a call does not unwind.
        #[cold]
        #[inline(never)]
        extern "C" fn slowly(address: usize, word: Bits, size: usize) -> usize {
            Hardening::open(address, word)
                .unwrap_or_else(|| Hardening::stop(Bug::WriteAfterFree, address, size))
        }
        if !Self::IS_ON {
            return word as usize;
        }
        let (value, is_near) = open_quickly(address, word);
        if is_near { value as usize } else { slowly(address, word, size) }
    }

    /// The value of a cache's link, or `None` if it is damaged. It makes no call, so the common
    /// request needs no stack frame.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) fn open_link(address: usize, word: Bits) -> Option<usize> {
        if !Self::IS_ON {
            return Some(word as usize);
        }
        let (value, is_near) = open_quickly(address, word);
        if is_near || spans::is_address(rare(value)) { Some(value as usize) } else { None }
    }

    /// Breaks the seals of a block that is handed out. It takes `size` bytes, which are at least a word.
    ///
    /// # Safety
    ///
    /// The block is in a region, and is the caller's.
    #[inline(always)]
    pub(crate) unsafe fn mark_live(start: usize, size: usize) {
        if Self::IS_ON {
            // SAFETY: by this function's contract.
            unsafe {
                store(start, 0);
                if size >= MIN_BLOCK {
                    store(start + WORD, 0);
                }
            }
        }
    }

    /// Seals the start of a block that its user has freed, and that takes `size` bytes.
    ///
    /// # Safety
    ///
    /// As for [`mark_live`](Self::mark_live).
    #[inline(always)]
    pub(crate) unsafe fn mark_free(start: usize, size: usize) {
        if Self::IS_ON {
            // SAFETY: by this function's contract.
            unsafe {
                Self::wipe(start, size);
                poke(start, 0);
                if size >= MIN_BLOCK {
                    poke(start + WORD, 0);
                }
            }
        }
    }

    /// As [`mark_free`](Self::mark_free), for a block that goes to a cache, whose link will seal the
    /// first word.
    ///
    /// # Safety
    ///
    /// As for [`mark_live`](Self::mark_live).
    #[inline(always)]
    pub(crate) unsafe fn mark_cached(start: usize, size: usize, has_two_words: bool) {
        if Self::IS_ON {
            // SAFETY: by this function's contract.
            unsafe {
                Self::wipe(start, size);
                if has_two_words {
                    poke_cached(start + WORD, 0);
                }
            }
        }
    }

    /// Seals every word of free bytes that were a table or were unmapped, since a freed block may have
    /// started at any of them. Before the key is fixed, no cache has been opened, and it does nothing.
    #[inline]
    pub(crate) fn mark_all_free(bytes: &Block) {
        if Self::IS_ON && secret::is_fixed() {
            for index in 0..bytes.size() / WORD {
                // SAFETY: the block owns its bytes, and the key is fixed.
                unsafe { poke_cached(bytes.start() + index * WORD, 0) };
            }
        }
    }

    /// With the feature `zero-on-free`, zeroes bytes that their user has given up.
    ///
    /// # Safety
    ///
    /// The bytes are in a region, and are the caller's.
    #[inline(always)]
    pub(crate) unsafe fn wipe(start: usize, size: usize) {
        if cfg!(feature = "zero-on-free") {
            allow(start, size);
            // SAFETY: by this function's contract.
            unsafe { ptr::with_exposed_provenance_mut::<u8>(start).write_bytes(0, size) };
            forbid(start, size);
        }
    }

    /// A quick test that every freed block passes, and about one live block in 65,536.
    ///
    /// # Safety
    ///
    /// The word at `start` is in a region.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) unsafe fn may_be_free(start: usize) -> bool {
        // SAFETY: by this function's contract.
        spans::is_within_reach(secret::unseal(start, unsafe { Self::glance(start) }))
    }

    /// The value of the word at `address`, if that is sealed. The word may be a live block's.
    ///
    /// # Safety
    ///
    /// The word is in a region.
    pub(crate) unsafe fn sealed_value(address: usize) -> Option<usize> {
        // SAFETY: by this function's contract.
        Self::open(address, unsafe { Self::glance(address) } as Bits)
    }

    /// Reads a word that the heap's user may have left uninitialised, or may not own all of. Miri and
    /// AddressSanitizer would report that, so under them it is 0, and a second free goes unseen.
    ///
    /// # Safety
    ///
    /// The word is in a region.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) unsafe fn glance(address: usize) -> u64 {
        if cfg!(any(miri, kheap_asan)) {
            return 0;
        }
        const NATIVE: usize = size_of::<usize>();
        // SAFETY: by this function's contract. An aligned word that has a byte of a region is mapped.
        let read = |at| unsafe { snapshot(ptr::with_exposed_provenance(at)) };
        if NATIVE == WORD && address % WORD == 0 {
            return read(address) as u64;
        }
        let byte = |at: usize| read(at - at % NATIVE).to_ne_bytes()[at % NATIVE];
        u64::from_ne_bytes(core::array::from_fn(|index| byte(rare(address) + index)))
    }
}

/// The value of `word`, and whether it is under 4 GiB or in the same 4 GiB, as nearly all real ones are.
#[cfg_attr(not(kheap_unoptimised), inline(always))]
fn open_quickly(address: usize, word: Bits) -> (u64, bool) {
    let value = secret::unseal(address, word as u64);
    let difference = value ^ address as u64;
    (value, if value < difference { value } else { difference } >> 32 == 0)
}

/// Changes `word` by `change` unless that gives `None`, and returns the old value. On a target with no
/// compare-and-swap it is a load and a store.
fn update(word: &AtomicUsize, change: impl Fn(usize) -> Option<usize>) -> Option<usize> {
    let mut old = word.load(Ordering::Acquire);
    loop {
        let new = change(old)?;
        #[cfg(target_has_atomic = "ptr")]
        let swapped = word.compare_exchange(old, new, Ordering::AcqRel, Ordering::Acquire);
        #[cfg(not(target_has_atomic = "ptr"))]
        let swapped = {
            word.store(new, Ordering::Release);
            Ok::<_, usize>(old)
        };
        match swapped {
            Ok(_) => return Some(old),
            Err(seen) => old = seen,
        }
    }
}
