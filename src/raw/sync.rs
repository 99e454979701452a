//! The cells and atomics that pass between CPUs. Loads and stores are enough for all of
//! them, so a target needs no compare-and-swap. With `--cfg loom`, each tells the model checker how it is used.

pub(crate) use core::sync::atomic::Ordering;
#[cfg(not(loom))]
pub(crate) use core::{
    cell::Cell,
    sync::atomic::{AtomicPtr, AtomicU32, AtomicUsize},
};

#[cfg(loom)]
pub(crate) use super::model::{AtomicPtr, AtomicU32, AtomicUsize, Cell};

/// A number that one CPU at a time writes, and that any CPU may read.
pub(crate) struct Published(AtomicUsize);

impl Published {
    pub(crate) const fn new(value: usize) -> Self {
        Self(AtomicUsize::new(value))
    }

    #[inline]
    pub(crate) fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }

    #[inline]
    pub(crate) fn set(&self, value: usize) {
        self.0.store(value, Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn add(&self, amount: usize) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub(crate) fn sub(&self, amount: usize) {
        self.set(self.get().wrapping_sub(amount));
    }
}
