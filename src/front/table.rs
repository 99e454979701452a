//! A table with a slot for each nominal size.
//!
//! It is allocated from the pool, so that a heap's own struct stays small, a small heap gets a small
//! table, and a heap that is full can have the memory back.

use core::ptr::NonNull;
use core::slice;

use crate::pool::Pool;
use crate::util::align::{GRANULE, nominal};
use crate::util::poison;

/// A table is made only while this many times its size is free.
const HEADROOM: usize = 16;

/// # Safety
///
/// All zeros is a valid value, and the alignment is at most a granule.
pub(crate) unsafe trait Slot {}

/// Its `len` slots are initialised and its own. It has none until it is opened.
pub(crate) struct Table<T> {
    slots: NonNull<T>,
    len: usize,
}

impl<T: Slot> Table<T> {
    pub(crate) const CLOSED: Self = Self { slots: NonNull::dangling(), len: 0 };

    pub(crate) fn is_open(&self) -> bool {
        self.len != 0
    }

    /// Whether it has a slot for blocks of `size` bytes.
    #[inline(always)]
    pub(crate) fn covers(&self, size: usize) -> bool {
        size / GRANULE < self.len
    }

    /// Gives a closed table slots for sizes up to `largest`, if the pool can spare them.
    pub(crate) fn open(&mut self, pool: &mut Pool, largest: usize) {
        let len = largest / GRANULE + 1;
        let bytes = nominal(len * size_of::<T>());
        if pool.available() / HEADROOM >= bytes
            && let Some(slots) = pool.alloc_table(bytes)
        {
            poison::allow(slots, bytes);
            // SAFETY: the block is new and large enough, and zeros are valid slots.
            unsafe { slots.write_bytes(0, bytes) };
            *self = Self { slots: slots.cast(), len };
        }
    }

    /// Gives the slots back. Blocks that they still hold are lost.
    ///
    /// # Safety
    ///
    /// It was opened on this pool, if at all.
    pub(crate) unsafe fn close(&mut self, pool: &mut Pool) {
        if self.is_open() {
            // SAFETY: `open` took the block with this size.
            unsafe { pool.free_table(self.slots.cast(), nominal(self.len * size_of::<T>())) };
            *self = Self::CLOSED;
        }
    }

    #[inline(always)]
    pub(crate) fn slot(&mut self, size: usize) -> Option<&mut T> {
        self.slots_mut().get_mut(size / GRANULE)
    }

    /// The slots from that of `size` on, each with its size.
    pub(crate) fn from(&mut self, size: usize) -> impl Iterator<Item = (usize, &mut T)> {
        let slots = self.slots_mut().iter_mut().enumerate().skip(size / GRANULE);
        slots.map(|(index, slot)| (index * GRANULE, slot))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (usize, &T)> {
        // SAFETY: by the type's invariant.
        let slots = unsafe { slice::from_raw_parts(self.slots.as_ptr(), self.len) };
        slots.iter().enumerate().map(|(index, slot)| (index * GRANULE, slot))
    }

    #[inline(always)]
    fn slots_mut(&mut self) -> &mut [T] {
        // SAFETY: by the type's invariant.
        unsafe { slice::from_raw_parts_mut(self.slots.as_ptr(), self.len) }
    }
}
