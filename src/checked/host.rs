//! Named caches on a checked heap: each object is a checked block.

use core::alloc::Layout;
use core::ptr::NonNull;

use lock_api::RawMutex;

use super::{Checked, Hooks};
use crate::cache::{Host, Internals};
use crate::engine::named::CacheName;
use crate::engine::{Caches, Core, Need};
use crate::error::AllocError;
use crate::raw::block::Block;

impl<A: Host, H: Hooks, R: RawMutex> Host for Checked<A, H, R> {}

impl<A: Host, H: Hooks, R: RawMutex> Internals for Checked<A, H, R> {
    const WRAPS: bool = true;

    fn with_lock<T>(&self, f: impl FnOnce(&mut Core, &dyn Caches) -> T) -> T {
        self.inner().with_lock(f)
    }

    fn obtain(&self, need: &mut Need) -> Result<Block, AllocError> {
        self.inner().obtain(need)
    }

    fn capacity(&self) -> usize {
        self.inner().capacity()
    }

    fn alloc_named(&self, layout: Layout, name: &CacheName) -> Option<NonNull<u8>> {
        self.allocate_for(layout, name)
    }

    unsafe fn free_named(&self, block: NonNull<u8>, layout: Layout) -> bool {
        // SAFETY: by this function's contract.
        unsafe { self.free_if_live(block, layout) }
    }
}
