//! The heap for a whole kernel: a cache for each CPU, in front of one locked pool.
//!
//! ```text
//!   CPU 0      CPU 1      ...     private: interrupts off, no lock
//!     |          |
//!   ==+==========+=========== the lock ===
//!     depot: magazines of blocks, objects and frames
//!     pool:  slabs, bins, buddy
//! ```
//!
//! Invariant: a CPU's private state is touched only by that CPU, with interrupts off. The lock is
//! taken only with interrupts off, and no hook of the kernel runs while it is held.

mod blocks;
mod debugger;
mod describe;
mod face;
mod frames;
mod growth;
mod hook;
mod memory_map;
mod owned;
mod pages;
mod physical;
mod pressure;
mod sharing;

use core::marker::PhantomData;
use core::{fmt, mem, ptr};

use lock_api::{Mutex, RawMutex};

pub use frames::Frames;
pub use growth::{Growth, MemorySource};
pub use memory_map::MemoryKind;
pub use owned::{
    AddressRange, DmaAllocator, DmaBuffer, DmaData, DmaLimits, KernelStack, OwnedFrames,
    SharedFrame,
};

use crate::buddy::{ALL_BANDS, Band};
use crate::engine::{Caches, Core};
use crate::error::{Corruption, RegionError};
use crate::lock::DefaultLock;
use crate::magazine::{Cpu, Depot, Shelves, largest_within};
use crate::platform::Platform;
use crate::pool::Pool;
use crate::raw::align::PAGE_SIZE;
use crate::raw::sync::Published;
use crate::region::{Backing, Plan, Regions};
use crate::stats::{Inspect, Stats};
use crate::tuning::SECTION;
use face::Cpus;
use growth::Window;
use hook::Hook;
use physical::Reclaimable;

/// A heap and frame allocator that interrupt handlers and many CPUs can share.
///
/// Each of the first `CPUS` CPUs keeps freed blocks of up to 64 KiB and runs of up to 8 pages, so the
/// common call takes no lock, uses no locked instruction, and writes nothing shared but a frame's own
/// record. A block may be freed on any CPU. The CPUs that have run share a sixth of the free
/// memory for that, as if there were at least eight of them, and each keeps at most 2 MiB.
///
/// So that the caches serve sizes that vary, a block of up to 64 KiB is padded to an alignment of up
/// to 128, and from 256 bytes rounded up by at most a 16th.
///
/// With a `CPUS` of 0 there are no caches, and no rounding.
///
/// Any call may be made from an interrupt handler. From an NMI, or a fault inside the heap, only
/// [`try_allocate`](Self::try_allocate), [`try_deallocate`](Self::try_deallocate),
/// [`try_stats`](Self::try_stats) and [`describe`](Self::describe) may.
///
/// ```
/// # #[cfg(feature = "spin")] {
/// # struct MyPlatform;
/// # unsafe impl kheap::Platform for MyPlatform {
/// #     fn cpu_id() -> usize { 0 }
/// #     fn without_interrupts<R>(f: impl FnOnce() -> R) -> R { f() }
/// # }
/// static HEAP: kheap::KernelHeap<MyPlatform, 8> = kheap::KernelHeap::empty();
/// static mut MEMORY: [u8; 1 << 20] = [0; 1 << 20];
///
/// unsafe { HEAP.add_region((&raw mut MEMORY).cast(), 1 << 20) }?;
/// let stack = HEAP.alloc_pages(4, 4096)?;
/// unsafe { HEAP.free_pages(stack, 4) }?;
/// # }
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
pub struct KernelHeap<P, const CPUS: usize, R = DefaultLock> {
    cpus: Cpus<CPUS>,
    lookup: Lookup,
    shared: Mutex<R, Shared>,
    available: Available,
    early_arena: EarlyArena,
    /// Invariant, since a subtype of `P` may be another platform, with other numbers for the CPUs.
    ///
    /// ```compile_fail
    /// use kheap::KernelHeap;
    ///
    /// fn coerce<'a>(heap: &'a KernelHeap<&'static (), 1>) -> &'a KernelHeap<&'a (), 1> {
    ///     heap
    /// }
    /// ```
    platform: PhantomData<fn(P) -> P>,
}

/// What the common calls read. It has a cache line of its own, and changes only when memory is added.
#[repr(align(64))]
struct Lookup {
    /// A mirror of the pool's regions. A search of it may miss one that is being added.
    regions: Regions,
    /// A physical address plus this, wrapping, is where the first physical region would map it.
    offset: Published,
    /// Blocks from this size are mapped on their own.
    mapped_from: Published,
    /// The addresses of the blocks that are mapped on their own. There are none until both are set.
    mapped_start: Published,
    mapped_end: Published,
}

/// What the holder of the lock leaves for [`KernelHeap::available_frames`], and for other calls that look before
/// they take it.
struct Available {
    /// The frames that are free or in the depot.
    frames: Published,
    ram: Published,
    /// It is 1 from when a trimmed heap takes or frees a large block, until the next small request that may wait.
    has_strays: Published,
}

impl Available {
    #[inline]
    fn publish(&self, shared: &Shared) {
        self.frames
            .set(Pool::free_frames(&shared.core.pool, shared.ram) + shared.depot.run_pages());
        self.ram.set(shared.ram);
    }
}

struct EarlyArena(*mut u8, usize);

// SAFETY: it never changes, and only the holder of the lock uses the pointer.
unsafe impl Send for EarlyArena {}
// SAFETY: as above.
unsafe impl Sync for EarlyArena {}

/// What the lock guards.
struct Shared {
    core: Core<[Band; ALL_BANDS]>,
    depot: Depot,
    window: Option<Window>,
    /// Whether the early arena is still to be adopted, which the first request does.
    has_early_arena: bool,
    reclaimable: Reclaimable,
    /// The bytes of physical memory.
    ram: usize,
    hook: Hook,
}

// SAFETY: its pointers lead to memory that is the heap's alone, and a memory source is `Sync`.
unsafe impl Send for Shared {}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// A heap with no memory, which refuses every request.
    pub const fn empty() -> Self {
        // Null is no region, so that arena is left out.
        const { Self::new(ptr::null_mut(), 0) }
    }

    /// A heap that serves from the `size` bytes at `start` before anything is set up.
    ///
    /// The arena becomes an ordinary region at the first request, so its blocks are freed like any
    /// other and its memory is used again. One that [`add_region`](Self::add_region) would refuse is
    /// left out.
    ///
    /// ```
    /// # #[cfg(feature = "spin")] {
    /// # struct MyPlatform;
    /// # unsafe impl kheap::Platform for MyPlatform {
    /// #     fn cpu_id() -> usize { 0 }
    /// #     fn without_interrupts<R>(f: impl FnOnce() -> R) -> R { f() }
    /// # }
    /// static mut EARLY: [u8; 64 << 10] = [0; 64 << 10];
    /// static HEAP: kheap::KernelHeap<MyPlatform, 8> =
    ///     unsafe { kheap::KernelHeap::with_early_arena((&raw mut EARLY).cast(), 64 << 10) };
    ///
    /// assert!(HEAP.allocate(core::alloc::Layout::new::<u64>()).is_ok());
    /// # }
    /// ```
    ///
    /// # Safety
    ///
    /// As for [`add_region`](Self::add_region).
    pub const unsafe fn with_early_arena(start: *mut u8, size: usize) -> Self {
        Self::new(start, size)
    }

    /// The large fields are constants, so that a debug build makes no copy of them on its stack.
    const fn new(start: *mut u8, size: usize) -> Self {
        Self {
            cpus: const { Cpus([Cpu::NEW; CPUS]) },
            lookup: const {
                Lookup {
                    regions: Regions::EMPTY,
                    offset: Published::new(0),
                    mapped_from: Published::new(usize::MAX),
                    mapped_start: Published::new(usize::MAX),
                    mapped_end: Published::new(0),
                }
            },
            shared: const { Mutex::new(Shared::EMPTY) },
            available: const {
                Available {
                    frames: Published::new(0),
                    ram: Published::new(0),
                    has_strays: Published::new(0),
                }
            },
            early_arena: EarlyArena(start, size),
            platform: PhantomData,
        }
    }

    /// Adds the `size` bytes at `start`, in time linear in their pages. They serve blocks and pages,
    /// but not frames, since their physical address is not known. No block spans two regions,
    /// since no one pointer is good for both.
    ///
    /// # Errors
    ///
    /// If the region is too small, overlaps another, or does not fit in the address space.
    ///
    /// # Safety
    ///
    /// Unless it is refused, the memory is valid and the heap's alone for as long as the heap or its
    /// blocks are used.
    pub unsafe fn add_region(&self, start: *mut u8, size: usize) -> Result<(), RegionError> {
        let plan = Plan::inside(start, size)?;
        self.locked(|shared, _| {
            // A small region may lie far from the others, and would stretch their bands.
            if plan.len >= SECTION && !shared.overlaps(plan.start, plan.span) {
                let first = plan.start / PAGE_SIZE;
                shared.pool().expect_frames(Backing::Plain, first..first + plan.pages());
            }
            // SAFETY: by this function's contract.
            unsafe { self.add_plan(shared, &plan) }
        })
    }

    /// Where the memory is. It takes a bounded number of steps, and one for each CPU.
    pub fn stats(&self) -> Stats {
        self.locked(|shared, _| self.stats_of(shared))
    }

    fn stats_of(&self, shared: &mut Shared) -> Stats {
        let (mapped, idle) = shared.window.as_ref().map_or((0, 0), Window::guarded_bytes);
        let shelves = Shelves { depot: &mut shared.depot, cpus: &self.cpus.0, own: None };
        let tallies = &mut self.cpus.0.iter().map(|cpu| &cpu.tally);
        let mut stats =
            Stats::of(&shared.core, shelves.held().saturating_add(idle), tallies, mapped);
        stats.frames = stats.frames.saturating_sub(shelves.run_bytes());
        stats.largest = if CPUS == 0 { stats.largest } else { largest_within(stats.largest) };
        stats
    }

    /// Whether the running CPU has a cache. If not, each of its calls takes the lock: its
    /// [`cpu_id`](Platform::cpu_id) is not below `CPUS`.
    pub fn cpu_has_cache(&self) -> bool {
        self.with_cpu(|_| Some(())).is_some()
    }

    /// Tables of the slab caches and free blocks, and a walk over the pages. The lock is taken for
    /// each row, and never held while a writer runs.
    pub fn inspect(&self) -> Inspect<'_> {
        Inspect::new(self)
    }

    /// Checks every invariant but those of other CPUs' caches. It holds the lock for a time linear
    /// in the pages and the free blocks.
    ///
    /// # Errors
    ///
    /// The first one that does not hold.
    pub fn validate(&self) -> Result<(), Corruption> {
        self.locked(|shared, own| self.validate_shared(shared, own))
    }

    fn validate_shared(&self, shared: &mut Shared, own: Option<&Cpu>) -> Result<(), Corruption> {
        let core: &Core = &shared.core;
        core.validate()?;
        Shelves { depot: &mut shared.depot, cpus: &self.cpus.0, own }.validate(core)?;
        shared.window.as_ref().map_or(Ok(()), |window| window.validate(&core.pool))
    }

    /// # Safety
    ///
    /// As for [`Pool::add_region`].
    unsafe fn add_plan(&self, shared: &mut Shared, plan: &Plan) -> Result<(), RegionError> {
        if shared.overlaps(plan.start, plan.span) {
            return Err(RegionError::Overlap);
        }
        // SAFETY: by this function's contract.
        unsafe { shared.pool().add_region(plan) }?;
        self.publish(shared.pool());
        Ok(())
    }

    /// Lets CPUs find the pool's regions without the lock.
    fn publish(&self, pool: &Pool) {
        self.lookup.offset.set(pool.map.usual_offset());
        // SAFETY: the heap has one pool, which is never replaced or extended.
        unsafe { self.lookup.regions.mirror(&pool.map.regions) };
    }

    #[cold]
    #[inline(never)]
    fn adopt_early_arena(&self, shared: &mut Shared) {
        if mem::take(&mut shared.has_early_arena)
            && let Ok(plan) = Plan::inside(self.early_arena.0, self.early_arena.1)
        {
            // SAFETY: `with_early_arena` was promised the memory.
            let _refused = unsafe { self.add_plan(shared, &plan) };
        }
    }
}

impl Shared {
    const EMPTY: Self = Self {
        core: Core::EMPTY,
        depot: Depot::EMPTY,
        window: None,
        has_early_arena: true,
        reclaimable: Reclaimable::NONE,
        ram: 0,
        hook: Hook::NONE,
    };

    fn core(&mut self) -> &mut Core {
        &mut self.core
    }

    fn pool(&mut self) -> &mut Pool {
        &mut self.core.pool
    }

    fn overlaps(&self, start: usize, len: usize) -> bool {
        let in_window = self.window.as_ref().is_some_and(|window| window.overlaps(start, len));
        in_window || self.core.pool.map.overlaps(start, len)
    }
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> Default for KernelHeap<P, CPUS, R> {
    fn default() -> Self {
        Self::empty()
    }
}

impl<P, const CPUS: usize, R> fmt::Debug for KernelHeap<P, CPUS, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KernelHeap").field("cpus", &CPUS).finish_non_exhaustive()
    }
}
