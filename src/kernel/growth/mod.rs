//! Growth on demand, in a window of address space.
//!
//! ```text
//!  | heap ...            | unused | records |  guard | block | guard | ...   | unused | records |
//!  '------------ the heap's area -----------'---------- the area of guarded ranges -------------'
//! ```
//!
//! Only a heap that maps large blocks or samples on their own has the second area. Otherwise guarded
//! stacks share the first.
//!
//! Invariant: `mapped` counts every page that is mapped or on its way, and never exceeds the limit.
//! Pages on their way are in no list, so the source is called with no lock held.

mod area;
mod guarded;
mod heap;
mod options;
mod ranges;
mod sampled;

use core::ptr::NonNull;

use lock_api::RawMutex;

pub use options::{Growth, MemorySource};
pub(super) use ranges::{give_addresses, give_stack};

use super::{KernelHeap, Shared};
use crate::engine::{self, Core, Need};
use crate::error::{AllocError, Corruption, RegionError, ensure};
use crate::magazine::Cpu;
use crate::platform::Platform;
use crate::pool::{Pool, Want};
use crate::raw::align::{PAGE_SIZE, down};
use crate::raw::block::Block;
use crate::raw::unwind::without_unwinding;
use crate::raw::{Hardening, rare};
use crate::region::Page;
use crate::tuning::{LARGEST_CACHED, LEAST_GROWTH};
use area::Area;
use options::Mapper;
use sampled::{Sampler, Samples};

pub(super) struct Window {
    growth: Growth,
    pub(super) calls: &'static Calls,
    areas: [Area; 2],
    mapped: usize,
    /// It changes whenever pages arrive that no request needed.
    arrivals: usize,
    /// The mapped pages of guarded ranges, and those of them that have been freed.
    guarded_pages: usize,
    idle_pages: usize,
    /// The list of the freed ones: a few stacks to use again, and whatever could not be unmapped yet.
    idle: Option<Page>,
    /// Whether pages of the pool have ever been unmapped.
    was_trimmed: bool,
    samples: Samples,
}

/// The ways into this module from the engine. `grow_from` sets them, so a kernel that never calls it
/// lacks all the code.
pub(super) struct Calls {
    pub(super) grow: fn(&dyn Grower, &mut Need, bool) -> Result<Block, AllocError>,
    pub(super) free: fn(&dyn Grower, Block),
    pub(super) resize: fn(&dyn Grower, &Block, usize) -> bool,
    unmap_strays: fn(&dyn Grower),
}

/// What growth needs of its heap.
pub(super) trait Grower {
    /// Runs `f` under the lock, if the heap has a window.
    fn with_window(&self, f: &mut dyn FnMut(&mut Window, &mut Core));
    fn publish(&self, pool: &Pool);
    fn may_wait(&self) -> bool;
    fn flush(&self);
    fn flush_all(&self);
    /// The bytes of the heap's physical memory.
    fn ram(&self) -> usize;
}

impl Window {
    pub(super) fn overlaps(&self, start: usize, len: usize) -> bool {
        let own = self.growth.start.addr();
        start < own + self.growth.size && own < start.saturating_add(len)
    }

    /// Whether `need` is for a user's block that is mapped on its own.
    pub(super) fn maps_alone(&self, need: &Need) -> bool {
        let is_block = matches!(need.want, Want::Block { .. }) && need.otherwise.is_none();
        is_block && need.layout.size() >= self.growth.mapped_from
    }

    /// The mapped bytes of guarded ranges, and those of them that have been freed.
    pub(super) fn guarded_bytes(&self) -> (usize, usize) {
        (self.guarded_pages * PAGE_SIZE, self.idle_pages * PAGE_SIZE)
    }

    pub(super) fn validate(&self, pool: &Pool) -> Result<(), Corruption> {
        self.areas.iter().try_for_each(|area| area.validate(&pool.map))?;
        let adds_up = (self.guarded_pages..=self.limit()).contains(&self.mapped);
        ensure(
            adds_up && self.idle_pages <= self.guarded_pages,
            "the count of mapped pages is wrong",
            0,
        )
    }

    /// The most pages that may be mapped.
    fn limit(&self) -> usize {
        down(self.growth.limit.min(self.growth.size), self.growth.granule) / PAGE_SIZE
    }

    /// The most bytes that may be mapped. With no limit given, that is all the heap's `ram`, if it has any.
    fn most_bytes(&self, ram: usize) -> usize {
        let limit = self.limit() * PAGE_SIZE;
        if self.growth.limit == usize::MAX && ram != 0 { limit.min(ram) } else { limit }
    }

    /// Why `pages` pages could never be mapped, if that is so.
    pub(super) fn rules_out(&self, pages: usize, ram: usize) -> Option<AllocError> {
        let reason = if pages > self.limit() { AllocError::Limit } else { AllocError::OutOfMemory };
        (pages > self.most_bytes(ram) / PAGE_SIZE).then_some(reason)
    }

    /// The pages that may still be mapped.
    fn room(&self) -> usize {
        self.limit() - self.mapped
    }
}

impl Shared {
    /// The heap's sampler, if this request of `cpu` is to be guarded. A heap that has none only keeps
    /// the CPU's count from running out.
    #[inline]
    pub(super) fn due_sampler(&mut self, cpu: Option<&Cpu>) -> Option<&'static Sampler> {
        if let Some(window) = &mut self.window
            && let Some(sampler) = window.growth.sampler
        {
            return (sampler.is_due)(window, cpu).then_some(sampler);
        }
        cpu?.countdown().set(i32::MAX);
        None
    }
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Lets the heap grow when it is full, by the request and a quarter of its growth so far.
    /// Nothing is mapped until then. Only blocks and named caches make it grow, never pages or
    /// frames.
    ///
    /// # Errors
    ///
    /// If the heap already has a source, or the window is not aligned to a granule, is under 64 KiB,
    /// overlaps a region, does not fit in the address space, or cannot be prepared by the source.
    ///
    /// # Safety
    ///
    /// Unless it is refused, nothing is mapped in the window, the source can map it, and it is the
    /// heap's alone.
    pub unsafe fn grow_from(&self, mut growth: Growth) -> Result<(), RegionError> {
        let (start, is_granule) =
            (growth.start.expose_provenance(), growth.granule.is_power_of_two());
        growth.granule = if is_granule { growth.granule.max(PAGE_SIZE) } else { PAGE_SIZE };
        growth.size = down(growth.size, growth.granule);
        let fits = start.checked_add(growth.size).is_some() && growth.size <= isize::MAX as usize;
        let first = NonNull::new(growth.start)
            .filter(|_| is_granule && start % growth.granule == 0 && fits);
        let first = first.ok_or(RegionError::BadAddress)?;
        if growth.size < (LEAST_GROWTH * PAGE_SIZE).max(growth.granule.saturating_mul(2)) {
            return Err(RegionError::TooSmall);
        }
        let check = |shared: &Shared| match shared.window {
            Some(_) => Err(RegionError::HasSource),
            None if shared.overlaps(start, growth.size) => Err(RegionError::Overlap),
            None => Ok(()),
        };
        self.locked(|shared, _| check(shared))?;
        // SAFETY: by this function's contract.
        if !without_unwinding(|| unsafe { growth.source.prepare(first, growth.size) }) {
            return Err(RegionError::SourceFailed);
        }
        let upper = if growth.mapped_from == usize::MAX && growth.sampler.is_none() {
            0
        } else {
            down(growth.size / 2, growth.granule)
        };
        let (middle, end) = (start + growth.size - upper, start + growth.size);
        self.locked(|shared, _| {
            check(shared)?;
            shared.window = Some(Window {
                growth,
                calls: &Calls {
                    grow: heap::grow,
                    free: guarded::free,
                    resize: guarded::resize,
                    unmap_strays: heap::unmap_strays,
                },
                areas: [Area::new(start, middle), Area::new(middle, end)],
                mapped: 0,
                arrivals: 0,
                guarded_pages: 0,
                idle_pages: 0,
                idle: None,
                was_trimmed: false,
                samples: Samples::NONE,
            });
            shared.depot.may_grow = true;
            shared.depot.ordinary_pages =
                u8::try_from((growth.mapped_from - 1) / PAGE_SIZE).unwrap_or(u8::MAX);
            self.lookup.mapped_from.set(growth.mapped_from);
            if upper != 0 {
                self.lookup.mapped_start.set(middle);
                self.lookup.mapped_end.set(end);
            }
            Ok(())
        })?;
        // A CPU learns which sizes it may cache, and when to draw a sample, when it next fills its cache.
        if growth.mapped_from <= LARGEST_CACHED || growth.sampler.is_some() {
            self.flush_all();
        }
        Ok(())
    }

    /// Gives every whole free page that came from the memory source back to it, from the middle of
    /// the heap as well as the end. Returns the bytes. It calls [`flush`](Self::flush) first and
    /// last. It calls the source whatever [`Platform::may_wait`] says.
    ///
    /// The records of all address space that the heap has used stay mapped. Afterwards, an allocation that
    /// may wait can also unmap long free stretches above these pages, so that the heap grows into them first.
    pub fn trim(&self) -> usize {
        let mut trimmed = 0;
        engine::pressed(&mut { self }, &mut |_| trimmed = heap::trim(self));
        trimmed * PAGE_SIZE
    }

    /// The bytes that the heap has, and those that it may still map.
    pub(crate) fn most_memory(&self) -> usize {
        self.locked(|shared, _| {
            let room = shared.window.as_ref().map_or(0, |window| window.most_bytes(shared.ram));
            shared.pool().total().saturating_add(room)
        })
    }

    /// Notes that a block of `size` bytes comes or goes. A large one may leave a *stray*, which is a long stretch
    /// above pages that were trimmed: its own place, or the spare pages that were mapped with it.
    #[inline]
    pub(super) fn expect_strays(&self, shared: &Shared, size: usize) {
        if size > LARGEST_CACHED && shared.window.as_ref().is_some_and(|it| it.was_trimmed) {
            self.available.has_strays.set(1);
        }
    }

    /// Unmaps the strays before a request for `size` bytes goes to the pool, if it is a small one.
    ///
    /// It is not left to the free, whose caller may hold a lock that the source needs.
    #[inline]
    pub(crate) fn keep_out_of_strays(&self, size: usize) {
        let is_due = self.available.has_strays.get() != 0 && size <= LARGEST_CACHED;
        if rare(is_due) && !Hardening::has_stopped() && Grower::may_wait(self) {
            let calls = self.locked(|shared, _| {
                self.available.has_strays.set(0);
                Some(shared.window.as_ref()?.calls)
            });
            calls.inspect(|calls| (calls.unmap_strays)(self));
        }
    }

    pub(super) fn growth_calls(&self) -> Option<&'static Calls> {
        self.locked(|shared, _| Some(shared.window.as_ref()?.calls))
    }
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> Grower for KernelHeap<P, CPUS, R> {
    fn with_window(&self, f: &mut dyn FnMut(&mut Window, &mut Core)) {
        self.lock(&mut |shared, _| {
            if let Some(window) = &mut shared.window {
                f(window, &mut shared.core);
            }
        });
    }

    fn publish(&self, pool: &Pool) {
        Self::publish(self, pool);
    }

    fn may_wait(&self) -> bool {
        without_unwinding(P::may_wait)
    }

    fn flush(&self) {
        Self::flush(self);
    }

    fn flush_all(&self) {
        Self::flush_all(self);
    }

    fn ram(&self) -> usize {
        self.locked(|shared, _| shared.ram)
    }
}
