//! The ways in which a [`KernelHeap`] wins memory back before it refuses a request.
#![deny(unsafe_code)]

use lock_api::RawMutex;

use super::growth::{Calls, Window};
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

#[derive(Clone, Copy, PartialEq, Eq)]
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

/// What decides which ways are open to one try.
struct Prospects {
    /// Whether the pool would have enough once all caches were empty, and all that can be evicted were gone.
    may_fit: bool,
    can_evict: bool,
    growth: Option<&'static Calls>,
    /// Whether it is for a block that should be mapped on its own.
    is_alone: bool,
}

impl Prospects {
    fn spares_movable(&self, need: &Need) -> bool {
        self.can_evict && !need.is_evictable
    }

    fn is_open(&self, way: Way, need: &Need) -> bool {
        match way {
            Way::Grow | Way::Regrow => self.growth.is_some(),
            Way::Search => self.may_fit && !self.is_alone,
            Way::AskOtherCpus => self.may_fit,
            Way::Evict => self.may_fit && self.can_evict,
            Way::SearchAnywhere => self.may_fit && (self.is_alone || self.spares_movable(need)),
        }
    }
}

/// What one request has asked of the kernel. Its first try evicts, and so does one after the hook's last call.
struct Tries {
    hook: HookCalls,
    evicts_now: bool,
    evicts_last: bool,
}

impl Tries {
    fn first(need: &Need) -> Self {
        // Any frame will do for one that can be evicted, and the kernel knows best which is coldest.
        let is_hook_first = need.is_evictable
            && need.want.size() == PAGE_SIZE
            && need.layout.align() == PAGE_SIZE
            && !need.want.pages().space.is_limited();
        Self { hook: HookCalls::default(), evicts_now: !is_hook_first, evicts_last: is_hook_first }
    }
}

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
        let mut tries = Tries::first(need);
        loop {
            match self.try_all_ways(need, tries.evicts_now) {
                Err(_) if self.may_try_again(need, &mut tries) => {}
                Err(reason) => return Err(self.refuse(need, reason)),
                found => return found,
            }
        }
    }

    /// Calls the hook after a try has failed, and returns whether another is worth making.
    fn may_try_again(&self, need: &Need, tries: &mut Tries) -> bool {
        let has_freed =
            self.call_hook(need.layout, &mut tries.hook, &|| self.could_ever_fit(&need.want));
        // What the hook has freed may be all that stood in the way of clearing a range.
        tries.evicts_now = tries.evicts_last && !has_freed;
        tries.evicts_last = has_freed;
        has_freed || tries.evicts_now
    }

    /// Counts a refusal, and returns its reason.
    fn refuse(&self, need: &Need, reason: AllocError) -> AllocError {
        self.locked(|shared, _| match reason {
            AllocError::Limit => shared.core().refuse(need.layout, reason),
            _ => need.refuse(&mut shared.core, AllocError::OutOfMemory),
        })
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

    fn prospects(&self, need: &Need, may_evict: bool) -> Prospects {
        let evictable = |shared: &mut Shared, _: Option<&Cpu>| {
            Some(shared.core.tags.evictable()?.1).filter(|_| shared.hook.is_idle_on(P::cpu_id()))
        };
        let evictable = if may_evict { self.locked(evictable) } else { None };
        let evictable = evictable.filter(|_| without_unwinding(P::may_wait));
        self.locked(|shared, own| {
            let window = shared.window.as_ref();
            let shelves = Shelves { depot: &mut shared.depot, cpus: &self.cpus.0, own };
            let outside = window.map_or(0, |it| it.guarded_bytes().0) + evictable.unwrap_or(0);
            Prospects {
                may_fit: need.may_fit(&shared.core, &shelves, outside),
                can_evict: evictable.is_some(),
                growth: window.map(|it| it.calls),
                is_alone: window.is_some_and(|it| it.maps_alone(need)),
            }
        })
    }

    fn try_all_ways(&self, need: &mut Need, may_evict: bool) -> Result<Block, AllocError> {
        let (prospects, mut found) =
            (self.prospects(need, may_evict), Err(AllocError::OutOfMemory));
        self.take(WAYS[0], &prospects, need, &mut found);
        if found.is_err() {
            engine::pressed(&mut { self }, &mut |_| {
                self.take(WAYS[1], &prospects, need, &mut found)
            });
        }
        found
    }

    /// Takes `ways` in turn, until `found` is a block. Only growth has a reason of its own to leave there.
    fn take(
        &self,
        mut ways: &[Way],
        prospects: &Prospects,
        need: &mut Need,
        found: &mut Result<Block, AllocError>,
    ) {
        while let ([way, later @ ..], Err(reason)) = (ways, &*found) {
            need.spares_movable = prospects.spares_movable(need) && *way == Way::Search;
            *found = match (way, prospects.growth) {
                (Way::Grow | Way::Regrow, Some(growth)) => {
                    (growth.grow)(self, need, *way == Way::Regrow)
                }
                _ if !prospects.is_open(*way, need) => Err(*reason),
                (Way::AskOtherCpus, _) => {
                    self.ask_other_cpus();
                    Err(*reason)
                }
                (Way::Evict, _) => self.evict_for(need).ok_or(*reason),
                _ => engine::find(&mut { self }, need).ok_or(*reason),
            };
            ways = later;
        }
    }
}
