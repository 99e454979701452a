//! A value that the kernel sets while no other call of the heap runs.

use core::cell::Cell;

pub(crate) struct Setting<T>(Cell<T>);

// SAFETY: only `set` writes, and its caller keeps every reader away meanwhile.
unsafe impl<T: Send> Sync for Setting<T> {}

impl<T: Copy> Setting<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(Cell::new(value))
    }

    #[inline]
    pub(crate) fn get(&self) -> T {
        self.0.get()
    }

    /// # Safety
    ///
    /// No other call of the heap runs at the same time.
    pub(crate) unsafe fn set(&self, value: T) {
        self.0.set(value);
    }
}
