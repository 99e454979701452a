//! Runs of pages on a [`KernelHeap`].

use core::ptr::{self, NonNull};

use lock_api::RawMutex;

use super::KernelHeap;
use crate::buddy::Space;
use crate::engine::{Core, pages};
use crate::error::{AllocError, FreeError};
use crate::magazine::{Cpu, Shelves, Stock};
use crate::platform::Platform;
use crate::raw::Hardening;
use crate::raw::align::PAGE_SIZE;
use crate::region::{Kind, Page, Record};

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Allocates exactly `count` contiguous pages of 4 KiB, whose address is aligned to `align` bytes.
    /// For a physical address, use [`alloc_frames`](Self::alloc_frames).
    ///
    /// Runs of 1, 2, 4 and 8 pages come from the CPU's cache. Others take a step for each order of
    /// the buddy system, and a search if no one block will do. It never makes the heap grow.
    ///
    /// # Errors
    ///
    /// If there is no such run, `count` is 0, or `align` is not a power of two.
    #[inline]
    pub fn alloc_pages(&self, count: usize, align: usize) -> Result<NonNull<u8>, AllocError> {
        let address = match self.take_cached_run(count, align, false) {
            Some(address) => address,
            None => self.take_run(count, align, Space::Pages)?,
        };
        // SAFETY: no heap has the page at null.
        Ok(unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut(address)) })
    }

    /// Frees a run from [`alloc_pages`](Self::alloc_pages), on any CPU.
    ///
    /// # Errors
    ///
    /// If no live run of `count` pages starts at `run`.
    ///
    /// # Safety
    ///
    /// If a live run of any length starts there, it is the caller's, and after a success it is not used
    /// again. So a double free is an error, unless it races with the first free or the pages have
    /// been handed out again.
    #[inline]
    pub unsafe fn free_pages(&self, run: NonNull<u8>, count: usize) -> Result<(), FreeError> {
        let address = run.as_ptr().expose_provenance();
        // SAFETY: by this function's contract. The first step that takes the run is the last.
        unsafe {
            if self.give_cached_run(address, count, false) {
                return Ok(());
            }
            self.free_pages_slowly(address, count)
        }
    }

    /// The common request. If `as_frames`, the run is frames at the usual offset.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(super) fn take_cached_run(
        &self,
        count: usize,
        align: usize,
        as_frames: bool,
    ) -> Option<usize> {
        // Most runs are one page, for which the arithmetic folds away.
        match count {
            1 if divides(align, 1) => self.with_cpu(|cpu| cpu.pop_run(1, as_frames)),
            _ if divides(align, count) => self.with_cpu(|cpu| cpu.pop_run(count, as_frames)),
            _ => None,
        }
    }

    /// The common free. The record says whether a run of `count` pages starts at `address`.
    ///
    /// # Safety
    ///
    /// As for [`free_pages`](Self::free_pages), if it succeeds.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(super) unsafe fn give_cached_run(
        &self,
        address: usize,
        count: usize,
        as_frames: bool,
    ) -> bool {
        // SAFETY: by this function's contract.
        let cached = unsafe {
            match count {
                1 => self.with_cpu(|cpu| cache_run(cpu, address, 1, as_frames)),
                _ => self.with_cpu(|cpu| cache_run(cpu, address, count, as_frames)),
            }
        };
        cached.is_some()
    }

    /// The slow path of a request: a run in another region than the last, the depot, and the pool.
    #[inline(never)]
    pub(super) fn take_run(
        &self,
        count: usize,
        align: usize,
        space: Space,
    ) -> Result<usize, AllocError> {
        let pop = |cpu: &Cpu| {
            cpu.runs_region.find(&self.lookup.regions, cpu.top_run(count))?;
            cpu.pop_run(count, space.is_physical())
        };
        let cached =
            Stock::runs(count, space).filter(|_| divides(align, count)).and_then(|stock| {
                let refill =
                    |core: &mut Core, shelves: &mut Shelves<'_>| pop(shelves.refill(core, stock)?);
                self.with_cpu(pop)
                    .or_else(|| (!Hardening::has_stopped()).then(|| self.with_shelves(refill))?)
            });
        match cached {
            Some(address) => Ok(address),
            None => Ok(pages::allocate(&mut { self }, count, align, space, None)?.start()),
        }
    }

    /// As [`give_cached_run`](Self::give_cached_run), for a run in any region.
    ///
    /// # Safety
    ///
    /// As for that.
    pub(super) unsafe fn find_and_cache_run(
        &self,
        address: usize,
        count: usize,
        as_frames: bool,
    ) -> bool {
        let cached = self.with_cpu(|cpu| {
            cpu.runs_region.find(&self.lookup.regions, address)?;
            // SAFETY: by this function's contract.
            unsafe { cache_run(cpu, address, count, as_frames) }
        });
        cached.is_some()
    }

    /// Frees a run under the lock: to the CPU's cache once that has room, or else to the pool.
    ///
    /// # Safety
    ///
    /// A run of `count` pages starts at `address`. It is live with one owner, or it is retired and in no
    /// cache. It is the caller's, and is not used again.
    pub(super) unsafe fn give_run(
        &self,
        core: &mut Core,
        shelves: &mut Shelves<'_>,
        address: usize,
        count: usize,
    ) {
        let is_cacheable = core.pool.map.record(Page::containing(address)).is_cacheable();
        let retire = |record: &Record| record.kind() == Kind::CACHED || record.retire(count, false);
        // SAFETY: by this function's contract. The first step that takes the run is the last.
        unsafe {
            let is_cached = is_cacheable
                && Stock::runs(count, Space::Pages)
                    .and_then(|stock| shelves.make_room(core, stock))
                    .is_some_and(|cpu| {
                        cpu.runs_region.find(&self.lookup.regions, address);
                        cpu.push_run(address, count, retire)
                    });
            if !is_cached {
                core.give_run(address, count);
            }
        }
    }

    /// # Safety
    ///
    /// As for [`free_pages`](Self::free_pages).
    #[inline(never)]
    unsafe fn free_pages_slowly(&self, address: usize, count: usize) -> Result<(), FreeError> {
        // SAFETY: by this function's contract. The first step that takes the run is the last.
        unsafe {
            if self.find_and_cache_run(address, count, false) {
                return Ok(());
            }
            self.with_shelves(|core, shelves| {
                core.check_run(address, count, address as u64)?;
                self.give_run(core, shelves, address, count);
                Ok(())
            })
        }
    }
}

/// # Safety
///
/// As for [`KernelHeap::free_pages`], if it succeeds.
#[cfg_attr(not(kheap_unoptimised), inline(always))]
unsafe fn cache_run(cpu: &Cpu, address: usize, count: usize, as_frames: bool) -> Option<()> {
    // SAFETY: by this function's contract.
    unsafe { cpu.push_run(address, count, |record| record.retire(count, as_frames)) }.then_some(())
}

/// Whether `align` is a power of two that divides the size of `count` pages, if they are few.
#[inline]
fn divides(align: usize, count: usize) -> bool {
    (align | count.wrapping_mul(PAGE_SIZE)) & align.wrapping_sub(1) == 0
}
