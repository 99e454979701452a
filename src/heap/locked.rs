//! A [`Heap`] behind a lock, as a global allocator.

use core::alloc::{GlobalAlloc, Layout};
use core::fmt;
use core::ops::Deref;
use core::ptr::{self, NonNull};

use lock_api::{Mutex, MutexGuard, RawMutex};

use super::{Heap, blocks};
use crate::buddy::Space;
use crate::describe::Description;
use crate::engine::resize::Resize;
use crate::engine::{self, Caches, Core, Face, Need, pages};
use crate::error::AllocError;
use crate::lock::DefaultLock;
use crate::raw::Hardening;
use crate::raw::block::Block;
use crate::raw::sync::Published;
use crate::raw::unwind::{AbortOnDrop, without_unwinding};
use crate::stats::{Inspect, Source, Stats};
use crate::tuning::CHEAP_COPY;

/// A [`Heap`] behind a lock. It takes the place of `linked_list_allocator`'s `LockedHeap`.
///
/// Like that one, it leaves interrupts on, so a handler that allocates can deadlock. Use a
/// [`KernelHeap`](crate::KernelHeap) for that, or a lock `R` that turns them off.
///
/// ```
/// # #[cfg(feature = "spin")] {
/// static HEAP: kheap::LockedHeap = kheap::LockedHeap::empty();
/// static mut MEMORY: [u8; 100 << 10] = [0; 100 << 10];
///
/// unsafe { HEAP.lock().init((&raw mut MEMORY).cast(), 100 << 10) };
/// assert_eq!(HEAP.lock().used(), 0);
/// # }
/// ```
///
/// # Replacing the heap
///
/// The guard lets safe code put another [`Heap`] in the lock. Earlier blocks stay valid, and leak when
/// they are freed. They are told by lying below the new heap's lowest region or above its highest.
///
/// So while a block is live, or a call is under way, never put in a heap that has memory on both sides
/// of it, such as the heap that its own heap's memory was allocated from. A free would then corrupt
/// that heap. Only a lookup in every free could tell, and `linked_list_allocator` has no such limit.
/// For a heap inside a heap, use an [`Arena`](crate::Arena).
pub struct LockedHeap<R = DefaultLock>(Parts<R>);

struct Parts<R> {
    heap: Mutex<R, Heap>,
    /// With the feature `hardened`: the bottom of the first heap that served a block here, or
    /// `usize::MAX` once another has been seen.
    first_bottom: Published,
}

#[cfg(feature = "spin")]
impl LockedHeap {
    /// A heap with no memory, behind a spin lock.
    pub const fn empty() -> Self {
        Self::EMPTY
    }

    /// A heap on the `heap_size` bytes at `heap_bottom`, behind a spin lock.
    ///
    /// # Safety
    ///
    /// As for [`Heap::init`].
    pub unsafe fn new(heap_bottom: *mut u8, heap_size: usize) -> Self {
        let mut heap = Self::EMPTY;
        // SAFETY: by this function's contract.
        unsafe { heap.0.heap.get_mut().init(heap_bottom, heap_size) };
        heap
    }
}

impl<R: RawMutex> LockedHeap<R> {
    const EMPTY: Self =
        Self(Parts { heap: Mutex::new(Heap::EMPTY), first_bottom: Published::new(0) });

    /// A heap with no memory, behind any [`lock_api`] mutex.
    pub const fn with_lock() -> Self {
        Self::EMPTY
    }

    /// As [`Heap::alloc_pages`], but a long search lets go of the lock every few microseconds.
    /// [`Heap::free_pages`], which is always brief, takes the run back.
    ///
    /// # Errors
    ///
    /// As for [`Heap::alloc_pages`].
    pub fn alloc_pages(&self, count: usize, align: usize) -> Result<NonNull<u8>, AllocError> {
        Ok(pages::allocate(&mut { self }, count, align, Space::Pages, None)?.pointer())
    }

    /// As [`Heap::flush`], but the lock is let go every few microseconds.
    pub fn flush(&self) {
        self.lock().take_in_extension(usize::MAX);
        engine::flush(&mut { self });
    }

    /// [`Heap::stats`] under the lock, which is free again when the result is printed.
    pub fn stats(&self) -> Stats {
        self.lock().stats()
    }

    /// [`stats`](Self::stats), or `None` if the lock is held. It never waits, so a panic handler may call it.
    pub fn try_stats(&self) -> Option<Stats> {
        Some(self.try_lock()?.stats())
    }

    /// Says what the heap has at `address`. It never waits or allocates, and the address may be any number,
    /// so a fault handler may call it. If the lock is held, it says only that.
    ///
    /// It reads the free lists, in time linear in their length.
    pub fn describe(&self, address: usize) -> Description {
        Description::new(address, self.try_lock().map(|heap| heap.look_up(address)))
    }

    /// As [`Heap::inspect`], but the lock is taken for each row, and never held while a writer runs.
    pub fn inspect(&self) -> Inspect<'_> {
        Inspect::new(self)
    }
}

impl<R> Deref for LockedHeap<R> {
    type Target = Mutex<R, Heap>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0.heap
    }
}

// SAFETY: a `Heap` hands out blocks that fit their layouts and do not overlap, and the lock lets one
// call in at a time. A panic aborts. A block of a `Heap` that was replaced is never given to the pool
// of the new one, but for the case that the type's docs name.
unsafe impl<R: RawMutex> GlobalAlloc for LockedHeap<R> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let abort = AbortOnDrop;
        let block = match self.enter() {
            Some(mut heap) => match heap.take_listed(layout, layout.size()) {
                Some(block) => block.as_ptr(),
                None => return self.alloc_unlisted(heap, layout, abort),
            },
            None => Hardening::last_block(layout).map_or(ptr::null_mut(), NonNull::as_ptr),
        };
        abort.forget();
        block
    }

    #[inline]
    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        let (abort, address) = (AbortOnDrop, ptr.expose_provenance());
        // SAFETY: the caller passes a live block and its layout. The first step that takes it is the last.
        unsafe {
            if let Some(mut heap) = self.enter()
                && !heap.give_listed(address, layout, layout.size())
            {
                return self.free_unlisted(heap, address, layout, layout.size(), abort);
            }
        }
        abort.forget();
    }

    #[inline]
    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller passes a live block, which is not null, and its layout.
        let resized = without_unwinding(|| unsafe {
            self.resize(&Resize::new(NonNull::new_unchecked(ptr), layout, new_size)?)
        });
        resized.map_or(ptr::null_mut(), NonNull::as_ptr)
    }
}

impl<R: RawMutex> LockedHeap<R> {
    /// Takes the lock, unless a hardened heap has stopped, and so may keep it for good. It asks only
    /// when the lock is held, which costs the common call nothing.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) fn enter(&self) -> Option<MutexGuard<'_, R, Heap>> {
        if Hardening::IS_ON { self.try_lock().or_else(|| self.wait()) } else { Some(self.lock()) }
    }

    #[cold]
    #[inline(never)]
    fn wait(&self) -> Option<MutexGuard<'_, R, Heap>> {
        if Hardening::has_stopped() { None } else { Some(self.lock()) }
    }

    /// This takes both guards with it, so that the common call needs no stack frame.
    #[inline(never)]
    fn alloc_unlisted(
        &self,
        mut heap: MutexGuard<'_, R, Heap>,
        layout: Layout,
        abort: AbortOnDrop,
    ) -> *mut u8 {
        self.notice_replacement(&mut heap);
        let mut block = heap.take_unlisted(layout, layout.size());
        drop(heap);
        if block.is_none() {
            block = blocks::allocate_under_pressure(&mut { self }, layout).ok();
        }
        abort.forget();
        if let Some(block) = block { block.as_ptr() } else { ptr::null_mut() }
    }

    /// # Safety
    ///
    /// As for [`Heap::give`].
    #[inline(never)]
    unsafe fn free_unlisted(
        &self,
        mut heap: MutexGuard<'_, R, Heap>,
        address: usize,
        layout: Layout,
        live: usize,
        abort: AbortOnDrop,
    ) {
        self.notice_replacement(&mut heap);
        // SAFETY: by this function's contract.
        unsafe { heap.give_unlisted(address, layout, live) };
        drop(heap);
        abort.forget();
    }

    /// A long copy is made with the lock let go.
    #[inline(never)]
    fn resize(&self, resize: &Resize) -> Result<NonNull<u8>, AllocError> {
        let Some(mut heap) = self.enter() else { return resize.after_stop() };
        self.notice_replacement(&mut heap);
        let is_ordinary = heap.is_ordinary(resize.address());
        // SAFETY: the block is live. The first step that places it is the last, and then it is freed.
        unsafe {
            let (to, has_moved) = match heap.place(resize) {
                Some(to) if to.addr().get() == resize.address() => return Ok(to),
                Some(to) if resize.old.size() <= CHEAP_COPY => {
                    resize.copy_to(to);
                    heap.give(resize.address(), resize.old, 0);
                    return Ok(to);
                }
                Some(to) => {
                    drop(heap);
                    resize.copy_to(to);
                    (to, true)
                }
                None => {
                    drop(heap);
                    blocks::resize_under_pressure(&mut { self }, resize, is_ordinary)?
                }
            };
            if has_moved {
                self.free_unlisted(self.lock(), resize.address(), resize.old, 0, AbortOnDrop);
            }
            Ok(to)
        }
    }

    /// Tells a hardened heap that has taken another's place, so that it does not stop at that one's blocks.
    #[inline]
    fn notice_replacement(&self, heap: &mut Heap) {
        let (first, bottom) = (&self.0.first_bottom, heap.bottom().addr());
        if Hardening::IS_ON && first.get() != bottom {
            heap.first.has_replaced_another = first.get() != 0;
            first.set(if heap.first.has_replaced_another { usize::MAX } else { bottom });
        }
    }
}

/// The face for long work, which takes the lock for each step.
impl<R: RawMutex> Face for &LockedHeap<R> {
    fn hold(&mut self, f: &mut dyn FnMut(&mut Core, &mut dyn Caches)) {
        self.lock().hold(f);
    }

    fn obtain(&mut self, need: &mut Need) -> Result<Block, AllocError> {
        self.lock().take_in_for(need);
        engine::find_or_refuse(self, need, AllocError::OutOfMemory)
    }
}

impl<R: RawMutex> Source for LockedHeap<R> {
    fn lend(&self, f: &mut dyn FnMut(&Core, &dyn Caches)) {
        self.lock().lend(f);
    }
}

impl<R: RawMutex> Default for LockedHeap<R> {
    fn default() -> Self {
        Self::with_lock()
    }
}

impl<R> fmt::Debug for LockedHeap<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LockedHeap").finish_non_exhaustive()
    }
}
