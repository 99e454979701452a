//! How a [`Heap`] gets its memory.
//!
//! A region's metadata is at its end, so to continue the region it must move. `extend` therefore
//! only notes a few new bytes, and the first request that needs them takes them all in.

use core::mem::MaybeUninit;
use core::ptr;

use super::Heap;
use crate::engine::{Core, Need};
use crate::error::RegionError;
use crate::pool::Pool;
use crate::raw::align::{GRANULE, PAGE_SIZE, down};
use crate::region::Plan;
use crate::tuning::{EXTENSION_RESERVE, LEAST_RESERVE, RESERVE_SHARE, SECTION};

/// The region that `bottom`, `top` and `extend` are about.
pub(super) struct FirstRegion {
    /// Its start, or null.
    bottom: *mut u8,
    /// The bytes that were given from there on, and how many of them the pool has.
    given: usize,
    taken: usize,
    /// How to take in the rest. `extend` sets it, so a kernel that never calls that lacks the code.
    take_in: Option<fn(&mut Heap, usize)>,
    /// Whether it was ever extended by a page or more.
    has_reserve: bool,
    /// Whether it has taken the place of another heap's, whose blocks may be freed here.
    pub(super) has_replaced_another: bool,
}

impl FirstRegion {
    pub(super) const NONE: Self = Self {
        bottom: ptr::null_mut(),
        given: 0,
        taken: 0,
        take_in: None,
        has_reserve: false,
        has_replaced_another: false,
    };

    /// The bytes that continue the region, and that the pool does not have yet.
    pub(super) fn pending(&self) -> usize {
        if self.taken == 0 { 0 } else { down(self.given, GRANULE) - self.taken }
    }

    /// Whether it was extended since the pool last took in what it could.
    pub(super) fn is_waiting(&self) -> bool {
        self.take_in.is_some()
    }

    fn set(&mut self, start: *mut u8, size: usize) {
        let skipped = Plan::skipped(start.addr());
        // If the region ends before its first granule, `top` could not be where it ends.
        if let Some(given) = size.checked_sub(skipped) {
            (self.bottom, self.given) = (start.wrapping_add(skipped), given);
        }
    }
}

/// What `init` starts from.
struct Template(Heap);

// SAFETY: it is only ever copied.
unsafe impl Sync for Template {}

static NO_MEMORY: Template = Template(Heap::EMPTY);

impl Heap {
    /// A heap on the `heap_size` bytes at `heap_bottom`.
    ///
    /// # Safety
    ///
    /// As for [`init`](Self::init).
    pub unsafe fn new(heap_bottom: *mut u8, heap_size: usize) -> Self {
        let mut heap = Self::EMPTY;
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
        // In a closure, the plan is off a debug build's stack again when the memory is added.
        let is_bad =
            |start, size| matches!(Plan::inside(start, size), Err(RegionError::BadAddress));
        if !is_bad(heap_bottom, heap_size) {
            // SAFETY: a heap has nothing to drop. This keeps a second one off a debug build's stack.
            unsafe { ptr::copy_nonoverlapping(&raw const NO_MEMORY.0, self, 1) };
            self.first.set(heap_bottom, heap_size);
            self.add_first();
        }
    }

    /// [`init`](Self::init) on `mem`.
    ///
    /// # Panics
    ///
    /// If the heap already has memory.
    pub fn init_from_slice(&mut self, mem: &'static mut [MaybeUninit<u8>]) {
        assert!(self.first.bottom.is_null(), "The heap has already been initialized.");
        // SAFETY: the memory is ours for good, and the heap has handed out nothing.
        unsafe { self.init(mem.as_mut_ptr().cast(), mem.len()) }
    }

    /// Adds the `size` bytes at `start`, in time linear in their pages. There may be any number of
    /// regions. No block spans two, even if they touch, since no one pointer is good for both. To
    /// continue a region, use [`extend`](Self::extend).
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
        let (plan, bottom) = (Plan::inside(start, size)?, self.first.bottom.addr());
        if plan.start < bottom + self.first.given && bottom < plan.start + plan.span {
            return Err(RegionError::Overlap);
        }
        // SAFETY: by this function's contract.
        unsafe { self.pool().add_region(&plan) }?;
        if self.first.taken == 0 {
            self.first.set(start, size);
            self.first.taken = plan.span;
        }

        Ok(())
    }

    /// Continues the first region by `by` bytes. It takes time linear in `by`. Under 1 MiB it takes
    /// a few steps, and the request that needs the bytes moves the region's metadata.
    ///
    /// The new pages need some of their bytes for their records. Up to 4 KiB of earlier extensions is
    /// held back to pay for that, so a request that was refused is nearly always served once the heap
    /// is extended by its size in whole pages. Add a hundredth to be sure.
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
        let fits = top.checked_add(by).is_some() && by <= isize::MAX as usize - self.first.given;
        if self.first.bottom.is_null() || !fits || self.core.pool.map.overlaps(top, by) {
            return;
        }
        self.first.given += by;
        self.first.has_reserve |= by >= PAGE_SIZE;
        self.first.take_in = Some(Self::move_metadata);
        // The metadata that moves is then no larger than the extension.
        if self.first.taken == 0
            || by >= (SECTION / 2).max(Plan::metadata(self.first.taken / PAGE_SIZE))
        {
            self.take_in_extension(by);
        }
    }

    /// The start of the first region, rounded up to 8 bytes, or null if there is none. No heap uses an
    /// address below 1,024.
    pub fn bottom(&self) -> *mut u8 {
        self.first.bottom
    }

    /// The end of the first region, where [`extend`](Self::extend) continues it.
    pub fn top(&self) -> *mut u8 {
        self.first.bottom.wrapping_add(self.first.given)
    }

    /// The bytes of all regions, each rounded inwards to 8 bytes, metadata included.
    pub fn size(&self) -> usize {
        self.core().pool.total() + self.first.pending()
    }

    /// Gives the pool what `extend` has noted since the last call, for a request of `size` bytes.
    pub(super) fn take_in_extension(&mut self, size: usize) {
        if let Some(take_in) = self.first.take_in.take() {
            take_in(self, size);
        }
    }

    /// As [`take_in_extension`](Self::take_in_extension), for a request that has just failed.
    pub(super) fn take_in_for(&mut self, need: &Need) {
        self.take_in_extension(need.want.size().saturating_add(need.layout.align()));
    }

    fn add_first(&mut self) {
        if let Ok(plan) = Plan::inside(self.first.bottom, self.first.given)
            // SAFETY: `init` and `extend` were promised the bytes.
            && unsafe { self.pool().add_region(&plan) }.is_ok()
        {
            self.first.taken = plan.span;
        }
    }

    fn move_metadata(&mut self, size: usize) {
        let FirstRegion { bottom, given, taken, has_reserve, .. } = self.first;
        let (Ok(from), Ok(all)) = (Plan::inside(bottom, taken), Plan::inside(bottom, given)) else {
            return self.add_first();
        };
        let gain = all.len.saturating_sub(from.len);
        let spare = (gain + self.pool().free_at_end(from.start)).saturating_sub(size).min(gain / 2);
        let reserve = if has_reserve {
            spare.min((given / RESERVE_SHARE).clamp(LEAST_RESERVE, EXTENSION_RESERVE))
        } else {
            0
        };
        if let Ok(to) = Plan::inside(bottom, given - reserve)
            // SAFETY: `extend` was promised the bytes, and a `Heap` has no mirror of its regions.
            && unsafe { self.pool().extend(&from, &to) }
        {
            self.first.taken = to.span;
            Core::renew_id(&mut self.core);
        }
    }

    fn pool(&mut self) -> &mut Pool {
        &mut self.core.pool
    }
}
