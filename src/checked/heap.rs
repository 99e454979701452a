//! The wrapper: its settings, its lock, and the delivery of reports.
//!
//! Only the ledger is touched under the lock. The inner heap and the hooks are called outside it,
//! with interrupts as the caller had them, so each of them may call this heap again.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ptr::NonNull;
use core::{fmt, mem};

use lock_api::RawMutex;

use super::home::Home;
use super::ledger::{Fault, Ledger, State};
use super::quarantine::Limit;
use super::table::Id;
use super::{Bug, CallSite, Hooks};
use crate::raw::unwind::AbortOnDrop;
use crate::tuning::checked::{CHECK_STRIDE, QUARANTINE_BLOCKS, QUARANTINE_BYTES};
use crate::{DefaultLock, Platform};

/// A heap `A` with red zones, poison and a quarantine. See the [module](super) for an example.
///
/// It may be called from any CPU, and from interrupt handlers if `A` may.
///
/// # Moving
///
/// It may be moved at any time, and keeps its records. The exception is an `A` that hands out
/// memory from inside its own value, such as an array in a field:
///
/// - A move takes that memory along. A call at the new address forgets all earlier blocks and starts
///   afresh. It never frees or touches them again, and reports a free of one as
///   [`Bug::UnknownPointer`].
/// - A heap that is back at its old address by the next call keeps its records. Nothing shows that it
///   was away, so `A` must still count those blocks as allocated. If your `A` resets itself when it
///   finds that it has moved, do not call it through [`inner`](Self::inner) while it is away.
/// - As an `Allocator`, whose blocks must survive a move, it refuses a request that `A` serves from
///   inside itself.
///
/// # Cost
///
/// A call takes one lock, with interrupts off, and time in proportion to the block's size. A block
/// takes 32 to 47 bytes more, or its alignment more if that is above 16. Its record takes 60 bytes
/// (48 on 32 bits) of a table that comes from `A`, doubles when it is full, and never shrinks.
pub struct Checked<A: GlobalAlloc, H, R = DefaultLock> {
    inner: A,
    pub(super) limit: Limit,
    /// The limit with its slack. A free that goes over this lets the oldest blocks go.
    pub(super) brim: Limit,
    pub(super) lock: R,
    pub(super) ledger: UnsafeCell<Ledger>,
    types: Invariant<(A, H, R)>,
}

/// A type and its subtype may implement a trait differently. Without this, safe code could change
/// the inner heap, the platform or the lock under blocks that are in use:
///
/// ```compile_fail
/// # use kheap::checked::Checked;
/// # use std::alloc::System;
/// fn other_lock(heap: Checked<System, (), for<'a> fn(&'a u8)>) -> Checked<System, (), fn(&'static u8)> {
///     heap
/// }
/// ```
///
/// ```compile_fail
/// # use kheap::{Arena, Platform, checked::Checked};
/// fn other_heap<'a, P: Platform>(heap: Checked<Arena<'static, P>, ()>) -> Checked<Arena<'a, P>, ()> {
///     heap
/// }
/// ```
type Invariant<T> = PhantomData<fn(T) -> T>;

// SAFETY: the ledger is `Send`, and a shared heap reaches it only under the lock.
unsafe impl<A: GlobalAlloc + Sync, H, R: Sync> Sync for Checked<A, H, R> {}

impl<A: GlobalAlloc, H: Hooks, R: RawMutex> Checked<A, H, R> {
    /// Wraps `inner`, which need not have any memory yet.
    pub const fn new(inner: A) -> Self {
        let limit = Limit { bytes: QUARANTINE_BYTES, blocks: QUARANTINE_BLOCKS };
        Self {
            inner,
            limit,
            brim: limit.with_slack(),
            lock: R::INIT,
            ledger: UnsafeCell::new(Ledger::new()),
            types: PhantomData,
        }
    }

    /// Sets how many bytes of freed blocks are held back, red zones included. The default is 64 KiB.
    ///
    /// A larger quarantine sees later writes after a free, and is slower. The last eight blocks
    /// freed stay in it whatever their size. Blocks leave it several at a time, so it may hold an
    /// eighth more, or 8 KiB if that is less. It is emptied before any request is refused.
    #[must_use]
    pub const fn with_quarantine(mut self, bytes: usize) -> Self {
        self.limit.bytes = bytes;
        self.brim = self.limit.with_slack();
        self
    }

    /// The heap inside, for set-up and statistics.
    ///
    /// What is allocated from it directly is not checked, and must be freed to it directly.
    ///
    /// The quarantine and the tables are blocks of this heap, from the first allocation until the
    /// checked heap is dropped. So its memory must last that long, and it must not be set up afresh
    /// meanwhile, even if all of your own blocks have been freed.
    pub const fn inner(&self) -> &A {
        &self.inner
    }

    /// Checks the red zones of every live block and the poison of every quarantined one. Reports
    /// each bug through [`Hooks::report`], and returns how many there were.
    ///
    /// It takes time in proportion to the number of blocks, and lets go of the lock now and then.
    pub fn check(&self) -> usize {
        let site = H::call_site();
        let (mut next, mut bugs) = (0, 0);
        let end = self.locked(|ledger| ledger.records.entries().len());
        while next < end {
            // After a fault, the same record is visited again: its other red zone may be damaged too.
            let stride = self.reporting(None, &site, |ledger| {
                for _ in 0..CHECK_STRIDE {
                    ledger.inspect(next as Id)?;
                    next += 1;
                }
                Ok(())
            });
            bugs += usize::from(stride.is_err());
        }
        bugs
    }

    /// Checks every block in the quarantine and gives it back to the inner heap.
    ///
    /// Call it before reading the inner heap's statistics, or if that heap refuses pages.
    pub fn flush_quarantine(&self) {
        self.drain(Limit::EMPTY, &H::call_site());
    }

    /// Makes the `n`th allocation from now fail, once: 1 is the next one, and 0 is none. O(1).
    ///
    /// Returns what was left of the earlier count, so 0 if that failure has happened. Calls on all
    /// CPUs count, and so do a `realloc` that grows and a request for pages or frames. A shrink neither
    /// counts nor fails.
    ///
    /// ```
    /// # use kheap::checked::{Checked, Hooks};
    /// # use std::alloc::System;
    /// # struct Host;
    /// # // SAFETY: no CPU has a number, and nothing interrupts a thread.
    /// # unsafe impl kheap::Platform for Host {
    /// #     fn cpu_id() -> usize { usize::MAX }
    /// #     fn without_interrupts<R>(f: impl FnOnce() -> R) -> R { f() }
    /// # }
    /// # impl Hooks for Host { type Platform = Host; }
    /// # #[global_allocator]
    /// # static HEAP: Checked<System, Host> = Checked::new(System);
    /// # fn start_driver() -> Result<Vec<u8>, std::collections::TryReserveError> {
    /// #     let mut buffer = Vec::new();
    /// #     buffer.try_reserve(100)?;
    /// #     Ok(std::hint::black_box(buffer))
    /// # }
    /// # fn main() {
    /// // Fail each allocation of `start_driver` in turn.
    /// for n in 1.. {
    ///     let mark = HEAP.mark();
    ///     HEAP.fail_nth(n);
    ///     let result = start_driver();
    ///     if HEAP.fail_nth(0) != 0 {
    ///         break;
    ///     }
    ///     assert!(result.is_err() && HEAP.leaks_since(mark).is_empty());
    /// }
    /// # }
    /// ```
    pub fn fail_nth(&self, n: usize) -> usize {
        self.locked(|ledger| mem::replace(&mut ledger.countdown, n))
    }

    /// Runs `f` on the ledger. It must call neither the inner heap nor a hook.
    #[inline(always)]
    pub(super) fn locked<T>(&self, f: impl FnOnce(&mut Ledger) -> T) -> T {
        // A lock that panics is in an unknown state, so nothing may unwind from here.
        let abort = AbortOnDrop;
        let result = H::Platform::without_interrupts(|| {
            self.lock.lock();
            // SAFETY: the lock is held, so this is the only reference.
            let ledger = unsafe { &mut *self.ledger.get() };
            if ledger.home.is_some() {
                ledger.follow(Home::of(&self.inner));
            }
            let result = f(ledger);
            // SAFETY: it was locked just above.
            unsafe { self.lock.unlock() };
            result
        });
        mem::forget(abort);
        result
    }

    /// Asks the inner heap for a block. One that lies inside the inner heap's own value is refused,
    /// unless it `may_be_inline`. The ledger then notes where the value is, so as to notice a move.
    ///
    /// # Safety
    /// The layout has a size.
    #[inline(always)]
    pub(super) unsafe fn ask_inner(
        &self,
        layout: Layout,
        may_be_inline: bool,
    ) -> Option<NonNull<u8>> {
        // SAFETY: the caller's promise.
        let block = NonNull::new(unsafe { self.inner.alloc(layout) })?;
        if Home::of(&self.inner).contains(block) {
            if !may_be_inline {
                // SAFETY: the block has just come from there, with this layout.
                unsafe { self.inner.dealloc(block.as_ptr(), layout) };
                return None;
            }
            self.note_home();
        }
        Some(block)
    }

    #[cold]
    fn note_home(&self) {
        self.locked(|ledger| ledger.home = Some(Home::of(&self.inner)));
    }

    /// Runs `f` on the ledger, and reports its fault once the lock is free again.
    #[inline(always)]
    pub(super) fn reporting<T>(
        &self,
        given: Option<Layout>,
        site: &CallSite,
        f: impl FnOnce(&mut Ledger) -> Result<T, Fault>,
    ) -> Result<T, Bug> {
        let mut report = None;
        let result = self.locked(|ledger| {
            f(ledger).map_err(|fault| report.insert(ledger.report(fault, given, site)).bug)
        });
        if let Some(report) = &report {
            H::report(report);
        }
        result
    }
}

/// Gives the quarantine, unchecked, and the tables back to the inner heap. Live blocks stay as they are.
impl<A: GlobalAlloc, H, R> Drop for Checked<A, H, R> {
    fn drop(&mut self) {
        let ledger = self.ledger.get_mut();
        // Memory inside the inner heap's value goes with it, and may have moved on its way here.
        if ledger.home.is_some() {
            return;
        }
        for record in
            ledger.records.entries().iter().filter(|record| record.state == State::Quarantined)
        {
            let (base, layout) = record.block.outer();
            // SAFETY: a quarantined block came from the inner heap, and is nobody's.
            unsafe { self.inner.dealloc(base.as_ptr(), layout) };
        }
        // SAFETY: all storage comes from the inner heap.
        unsafe {
            ledger.records.take().give_back(&self.inner);
            ledger.origins.take().give_back(&self.inner);
            ledger.pages.table.take().give_back(&self.inner);
        }
    }
}

impl<A: GlobalAlloc, H, R> fmt::Debug for Checked<A, H, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Checked").field("quarantine", &self.limit.bytes).finish_non_exhaustive()
    }
}
