//! What a [`KernelHeap`] does before it refuses: win back caches, grow, and ask the kernel.
#![deny(unsafe_code)]

use core::alloc::Layout;
use core::mem;

use lock_api::RawMutex;

use super::{KernelHeap, Shared};
use crate::pool::Pool;
use crate::util::unwind::without_unwinding;
use crate::{AllocError, Platform};

/// How often one request calls a hook that keeps saying that it has freed something.
const HOOK_CALLS: usize = 16;
/// More parts than a full depot takes, so that CPUs that keep filling it cannot hold a request up.
const DEPOT_PARTS: usize = 1 << 14;

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Sets a function that is called before a request is refused, so that the kernel can drop
    /// caches of its own. If it returns true, the request is tried again, up to 16 times.
    ///
    /// It runs with no lock held and interrupts as the caller had them, which may be a handler. It
    /// may use the heap. While it runs, other requests on its CPU are refused without it. It must
    /// not unwind: a panic in it aborts.
    pub fn set_oom_hook(&self, hook: fn(Layout) -> bool) {
        self.locked(|shared, _| shared.oom_hook = Some(hook));
    }

    /// Empties this CPU's caches and the shared ones, and returns every whole free page to the buddy
    /// system. It takes a step for each cached block.
    ///
    /// Call it on a CPU that goes idle or offline, unless the platform has
    /// [`on_other_cpus`](Platform::on_other_cpus).
    pub fn flush(&self) {
        self.reclaim_and(Pool::drain_bins);
    }

    /// As [`flush`](Self::flush), after emptying the other CPUs' caches through
    /// [`on_other_cpus`](Platform::on_other_cpus).
    pub fn flush_all(&self) {
        self.flush_others();
        self.flush();
    }

    /// Repeats `attempt`, under the lock, after each way of finding memory for a block.
    #[cold]
    pub(super) fn persist_for_block<T>(
        &self,
        layout: Layout,
        attempt: impl FnMut(&mut Pool) -> Option<T>,
    ) -> Result<T, AllocError> {
        self.persist_with(layout, true, attempt, |pool| pool.shortage(layout.size()))
    }

    /// As [`persist_for_block`](Self::persist_for_block). `why` explains a refusal.
    #[cold]
    pub(super) fn persist_with<T>(
        &self,
        layout: Layout,
        may_grow: bool,
        attempt: impl FnMut(&mut Pool) -> Option<T>,
        why: impl FnOnce(&Pool) -> AllocError,
    ) -> Result<T, AllocError> {
        self.seek(layout, may_grow, attempt).map_err(|is_limit| {
            self.locked(|shared, _| {
                let reason = if is_limit { AllocError::Limit } else { why(&shared.pool) };
                shared.refuse(layout.size(), layout.align(), reason)
            })
        })
    }

    /// As [`persist_with`](Self::persist_with), but a failure is not yet a refusal. It says whether
    /// the limit of growth was reached.
    #[cold]
    pub(super) fn seek<T>(
        &self,
        layout: Layout,
        may_grow: bool,
        mut attempt: impl FnMut(&mut Pool) -> Option<T>,
    ) -> Result<T, bool> {
        let mut is_limit = false;
        for calls in 0.. {
            // A request that nothing could serve does not cost the heap its caches.
            let may_fit = self.locked(|shared, _| layout.size() <= shared.pool.total());
            if may_fit && let Some(found) = self.reclaim_and(&mut attempt) {
                return Ok(found);
            }
            if may_grow {
                match self.grow_until(layout, &mut attempt) {
                    Ok(found) => return Ok(found),
                    Err(reason) => is_limit = reason == AllocError::Limit,
                }
            }
            if may_fit
                && self.flush_others()
                && let Some(found) = self.reclaim_and(&mut attempt)
            {
                return Ok(found);
            }
            if calls == HOOK_CALLS || !self.call_oom_hook(layout) {
                break;
            }
        }
        Err(is_limit)
    }

    /// Grows until `attempt` succeeds. Other CPUs may take the new memory first.
    fn grow_until<T>(
        &self,
        layout: Layout,
        mut attempt: impl FnMut(&mut Pool) -> Option<T>,
    ) -> Result<T, AllocError> {
        let mut has_trimmed = false;
        loop {
            match self.grow(layout) {
                // Free pages that are scattered count towards the limit.
                Err(AllocError::Limit) if !mem::replace(&mut has_trimmed, true) => {
                    self.trim();
                }
                grown => grown?,
            }
            if let Some(found) = self.locked(|shared, _| attempt(&mut shared.pool)) {
                return Ok(found);
            }
        }
    }

    /// Empties this CPU's caches and the depot, and runs `f` before the lock is let go.
    fn reclaim_and<T>(&self, f: impl FnOnce(&mut Pool) -> T) -> T {
        // Interrupts and other CPUs get their turn between the parts.
        for _ in 0..DEPOT_PARTS {
            if !self.locked(|shared, _| shared.depot.flush_some(&mut shared.pool)) {
                break;
            }
        }
        self.locked(|Shared { pool, depot, .. }, cpu| {
            if let Some(cpu) = cpu {
                cpu.flush(pool);
            }
            depot.flush(pool);
            f(pool)
        })
    }

    /// Returns whether another CPU may have held anything.
    fn flush_others(&self) -> bool {
        let any = self.locked(|_, own| {
            let own = own.map(|cpu| cpu.index);
            let others = self.cpus.iter().enumerate().filter(|&(index, _)| Some(index) != own);
            others.map(|(_, cpu)| cpu.counts()).any(|counts| counts.active.get() != 0)
        });
        let flush = || self.locked(|shared, cpu| cpu.map_or((), |cpu| cpu.flush(&mut shared.pool)));
        if any {
            without_unwinding(|| P::on_other_cpus(&flush));
        }
        any
    }

    fn call_oom_hook(&self, layout: Layout) -> bool {
        // The caller may move to another CPU while the hook runs, so the flag is cleared by number.
        let swap_flag = |shared: &mut Shared, cpu: Option<usize>, value: bool| match cpu {
            Some(index) => {
                let flag = &self.cpus[index].counts().in_hook;
                let old = flag.get() != 0;
                flag.set(value.into());
                old
            }
            None => mem::replace(&mut shared.in_hook, value),
        };
        let entered = self.locked(|shared, cpu| {
            let (hook, cpu) = (shared.oom_hook?, cpu.map(|cpu| cpu.index));
            (!swap_flag(shared, cpu, true)).then_some((hook, cpu))
        });
        let Some((hook, cpu)) = entered else { return false };
        let retry = without_unwinding(|| hook(layout));
        self.locked(|shared, _| swap_flag(shared, cpu, false));
        retry
    }
}
