//! The ways in which a [`KernelHeap`] wins memory back before it refuses a request.
#![deny(unsafe_code)]

use core::mem;

use lock_api::RawMutex;

use super::growth::Window;
use super::hook::HookCalls;
use super::{KernelHeap, Shared};
use crate::engine::{self, Need};
use crate::error::AllocError;
use crate::magazine::{Cpu, Shelves};
use crate::platform::Platform;
use crate::pool::Want;
use crate::raw::align::PAGE_SIZE;
use crate::raw::block::Block;
use crate::raw::unwind::without_unwinding;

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
    /// Clear a range of frames that can be evicted.
    Evict,
    /// Search where the request would rather not be: in a movable section, or in the pool for a block that
    /// should have been mapped on its own.
    SearchAnywhere,
}

/// The cheap ways come first. The others are taken while the pool stays pressed, so that no other CPU
/// maps spare pages meanwhile.
const WAYS: [&[Way]; 2] = [
    &[Way::Search, Way::Grow],
    &[Way::AskOtherCpus, Way::Search, Way::Regrow, Way::Evict, Way::SearchAnywhere],
];

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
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
        // Any frame will do for one that can be evicted, and the kernel knows best which is coldest.
        let is_hook_first = need.is_evictable
            && need.want.size() == PAGE_SIZE
            && need.layout.align() == PAGE_SIZE
            && !need.want.pages().space.is_limited();
        let (mut calls, mut may_evict, mut evicts_last) =
            (HookCalls::default(), !is_hook_first, is_hook_first);
        let reason = loop {
            match self.try_all_ways(need, mem::take(&mut may_evict)) {
                Ok(block) => return Ok(block),
                // What the hook has freed may be all that stood in the way of clearing a range.
                Err(_)
                    if self.call_hook(need.layout, &mut calls, &|| {
                        self.could_ever_fit(&need.want)
                    }) =>
                {
                    evicts_last = true
                }
                Err(_) if mem::take(&mut evicts_last) => may_evict = true,
                Err(reason) => break reason,
            }
        };
        Err(self.locked(|shared, _| match reason {
            AllocError::Limit => shared.core().refuse(need.layout, reason),
            _ => need.refuse(&mut shared.core, AllocError::OutOfMemory),
        }))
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

    /// Whether `want` would be served if the kernel freed all that it has.
    fn could_ever_fit(&self, want: &Want) -> bool {
        let can_map = self.locked(|shared, _| {
            let can_map =
                |window: &Window| window.rules_out(want.pages().count, shared.ram).is_none();
            matches!(want, Want::Block { .. }) && shared.window.as_ref().is_some_and(can_map)
        });
        let mut row = 0..0;
        can_map || engine::in_steps(&mut { self }, |core| core.pool.has_place_for(want, &mut row))
    }

    fn try_all_ways(&self, need: &mut Need, may_evict: bool) -> Result<Block, AllocError> {
        let evictable = |shared: &mut Shared, _: Option<&Cpu>| {
            Some(shared.core.tags.evictable()?.1).filter(|_| shared.hook.is_idle_on(P::cpu_id()))
        };
        let evictable = if may_evict { self.locked(evictable) } else { None };
        let evictable = evictable.filter(|_| without_unwinding(P::may_wait));
        let (may_fit, growth, is_alone) = self.locked(|shared, own| {
            let window = shared.window.as_ref();
            let shelves = Shelves { depot: &mut shared.depot, cpus: &self.cpus.0, own };
            let outside = window.map_or(0, |it| it.guarded_bytes().0) + evictable.unwrap_or(0);
            let may_fit = need.may_fit(&shared.core, &shelves, outside);
            (may_fit, window.map(|it| it.calls), window.is_some_and(|it| it.maps_alone(need)))
        });
        let spares_movable = evictable.is_some() && !need.is_evictable;
        let mut found = Err(AllocError::OutOfMemory);
        let mut take = |ways: &[Way]| {
            for way in ways {
                match (way, growth) {
                    _ if found.is_ok() => break,
                    (Way::Search | Way::SearchAnywhere, _) => {
                        let is_last = matches!(way, Way::SearchAnywhere);
                        let is_due = if is_last { is_alone || spares_movable } else { !is_alone };
                        need.spares_movable = spares_movable && !is_last;
                        if may_fit
                            && is_due
                            && let Some(block) = engine::find(&mut { self }, need)
                        {
                            found = Ok(block);
                        }
                    }
                    (Way::Evict, _) => {
                        if may_fit
                            && evictable.is_some()
                            && let Some(block) = self.evict_for(need)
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
