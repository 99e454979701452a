//! The cells and atomics that pass between CPUs. Only loads and stores are used, so no
//! compare-and-swap is needed. With `--cfg loom`, each tells the model checker how it is used.

pub(crate) use core::sync::atomic::Ordering;
#[cfg(not(loom))]
pub(crate) use core::{
    cell::{Cell, UnsafeCell},
    sync::atomic::{AtomicPtr, AtomicU8, AtomicUsize},
};

#[cfg(loom)]
pub(crate) use super::model::{AtomicPtr, AtomicU8, AtomicUsize, Cell, UnsafeCell};

/// A number that one CPU at a time writes, and that any CPU may read.
pub(crate) struct Published(AtomicUsize);

impl Published {
    pub(crate) const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }

    #[inline(always)]
    pub(crate) fn set(&self, value: usize) {
        self.0.store(value, Ordering::Relaxed);
    }

    #[inline(always)]
    pub(crate) fn add(&self, amount: usize) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline(always)]
    pub(crate) fn sub(&self, amount: usize) {
        self.set(self.get().wrapping_sub(amount));
    }
}
