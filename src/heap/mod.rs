//! The heap for one user at a time: free lists in front of the engine, and no lock.

mod blocks;
mod debugger;
mod describe;
mod extend;
mod lists;
mod locked;

use core::alloc::Layout;
use core::ptr::NonNull;
use core::{fmt, iter};

pub use locked::LockedHeap;

use crate::buddy::{Band, Space};
use crate::engine::resize::Resize;
use crate::engine::{self, Caches, Core, Face, Need, pages};
use crate::error::{AllocError, Corruption, FreeError};
use crate::raw::Hardening;
use crate::raw::block::Block;
use crate::stats::{Inspect, Source, Stats};
use extend::FirstRegion;
use lists::Lists;

/// A heap with no lock. It has every method of `linked_list_allocator`'s `Heap`.
///
/// It holds no pointer to itself, so it can be moved. Its metadata takes 24 bytes for each page of a
/// region and about 100 more, at the region's end.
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
    pub(crate) lists: Lists,
    first: FirstRegion,

    pub(crate) core: Core<[Band; 1]>,
}

// SAFETY: its pointers lead to memory that is its alone.
unsafe impl Send for Heap {}

impl Heap {
    const EMPTY: Self = Self { lists: Lists::EMPTY, first: FirstRegion::NONE, core: Core::EMPTY };

    /// A heap with no memory, which refuses every request.
    pub const fn empty() -> Self {
        Self::EMPTY
    }

    /// Allocates a block of any size and alignment.
    ///
    /// The steps do not depend on how many blocks or holes there are. Only before a refusal are the
    /// lists emptied and free pages joined. After a [`flush`](Self::flush), one request takes back the
    /// pages that lie between live blocks.
    ///
    /// # Errors
    ///
    /// If no free stretch fits.
    #[inline]
    pub fn allocate(&mut self, layout: Layout) -> Result<NonNull<u8>, AllocError> {
        match self.take(layout, layout.size()) {
            Some(block) => Ok(block),
            None => blocks::allocate_under_pressure(self, layout),
        }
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
        self.allocate(layout).map_err(drop)
    }

    /// Frees a block. O(1).
    ///
    /// # Safety
    ///
    /// The block is live, came from this heap with this layout, and is not used again.
    #[inline]
    pub unsafe fn deallocate(&mut self, ptr: NonNull<u8>, layout: Layout) {
        // SAFETY: by this function's contract.
        unsafe { self.give(ptr.as_ptr().expose_provenance(), layout, layout.size()) }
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
        // SAFETY: by this function's contract. The first step that places the block is the last.
        unsafe {
            let resize = &Resize::new(ptr, layout, new_size)?;
            if Hardening::has_stopped() {
                return resize.after_stop();
            }
            let is_ordinary = self.is_ordinary(resize.address());
            let (to, has_moved) = match self.place(resize) {
                Some(to) if to == ptr => return Ok(to),
                Some(to) => {
                    resize.copy_to(to);
                    (to, true)
                }
                None => blocks::resize_under_pressure(self, resize, is_ordinary)?,
            };
            if has_moved {
                self.give(resize.address(), layout, 0);
            }
            Ok(to)
        }
    }

    /// Allocates exactly `count` contiguous pages of 4 KiB, aligned to `align` bytes.
    ///
    /// It takes a step for each order of the buddy system, and a search if no one block will do.
    ///
    /// # Errors
    ///
    /// If there is no such run, `count` is 0, or `align` is not a power of two.
    pub fn alloc_pages(&mut self, count: usize, align: usize) -> Result<NonNull<u8>, AllocError> {
        Ok(pages::allocate(self, count, align, Space::Pages, None)?.pointer())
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
        let (address, core): (_, &mut Core) = (run.as_ptr().expose_provenance(), &mut self.core);
        core.check_run(address, count, address as u64)?;
        // SAFETY: the run is live, and by this function's contract.
        unsafe { core.give_run(address, count) };
        Ok(())
    }

    /// Empties the lists, and returns every whole free page to the buddy system.
    ///
    /// The heap does this itself before it refuses a request. Call it to see in
    /// [`stats`](Self::stats) what is really free. It takes a step for each cached block.
    pub fn flush(&mut self) {
        self.take_in_extension(usize::MAX);
        engine::flush(self);
    }

    /// The bytes in live blocks and pages. Each block counts as a multiple of 8 from 16.
    pub fn used(&self) -> usize {
        let named = &self.core.named;
        let idle =
            self.lists.held() + named.reserved + (named.room - named.object_bytes) + named.tails;
        self.core().pool.lent().saturating_sub(idle)
    }

    /// [`size`](Self::size) less [`used`](Self::used). It includes the metadata.
    pub fn free(&self) -> usize {
        self.size() - self.used()
    }

    /// Where the memory is. It takes a bounded number of steps.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats::of(&self.core, self.lists.held(), &mut iter::empty(), 0);
        stats.total += self.first.pending();
        // What is left after the last extension was taken in is the reserve for records.
        *(if self.first.is_waiting() { &mut stats.free } else { &mut stats.metadata }) +=
            self.first.pending();
        stats
    }

    /// Tables of the slab caches and free blocks, and a walk over the pages.
    pub fn inspect(&self) -> Inspect<'_> {
        Inspect::new(self)
    }

    /// Checks every invariant, in time linear in the pages and the free blocks.
    ///
    /// # Errors
    ///
    /// The first one that does not hold.
    pub fn validate(&self) -> Result<(), Corruption> {
        self.core().validate()?;
        self.lists.walk(&self.core, &|_| {})
    }

    fn core(&self) -> &Core {
        &self.core
    }
}

impl Face for Heap {
    fn hold(&mut self, f: &mut dyn FnMut(&mut Core, &mut dyn Caches)) {
        f(&mut self.core, &mut self.lists);
    }

    fn obtain(&mut self, need: &mut Need) -> Result<Block, AllocError> {
        self.take_in_for(need);
        engine::find_or_refuse(self, need, AllocError::OutOfMemory)
    }
}

impl Source for Heap {
    fn lend(&self, f: &mut dyn FnMut(&Core, &dyn Caches)) {
        f(&self.core, &self.lists);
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
