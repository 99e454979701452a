//! Allocating, freeing and resizing blocks on a [`KernelHeap`].
//!
//! The calls inside take `live`, the change to the count of live bytes. It is the layout's size, but for
//! the two halves of a resize.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

use lock_api::RawMutex;

use super::{KernelHeap, Shared};
use crate::engine::resize::Resize;
use crate::engine::vet::{Call, looks_like_block};
use crate::engine::{Core, Finding, Need, hand_out};
use crate::error::AllocError;
use crate::magazine::{Cpu, Shelves, Stock, class};
use crate::platform::Platform;
use crate::pool::Progress;
use crate::raw::align::rounded_size;
use crate::raw::block::Block;
use crate::raw::unwind::without_unwinding;
use crate::raw::{Bug, Hardening, rare};
use crate::tuning::{CHEAP_COPY, LARGEST_CACHED};

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Allocates a block of any size and alignment.
    ///
    /// The steps do not depend on how many blocks or holes there are. Before it refuses, it empties
    /// the caches that it can reach, grows if it has a source, and calls the out-of-memory hook.
    ///
    /// # Errors
    ///
    /// If all that is not enough.
    #[inline]
    pub fn allocate(&self, layout: Layout) -> Result<NonNull<u8>, AllocError> {
        match self.take_cached::<false>(layout, layout.size()) {
            Some(block) => Ok(block),
            None => self.allocate_slowly(layout),
        }
    }

    /// Frees a block, on any CPU. O(1).
    ///
    /// # Safety
    ///
    /// The block is live, came from this heap with this layout, and is not used again.
    #[inline]
    pub unsafe fn deallocate(&self, ptr: NonNull<u8>, layout: Layout) {
        // SAFETY: by this function's contract.
        unsafe { self.give::<false>(ptr.as_ptr().expose_provenance(), layout, layout.size()) }
    }

    /// Changes a block's size, as [`Heap::reallocate`](crate::Heap::reallocate) does. Within its size
    /// class that takes no lock. A block that grows to at most 8 KiB moves if the CPU's cache has one, which
    /// needs none either.
    ///
    /// # Errors
    ///
    /// If there is no room. The block is then as it was.
    ///
    /// # Safety
    ///
    /// The block is live and came from this heap with this layout. After a success, only the new
    /// pointer is used, with the new size.
    #[inline]
    pub unsafe fn reallocate(
        &self,
        ptr: NonNull<u8>,
        layout: Layout,
        new_size: usize,
    ) -> Result<NonNull<u8>, AllocError> {
        // SAFETY: by this function's contract.
        unsafe {
            let resize = &Resize::new(ptr, layout, new_size)?;
            if Hardening::has_stopped() {
                return resize.after_stop();
            }
            match self.resize_cached(resize) {
                Some(block) => Ok(block),
                None => self.resize_slowly(resize),
            }
        }
    }

    /// Allocates without ever waiting, so an NMI handler may call it.
    ///
    /// It uses neither a CPU's cache, nor the memory source, nor a hook.
    ///
    /// # Errors
    ///
    /// [`AllocError::Busy`] if the lock is held, or other CPUs get in the way of a search, or else as
    /// [`allocate`](Self::allocate).
    pub fn try_allocate(&self, layout: Layout) -> Result<NonNull<u8>, AllocError> {
        if Hardening::has_stopped() {
            return Hardening::last_block(layout);
        }
        let (mut need, mut finding) = (Need::block(Self::footprint(layout), layout), Finding::NEW);
        let mut frees = None;
        loop {
            let step = self.try_locked(|shared| {
                let core: &mut Core = &mut shared.core;
                let shelves =
                    &mut Shelves { depot: &mut shared.depot, cpus: &self.cpus.0, own: None };
                // It cannot keep the pool pressed between steps, since it may never get the lock
                // again. So the search holds only while nobody else frees anything.
                let is_disturbed = frees.is_some_and(|frees| frees != core.pool.frees());
                core.pool.press();
                let progress = finding.step(core, shelves, &mut need);
                core.pool.relax();
                frees = Some(core.pool.frees());
                match progress {
                    Progress::Found(block) => Ok(Some(block)),
                    _ if is_disturbed => Err(AllocError::Busy),
                    Progress::Unfinished => Ok(None),
                    Progress::NotFound => Err(need.refuse(core, AllocError::OutOfMemory)),
                }
            });
            if let Some(block) = step?? {
                return Ok(hand_out(block, layout));
            }
        }
    }

    /// Frees without ever waiting, so an NMI handler may call it.
    ///
    /// # Errors
    ///
    /// [`AllocError::Busy`] if the lock is held, or the block is mapped on its own for its size. It is
    /// then still live.
    ///
    /// # Safety
    ///
    /// As for [`deallocate`](Self::deallocate).
    pub unsafe fn try_deallocate(
        &self,
        ptr: NonNull<u8>,
        layout: Layout,
    ) -> Result<(), AllocError> {
        let address = ptr.as_ptr().expose_provenance();
        if Hardening::has_stopped() {
            return Ok(());
        }
        self.try_locked(|shared| {
            let (size, is_ordinary) = (layout.size(), self.is_ordinary(address));
            shared.vet(address, size, is_ordinary, Call::Free);
            let core: &mut Core = &mut shared.core;
            // SAFETY: by this function's contract.
            unsafe {
                match shared.window.as_mut().filter(|_| !is_ordinary) {
                    None => core.give(Block::new(address, Self::footprint(layout)), size),
                    // Any block may be a sample, so no caller could avoid this.
                    Some(window) if window.is_sample(&core.pool, address) => {
                        Hardening::wipe(address, size);
                        window.make_idle(core, &Block::new(address, size));
                    }
                    Some(_) => return Err(AllocError::Busy),
                }
            }
            Ok(())
        })?
    }

    /// The bytes that a block of this layout takes.
    #[inline]
    fn footprint(layout: Layout) -> usize {
        match class(layout) {
            Some((_, size)) if CPUS != 0 => size,
            _ => rounded_size(layout.size()),
        }
    }

    /// Whether a live block at `address` is the pool's, and not mapped on its own.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    fn is_ordinary(&self, address: usize) -> bool {
        address < self.lookup.mapped_start.get() || rare(address) >= self.lookup.mapped_end.get()
    }

    /// The stock of a block with this layout, if it has one and is too small to be mapped on its own.
    #[inline]
    fn stock(&self, layout: Layout) -> Option<Stock> {
        Stock::blocks(layout).filter(|_| layout.size() < self.lookup.mapped_from.get())
    }

    /// The common request. `RESIZING` gives a resize its own copy of the platform's `without_interrupts`, since
    /// the compiler inlines one that has a single caller.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    fn take_cached<const RESIZING: bool>(
        &self,
        layout: Layout,
        live: usize,
    ) -> Option<NonNull<u8>> {
        let block = self.with_cpu(
            #[cfg_attr(not(kheap_unoptimised), inline(always))]
            |cpu| cpu.pop_block(layout, live),
        );
        Some(hand_out(block?, layout))
    }

    /// The slow path of a request: a sample if one is due, or else the depot and the pool.
    #[inline(never)]
    fn take_slowly(&self, layout: Layout, live: usize, may_sample: bool) -> Option<NonNull<u8>> {
        if layout.size() >= self.lookup.mapped_from.get() || Hardening::has_stopped() {
            return None;
        }
        let (stock, align, mut due) = (Stock::blocks(layout), layout.align(), None);
        self.keep_out_of_strays(layout.size());
        let block = self.locked(|shared, own| {
            self.expect_strays(shared, layout.size());
            due = if may_sample { shared.due_sampler(own) } else { None };
            if due.is_some() {
                return None;
            }
            let core: &mut Core = &mut shared.core;
            let mut shelves = Shelves { depot: &mut shared.depot, cpus: &self.cpus.0, own };
            let cached =
                stock.and_then(|stock| shelves.refill(core, stock)?.pop(stock, align, live));
            cached.or_else(|| core.take(Self::footprint(layout), align, live))
        });
        match due {
            Some(sampler) => {
                (sampler.take)(self, layout, live).or_else(|| self.take_slowly(layout, live, false))
            }
            None => Some(hand_out(block?, layout)),
        }
    }

    #[inline(never)]
    fn allocate_slowly(&self, layout: Layout) -> Result<NonNull<u8>, AllocError> {
        match self.take_slowly(layout, layout.size(), true) {
            Some(block) => Ok(block),
            None if Hardening::has_stopped() => Hardening::last_block(layout),
            None => Ok(hand_out(
                self.win_memory(&mut Need::block(Self::footprint(layout), layout))?,
                layout,
            )),
        }
    }

    /// The common free. Unless it is hardened, it looks up no region: the layout says all that a cache
    /// needs to know. `RESIZING` is as for [`take_cached`](Self::take_cached).
    ///
    /// # Safety
    ///
    /// A live block with this layout is at `address`, and is not used again.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    unsafe fn give<const RESIZING: bool>(&self, address: usize, layout: Layout, live: usize) {
        // SAFETY: by this function's contract. The first step that takes the block is the last.
        unsafe {
            let push = |cpu: &Cpu| {
                (Self::passes(cpu, address) && cpu.push_block(address, layout, live)).then_some(())
            };
            if !self.is_ordinary(address) || self.with_cpu(push).is_none() {
                self.give_slowly(address, layout, live);
            }
        }
    }

    /// # Safety
    ///
    /// As for [`give`](Self::give).
    #[inline(never)]
    unsafe fn give_slowly(&self, address: usize, layout: Layout, live: usize) {
        if Hardening::has_stopped() {
            return;
        }
        self.vet(address, layout.size(), Call::Free);
        let stock = self.stock(layout);
        // SAFETY: by this function's contract. The first step that takes the block is the last.
        unsafe {
            let push = |cpu: &Cpu| cpu.push(stock?, address, live).then_some(());
            if !self.is_ordinary(address) {
                Hardening::wipe(address, layout.size());
                let Some(calls) = self.growth_calls() else { return };
                (calls.free)(self, Block::new(address, layout.size()));
            } else if self.with_cpu(push).is_none() {
                self.locked(|shared, own| {
                    self.expect_strays(shared, layout.size());
                    let core: &mut Core = &mut shared.core;
                    let mut shelves = Shelves { depot: &mut shared.depot, cpus: &self.cpus.0, own };
                    if stock.and_then(|stock| push(shelves.make_room(core, stock)?)).is_none() {
                        core.give(Block::new(address, Self::footprint(layout)), live);
                    }
                });
            }
        }
    }

    /// The common resize: within a class, or to a larger block from the CPU's cache.
    ///
    /// # Safety
    ///
    /// The block is this heap's.
    #[inline]
    unsafe fn resize_cached(&self, resize: &Resize) -> Option<NonNull<u8>> {
        let (address, live) = (resize.address(), resize.growth());
        self.vet(address, resize.old.size(), Call::Resize);
        resize.give_up_tail();
        let (had, takes) = (Self::footprint(resize.old), Self::footprint(resize.new));
        if !self.is_ordinary(address) || had > takes {
            return None;
        } else if had == takes {
            return self.with_cpu(|cpu| {
                cpu.tally.add_quickly(live);
                Some(resize.stayed())
            });
        }
        let to = if takes <= CHEAP_COPY {
            self.take_cached::<true>(resize.new, live)?
        } else {
            return None;
        };
        // SAFETY: by this function's contract, and the new block has just been handed out.
        unsafe {
            resize.copy_to(to);
            self.give::<true>(address, resize.old, 0);
        }
        Some(to)
    }

    /// Resizes a block in place, or else moves it.
    ///
    /// # Safety
    ///
    /// The block is this heap's.
    #[inline(never)]
    unsafe fn resize_slowly(&self, resize: &Resize) -> Result<NonNull<u8>, AllocError> {
        let (old, new, address) = (resize.old, resize.new, resize.address());
        let (had, takes) =
            (self.is_ordinary(address).then(|| Self::footprint(old)), Self::footprint(new));
        let live = if had.is_some() { resize.growth() } else { new.size() };
        // SAFETY: by this function's contract. The first step that places the block is the last.
        unsafe {
            let stays = match had {
                Some(had) => self.locked(|shared, _| resize.in_pool(&mut shared.core, had, takes)),
                None => self.growth_calls().is_some_and(|calls| {
                    (calls.resize)(self, &Block::new(address, old.size()), new.size())
                }),
            };
            if stays {
                return Ok(resize.stayed());
            }
            // A sample moves whenever it grows, which only a small block can afford.
            let (to, has_moved) = match self.take_slowly(new, live, new.size() <= LARGEST_CACHED) {
                Some(to) => {
                    resize.copy_to(to);
                    (to, true)
                }
                None => resize.under_pressure(&mut { self }, had, takes)?,
            };
            if has_moved {
                self.give_slowly(address, old, 0);
            }
            Ok(to)
        }
    }

    /// A hardened heap's quick test of a block. A table has no seals, and it may have taken the place of
    /// a block that nobody has got since.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    fn passes(cpu: &Cpu, address: usize) -> bool {
        !Hardening::IS_ON
            || looks_like_block(cpu.blocks_region.last(), address) && !cpu.has_table_at(address)
    }

    /// Stops a hardened heap unless a live block of `size` bytes may be at `address`. It takes the lock
    /// only if the quick test fails in the block's own region.
    #[inline]
    fn vet(&self, address: usize, size: usize, call: Call) {
        let (regions, is_ordinary) = (&self.lookup.regions, self.is_ordinary(address));
        let passes = |cpu: &Cpu| {
            cpu.blocks_region
                .find(regions, address)
                .filter(|_| Self::passes(cpu, address))
                .map(drop)
        };
        if Hardening::IS_ON && (!is_ordinary || self.with_cpu(passes).is_none()) {
            self.locked(|shared, cpu| {
                shared.vet(address, size, is_ordinary, call);
                if cpu.is_some_and(|cpu| cpu.has_table_at(address)) {
                    Hardening::stop(Bug::DoubleFree, address, size);
                }
            });
        }
    }

    pub(super) fn try_locked<T>(&self, f: impl FnOnce(&mut Shared) -> T) -> Result<T, AllocError> {
        without_unwinding(|| {
            P::without_interrupts(|| {
                let shared = &mut *self.shared.try_lock().ok_or(AllocError::Busy)?;
                self.adopt_early_arena(shared);
                Ok(f(shared))
            })
        })
    }
}

impl Shared {
    /// Stops a hardened heap unless a live block of `size` bytes may be at `address`.
    #[inline]
    fn vet(&mut self, address: usize, size: usize, is_ordinary: bool, call: Call) {
        if is_ordinary {
            self.core().vet(address, size, call);
        } else if Hardening::IS_ON
            && let Some(window) = &self.window
            && let Some(bug) = window.find_bug(&self.core.pool, address)
        {
            Hardening::stop(bug, address, size);
        }
    }
}

// SAFETY: the blocks fit their layouts and do not overlap. No call unwinds: the platform does not,
// and a panic in a hook, a source or the lock aborts.
unsafe impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> GlobalAlloc
    for KernelHeap<P, CPUS, R>
{
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        /// With a pointer for a result, the common call needs no stack frame.
        #[inline(never)]
        fn uncached<P: Platform, const CPUS: usize, R: RawMutex + Sync>(
            heap: &KernelHeap<P, CPUS, R>,
            layout: Layout,
        ) -> *mut u8 {
            heap.allocate_slowly(layout).map_or(ptr::null_mut(), NonNull::as_ptr)
        }
        match self.take_cached::<false>(layout, layout.size()) {
            Some(block) => block.as_ptr(),
            None => uncached(self, layout),
        }
    }

    #[inline]
    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        // SAFETY: the caller passes a live block, which is not null, and its layout.
        unsafe { self.deallocate(NonNull::new_unchecked(ptr), layout) }
    }

    #[inline]
    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller passes a live block, which is not null, and its layout.
        let block = unsafe { self.reallocate(NonNull::new_unchecked(ptr), layout, new_size) };
        block.map_or(ptr::null_mut(), NonNull::as_ptr)
    }
}
