//! One CPU's state: what only it touches, and the few counts that it publishes.

use super::magazines::BlockCache;
use super::runs::{CACHED_ORDERS, LENGTHS, RunCache};
use crate::Corruption;
use crate::error::ensure;
use crate::pool::Pool;
use crate::region::{Map, SharedMap};
use crate::util::sync::{Published, UnsafeCell};

/// Two cache lines, since processors fetch them in pairs.
#[repr(C, align(128))]
pub(super) struct Cpu {
    counts: Counts,
    private: UnsafeCell<Private>,
}

// SAFETY: `enter` is the only way to the private state, and its callers take turns. The pointers in
// it lead to the heap's memory, which any CPU may use.
unsafe impl Sync for Cpu {}
// SAFETY: as above.
unsafe impl Send for Cpu {}

pub(super) struct Counts {
    /// The change in live bytes that the pool has not been told of. It wraps.
    pub(super) untold: Published,
    /// The bytes in cached blocks, and in cached runs.
    pub(super) blocks: Published,
    pub(super) runs: Published,
    /// Not 0 if the CPU may hold anything. Written under the lock.
    pub(super) active: Published,
    /// Not 0 while the out-of-memory hook runs for this CPU. Written under the lock.
    pub(super) in_hook: Published,
}

pub(super) struct Private {
    pub(super) blocks: BlockCache,
    /// A copy of the pool's map, with its own memory of the last region.
    pub(super) map: Map,
    pub(super) runs: [RunCache; LENGTHS],
}

/// The proof that interrupts are off on this CPU, and its state.
pub(super) struct OnCpu<'a> {
    pub(super) index: usize,
    /// The number of CPUs that share the heap.
    pub(super) cpus: usize,
    pub(super) counts: &'a Counts,
    pub(super) own: &'a mut Private,
}

impl Cpu {
    pub(super) const fn new() -> Self {
        let counts = Counts {
            untold: Published::new(),
            blocks: Published::new(),
            runs: Published::new(),
            active: Published::new(),
            in_hook: Published::new(),
        };
        let runs = [RunCache::EMPTY; LENGTHS];
        let private = Private { blocks: BlockCache::EMPTY, map: Map::new(), runs };
        Self { counts, private: UnsafeCell::new(private) }
    }

    /// # Safety
    ///
    /// No other result of this call for this CPU is in use until this one is dropped.
    #[inline(always)]
    pub(super) unsafe fn enter(&self, index: usize, cpus: usize) -> OnCpu<'_> {
        // SAFETY: by this function's contract.
        OnCpu { index, cpus, counts: &self.counts, own: unsafe { &mut *self.private.get() } }
    }

    pub(super) fn counts(&self) -> &Counts {
        &self.counts
    }

    pub(super) fn cached(&self) -> usize {
        self.counts.blocks.get() + self.counts.runs.get()
    }

    /// What must be added, wrapping, to the pool's count of live bytes.
    pub(super) fn untold(&self) -> usize {
        self.counts.untold.get().wrapping_sub(self.counts.runs.get())
    }
}

impl OnCpu<'_> {
    /// Tells the pool of the live bytes. Called whenever this CPU takes the lock.
    ///
    /// # Safety
    ///
    /// `map` publishes the map of the pool, which outlives this CPU's state and is never extended.
    #[inline]
    pub(super) unsafe fn check_in(&mut self, pool: &mut Pool, map: &SharedMap) {
        pool.usage.grow(self.counts.untold.get());
        self.counts.untold.set(0);
        self.counts.active.set(1);
        if self.own.map.is_empty() {
            // SAFETY: by this function's contract. The caches use it only for the runs that they
            // hold or are given.
            self.own.map = unsafe { map.copy() };
        }
    }

    /// Gives the pool all that this CPU holds.
    pub(super) fn flush(&mut self, pool: &mut Pool) {
        self.flush_blocks(pool);
        self.flush_runs(pool);
        // SAFETY: this is that CPU, with interrupts off.
        unsafe { pool.flush_caches(self.index) };
        self.counts.active.set(0);
    }

    pub(super) fn validate(&self, pool: &Pool) -> Result<(), Corruption> {
        let blocks = self.own.blocks.validate(pool)?;
        ensure(blocks == self.counts.blocks.get(), "a CPU's cache has lost a block", 0)?;
        let runs = (0..CACHED_ORDERS).map(|order| self.own.runs[1 << order].validate(pool, order));
        let runs = runs.sum::<Result<usize, _>>()?;
        ensure(runs == self.counts.runs.get(), "a CPU's cache has lost a frame", 0)
    }
}
