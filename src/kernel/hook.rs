//! Asking the kernel for memory: its out-of-memory hook, and the `evict` of its tags.
#![deny(unsafe_code)]

use core::alloc::Layout;

use lock_api::RawMutex;

use super::{KernelHeap, Shared};
use crate::engine::Need;
use crate::platform::Platform;
use crate::raw::bitmap::Bitmap;
use crate::raw::block::Block;
use crate::raw::unwind::without_unwinding;

/// How often in a row one request calls a hook that frees nothing. The API states it.
const IDLE_CALLS: usize = 16;

/// The numbers of some CPUs, modulo 256.
type CpuSet = Bitmap<{ 256 / usize::BITS as usize }>;

pub(super) struct Hook {
    call: Option<fn(Layout) -> bool>,
    /// The CPUs that it is running for, and those that are evicting.
    running: CpuSet,
    evicting: CpuSet,
}

impl Hook {
    pub(super) const NONE: Self =
        Self { call: None, running: Bitmap::EMPTY, evicting: Bitmap::EMPTY };

    /// Whether a request on this CPU comes from neither the hook nor an `evict`, which bounds the stack.
    pub(super) fn is_idle_on(&self, cpu: usize) -> bool {
        !self.running.contains(cpu) && !self.evicting.contains(cpu)
    }
}

/// What one request has had of the hook.
#[derive(Default)]
pub(super) struct HookCalls {
    made: usize,
    /// The latest calls that freed nothing, and the bytes that the others freed.
    idle: usize,
    freed: usize,
    is_over: bool,
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Sets a function that is called before a request is refused, so that the kernel can drop
    /// caches of its own. If it returns true, the request is tried again.
    ///
    /// It is called again for as long as each call frees more than it takes, up to the heap's size in all.
    /// After 16 calls in a row that free nothing, or 16 for a request that could never fit, it is not.
    ///
    /// It runs with no lock held and interrupts as the caller had them, which may be a handler. It
    /// may use the heap. While it runs, other requests with its CPU's number are refused without it. It must
    /// not unwind: a panic in it aborts.
    pub fn set_oom_hook(&self, hook: fn(Layout) -> bool) {
        self.locked(|shared, _| shared.hook.call = Some(hook));
    }

    /// Asks the kernel to free memory, and returns whether to try the request again.
    ///
    /// A try may read all summaries, and a hook may free a single page. So after a few calls the next try
    /// waits until an eighth more is freed.
    pub(super) fn call_hook(
        &self,
        layout: Layout,
        calls: &mut HookCalls,
        could_fit: &dyn Fn() -> bool,
    ) -> bool {
        let tried = calls.freed;
        while !calls.is_over {
            let Some((freed, size)) = self.call_hook_once(layout) else { break };
            (calls.made, calls.freed) = (calls.made + 1, calls.freed.saturating_add(freed));
            calls.idle = if freed == 0 { calls.idle + 1 } else { 0 };
            calls.is_over = calls.idle == IDLE_CALLS
                || calls.freed >= size
                || calls.made == IDLE_CALLS && !could_fit();
            if freed == 0 || calls.freed - tried >= tried / 8 {
                return true;
            }
        }
        calls.is_over = true;
        calls.freed != tried
    }

    /// Serves `need` from a range that is cleared for it. The pool is pressed, and the caller may wait.
    pub(super) fn evict_for(&self, need: &mut Need) -> Option<Block> {
        let (evictor, cpu) = self.locked(|shared, _| {
            let (evictor, cpu) = (shared.core.tags.evictable()?.0, P::cpu_id());
            shared.hook.is_idle_on(cpu).then(|| shared.hook.evicting.insert(cpu))?;
            Some((evictor, cpu))
        })?;
        let found = (evictor.make_room)(&mut { self }, need);
        self.locked(|shared, _| shared.hook.evicting.remove_if(cpu, true));
        found
    }

    /// If the hook says that it has freed something, by how many bytes the live ones fell, and the heap's size.
    fn call_hook_once(&self, layout: Layout) -> Option<(usize, usize)> {
        let (call, cpu, before, size) = self.locked(|shared, _| {
            let (call, cpu) = (shared.hook.call?, P::cpu_id());
            (!shared.hook.running.contains(cpu)).then(|| shared.hook.running.insert(cpu))?;
            let mapped = shared.window.as_ref().map_or(0, |window| window.guarded_bytes().0);
            Some((call, cpu, self.live(shared), shared.pool().total() + mapped))
        })?;
        let says_so = without_unwinding(|| call(layout));
        let after = self.locked(|shared, _| {
            // The caller may have moved to another CPU while the hook ran.
            shared.hook.running.remove_if(cpu, true);
            self.live(shared)
        });
        says_so.then(|| (before.wrapping_sub(after).cast_signed().max(0).cast_unsigned(), size))
    }

    /// The live bytes, wrapping.
    fn live(&self, shared: &Shared) -> usize {
        self.cpus
            .0
            .iter()
            .fold(shared.core.tally.live(), |live, cpu| live.wrapping_add(cpu.tally.live()))
    }
}
