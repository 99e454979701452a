//! A global allocator must not unwind, so a panic in the kernel's code that it calls aborts.

use core::mem;

use lock_api::{Mutex, MutexGuard, RawMutex};

/// Aborts unless it is forgotten.
pub(crate) struct AbortOnDrop;

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        // A panic during unwinding aborts.
        panic!("a panic must not unwind out of an allocator");
    }
}

#[inline(always)]
pub(crate) fn without_unwinding<T>(f: impl FnOnce() -> T) -> T {
    let abort = AbortOnDrop;
    let result = f();
    mem::forget(abort);
    result
}

/// Takes a lock, which may be one that panics when it finds a deadlock.
#[inline(always)]
pub(crate) fn lock<R: RawMutex, T>(mutex: &Mutex<R, T>) -> MutexGuard<'_, R, T> {
    // The model checker ends a run that fails by unwinding.
    if cfg!(loom) { mutex.lock() } else { without_unwinding(|| mutex.lock()) }
}
