//! How a [`Heap`] gets its memory.
//!
//! A region's metadata is at its end, so to continue the region it must move. `extend` therefore
//! only notes the new bytes until there are enough to pay for the move, or a request needs them.

use core::mem::MaybeUninit;

use super::Heap;
use crate::RegionError;
use crate::region::{Backing, Plan};
use crate::util::align::{GRANULE, down, padding};

/// The metadata moves once the region has grown by this share, which is about its own size.
const GROWTH_SHARE: usize = 256;

impl Heap {
    /// A heap on the `heap_size` bytes at `heap_bottom`.
    ///
    /// # Safety
    ///
    /// As for [`init`](Self::init).
    pub unsafe fn new(heap_bottom: *mut u8, heap_size: usize) -> Self {
        let mut heap = Self::empty();
        // SAFETY: by this function's contract.
        unsafe { heap.init(heap_bottom, heap_size) };
        heap
    }

    /// A heap on `mem`.
    pub fn from_slice(mem: &'static mut [MaybeUninit<u8>]) -> Self {
        // SAFETY: the memory is ours for good.
        unsafe { Self::new(mem.as_mut_ptr().cast(), mem.len()) }
    }

    /// Starts afresh on the `heap_size` bytes at `heap_bottom`, in time linear in their pages.
    ///
    /// A region at null, or one that does not fit in the address space, leaves the heap unchanged.
    /// One too small to use (about 200 bytes) gives a [`size`](Self::size) of 0 until it is
    /// extended. [`add_region`](Self::add_region) gives errors instead.
    ///
    /// # Safety
    ///
    /// The memory is valid and the heap's alone for as long as the heap or its blocks are used.
    /// Nothing that was handed out of it before is used again, [`RawCache`](crate::RawCache) handles
    /// included. (A [`Cache`](crate::Cache) that the heap had before refuses every request.)
    pub unsafe fn init(&mut self, heap_bottom: *mut u8, heap_size: usize) {
        let plan = Plan::inside(heap_bottom, heap_size, Backing::Plain, 0);
        if plan.err() != Some(RegionError::BadAddress) {
            *self = Self::empty();
            self.set_bottom(heap_bottom, heap_size);
            self.claim();
        }
    }

    /// [`init`](Self::init) on `mem`.
    ///
    /// # Panics
    ///
    /// If the heap already has memory.
    pub fn init_from_slice(&mut self, mem: &'static mut [MaybeUninit<u8>]) {
        assert!(self.bottom.is_null(), "The heap has already been initialized.");
        // SAFETY: the memory is ours for good, and the heap has handed out nothing.
        unsafe { self.init(mem.as_mut_ptr().cast(), mem.len()) }
    }

    /// Adds the `size` bytes at `start`, in time linear in their pages. There may be any number of
    /// regions. No block spans two, even if they touch.
    ///
    /// # Errors
    ///
    /// If the region is too small, overlaps another, or does not fit in the address space.
    ///
    /// # Safety
    ///
    /// Unless it is refused, the memory is valid and the heap's alone for as long as the heap or its
    /// blocks are used.
    pub unsafe fn add_region(&mut self, start: *mut u8, size: usize) -> Result<(), RegionError> {
        let plan = Plan::inside(start, size, Backing::Plain, 0)?;
        let (from, bottom) = (plan.region().start(), self.bottom.addr());
        if from < bottom + self.given && bottom < from + plan.span() {
            return Err(RegionError::Overlap);
        }
        let is_first = self.claimed == 0;
        // SAFETY: by this function's contract.
        unsafe { self.pool.add_region(&plan) }?;
        if is_first {
            self.set_bottom(start, size);
            self.claimed = plan.span();
        }
        self.fit_cache();
        Ok(())
    }

    /// Continues the first region by `by` bytes. On average it takes time linear in `by`.
    ///
    /// It does nothing if the heap has no region, or if the bytes would overlap another region or
    /// not fit in the address space.
    ///
    /// # Safety
    ///
    /// Otherwise, the `by` bytes at [`top`](Self::top) are as for [`init`](Self::init), and the
    /// pointer that the region was given with may be used for them.
    pub unsafe fn extend(&mut self, by: usize) {
        let top = self.top().addr();
        let fits = top.checked_add(by).is_some() && by <= isize::MAX as usize - self.given;
        if self.bottom.is_null() || !fits || self.pool.map.overlaps(top, by) {
            return;
        }
        self.given += by;
        if self.given - self.claimed >= self.claimed / GROWTH_SHARE {
            self.claim();
            self.fit_cache();
        }
    }

    /// The start of the first region, rounded up to 8 bytes, or null if there is none.
    pub fn bottom(&self) -> *mut u8 {
        self.bottom
    }

    /// The end of the first region, where [`extend`](Self::extend) continues it.
    pub fn top(&self) -> *mut u8 {
        self.bottom.wrapping_add(self.given)
    }

    /// The bytes of all regions, each rounded inwards to 8 bytes, metadata included.
    pub fn size(&self) -> usize {
        self.pool.total() + self.pending()
    }

    /// The bytes that continue the first region, and that the pool does not have yet.
    pub(super) fn pending(&self) -> usize {
        if self.claimed == 0 { 0 } else { down(self.given, GRANULE) - self.claimed }
    }

    /// Gives the pool what it does not have of the first region, if it can use that.
    pub(super) fn claim(&mut self) {
        if self.pending() != 0 {
            // SAFETY: `extend` was promised the bytes, and a `Heap` makes no copies of its map.
            self.claimed += unsafe { self.pool.extend(self.given) };
        } else if self.claimed == 0
            && let Ok(plan) = Plan::inside(self.bottom, self.given, Backing::Plain, 0)
            // SAFETY: `init` and `extend` were promised the bytes.
            && unsafe { self.pool.add_region(&plan) }.is_ok()
        {
            self.claimed = plan.span();
        }
    }

    fn set_bottom(&mut self, start: *mut u8, size: usize) {
        let skipped = padding(start.addr(), GRANULE);
        // If the region ends before its first granule, `top` could not be where it ends.
        if let Some(given) = size.checked_sub(skipped) {
            (self.bottom, self.given) = (start.wrapping_add(skipped), given);
        }
    }

    fn fit_cache(&mut self) {
        if self.front.is_outgrown(&self.pool) {
            // SAFETY: the cache is this pool's.
            unsafe { self.front.flush(&mut self.pool) };
        }
    }
}
