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

/// Stores `new` if the word holds `old`, and otherwise returns what it holds. On a target with no
/// compare-and-swap, the caller holds a lock that all writers of the word take.
#[inline]
pub(crate) fn swap_if(word: &AtomicU32, old: u32, new: u32) -> Result<u32, u32> {
    #[cfg(target_has_atomic = "32")]
    return word.compare_exchange(old, new, Ordering::AcqRel, Ordering::Acquire);
    #[cfg(not(target_has_atomic = "32"))]
    match word.load(Ordering::Acquire) {
        seen if seen != old => Err(seen),
        _ => {
            word.store(new, Ordering::Release);
            Ok(old)
        }
    }
}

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
