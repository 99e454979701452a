//! How a [`KernelHeap`] reaches the running CPU's cache and the lock.

use lock_api::RawMutex;

use super::{KernelHeap, Shared};
use crate::engine::{Caches, Core, Face, Need};
use crate::error::AllocError;
use crate::magazine::{Cpu, Shelves};
use crate::platform::Platform;
use crate::raw::block::Block;
use crate::raw::unwind::AbortOnDrop;
use crate::stats::Source;

pub(super) struct Cpus<const CPUS: usize>(pub(super) [Cpu; CPUS]);

// SAFETY: `with_cpu` and `lock` are the only ways to them. By the contract of `Platform`, nothing else
// runs with a CPU's number meanwhile, but for `try_` calls, which are given no CPU as their own. What the
// holder of the lock reads of other CPUs is atomic, or changes only under the lock.
unsafe impl<const CPUS: usize> Sync for Cpus<CPUS> {}
// SAFETY: their pointers lead to the heap's memory, which any CPU may use.
unsafe impl<const CPUS: usize> Send for Cpus<CPUS> {}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Runs `f` on the running CPU's cache if it has one, with interrupts off. `f` calls no code of the kernel.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) fn with_cpu<T>(&self, f: impl FnOnce(&Cpu) -> Option<T>) -> Option<T> {
        P::without_interrupts(
            #[cfg_attr(not(kheap_unoptimised), inline(always))]
            || f(self.cpus.0.get(P::cpu_id())?),
        )
    }

    /// Runs `f` under the lock, with interrupts off.
    #[inline]
    pub(crate) fn with_shelves<T>(&self, f: impl FnOnce(&mut Core, &mut Shelves<'_>) -> T) -> T {
        self.locked(|shared, own| {
            f(&mut shared.core, &mut Shelves { depot: &mut shared.depot, cpus: &self.cpus.0, own })
        })
    }

    /// Runs `f` under the lock, with interrupts off, and with the running CPU's cache if it has one.
    #[inline]
    pub(super) fn locked<T>(&self, f: impl FnOnce(&mut Shared, Option<&Cpu>) -> T) -> T {
        let (mut f, mut result) = (Some(f), None);
        self.lock(&mut |shared, cpu| {
            if let Some(f) = f.take() {
                result = Some(f(shared, cpu));
            }
        });
        let Some(result) = result else { unreachable!() };
        result
    }

    /// The one copy of the code that takes the lock.
    #[inline(never)]
    pub(super) fn lock(&self, f: &mut dyn FnMut(&mut Shared, Option<&Cpu>)) {
        let abort = AbortOnDrop;
        P::without_interrupts(|| {
            // A lock that sleeps may wake its caller on another CPU, so the number is read after it.
            let (mut shared, cpu) = (self.shared.lock(), self.cpus.0.get(P::cpu_id()));
            if shared.has_early_arena {
                self.adopt_early_arena(&mut shared);
            }
            if let Some(cpu) = cpu {
                shared.core.tally.collect(&cpu.tally);
            }
            f(&mut shared, cpu);
            self.available.publish(&shared);
        });
        abort.forget();
    }
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> Face for &KernelHeap<P, CPUS, R> {
    fn hold(&mut self, f: &mut dyn FnMut(&mut Core, &mut dyn Caches)) {
        self.lock(&mut |shared, own| {
            f(&mut shared.core, &mut Shelves { depot: &mut shared.depot, cpus: &self.cpus.0, own });
        });
    }

    fn obtain(&mut self, need: &mut Need) -> Result<Block, AllocError> {
        self.win_memory(need)
    }
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> Source for KernelHeap<P, CPUS, R> {
    fn lend(&self, f: &mut dyn FnMut(&Core, &dyn Caches)) {
        { self }.hold(&mut |core, caches| f(core, caches));
    }
}
