//! From an address to the memory behind it.
//!
//! The heap deals in addresses. Each region's provenance is exposed once, when the region is added,
//! so a pointer can be made from any address in it without finding the region again.
//!
//! A block's pointer is exposed too, when it is freed or resized. A function that frees a `Box` which
//! it took by value has the sole right to those bytes until it returns, so the heap may write its links
//! there only by that right. Neither exposure costs an instruction.
//!
//! With `--cfg kheap_asan`, AddressSanitizer is told which bytes are free, so that it reports a
//! program that touches them. The heap's own links and tags in free memory go through [`peek`] and
//! [`poke`]. Without that flag, these are a plain read and write. With the feature `hardened`, they
//! seal each word and check it.

use core::ptr;

use super::hardened::{Bits, Hardening};

#[cfg(kheap_asan)]
unsafe extern "C" {
    safe fn __asan_poison_memory_region(start: usize, size: usize);
    safe fn __asan_unpoison_memory_region(start: usize, size: usize);
}

/// Marking takes time and memory in proportion to the size, so larger ranges stay unmarked.
#[cfg(kheap_asan)]
const LARGEST: usize = 1 << 30;

/// The sanitizer has one mark for this many bytes. Two objects of a named cache may share a mark, and
/// two CPUs must not work on one at once, so a mark that may be shared is only ever set to "in use".
#[cfg(kheap_asan)]
const MARKED: usize = 8;

/// Declares bytes free. They must still be the caller's, or their next owner's mark could be undone.
#[inline(always)]
pub(crate) fn forbid(_start: usize, _size: usize) {
    #[cfg(kheap_asan)]
    if _size <= LARGEST {
        let (start, end) = (_start.next_multiple_of(MARKED), (_start + _size) / MARKED * MARKED);
        __asan_poison_memory_region(start, end.saturating_sub(start));
    }
}

/// Declares bytes in use, with any that share their marks.
#[inline(always)]
pub(crate) fn allow(_start: usize, _size: usize) {
    #[cfg(kheap_asan)]
    allow_block(_start / MARKED * MARKED, (_start % MARKED + _size).next_multiple_of(MARKED));
}

/// Declares a block in use, to the byte. A block shares no mark with its neighbours.
#[inline(always)]
pub(crate) fn allow_block(_start: usize, _size: usize) {
    #[cfg(kheap_asan)]
    if _size <= LARGEST {
        __asan_unpoison_memory_region(_start, _size);
    }
}

/// The bytes of a link or a size in free memory.
pub(crate) const WORD: usize = size_of::<Bits>();

/// A word of a packed struct need not be aligned, and is read without the checks of a debug build.
#[repr(C, packed)]
struct Word(Bits);

/// Reads the bits of a word of free memory.
///
/// # Safety
///
/// The word is in a region, is the caller's, and was written by [`store`].
#[inline]
pub(crate) unsafe fn load(address: usize) -> Bits {
    #[cfg(loom)]
    super::model::read(address);
    allow(address, WORD);
    // SAFETY: by this function's contract.
    let bits = unsafe { (*ptr::with_exposed_provenance::<Word>(address)).0 };
    forbid(address, WORD);
    bits
}

/// Writes the bits of a word of free memory.
///
/// # Safety
///
/// The word is in a region, and is the caller's.
#[inline]
pub(crate) unsafe fn store(address: usize, bits: Bits) {
    #[cfg(loom)]
    super::model::write(address);
    allow(address, WORD);
    // SAFETY: by this function's contract.
    unsafe { (*ptr::with_exposed_provenance_mut::<Word>(address)).0 = bits };
    forbid(address, WORD);
}

/// Reads a link or a size in a free block of `size` bytes. A hardened heap stops if it is damaged.
///
/// # Safety
///
/// As for [`load`].
#[cfg_attr(not(kheap_unoptimised), inline(always))]
pub(crate) unsafe fn peek_in(address: usize, size: usize) -> usize {
    // SAFETY: by this function's contract.
    Hardening::open_or_stop(address, unsafe { load(address) }, size)
}

/// As [`peek_in`], for a word that starts no block.
///
/// # Safety
///
/// As for [`load`].
#[cfg_attr(not(kheap_unoptimised), inline(always))]
pub(crate) unsafe fn peek(address: usize) -> usize {
    // SAFETY: by this function's contract.
    unsafe { peek_in(address, WORD) }
}

/// Writes a link or a size.
///
/// # Safety
///
/// As for [`store`].
#[cfg_attr(not(kheap_unoptimised), inline(always))]
pub(crate) unsafe fn poke(address: usize, value: usize) {
    // SAFETY: by this function's contract.
    unsafe { store(address, Hardening::seal_any_time(address, value)) }
}

/// As [`poke`], for a cache. No cache is opened before [`Hardening::fix_secret`].
///
/// # Safety
///
/// As for [`store`].
#[cfg_attr(not(kheap_unoptimised), inline(always))]
pub(crate) unsafe fn poke_cached(address: usize, value: usize) {
    // SAFETY: by this function's contract.
    unsafe { store(address, Hardening::seal(address, value)) }
}

/// Whether [`peek`] would read this word, and not stop. A check that reports damage asks this first.
///
/// # Safety
///
/// The word is in a region, and is the caller's.
pub(crate) unsafe fn is_intact(address: usize) -> bool {
    // SAFETY: by this function's contract.
    !Hardening::IS_ON || Hardening::open(address, unsafe { load(address) }).is_some()
}
