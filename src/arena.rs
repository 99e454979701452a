//! Sub-heaps: one block of a parent, run as a heap of its own.

use core::alloc::{GlobalAlloc, Layout};
use core::marker::PhantomData;
use core::ptr::{self, NonNull};
use core::{fmt, iter};

use lock_api::{Mutex, RawMutex};

use crate::buddy::Band;
use crate::engine::resize::Resize;
use crate::engine::vet::Call;
use crate::engine::{self, Caches, Core, Face, Need, hand_out};
use crate::error::{AllocError, Corruption};
use crate::lock::DefaultLock;
use crate::platform::Platform;
use crate::raw::align::rounded_size;
use crate::raw::block::Block;
use crate::raw::unwind::without_unwinding;
use crate::raw::{Hardening, access};
use crate::region::Plan;
use crate::stats::{Inspect, Source, Stats};

/// Room for the metadata and a few blocks.
const SMALLEST: usize = 256;

/// A heap with a byte limit inside another, for a process or a driver. Dropping it returns all its
/// memory in one call, whatever is still allocated.
///
/// It is safe against interrupts as a [`KernelHeap`](crate::KernelHeap) is, but has one lock and no caches for CPUs.
/// The value itself takes about 2 KiB. Any [`GlobalAlloc`] can be the parent, so arenas nest.
///
/// ```
/// # #[cfg(feature = "spin")] {
/// # struct MyPlatform;
/// # unsafe impl kheap::Platform for MyPlatform {
/// #     fn cpu_id() -> usize { 0 }
/// #     fn without_interrupts<R>(f: impl FnOnce() -> R) -> R { f() }
/// # }
/// # static HEAP: std::alloc::System = std::alloc::System;
/// use core::alloc::Layout;
/// use kheap::{AllocError, Arena};
///
/// let process = Arena::<MyPlatform>::new(&HEAP, 1 << 20)?;
/// let thread = Arena::<MyPlatform>::new(&process, 64 << 10)?;
/// thread.allocate(Layout::new::<[u8; 1000]>())?;
/// assert_eq!(thread.allocate(Layout::new::<[u8; 70_000]>()), Err(AllocError::Limit));
/// drop(thread);
/// assert_eq!(process.stats().live, 0);
/// # }
/// # Ok::<(), kheap::AllocError>(())
/// ```
pub struct Arena<'a, P, R = DefaultLock> {
    core: Mutex<R, Core<[Band; 1]>>,
    parent: &'a (dyn GlobalAlloc + Sync),
    memory: Memory,
    /// Invariant, as for a `KernelHeap`.
    platform: PhantomData<fn(P) -> P>,
}

/// The block that the parent has given.
struct Memory(NonNull<u8>, Layout);

// SAFETY: the pointer is only handed back to the parent, which is `Sync`.
unsafe impl Send for Memory {}
// SAFETY: as above.
unsafe impl Sync for Memory {}

impl<'a, P: Platform, R: RawMutex + Sync> Arena<'a, P, R> {
    /// Takes `limit` bytes from `parent` at once. They include as much metadata as a [`Heap`](crate::Heap) has.
    ///
    /// # Errors
    ///
    /// If the parent refuses, or `limit` is under 256 or over `isize::MAX`.
    pub fn new(parent: &'a (dyn GlobalAlloc + Sync), limit: usize) -> Result<Self, AllocError> {
        let layout = Layout::from_size_align(limit, align_of::<u64>()).ok();
        let layout = layout.filter(|_| limit >= SMALLEST).ok_or(AllocError::Invalid)?;
        // SAFETY: the size is not 0.
        let start = NonNull::new(unsafe { parent.alloc(layout) }).ok_or(AllocError::OutOfMemory)?;
        // The pool takes the block at the first call, so that the value is not copied to set it up.
        let memory = Memory(start, layout);
        Ok(Self { core: const { Mutex::new(Core::EMPTY) }, parent, memory, platform: PhantomData })
    }

    /// As [`KernelHeap::allocate`](crate::KernelHeap::allocate). The block lives until it is freed or the arena is dropped.
    ///
    /// # Errors
    ///
    /// [`AllocError::Limit`] if the arena is full.
    pub fn allocate(&self, layout: Layout) -> Result<NonNull<u8>, AllocError> {
        if Hardening::has_stopped() {
            return Hardening::last_block(layout);
        }
        let size = rounded_size(layout.size());
        let block = match self.locked(|core| core.take(size, layout.align(), layout.size())) {
            Some(block) => block,
            None => { self }.obtain(&mut Need::block(size, layout))?,
        };
        Ok(hand_out(block, layout))
    }

    /// As [`KernelHeap::deallocate`](crate::KernelHeap::deallocate).
    ///
    /// # Safety
    ///
    /// The block is live, came from this arena with this layout, and is not used again.
    pub unsafe fn deallocate(&self, ptr: NonNull<u8>, layout: Layout) {
        // SAFETY: by this function's contract.
        unsafe { self.give(ptr.as_ptr().expose_provenance(), layout, layout.size()) }
    }

    /// As [`KernelHeap::stats`](crate::KernelHeap::stats).
    pub fn stats(&self) -> Stats {
        self.locked(|core| Stats::of(core, 0, &mut iter::empty(), 0))
    }

    /// As [`KernelHeap::inspect`](crate::KernelHeap::inspect).
    pub fn inspect(&self) -> Inspect<'_> {
        Inspect::new(self)
    }

    /// As [`KernelHeap::validate`](crate::KernelHeap::validate).
    ///
    /// # Errors
    ///
    /// The first invariant that does not hold.
    pub fn validate(&self) -> Result<(), Corruption> {
        self.locked(|core| core.validate())
    }

    /// Frees a block, and counts `live` fewer bytes.
    ///
    /// # Safety
    ///
    /// As for [`deallocate`](Self::deallocate).
    unsafe fn give(&self, address: usize, layout: Layout, live: usize) {
        if !Hardening::has_stopped() {
            self.locked(|core| {
                core.vet(address, layout.size(), Call::Free);
                // SAFETY: by this function's contract.
                unsafe { core.give(Block::new(address, rounded_size(layout.size())), live) };
            });
        }
    }

    /// # Safety
    ///
    /// The block is this arena's.
    unsafe fn resize(&self, resize: Resize) -> Result<NonNull<u8>, AllocError> {
        if Hardening::has_stopped() {
            return resize.after_stop();
        }
        let (had, takes) = (rounded_size(resize.old.size()), rounded_size(resize.new.size()));
        // SAFETY: by this function's contract. The first step that places the block is the last.
        unsafe {
            let stays = self.locked(|core| {
                core.vet(resize.address(), resize.old.size(), Call::Resize);
                resize.give_up_tail();
                resize.in_pool(core, had, takes)
            });
            if stays {
                return Ok(resize.stayed());
            }
            // With no cache to empty, the first step of this is as quick as any.
            let (to, has_moved) = resize.under_pressure(&mut { self }, Some(had), takes)?;
            if has_moved {
                self.give(resize.address(), resize.old, 0);
            }
            Ok(to)
        }
    }

    fn locked<T>(&self, f: impl FnOnce(&mut Core) -> T) -> T {
        without_unwinding(|| {
            P::without_interrupts(|| {
                let core: &mut Core = &mut *self.core.lock();
                if core.pool.map.is_empty()
                    && let Ok(plan) = Plan::inside(self.memory.0.as_ptr(), self.memory.1.size())
                {
                    // SAFETY: the block is this arena's until it is dropped.
                    let _overlaps_nothing = unsafe { core.pool.add_region(&plan) };
                }
                f(core)
            })
        })
    }
}

impl<P: Platform, R: RawMutex + Sync> Face for &Arena<'_, P, R> {
    fn hold(&mut self, f: &mut dyn FnMut(&mut Core, &mut dyn Caches)) {
        self.locked(|core| f(core, &mut ()));
    }

    fn obtain(&mut self, need: &mut Need) -> Result<Block, AllocError> {
        engine::find_or_refuse(self, need, AllocError::Limit)
    }
}

impl<P: Platform, R: RawMutex + Sync> Source for Arena<'_, P, R> {
    fn lend(&self, f: &mut dyn FnMut(&Core, &dyn Caches)) {
        self.locked(|core| f(core, &()));
    }
}

// SAFETY: the blocks fit their layouts and do not overlap, and a panic aborts.
unsafe impl<P: Platform, R: RawMutex + Sync> GlobalAlloc for Arena<'_, P, R> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.allocate(layout).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        // SAFETY: the caller passes a live block, which is not null, and its layout.
        unsafe { self.deallocate(NonNull::new_unchecked(ptr), layout) }
    }

    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller passes a live block, which is not null, and its layout.
        let block = unsafe {
            Resize::new(NonNull::new_unchecked(ptr), layout, new_size)
                .and_then(|it| self.resize(it))
        };
        block.map_or(ptr::null_mut(), NonNull::as_ptr)
    }
}

impl<P, R> Drop for Arena<'_, P, R> {
    fn drop(&mut self) {
        let Memory(start, layout) = self.memory;
        // The parent must not take this arena's sealed words for its own.
        // SAFETY: the block is ours, and is longer than that.
        unsafe { Hardening::mark_live(start.as_ptr().expose_provenance(), SMALLEST) };
        access::allow_block(start.addr().get(), layout.size());
        // SAFETY: `new` took the block from the parent with this layout.
        unsafe { self.parent.dealloc(start.as_ptr(), layout) };
    }
}

impl<P, R> fmt::Debug for Arena<'_, P, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Arena").field("limit", &self.memory.1.size()).finish_non_exhaustive()
    }
}
