//! What a named cache needs of its heap.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;

use super::{CacheName, Local};
use crate::AllocError;
use crate::pool::Pool;

/// A heap that named caches can live on: a [`LockedHeap`](crate::LockedHeap), a
/// [`KernelHeap`](crate::KernelHeap), or a checked heap around either. It cannot be implemented
/// outside this crate.
#[allow(private_bounds)]
pub trait Host: Internals {}

/// # Safety
///
/// While a closure runs with a CPU's index, no other runs with that index for the same pool. The
/// index is below the number of locals.
pub(crate) unsafe trait Internals: GlobalAlloc {
    /// A stack for each CPU.
    type Locals: AsRef<[Local]>;
    const LOCALS: Self::Locals;
    /// Whether objects must come from [`alloc_named`](Self::alloc_named) instead of slabs.
    const WRAPS: bool = false;

    /// Runs `f` with the index of the running CPU, if it has one, for the `static` cache of `owner`.
    /// A host whose pool can be replaced does so only if the pool is that owner.
    fn with_cpu<T>(&self, owner: usize, f: impl FnOnce(usize) -> Option<T>) -> Option<T>;

    /// Runs `f` under the lock.
    fn with_pool<T>(&self, f: impl FnOnce(&mut Pool, Option<usize>) -> T) -> T;

    /// Repeats `attempt`, under the lock, after each way of finding memory for `layout`.
    fn persist<T>(
        &self,
        layout: Layout,
        attempt: impl FnMut(&mut Pool) -> Option<T>,
    ) -> Result<T, AllocError>;

    /// Runs `f` under the lock on each CPU that can be reached.
    fn on_each_cpu(&self, f: &(dyn Fn(&mut Pool, usize) + Sync));

    /// An ordinary block on behalf of the cache `name`. Its size is not 0.
    fn alloc_named(&self, layout: Layout, name: &CacheName) -> Option<NonNull<u8>> {
        let _ = name;
        // SAFETY: the size is checked not to be 0.
        (layout.size() != 0).then(|| NonNull::new(unsafe { self.alloc(layout) }))?
    }

    /// Frees a block, and returns whether it was live. Only a checked heap can tell that it was not.
    ///
    /// # Safety
    ///
    /// It came from [`alloc_named`](Self::alloc_named) with `layout`, and is no longer used.
    unsafe fn free_named(&self, block: NonNull<u8>, layout: Layout) -> bool {
        // SAFETY: by this function's contract.
        unsafe { self.dealloc(block.as_ptr(), layout) };
        true
    }
}

#[cfg(feature = "checked")]
mod checked {
    use lock_api::RawMutex;

    use super::{AllocError, CacheName, Host, Internals, Layout, Local, NonNull, Pool};
    use crate::checked::{Checked, Hooks};

    impl<A: Host, H: Hooks, R: RawMutex> Host for Checked<A, H, R> {}

    // SAFETY: no index is handed out.
    unsafe impl<A: Host, H: Hooks, R: RawMutex> Internals for Checked<A, H, R> {
        type Locals = [Local; 0];
        const LOCALS: Self::Locals = [];
        const WRAPS: bool = true;

        fn with_cpu<T>(&self, _: usize, _: impl FnOnce(usize) -> Option<T>) -> Option<T> {
            None
        }

        fn with_pool<T>(&self, f: impl FnOnce(&mut Pool, Option<usize>) -> T) -> T {
            self.inner().with_pool(|pool, _| f(pool, None))
        }

        fn persist<T>(
            &self,
            layout: Layout,
            attempt: impl FnMut(&mut Pool) -> Option<T>,
        ) -> Result<T, AllocError> {
            self.inner().persist(layout, attempt)
        }

        fn on_each_cpu(&self, _: &(dyn Fn(&mut Pool, usize) + Sync)) {}

        fn alloc_named(&self, layout: Layout, name: &CacheName) -> Option<NonNull<u8>> {
            self.allocate_for(layout, name)
        }

        unsafe fn free_named(&self, block: NonNull<u8>, layout: Layout) -> bool {
            // SAFETY: by this function's contract.
            unsafe { self.free_if_live(block, layout) }
        }
    }
}
