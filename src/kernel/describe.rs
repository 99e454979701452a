//! The two ways to look at a [`KernelHeap`] from a fault handler. Neither waits.

use lock_api::RawMutex;

use super::{KernelHeap, Shared};
use crate::describe::{Describe, Description, Spot, look_up};
use crate::magazine::{Cpu, Readable};
use crate::platform::Platform;
use crate::stats::Stats;

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// [`stats`](Self::stats), or `None` if the lock is held. It never waits, so a panic handler or an NMI
    /// handler may call it.
    pub fn try_stats(&self) -> Option<Stats> {
        self.try_locked(|shared| self.stats_of(shared)).ok()
    }

    /// Says what the heap has at `address`. It never waits or allocates, and the address may be any number,
    /// so a fault handler may call it. If the lock is held, it says only that.
    ///
    /// It reads the free lists and the running CPU's cache, in time linear in their length. The caches of
    /// other CPUs are theirs alone, so it says when a block that looks live may be in one of those.
    ///
    /// ```
    /// # #[cfg(feature = "spin")] {
    /// # struct MyPlatform;
    /// # unsafe impl kheap::Platform for MyPlatform {
    /// #     fn cpu_id() -> usize { 0 }
    /// #     fn without_interrupts<R>(f: impl FnOnce() -> R) -> R { f() }
    /// # }
    /// # static HEAP: kheap::KernelHeap<MyPlatform, 8> = kheap::KernelHeap::empty();
    /// assert_eq!(HEAP.describe(0x10).to_string(), "0x10 is not the heap's");
    /// # }
    /// ```
    pub fn describe(&self, address: usize) -> Description {
        let spot = self.try_locked(|shared| {
            let own = self.cpus.0.get(P::cpu_id());
            self.look_up(shared, own.map_or(&[], core::slice::from_ref), address)
        });
        Description::new(address, spot.ok())
    }

    /// `still` are the CPUs whose caches do not change meanwhile.
    pub(super) fn look_up(&self, shared: &Shared, still: &[Cpu], address: usize) -> Spot {
        let caches = Readable { depot: &shared.depot, cpus: &self.cpus.0, still };
        let is_in_window = shared.window.as_ref().is_some_and(|it| it.overlaps(address, 1));
        match look_up(&shared.core, &caches, address) {
            Spot::Foreign if is_in_window => Spot::Unmapped,
            spot => spot,
        }
    }
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> Describe for KernelHeap<P, CPUS, R> {
    fn describe_now(&self, address: usize) -> Description {
        self.describe(address)
    }
}
