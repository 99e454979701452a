//! One CPU's stack of free objects of one named cache.

use core::ptr::NonNull;

use crate::front::Stack;
use crate::util::sync::{Published, UnsafeCell};

/// A cache line of its own.
#[repr(align(64))]
pub(crate) struct Local {
    private: UnsafeCell<Private>,
    len: Published,
}

struct Private {
    stack: Stack,
    /// The most objects. It is 0 until the CPU has asked the pool.
    limit: usize,
    /// The part of the limit that is beyond this CPU's own share.
    loan: usize,
}

// SAFETY: `enter` is the only way to the private part, and its callers take turns.
unsafe impl Sync for Local {}

impl Local {
    pub(crate) const EMPTY: Self = Self {
        private: UnsafeCell::new(Private { stack: Stack::EMPTY, limit: 0, loan: 0 }),
        len: Published::new(),
    };

    pub(super) fn len(&self) -> usize {
        self.len.get()
    }

    /// # Safety
    ///
    /// The host of the cache has given the caller this stack's index, until the result is dropped.
    #[inline(always)]
    pub(super) unsafe fn enter(&self) -> OnLocal<'_> {
        // SAFETY: by this function's contract.
        OnLocal { private: unsafe { &mut *self.private.get() }, len: &self.len }
    }
}

pub(super) struct OnLocal<'a> {
    private: &'a mut Private,
    len: &'a Published,
}

impl OnLocal<'_> {
    #[inline(always)]
    pub(super) fn pop(&mut self) -> Option<NonNull<u8>> {
        let object = self.private.stack.pop()?;
        self.len.sub(1);
        Some(object)
    }

    /// Keeps an object, if there is room.
    ///
    /// # Safety
    ///
    /// The object is this cache's and no longer used. The pointer is the one that its slab gave.
    #[inline(always)]
    pub(super) unsafe fn push(&mut self, object: NonNull<u8>) -> Option<()> {
        let len = self.len.get();
        (len < self.private.limit).then(|| {
            // SAFETY: by this function's contract. An object has room for a pointer.
            unsafe { self.private.stack.push(object) };
            self.len.set(len + 1);
        })
    }

    pub(super) fn len(&self) -> usize {
        self.len.get()
    }

    pub(super) fn set_limit(&mut self, limit: usize, loan: usize) {
        (self.private.limit, self.private.loan) = (limit, loan);
    }

    pub(super) fn loan(&self) -> usize {
        self.private.loan
    }

    pub(super) fn is_full(&self) -> bool {
        self.len() >= self.private.limit
    }

    pub(super) fn stack(&self) -> &Stack {
        &self.private.stack
    }
}
