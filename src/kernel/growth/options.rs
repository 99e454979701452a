//! What the kernel says about growth: where memory comes from, and within which limits.

use core::fmt;
use core::ptr::NonNull;

use super::sampled::{SAMPLER, Sampler};
use crate::raw::access;
use crate::raw::align::PAGE_SIZE;
use crate::raw::unwind::without_unwinding;

/// The smallest block that may be mapped on its own, as the API states. Below it, the guards outweigh the block.
const LEAST_MAPPED_ALONE: usize = 16 << 10;
/// The API states this too. Twice as much still fits in a CPU's count.
const RAREST_SAMPLES: usize = 1 << 29;

/// Where memory comes from: something that puts pages behind addresses.
///
/// It is called with no heap lock held, so it may take frames from the same heap. It must not
/// allocate blocks there. It may be called from several CPUs at once, and from any context that
/// allocates, interrupt handlers included. A panic in it aborts.
///
/// If it asks for frames and there are none, the out-of-memory hook runs inside `map`. A hook that
/// allocates, trims the heap or frees a guarded block may then call `unmap`, so a source that holds a lock of
/// its own should take its frames first.
///
/// # Safety
///
/// After `map` succeeds, the pages can be read and written on every CPU, through the pointer of the
/// window, and nothing else uses their memory until `unmap`.
pub unsafe trait MemorySource: Sync {
    /// Gets ready to map the window of `size` bytes at `start`, and returns whether it could. It is
    /// called once, before any `map`. This is the place to make top-level page table entries, so that
    /// every address space that is copied later has them. The default does nothing.
    ///
    /// # Safety
    ///
    /// It is the window that the source was given with, and nothing is mapped in it.
    unsafe fn prepare(&self, start: NonNull<u8>, size: usize) -> bool {
        let _ = (start, size);
        true
    }

    /// Maps all of the `pages` pages at `start`, or none of them. Returns whether it did.
    ///
    /// # Safety
    ///
    /// The pages are in the window that the source was given with, and are not mapped.
    unsafe fn map(&self, start: NonNull<u8>, pages: usize) -> bool;

    /// Takes the memory of the `pages` pages at `start` back. They may come from several `map`
    /// calls, or be part of one. It may wait for other CPUs: outside
    /// [`trim`](crate::KernelHeap::trim), it is called only if the platform [says so](crate::Platform::may_wait).
    ///
    /// # Safety
    ///
    /// The pages are mapped, and no longer used.
    unsafe fn unmap(&self, start: NonNull<u8>, pages: usize);
}

/// How a heap grows. See [`KernelHeap::grow_from`](crate::KernelHeap::grow_from).
#[derive(Clone, Copy)]
#[must_use]
pub struct Growth {
    pub(super) source: &'static dyn MemorySource,
    pub(super) start: *mut u8,
    pub(super) size: usize,
    pub(super) limit: usize,
    pub(super) mapped_from: usize,
    pub(super) granule: usize,
    pub(super) sampler: Option<&'static Sampler>,
    pub(super) one_in: u32,
}

impl Growth {
    /// Growth from `source`, in the `size` bytes of unused address space at `start`.
    ///
    /// Address space is not used again as thriftily as memory, so give several times the limit.
    pub const fn new(source: &'static dyn MemorySource, start: *mut u8, size: usize) -> Self {
        Self {
            source,
            start,
            size,
            limit: usize::MAX,
            mapped_from: usize::MAX,
            granule: PAGE_SIZE,
            sampler: None,
            one_in: 0,
        }
    }

    /// Maps at most `bytes` at any time, metadata and large blocks included.
    ///
    /// A request beyond the limit is refused at once. So is one beyond all the heap's physical
    /// memory, if it has some and no limit is given. Otherwise the source is asked, and the records of the
    /// address space stay even if it fails, also for its alignment. So give at most what the source has.
    pub const fn limit(self, bytes: usize) -> Self {
        Self { limit: bytes, ..self }
    }

    /// Maps each new block of `bytes` or more (at least 16 KiB) on its own, between two unmapped guard
    /// pages, and unmaps it when it is freed. They take the upper half of the window.
    ///
    /// If such a block cannot be mapped, but fits in memory that the heap already has, it goes there
    /// without guards.
    pub const fn map_alone_from(self, bytes: usize) -> Self {
        Self {
            mapped_from: if bytes > LEAST_MAPPED_ALONE { bytes } else { LEAST_MAPPED_ALONE },
            ..self
        }
    }

    /// Maps about one block in `n` on its own, with its end against a guard page, and keeps it unmapped
    /// for a while after its free. A read or write past its end or after its free then faults at that
    /// instruction. With 1 it is every block, and with 0 none. An `n` over 2<sup>29</sup> counts as that.
    ///
    /// Such blocks have at most 4,096 pages at a time, and at most a 32nd of what may be
    /// [mapped](Self::limit). Beyond that, or if memory is short or the source fails, a block goes
    /// without guards. They take the upper half of the window.
    ///
    /// Frames, pages, the objects of named caches and the blocks of
    /// [`try_allocate`](crate::KernelHeap::try_allocate) are never guarded.
    pub const fn guard_one_in(self, n: usize) -> Self {
        let one_in = if n < RAREST_SAMPLES { n } else { RAREST_SAMPLES } as u32;
        Self { sampler: if n == 0 { None } else { Some(SAMPLER) }, one_in, ..self }
    }

    /// Calls the source only for whole, aligned units of `bytes`, a power of two. This is for an MMU
    /// whose pages are larger than 4 KiB. A guard is then one such unit.
    pub const fn granule(self, bytes: usize) -> Self {
        Self { granule: bytes, ..self }
    }

    /// The pages that hold `bytes`, in whole granules.
    pub(super) fn pages_for(&self, bytes: usize) -> usize {
        bytes.div_ceil(self.granule).saturating_mul(self.granule / PAGE_SIZE)
    }

    pub(super) fn mapper(&self) -> Mapper {
        Mapper { source: self.source, start: self.start }
    }
}

/// What is needed to call the source once the lock is let go.
#[derive(Clone, Copy)]
pub(super) struct Mapper {
    source: &'static dyn MemorySource,
    /// The pointer of the window.
    pub(super) start: *mut u8,
}

impl Mapper {
    /// # Safety
    ///
    /// As for [`MemorySource::map`].
    pub(super) unsafe fn map(&self, start: usize, pages: usize) -> bool {
        let Some(start) = NonNull::new(self.start.with_addr(start)) else { return false };
        // SAFETY: by this function's contract.
        without_unwinding(|| unsafe { self.source.map(start, pages) })
    }

    /// # Safety
    ///
    /// As for [`MemorySource::unmap`].
    pub(super) unsafe fn unmap(&self, start: usize, pages: usize) {
        access::allow(start, pages * PAGE_SIZE);
        let Some(start) = NonNull::new(self.start.with_addr(start)) else { return };
        // SAFETY: by this function's contract.
        without_unwinding(|| unsafe { self.source.unmap(start, pages) });
    }
}

impl fmt::Debug for Growth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut growth = f.debug_struct("Growth");
        growth.field("start", &self.start).field("size", &self.size).finish_non_exhaustive()
    }
}
