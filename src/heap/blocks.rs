//! The way of a block through a [`Heap`]: the front cache, then the pool, then the last resorts.

use core::alloc::Layout;
use core::num::NonZeroUsize;
use core::ptr::NonNull;

use super::Heap;
use crate::util::align::nominal;
use crate::util::poison;

impl Heap {
    #[inline(always)]
    pub(super) fn alloc(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        #[inline(never)]
        fn uncached(heap: &mut Heap, layout: Layout) -> Option<NonNull<u8>> {
            heap.alloc_uncached(layout)
        }
        self.alloc_cached(layout).or_else(|| uncached(self, layout))
    }

    #[inline(always)]
    pub(super) fn alloc_cached(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        let block = self.front.pop(nominal(layout.size()), layout.align())?;
        Some(self.hand_out(block, layout))
    }

    #[inline]
    pub(super) fn alloc_uncached(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        let block = match self.alloc_missed(nominal(layout.size()), layout.align()) {
            Some(block) => block,
            None => self.alloc_last(layout)?,
        };
        Some(self.hand_out(block, layout))
    }

    #[inline(always)]
    fn hand_out(&mut self, block: NonNull<u8>, layout: Layout) -> NonNull<u8> {
        self.pool.usage.grow(layout.size());
        poison::allow(block, layout.size());
        block
    }

    #[inline(always)]
    fn alloc_missed(&mut self, size: usize, align: usize) -> Option<NonNull<u8>> {
        // SAFETY: the cache is this pool's.
        let block = unsafe { self.front.missed(&mut self.pool, size, align) };
        block.or_else(|| self.pool.alloc(size, align))
    }

    #[cold]
    fn alloc_last(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        let size = nominal(layout.size());
        // A request that nothing could serve does not cost the heap its caches.
        if size > self.size() {
            return self.refuse(layout);
        }
        self.reclaim();
        self.pool.alloc_joining(size, layout.align()).or_else(|| self.refuse(layout))
    }

    #[cold]
    fn refuse(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        let reason = self.pool.shortage(layout.size());
        self.pool.usage.refuse(layout.size(), layout.align(), reason);
        None
    }

    /// Returns whether the cache took the block. If not, [`free_uncached`](Self::free_uncached) must.
    ///
    /// # Safety
    ///
    /// As for [`deallocate`](Self::deallocate).
    #[inline(always)]
    pub(super) unsafe fn free_cached(&mut self, ptr: NonNull<u8>, layout: Layout) -> bool {
        let (size, hot) = (nominal(layout.size()), self.pool.map.hot());
        self.pool.usage.shrink(layout.size());
        poison::forbid(ptr, size);
        // SAFETY: by this function's contract. The caller's pointer may be good for no more than
        // the bytes that it asked for, so the cache gets the region's.
        hot.contains(ptr.addr().get()) && unsafe { self.front.push(hot.pointer(ptr.addr()), size) }
    }

    /// # Safety
    ///
    /// [`free_cached`](Self::free_cached) has just declined the block.
    #[inline(always)]
    pub(super) unsafe fn free_uncached(&mut self, ptr: NonNull<u8>, layout: Layout) {
        let (address, size) = (ptr.addr(), nominal(layout.size()));
        // SAFETY: by this function's contract.
        unsafe {
            if self.pool.map.hot().contains(address.get()) || !self.free_elsewhere(address, size) {
                self.pool.free(address, size);
            }
        }
    }

    /// Offers the cache a block of another region than the last one used.
    ///
    /// # Safety
    ///
    /// The block is this heap's, booked as `size`, and no longer used.
    #[cold]
    unsafe fn free_elsewhere(&mut self, address: NonZeroUsize, size: usize) -> bool {
        let region = self.pool.map.find(address.get());
        // SAFETY: by this function's contract.
        region.is_some_and(|region| unsafe { self.front.push(region.pointer(address), size) })
    }

    /// # Safety
    ///
    /// As for [`reallocate`](Self::reallocate). Both layouts have the same alignment.
    #[inline(never)]
    pub(super) unsafe fn realloc(
        &mut self,
        ptr: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Option<NonNull<u8>> {
        let (from, to) = (nominal(old.size()), nominal(new.size()));
        // SAFETY: the block is live, and booked as `from` if it is in a region. A new block does not
        // overlap it. A block that shrinks moves only if it is of a heap whose place this one took.
        let block = unsafe {
            if let Some(block) = self.pool.resize(ptr.addr(), from, to) {
                poison::forbid(block, from);
                block
            } else if let Some(block) = self.front.pop(to, new.align()) {
                self.relocate(ptr, old, block, new.size())
            } else if let Some(block) = self.alloc_missed(to, new.align()) {
                self.relocate(ptr, old, block, new.size())
            } else {
                self.realloc_last(ptr, old, new)?
            }
        };
        self.pool.usage.shrink(old.size());
        self.pool.usage.grow(new.size());
        poison::allow(block, new.size());
        Some(block)
    }

    /// # Safety
    ///
    /// As for [`realloc`](Self::realloc).
    #[cold]
    unsafe fn realloc_last(
        &mut self,
        ptr: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Option<NonNull<u8>> {
        let sizes = (nominal(old.size()), nominal(new.size()));
        if sizes.1 > self.size() || sizes.1 <= sizes.0 {
            return self.refuse(new);
        }
        self.reclaim();
        // SAFETY: by this function's contract.
        unsafe {
            if let Some(block) = self.pool.slide(ptr.addr(), sizes, new.align(), old.size()) {
                return Some(block);
            }
            match self.pool.alloc_joining(sizes.1, new.align()) {
                Some(block) => Some(self.relocate(ptr, old, block, new.size())),
                None => self.refuse(new),
            }
        }
    }

    /// Moves a block's contents to `new`, and frees it.
    ///
    /// # Safety
    ///
    /// As for [`deallocate`](Self::deallocate). `new` is another block, of `size` bytes.
    #[inline(always)]
    unsafe fn relocate(
        &mut self,
        ptr: NonNull<u8>,
        layout: Layout,
        new: NonNull<u8>,
        size: usize,
    ) -> NonNull<u8> {
        let kept = layout.size().min(size);
        poison::allow(new, kept);
        // SAFETY: by this function's contract.
        unsafe {
            new.copy_from_nonoverlapping(ptr, kept);
            self.deallocate(ptr, layout);
        }
        // The caller books the change of size.
        self.pool.usage.grow(layout.size());
        new
    }
}
