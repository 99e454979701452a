//! A checked heap for the `Allocator` traits, whose blocks must survive a move of the allocator.

use core::alloc::{GlobalAlloc, Layout};

use lock_api::RawMutex;

use super::calls::{Request, without_unwinding};
use super::{Checked, Hooks};

/// A checked heap that refuses a request if the block would lie inside the heap's own value.
struct Outside<'a, A: GlobalAlloc, H, R>(&'a Checked<A, H, R>);

impl<A: GlobalAlloc, H: Hooks, R: RawMutex> Checked<A, H, R> {
    /// This heap, but with no block that a move would take along.
    pub(crate) fn outside(&self) -> impl GlobalAlloc {
        Outside(self)
    }
}

const REQUEST: Request<'static> = Request { may_be_inline: false, ..Request::PLAIN };

// SAFETY: these are the calls of the checked heap, which only refuses more often.
unsafe impl<A: GlobalAlloc, H: Hooks, R: RawMutex> GlobalAlloc for Outside<'_, A, H, R> {
    // As in `Checked`, the first return address is to be in the caller.
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let site = &without_unwinding!(H::call_site());
        without_unwinding!(self.0.allocate(layout, site, REQUEST))
    }

    #[inline(always)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives the block up.
        unsafe { self.0.dealloc(block, layout) }
    }

    #[inline(never)]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let site = &without_unwinding!(H::call_site());
        // SAFETY: the caller gives the block up, unless the result is null.
        without_unwinding!(unsafe { self.0.resize(block, layout, size, site, REQUEST) })
            .unwrap_or_default()
    }
}
