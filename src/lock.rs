//! The lock that the heaps use unless they are given another.

/// The lock of a heap whose type names none.
///
/// It is a spin lock, and implements [`lock_api::RawMutex`] only with the `spin` feature. Without
/// that feature, name a lock in the heap's type.
pub struct DefaultLock {
    #[cfg(feature = "spin")]
    raw: spin::mutex::SpinMutex<()>,
    #[cfg(not(feature = "spin"))]
    _private: (),
}

// SAFETY: every call goes to `spin`'s own `RawMutex`.
#[cfg(feature = "spin")]
unsafe impl lock_api::RawMutex for DefaultLock {
    const INIT: Self = Self { raw: spin::mutex::SpinMutex::new(()) };

    type GuardMarker = lock_api::GuardSend;

    #[inline]
    fn lock(&self) {
        lock_api::RawMutex::lock(&self.raw);
    }

    #[inline]
    fn try_lock(&self) -> bool {
        lock_api::RawMutex::try_lock(&self.raw)
    }

    #[inline]
    unsafe fn unlock(&self) {
        // SAFETY: the caller holds the lock.
        unsafe { lock_api::RawMutex::unlock(&self.raw) }
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.raw.is_locked()
    }
}

impl core::fmt::Debug for DefaultLock {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("DefaultLock").finish_non_exhaustive()
    }
}
