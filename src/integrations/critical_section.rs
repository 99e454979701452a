//! A platform and a lock on the `critical-section` crate. Neither needs compare-and-swap.
//!
//! ```
//! use kheap::KernelHeap;
//! use kheap::critical_section::{Lock, SingleCache};
//!
//! static HEAP: KernelHeap<SingleCache, 1, Lock> = KernelHeap::empty();
//! ```

use core::sync::atomic::{AtomicBool, Ordering};

use crate::Platform;

/// A [`Platform`] whose every call runs in a critical section. That lets one core in at a time, so
/// all share the cache of CPU 0. With a `CPUS` of 0 there is no cache, which suits small heaps.
#[derive(Debug)]
#[non_exhaustive]
pub struct SingleCache;

// SAFETY: nothing else, on any core, enters a critical section while the closure runs.
unsafe impl Platform for SingleCache {
    #[inline]
    fn cpu_id() -> usize {
        0
    }

    #[inline]
    fn without_interrupts<R>(f: impl FnOnce() -> R) -> R {
        ::critical_section::with(|_| f())
    }
}

/// A spin lock that tests and sets its flag in a critical section.
///
/// It does not keep interrupts off while it is held, so a handler may use it only through a
/// [`KernelHeap`](crate::KernelHeap).
#[derive(Debug)]
pub struct Lock(AtomicBool);

// SAFETY: the flag is set only in a critical section that found it clear, and the load that does so
// acquires what `unlock` released.
unsafe impl lock_api::RawMutex for Lock {
    const INIT: Self = Self(AtomicBool::new(false));

    type GuardMarker = lock_api::GuardSend;

    #[inline]
    fn lock(&self) {
        while !self.try_lock() {
            core::hint::spin_loop();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        ::critical_section::with(|_| {
            let is_free = !self.0.load(Ordering::Acquire);
            if is_free {
                self.0.store(true, Ordering::Relaxed);
            }
            is_free
        })
    }

    #[inline]
    unsafe fn unlock(&self) {
        self.0.store(false, Ordering::Release);
    }
}
