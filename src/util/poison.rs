//! Access to free memory.
//!
//! With `--cfg kheap_asan`, AddressSanitizer is told which bytes are free, so that it reports a
//! program that touches them. The heap's own links and tags in free memory go through [`peek`] and
//! [`poke`]. Without that flag, these are a plain read and write, and the rest is nothing.

use core::ptr::NonNull;

#[cfg(kheap_asan)]
unsafe extern "C" {
    safe fn __asan_poison_memory_region(start: *const u8, size: usize);
    safe fn __asan_unpoison_memory_region(start: *const u8, size: usize);
}

/// Marking takes time and memory in proportion to the size, so larger ranges stay unmarked.
#[cfg(kheap_asan)]
const LARGEST: usize = 1 << 30;

/// Declares bytes free.
#[inline(always)]
pub(crate) fn forbid(_start: NonNull<u8>, _size: usize) {
    #[cfg(kheap_asan)]
    if _size <= LARGEST {
        __asan_poison_memory_region(_start.as_ptr(), _size);
    }
}

/// Declares bytes in use.
#[inline(always)]
pub(crate) fn allow(_start: NonNull<u8>, _size: usize) {
    #[cfg(kheap_asan)]
    if _size <= LARGEST {
        __asan_unpoison_memory_region(_start.as_ptr(), _size);
    }
}

/// Reads from free memory.
///
/// # Safety
///
/// `at` is valid for reads of a `T`, and holds one. It need not be aligned.
#[inline(always)]
pub(crate) unsafe fn peek<T: Copy>(at: NonNull<T>) -> T {
    #[cfg(loom)]
    super::model::read(at.addr().get());
    allow(at.cast(), size_of::<T>());
    // SAFETY: by this function's contract.
    let value = unsafe { at.read_unaligned() };
    forbid(at.cast(), size_of::<T>());
    value
}

/// Writes to free memory.
///
/// # Safety
///
/// `at` is valid for writes of a `T`. It need not be aligned.
#[inline(always)]
pub(crate) unsafe fn poke<T: Copy>(at: NonNull<T>, value: T) {
    #[cfg(loom)]
    super::model::write(at.addr().get());
    allow(at.cast(), size_of::<T>());
    // SAFETY: by this function's contract.
    unsafe { at.write_unaligned(value) };
    forbid(at.cast(), size_of::<T>());
}
