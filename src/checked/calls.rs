//! Allocate, free and resize on a checked heap, and its dealings with the inner heap.
//!
//! A block is in the ledger from before its pointer is returned until it leaves the quarantine. A
//! free never allocates, so it cannot run the inner heap's out-of-memory hook.

use core::alloc::{GlobalAlloc, Layout};
use core::mem;
use core::ptr::{self, NonNull};

use lock_api::RawMutex;

use super::guarded::{FRESH, Guarded};
use super::ledger::{Batch, Fault, Ledger, Limit, Refusal};
use super::table::{Entry, MIN_CAPACITY, NONE, Storage, Table};
use super::{Bug, CallSite, Checked, Hooks};
use crate::CacheName;
use crate::util::unwind::AbortOnDrop;

/// How often a refused request is put to the inner heap again. Each time, its out-of-memory hook
/// may free more blocks into the quarantine.
const RETRIES: usize = 4;

/// Evaluates an expression, and aborts if a panic unwinds out of it. It is a macro so that it puts
/// no frame in a call site.
macro_rules! without_unwinding {
    ($work:expr) => {{
        let guard = AbortOnDrop;
        let result = $work;
        mem::forget(guard);
        result
    }};
}

// SAFETY: a block is part of a larger one from the inner heap, which goes back only after the block
// has been freed. `without_unwinding` keeps panics in.
unsafe impl<A: GlobalAlloc, H: Hooks, R: RawMutex> GlobalAlloc for Checked<A, H, R> {
    // None of these is inlined, so that the first return address is in the caller.
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        without_unwinding!(self.allocate(layout, FRESH, &H::call_site(), None, true))
    }

    #[inline(never)]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        without_unwinding!(self.allocate(layout, 0, &H::call_site(), None, true))
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives the block up.
        without_unwinding!(unsafe { self.free(block.addr(), layout, &H::call_site()) });
    }

    /// Moves the block, so that a write through the old pointer is caught. Only a shrink for which
    /// there is no memory stays in place. If `block` is not live, the result is null.
    #[inline(never)]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller gives the block up, unless the result is null.
        without_unwinding!(unsafe { self.resize(block.addr(), layout, size, &H::call_site()) })
            .unwrap_or(ptr::null_mut())
    }
}

impl<A: GlobalAlloc, H: Hooks, R: RawMutex> Checked<A, H, R> {
    /// Allocates a block that reports and leak lists attribute to `cache`.
    #[inline(never)]
    pub(crate) fn allocate_for(&self, layout: Layout, cache: &CacheName) -> Option<NonNull<u8>> {
        let cache = Some(cache);
        NonNull::new(without_unwinding!(self.allocate(layout, FRESH, &H::call_site(), cache, true)))
    }

    /// As `dealloc`, and returns whether there was such a block.
    ///
    /// # Safety
    /// If a live block starts at `block`, its owner has given it up.
    #[inline(never)]
    pub(crate) unsafe fn free_if_live(&self, block: NonNull<u8>, layout: Layout) -> bool {
        // SAFETY: the caller's promise.
        without_unwinding!(unsafe { self.free(block.addr().get(), layout, &H::call_site()) })
    }

    /// Only an allocation that is `fallible` counts towards an injected failure.
    #[inline(always)]
    fn allocate(
        &self,
        layout: Layout,
        fill: u8,
        site: &CallSite,
        cache: Option<&CacheName>,
        fallible: bool,
    ) -> *mut u8 {
        let Some(outer) = Guarded::outer_layout(layout) else { return ptr::null_mut() };
        let Some(base) = self.take(outer, site) else { return ptr::null_mut() };
        // SAFETY: `base` is a new block of the outer layout.
        let block = unsafe { Guarded::new(base, outer, layout, fill) };
        let mut last_try = false;
        loop {
            let recorded = self.locked(|ledger| {
                let origin = ledger.intern(site, cache).ok_or(Refusal::OriginsFull)?;
                // SAFETY: the block is new, and is given back below only if this fails.
                unsafe { ledger.insert(block, origin, fallible) }?;
                Ok(ledger.wants_more_origins())
            });
            // A table that fails to grow has emptied the quarantine, which may have freed a record.
            last_try = match recorded {
                Ok(wants_more_origins) => {
                    if wants_more_origins {
                        self.grow(|ledger| &mut ledger.origins, site);
                    }
                    return block.data();
                }
                Err(Refusal::RecordsFull) if !last_try => {
                    !self.grow(|ledger| &mut ledger.records, site)
                }
                Err(Refusal::OriginsFull) if !last_try => {
                    !self.grow(|ledger| &mut ledger.origins, site)
                }
                Err(_) => break,
            };
        }
        // SAFETY: the block came from the inner heap with this layout, and nobody has seen it.
        unsafe { self.inner().dealloc(base.as_ptr(), outer) };
        ptr::null_mut()
    }

    /// Returns whether there was such a block.
    ///
    /// # Safety
    /// If a live block starts at `address`, its owner has given it up.
    #[inline(always)]
    unsafe fn free(&self, address: usize, layout: Layout, site: &CallSite) -> bool {
        let mut batch = Batch::new();
        let within_limit = self.with_block(layout, site, |ledger, trusted| {
            let origin = ledger.intern(site, None).unwrap_or(NONE);
            // SAFETY: the caller's promise.
            unsafe { ledger.free(address, layout, trusted, origin) }?;
            Ok(ledger.evict(self.limit, &mut batch))
        });
        // SAFETY: every block in the ledger came from the inner heap.
        unsafe { batch.give_back(self.inner()) };
        if within_limit == Some(false) {
            self.drain(self.limit, site);
        }
        within_limit.is_some()
    }

    /// # Safety
    /// If a live block starts at `address`, it is the caller's, who gives it up on success.
    unsafe fn resize(
        &self,
        address: usize,
        layout: Layout,
        size: usize,
        site: &CallSite,
    ) -> Option<*mut u8> {
        let old = self.with_block(layout, site, |ledger, trusted| {
            ledger.live_block(address, layout, trusted).copied()
        })?;
        let (own, wanted) = (old.layout(), Layout::from_size_align(size, layout.align()).ok()?);
        let shrinks = size <= own.size() && wanted.align() <= own.align();
        let new = self.allocate(wanted, FRESH, site, None, !shrinks);
        if !new.is_null() {
            // SAFETY: both blocks are the caller's and hold that many bytes; the old one is given up.
            unsafe {
                new.copy_from_nonoverlapping(old.data(), size.min(own.size()));
                self.free(address, own, site);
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
    fn take(&self, layout: Layout, site: &CallSite) -> Option<NonNull<u8>> {
        // SAFETY: both a block's outer layout and a table's have a size.
        let ask = move || NonNull::new(unsafe { self.inner().alloc(layout) });
        ask().or_else(|| self.flush_and_retry(ask, site))
    }

    #[cold]
    fn flush_and_retry(
        &self,
        ask: impl Fn() -> Option<NonNull<u8>>,
        site: &CallSite,
    ) -> Option<NonNull<u8>> {
        // The first retry is made in any case: another CPU may just have emptied the quarantine.
        (0..RETRIES)
            .take_while(|&retry| self.drain(Limit::EMPTY, site) || retry == 0)
            .find_map(|_| ask())
    }

    /// Brings the quarantine within `limit`, and returns whether any block left it.
    #[cold]
    pub(super) fn drain(&self, limit: Limit, site: &CallSite) -> bool {
        let mut released = false;
        loop {
            let mut batch = Batch::new();
            let within_limit = self.reporting(None, site, |ledger| {
                if ledger.evict(limit, &mut batch) {
                    Ok(true)
                } else {
                    ledger.inspect_oldest().map(|()| false)
                }
            });
            // SAFETY: every block in the ledger came from the inner heap.
            released |= unsafe { batch.give_back(self.inner()) };
            if within_limit == Ok(true) {
                return released;
            }
        }
    }

    /// Doubles a table, or failing that adds an eighth. Returns whether there was the memory.
    #[cold]
    fn grow<T: Entry>(&self, table: fn(&mut Ledger) -> &mut Table<T>, site: &CallSite) -> bool {
        let capacity = self.locked(|ledger| table(ledger).capacity());
        let storage = [capacity, capacity / 8].into_iter().find_map(|more| {
            // SAFETY: `take` returns a new block of the layout.
            unsafe {
                Storage::new(capacity + more.max(MIN_CAPACITY), |layout| self.take(layout, site))
            }
        });
        let Some(storage) = storage else { return false };
        let left_over = self.locked(|ledger| table(ledger).grow(storage));
        // SAFETY: all storage comes from the inner heap.
        unsafe { left_over.give_back(self.inner()) };
        true
    }
}
