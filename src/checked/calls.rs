//! Allocate, free and resize on a checked heap, and its dealings with the inner heap.
//!
//! A block is in the ledger from before its pointer is returned until it leaves the quarantine. A
//! free never allocates, so it cannot run the inner heap's out-of-memory hook.

use core::alloc::{GlobalAlloc, Layout};
use core::borrow::Borrow;
use core::ptr::{self, NonNull};

use lock_api::RawMutex;

use super::guarded::{FRESH, Guarded};
use super::ledger::{Fault, Ledger, Refusal};
use super::quarantine::{Batch, Limit};
use super::table::{Entry, MIN_CAPACITY, NONE, Storage, Table};
use super::{Bug, CallSite, Checked, Hooks};
use crate::CacheName;
use crate::tuning::checked::RETRIES;

/// Evaluates an expression, and aborts if a panic unwinds out of it. It is a macro so that it puts
/// no frame in a call site.
macro_rules! without_unwinding {
    ($work:expr) => {{
        let guard = $crate::raw::unwind::AbortOnDrop;
        let result = $work;
        guard.forget();
        result
    }};
}
pub(super) use without_unwinding;

/// How a block is to be allocated.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    /// The byte that the block is filled with.
    pub fill: u8,
    /// The named cache that reports and leak lists attribute it to.
    pub cache: Option<&'a CacheName>,
    /// Whether it counts towards an injected failure.
    pub fallible: bool,
    /// Whether it, and any table that grows for it, may lie inside the inner heap's own value.
    pub may_be_inline: bool,
}

impl Request<'_> {
    pub const PLAIN: Self = Self { fill: FRESH, cache: None, fallible: true, may_be_inline: true };
}

// SAFETY: a block is part of a larger one from the inner heap, which goes back only after the block
// has been freed. `without_unwinding` keeps panics in.
unsafe impl<A: GlobalAlloc, H: Hooks, R: RawMutex> GlobalAlloc for Checked<A, H, R> {
    // None of these is inlined, so that the first return address is in the caller.
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        without_unwinding!(self.allocate(layout, H::call_site(), Request::PLAIN))
    }

    #[inline(never)]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let site = &without_unwinding!(H::call_site());
        without_unwinding!(self.allocate(layout, site, Request { fill: 0, ..Request::PLAIN }))
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives the block up.
        without_unwinding!(unsafe { self.free(block, layout, H::call_site()) });
    }

    /// Moves the block, so that a write through the old pointer is caught. Only a shrink for which
    /// there is no memory stays in place. If `block` is not live, the result is null.
    #[inline(never)]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let (site, request) = (&without_unwinding!(H::call_site()), Request::PLAIN);
        // SAFETY: the caller gives the block up, unless the result is null.
        without_unwinding!(unsafe { self.resize(block, layout, size, site, request) })
            .unwrap_or_default()
    }
}

impl<A: GlobalAlloc, H: Hooks, R: RawMutex> Checked<A, H, R> {
    /// Allocates a block that reports and leak lists attribute to `cache`.
    #[inline(never)]
    pub(crate) fn allocate_for(&self, layout: Layout, cache: &CacheName) -> Option<NonNull<u8>> {
        let site = &without_unwinding!(H::call_site());
        let request = Request { cache: Some(cache), ..Request::PLAIN };
        NonNull::new(without_unwinding!(self.allocate(layout, site, request)))
    }

    /// As `dealloc`, and returns whether there was such a block.
    ///
    /// # Safety
    /// If a live block starts at `block`, its owner has given it up.
    #[inline(never)]
    pub(crate) unsafe fn free_if_live(&self, block: NonNull<u8>, layout: Layout) -> bool {
        let site = &without_unwinding!(H::call_site());
        // SAFETY: the caller's promise.
        without_unwinding!(unsafe { self.free(block.as_ptr(), layout, site) })
    }

    /// `alloc` passes its site by value, and the rarer calls pass a reference. So `alloc` has an
    /// instance of this function to itself, which the compiler inlines, and the others share one.
    #[inline]
    pub(super) fn allocate(
        &self,
        layout: Layout,
        site: impl Borrow<CallSite>,
        request: Request<'_>,
    ) -> *mut u8 {
        let (site, Request { fill, cache, fallible, may_be_inline }) = (site.borrow(), request);
        let Some(outer) = Guarded::outer_layout(layout) else { return ptr::null_mut() };
        let Some(base) = self.take(outer, may_be_inline, site) else { return ptr::null_mut() };
        // SAFETY: `base` is a new block of the outer layout.
        let block = unsafe { Guarded::new(base, outer, layout, fill) };
        // SAFETY: the block is new.
        match self.locked(|ledger| unsafe { ledger.insert(block, site, cache, fallible) }) {
            Ok(()) => block.data(),
            // SAFETY: the block is new, and the ledger has not taken it.
            Err(refusal) => unsafe { self.make_room(block, refusal, site, request) },
        }
    }

    /// Grows the table that had no room for `block`, and records it. Returns the block's data, or
    /// gives the block back and returns null.
    ///
    /// # Safety
    /// The block is new, and not in the ledger.
    #[cold]
    unsafe fn make_room(
        &self,
        block: Guarded,
        refusal: Refusal,
        site: &CallSite,
        Request { cache, fallible, may_be_inline, .. }: Request<'_>,
    ) -> *mut u8 {
        let (mut recorded, mut last_try) = (Err(refusal), false);
        loop {
            // A table that fails to grow has emptied the quarantine, which may have freed a record.
            last_try = match recorded {
                Ok(()) => return block.data(),
                Err(Refusal::OriginsLow) => {
                    self.grow(|ledger| &mut ledger.origins, may_be_inline, site);
                    last_try
                }
                Err(Refusal::RecordsFull) if !last_try => {
                    !self.grow(|ledger| &mut ledger.records, may_be_inline, site)
                }
                Err(Refusal::OriginsFull) if !last_try => {
                    !self.grow(|ledger| &mut ledger.origins, may_be_inline, site)
                }
                Err(_) => break,
            };
            // SAFETY: the block is still not in the ledger.
            recorded = self.locked(|ledger| unsafe { ledger.insert(block, site, cache, fallible) });
        }
        let (base, outer) = block.outer();
        // SAFETY: the block came from the inner heap with this layout, and nobody has seen it.
        unsafe { self.inner().dealloc(base.as_ptr(), outer) };
        ptr::null_mut()
    }

    /// Returns whether there was such a block. `site` is generic as in [`allocate`](Self::allocate).
    ///
    /// # Safety
    /// If a live block starts at `block`, its owner has given it up.
    #[inline]
    unsafe fn free(&self, block: *mut u8, layout: Layout, site: impl Borrow<CallSite>) -> bool {
        // The poison is written by the caller's right to the bytes, as a plain heap's links are.
        let (address, site) = (block.expose_provenance(), site.borrow());
        let needs_drain = self.locked(|ledger| {
            let origin = ledger.intern(site, None).unwrap_or(NONE);
            // SAFETY: the caller's promise.
            let is_freed = unsafe { ledger.free_quickly(address, layout, origin) };
            is_freed.then(|| ledger.is_over(self.brim))
        });
        match needs_drain {
            // SAFETY: the caller's promise.
            None => return unsafe { self.free_and_report(address, layout, site) },
            Some(true) => _ = self.drain(self.limit, site),
            Some(false) => {}
        }
        true
    }

    /// As [`free`](Self::free), for a block that is damaged, unknown or of an unusual shape.
    ///
    /// # Safety
    /// As for `free`.
    #[cold]
    unsafe fn free_and_report(&self, address: usize, layout: Layout, site: &CallSite) -> bool {
        let needs_drain = self.with_block(layout, site, |ledger, trusted| {
            let origin = ledger.intern(site, None).unwrap_or(NONE);
            // SAFETY: the caller's promise.
            unsafe { ledger.free(address, layout, trusted, origin) }?;
            Ok(ledger.is_over(self.brim))
        });
        if needs_drain == Some(true) {
            self.drain(self.limit, site);
        }
        needs_drain.is_some()
    }

    /// # Safety
    /// If a live block starts at `block`, it is the caller's, who gives it up on success.
    pub(super) unsafe fn resize(
        &self,
        block: *mut u8,
        layout: Layout,
        size: usize,
        site: &CallSite,
        request: Request<'_>,
    ) -> Option<*mut u8> {
        let address = block.expose_provenance();
        let old = self.with_block(layout, site, |ledger, trusted| {
            ledger.live_block(address, layout, trusted).copied()
        })?;
        let (own, wanted) = (old.layout(), Layout::from_size_align(size, layout.align()).ok()?);
        let shrinks = size <= own.size() && wanted.align() <= own.align();
        let new = self.allocate(wanted, site, Request { fallible: !shrinks, ..request });
        if !new.is_null() {
            // SAFETY: both blocks are the caller's and hold that many bytes; the old one is given up.
            unsafe {
                new.copy_from_nonoverlapping(old.data(), size.min(own.size()));
                self.free(block, own, site);
            }
            return Some(new);
        }
        if !shrinks {
            return None;
        }
        self.with_block(own, site, |ledger, trusted| {
            let block = ledger.live_block(address, own, trusted)?;
            // SAFETY: the block is live, and the caller gives up its end.
            unsafe { block.shrink(size) };
            Ok(block.data())
        })
    }

    /// Runs `f` on the ledger until all that is wrong with a live block has been reported. `f` is
    /// told when the layout has been. Returns `None` if there is no such block.
    #[inline(always)]
    fn with_block<T>(
        &self,
        layout: Layout,
        site: &CallSite,
        mut f: impl FnMut(&mut Ledger, bool) -> Result<T, Fault>,
    ) -> Option<T> {
        let mut trusted = false;
        loop {
            match self.reporting(Some(layout), site, |ledger| f(ledger, trusted)) {
                Ok(value) => return Some(value),
                Err(Bug::WrongLayout) => trusted = true,
                Err(Bug::Overflow | Bug::Underflow) => {}
                Err(_) => return None,
            }
        }
    }

    /// A block of the inner heap. `layout` is not empty.
    #[inline(always)]
    fn take(&self, layout: Layout, may_be_inline: bool, site: &CallSite) -> Option<NonNull<u8>> {
        // SAFETY: both a block's outer layout and a table's have a size.
        let ask = move || unsafe { self.ask_inner(layout, may_be_inline) };
        ask().or_else(|| self.flush_and_retry(ask, site))
    }

    #[cold]
    pub(super) fn flush_and_retry<T>(
        &self,
        ask: impl Fn() -> Option<T>,
        site: &CallSite,
    ) -> Option<T> {
        // The first retry is made in any case: another CPU may just have emptied the quarantine.
        (0..RETRIES)
            .take_while(|&retry| self.drain(Limit::EMPTY, site) || retry == 0)
            .find_map(|_| ask())
    }

    /// Brings the quarantine towards `limit`, and returns whether any block left it. It stops after
    /// the first batch that leaves it within the limit's slack, so that a free does not go on working
    /// for other CPUs.
    #[inline(never)]
    pub(super) fn drain(&self, limit: Limit, site: &CallSite) -> bool {
        let (brim, mut released) = (limit.with_slack(), false);
        loop {
            let mut batch = Batch::new();
            let (is_intact, is_over) =
                self.locked(|ledger| (ledger.evict(limit, &mut batch), ledger.is_over(brim)));
            // SAFETY: every block in the ledger came from the inner heap.
            released |= unsafe { batch.give_back(self.inner()) };
            // The batch has gone back first, since a report may panic.
            if !is_intact {
                let _reported = self.reporting(None, site, Ledger::inspect_oldest);
            } else if !is_over {
                return released;
            }
        }
    }

    /// Doubles a table, or failing that adds an eighth. Returns whether there was the memory.
    #[cold]
    pub(super) fn grow<T: Entry>(
        &self,
        table: fn(&mut Ledger) -> &mut Table<T>,
        may_be_inline: bool,
        site: &CallSite,
    ) -> bool {
        let capacity = self.locked(|ledger| table(ledger).capacity());
        let storage = [capacity, capacity / 8].into_iter().find_map(|more| {
            // SAFETY: `take` returns a new block of the layout.
            unsafe {
                Storage::new(capacity + more.max(MIN_CAPACITY), |layout| {
                    self.take(layout, may_be_inline, site)
                })
            }
        });
        let Some(storage) = storage else { return false };
        let left_over = self.locked(|ledger| table(ledger).grow(storage));
        // SAFETY: all storage comes from the inner heap.
        unsafe { left_over.give_back(self.inner()) };
        true
    }
}
