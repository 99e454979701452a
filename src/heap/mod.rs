//! The heap for one user at a time: a front cache on a pool.

mod blocks;
mod extend;
mod locked;

use core::alloc::Layout;
use core::fmt;
use core::ptr::{self, NonNull};

pub use locked::LockedHeap;

use crate::buddy::Space;
use crate::front::FrontCache;
use crate::pool::{Pool, page_request};
use crate::region::Page;
use crate::util::align::PAGE_SIZE;
use crate::util::poison;
use crate::{AllocError, Corruption, FreeError, Inspect, Stats};

/// A heap with no lock. It has every method of `linked_list_allocator`'s `Heap`.
///
/// It holds no pointer to itself, so it can be moved. Its metadata takes 24 bytes for each page of a
/// region and about 150 more, at the region's end.
///
/// ```
/// use core::{alloc::Layout, mem::MaybeUninit};
///
/// let memory = Box::leak(Box::new([MaybeUninit::uninit(); 16 << 10]));
/// # let raw = core::ptr::from_mut(memory);
/// # let memory = unsafe { &mut *raw };
/// let mut heap = kheap::Heap::from_slice(memory);
///
/// let layout = Layout::new::<[u64; 100]>();
/// let block = heap.allocate(layout)?;
/// assert_eq!(heap.used(), 800);
/// unsafe { heap.deallocate(block, layout) };
/// assert_eq!(heap.used(), 0);
/// # drop(unsafe { Box::from_raw(raw) });
/// # Ok::<(), kheap::AllocError>(())
/// ```
#[repr(C)]
pub struct Heap {
    // The fields of the common call come first, in two cache lines.
    front: FrontCache,
    pub(crate) pool: Pool,
    /// The start of the first region, or null.
    bottom: *mut u8,
    /// The bytes given from `bottom` on, and how many of them the pool has.
    given: usize,
    claimed: usize,
}

// SAFETY: its pointers lead to memory that is its alone.
unsafe impl Send for Heap {}

impl Heap {
    /// A heap with no memory, which refuses every request.
    pub const fn empty() -> Self {
        let (front, pool) = (FrontCache::EMPTY, Pool::new());
        Self { front, pool, bottom: ptr::null_mut(), given: 0, claimed: 0 }
    }

    /// Allocates a block of any size and alignment.
    ///
    /// The steps do not depend on how many blocks or holes there are. Only before a refusal are the
    /// caches emptied and free pages joined.
    ///
    /// # Errors
    ///
    /// If no free stretch fits.
    #[inline]
    pub fn allocate(&mut self, layout: Layout) -> Result<NonNull<u8>, AllocError> {
        self.alloc(layout).ok_or_else(|| self.pool.usage.last_reason())
    }

    /// [`allocate`](Self::allocate) under `linked_list_allocator`'s name. It takes a good fit, not
    /// the first.
    ///
    /// # Errors
    ///
    /// If no free stretch fits.
    #[inline]
    #[allow(clippy::result_unit_err)]
    pub fn allocate_first_fit(&mut self, layout: Layout) -> Result<NonNull<u8>, ()> {
        self.alloc(layout).ok_or(())
    }

    /// Frees a block. O(1), and the logarithm of the number of regions.
    ///
    /// # Safety
    ///
    /// The block is live, came from this heap with this layout, and is not used again.
    #[inline]
    pub unsafe fn deallocate(&mut self, ptr: NonNull<u8>, layout: Layout) {
        // SAFETY: by this function's contract.
        unsafe {
            if !self.free_cached(ptr, layout) {
                self.free_uncached(ptr, layout);
            }
        }
    }

    /// Changes a block's size, in place if it can, and keeps its contents and alignment.
    ///
    /// A shrink always works in place. Before it refuses to grow, it tries the block's own bytes
    /// together with the free space on both sides.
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
        &mut self,
        ptr: NonNull<u8>,
        layout: Layout,
        new_size: usize,
    ) -> Result<NonNull<u8>, AllocError> {
        let wanted = Layout::from_size_align(new_size, layout.align());
        let wanted = wanted.map_err(|_| AllocError::Invalid)?;
        // SAFETY: by this function's contract.
        unsafe { self.realloc(ptr, layout, wanted) }.ok_or_else(|| self.pool.usage.last_reason())
    }

    /// Allocates exactly `count` contiguous pages of 4 KiB, aligned to `align` bytes.
    ///
    /// It takes a step for each order of the buddy system. If no one block will do, it takes pages
    /// back from the rest of the heap and scans for blocks that touch.
    ///
    /// # Errors
    ///
    /// If there is no such run, `count` is 0, or `align` is not a power of two.
    pub fn alloc_pages(&mut self, count: usize, align: usize) -> Result<NonNull<u8>, AllocError> {
        let request = page_request(count, align, Space::Pages)?;
        let first = self.pool.take_pages(request, false).or_else(|| {
            self.reclaim();
            self.pool.take_pages(request, true)
        });
        let Some(first) = first else {
            let reason = self.pool.run_shortage(request);
            return Err(self.pool.usage.refuse(count * PAGE_SIZE, align, reason));
        };
        self.pool.begin_run(first, count);
        self.pool.usage.grow(count * PAGE_SIZE);
        let run = self.pool.page_pointer(first);
        poison::allow(run, count * PAGE_SIZE);
        Ok(run)
    }

    /// Frees a run from [`alloc_pages`](Self::alloc_pages). It takes a step for each merge.
    ///
    /// # Errors
    ///
    /// If no live run of `count` pages starts at `run`.
    ///
    /// # Safety
    ///
    /// If one does, it is the caller's and is not used again.
    pub unsafe fn free_pages(&mut self, run: NonNull<u8>, count: usize) -> Result<(), FreeError> {
        let address = run.addr().get();
        if !address.is_multiple_of(PAGE_SIZE) {
            return Err(FreeError::NotAllocated { address: address as u64 });
        }
        self.pool.free_run(Page::containing(address), count)?;
        self.pool.usage.shrink(count * PAGE_SIZE);
        poison::forbid(run, count * PAGE_SIZE);
        Ok(())
    }

    /// Empties the caches, and returns every whole free page to the buddy system.
    ///
    /// The heap does this itself before it refuses a request. Call it to see in
    /// [`stats`](Self::stats) what is really free. It takes a step for each cached block.
    pub fn flush(&mut self) {
        self.reclaim();
        self.pool.drain_bins();
    }

    /// The bytes in live blocks and pages. Each block counts as a multiple of 8 from 16.
    pub fn used(&self) -> usize {
        self.pool.lent() - self.front.bytes() + self.pool.caches.totals().in_use
    }

    /// [`size`](Self::size) less [`used`](Self::used). It includes the metadata.
    pub fn free(&self) -> usize {
        self.size() - self.used()
    }

    /// Where the memory is. It takes a bounded number of steps.
    pub fn stats(&self) -> Stats {
        let mut stats = self.pool.stats(self.front.bytes(), 0, 0);
        stats.total += self.pending();
        stats.free += self.pending();
        stats
    }

    /// Tables of the slab caches and free blocks, and a walk over the pages.
    pub fn inspect(&self) -> Inspect<'_> {
        Inspect::new(&self.pool)
    }

    /// Checks every invariant, in time linear in the pages and the free blocks.
    ///
    /// # Errors
    ///
    /// The first one that does not hold.
    pub fn validate(&self) -> Result<(), Corruption> {
        self.pool.validate()?;
        self.front.validate(&self.pool)?;
        // SAFETY: a named cache's stack is used only through `&mut self`.
        unsafe { self.pool.caches.validate_stacks(&self.pool.map, 0) }
    }

    /// Gives the pool all that is held back from it.
    #[cold]
    pub(crate) fn reclaim(&mut self) {
        // SAFETY: the cache is this pool's. With `&mut self`, no named cache's stack is in use.
        unsafe {
            self.front.flush(&mut self.pool);
            self.pool.flush_caches(0);
        }
        self.claim();
    }
}

impl Default for Heap {
    fn default() -> Self {
        Self::empty()
    }
}

impl fmt::Debug for Heap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut heap = f.debug_struct("Heap");
        heap.field("size", &self.size()).field("used", &self.used()).finish_non_exhaustive()
    }
}
