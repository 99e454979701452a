//! Bytes of the heap that have exactly one owner.

use core::num::NonZeroUsize;
use core::ptr::NonNull;

/// A range of bytes in the heap's regions, which nobody but its holder uses.
///
/// Dropping it leaks the bytes. That is how a block passes to the heap's user.
pub(crate) struct Block {
    start: NonZeroUsize,
    size: usize,
}

impl Block {
    /// # Safety
    ///
    /// The bytes are the caller's to give away, and `start` is not 0.
    #[inline(always)]
    pub(crate) unsafe fn new(start: usize, size: usize) -> Self {
        // SAFETY: by this function's contract.
        Self { start: unsafe { NonZeroUsize::new_unchecked(start) }, size }
    }

    #[inline(always)]
    pub(crate) fn start(&self) -> usize {
        self.start.get()
    }

    #[inline(always)]
    pub(crate) fn size(&self) -> usize {
        self.size
    }

    /// The address after the last byte.
    #[inline(always)]
    pub(crate) fn end(&self) -> usize {
        self.start().wrapping_add(self.size)
    }

    /// A pointer that may be used for all of the block.
    #[inline(always)]
    pub(crate) fn pointer(&self) -> NonNull<u8> {
        // SAFETY: the address is not 0.
        unsafe { NonNull::new_unchecked(core::ptr::with_exposed_provenance_mut(self.start())) }
    }

    /// Keeps the first `size` bytes, and returns the rest, which may be empty.
    #[inline]
    pub(crate) fn split_off(&mut self, size: usize) -> Self {
        let rest = self.size.saturating_sub(size);
        self.size -= rest;
        // SAFETY: the rest was ours, and no region ends at the very end of the address space.
        unsafe { Self::new(self.end(), rest) }
    }

    /// Becomes one with `other`, which touches it on either side.
    #[inline]
    pub(crate) fn join(&mut self, other: Self) {
        if other.end() == self.start() {
            self.start = other.start;
        } else if other.start() != self.end() {
            return debug_assert!(false, "the blocks touch");
        }
        self.size += other.size;
    }
}
