//! The ways in which a [`KernelHeap`] wins memory back before it refuses a request.
#![deny(unsafe_code)]

use core::alloc::Layout;

use lock_api::RawMutex;

use super::KernelHeap;
use crate::engine::{self, Need};
use crate::error::AllocError;
use crate::magazine::Shelves;
use crate::platform::Platform;
use crate::raw::bitmap::Bitmap;
use crate::raw::block::Block;
use crate::raw::unwind::without_unwinding;

/// How often one request calls a hook that keeps saying that it has freed something. The API states it.
const HOOK_CALLS: usize = 16;

#[derive(Clone, Copy)]
enum Way {
    /// Empty the caches that are within reach, and search the pool.
    Search,
    /// Map more memory.
    Grow,
    /// Have the other CPUs hand over their caches.
    AskOtherCpus,
    /// Unmap what is free, and map memory again.
    Regrow,
    /// Search the pool for a block that should have been mapped on its own.
    SearchWithoutGuards,
}

/// The cheap ways come first. The others are taken while the pool stays pressed, so that no other CPU
/// maps spare pages meanwhile.
const WAYS: [&[Way]; 2] = [
    &[Way::Search, Way::Grow],
    &[Way::AskOtherCpus, Way::Search, Way::Regrow, Way::SearchWithoutGuards],
];

pub(super) struct Hook {
    call: Option<fn(Layout) -> bool>,
    /// The numbers of the CPUs that it is running for, modulo 512.
    running: Bitmap<{ 512 / usize::BITS as usize }>,
}

impl Hook {
    pub(super) const NONE: Self = Self { call: None, running: Bitmap::EMPTY };
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Sets a function that is called before a request is refused, so that the kernel can drop
    /// caches of its own. If it returns true, the request is tried again, up to 16 times.
    ///
    /// It runs with no lock held and interrupts as the caller had them, which may be a handler. It
    /// may use the heap. While it runs, other requests with its CPU's number are refused without it. It must
    /// not unwind: a panic in it aborts.
    pub fn set_oom_hook(&self, hook: fn(Layout) -> bool) {
        self.locked(|shared, _| shared.hook.call = Some(hook));
    }

    /// Empties this CPU's caches and the shared ones, and returns every whole free page to the buddy
    /// system. It takes a step for each cached block, and lets go of the lock in between.
    ///
    /// Call it on a CPU that goes idle or offline, unless the platform has
    /// [`on_other_cpus`](Platform::on_other_cpus).
    pub fn flush(&self) {
        engine::flush(&mut { self });
    }

    /// As [`flush`](Self::flush), and the other CPUs hand over their caches through
    /// [`on_other_cpus`](Platform::on_other_cpus).
    pub fn flush_all(&self) {
        // The first flush makes room for what they hand over, in case the caller then moves to another CPU.
        self.flush();
        if self.ask_other_cpus() {
            self.flush();
        }
    }

    /// Serves `need` if it fits, and otherwise counts a refusal.
    #[cold]
    #[inline(never)]
    pub(super) fn win_memory(&self, need: &mut Need) -> Result<Block, AllocError> {
        let mut calls = 0;
        loop {
            match self.try_all_ways(need) {
                Ok(block) => return Ok(block),
                Err(_) if self.call_hook(need.layout, &mut calls) => {}
                Err(reason) => {
                    return Err(self.locked(|shared, _| match reason {
                        AllocError::Limit => shared.core().refuse(need.layout, reason),
                        _ => need.refuse(&mut shared.core, AllocError::OutOfMemory),
                    }));
                }
            }
        }
    }

    /// Has each other CPU hand over its cache, which takes it a few steps. The caller goes on to empty
    /// them. Returns whether they were asked.
    pub(super) fn ask_other_cpus(&self) -> bool {
        let may_help = self.with_shelves(|_, shelves| shelves.are_others_open());
        let asks = may_help && without_unwinding(P::may_wait);
        if asks {
            // A CPU whose last cache is still being emptied has just handed that over to another request.
            let hand_over = || _ = self.with_shelves(|_, shelves| shelves.hand_over());
            without_unwinding(|| P::on_other_cpus(&hand_over));
        }
        asks
    }

    /// Asks the kernel to free memory, unless this request has done so too often. Returns whether to try again.
    pub(super) fn call_hook(&self, layout: Layout, calls: &mut usize) -> bool {
        *calls += 1;
        let entered = self.locked(|shared, _| {
            let (call, cpu) = (shared.hook.call.filter(|_| *calls <= HOOK_CALLS)?, P::cpu_id());
            let is_running = shared.hook.running.contains(cpu);
            shared.hook.running.insert(cpu);
            (!is_running).then_some((call, cpu))
        });
        let Some((call, cpu)) = entered else { return false };
        let retry = without_unwinding(|| call(layout));
        // The caller may have moved to another CPU while the hook ran.
        self.locked(|shared, _| shared.hook.running.remove_if(cpu, true));
        retry
    }

    fn try_all_ways(&self, need: &mut Need) -> Result<Block, AllocError> {
        let (may_fit, growth, is_alone) = self.locked(|shared, own| {
            let window = shared.window.as_ref();
            let shelves = Shelves { depot: &mut shared.depot, cpus: &self.cpus.0, own };
            let may_fit =
                need.may_fit(&shared.core, &shelves, window.map_or(0, |it| it.guarded_bytes().0));
            (may_fit, window.map(|it| it.calls), window.is_some_and(|it| it.maps_alone(need)))
        });
        let mut found = Err(AllocError::OutOfMemory);
        let mut take = |ways: &[Way]| {
            for way in ways {
                match (way, growth) {
                    _ if found.is_ok() => break,
                    (Way::Search | Way::SearchWithoutGuards, _) => {
                        if may_fit
                            && is_alone == matches!(way, Way::SearchWithoutGuards)
                            && let Some(block) = engine::find(&mut { self }, need)
                        {
                            found = Ok(block);
                        }
                    }
                    (Way::AskOtherCpus, _) => _ = may_fit && self.ask_other_cpus(),
                    (Way::Grow | Way::Regrow, Some(growth)) => {
                        found = (growth.grow)(self, need, matches!(way, Way::Regrow));
                    }
                    (Way::Grow | Way::Regrow, None) => {}
                }
            }
            found.is_ok()
        };
        if !take(WAYS[0]) {
            engine::pressed(&mut { self }, &mut |_| _ = take(WAYS[1]));
        }
        found
    }
}
