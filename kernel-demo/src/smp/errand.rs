//! A closure that one CPU lends to all the others, for as long as it waits for them.

use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU64};

use crate::{apic, interrupts};

type Work<'a> = &'a (dyn Fn() + Sync);

/// Invariant: while a bit of `pending` is set, `work` points to the closure of a running `share`.
pub struct Errand {
    work: AtomicPtr<()>,
    /// A bit for each CPU that has not finished.
    pending: AtomicU64,
}

impl Errand {
    pub const fn new() -> Self {
        Self { work: AtomicPtr::new(ptr::null_mut()), pending: AtomicU64::new(0) }
    }

    /// Asks every other CPU to run `work`, then calls `wait`, which returns once they all have.
    pub fn share(&self, work: Work<'_>, wait: impl FnOnce()) {
        let others = (0..super::count()).filter(|&cpu| cpu != super::current());
        let lent = ptr::from_ref(&work).cast_mut().cast();
        let was_idle = self.work.compare_exchange(ptr::null_mut(), lent, Relaxed, Relaxed).is_ok();
        assert!(was_idle, "an errand is under way already");
        self.pending.store(others.clone().map(|cpu| 1 << cpu).sum(), Release);
        others.for_each(|cpu| apic::send(super::apic_id(cpu), interrupts::CALL));
        wait();
        assert!(self.is_done(), "the closure is still in use");
        self.work.store(ptr::null_mut(), Relaxed);
    }

    pub fn is_done(&self) -> bool {
        self.pending.load(Acquire) == 0
    }

    /// Whether this CPU has yet to run it.
    pub fn is_waiting(&self) -> bool {
        self.pending.load(Acquire) & 1 << super::current() != 0
    }

    /// Runs the closure, if this CPU has yet to.
    ///
    /// # Safety
    ///
    /// This CPU must not be inside another `run` of the same errand.
    pub unsafe fn run(&self) {
        if self.is_waiting() {
            // SAFETY: this CPU's bit is set, and only the next line clears it.
            unsafe { (*self.work.load(Relaxed).cast::<Work<'_>>())() };
            self.pending.fetch_and(!(1 << super::current()), AcqRel);
        }
    }
}
