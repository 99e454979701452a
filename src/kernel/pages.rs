//! Runs of pages on a [`KernelHeap`].

use core::alloc::Layout;
use core::ptr::NonNull;

use lock_api::RawMutex;

use super::KernelHeap;
use super::runs::order_of;
use crate::buddy::{Request, Space};
use crate::pool::{Pool, page_request};
use crate::region::{Page, Region};
use crate::util::align::PAGE_SIZE;
use crate::util::poison;
use crate::{AllocError, FreeError, Platform};

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Allocates exactly `count` contiguous pages of 4 KiB, whose address is aligned to `align` bytes.
    /// For a physical address, use [`alloc_frames`](Self::alloc_frames).
    ///
    /// Runs of 1, 2, 4 and 8 pages come from the CPU's cache. Others take a step for each order of
    /// the buddy system, and a scan if no one block will do. It never makes the heap grow.
    ///
    /// # Errors
    ///
    /// If there is no such run, `count` is 0, or `align` is not a power of two.
    #[inline]
    pub fn alloc_pages(&self, count: usize, align: usize) -> Result<NonNull<u8>, AllocError> {
        self.take_run(count, align, Space::Pages, |region, page| region.page_pointer(page))
    }

    /// Frees a run from [`alloc_pages`](Self::alloc_pages), on any CPU.
    ///
    /// # Errors
    ///
    /// If no live run of `count` pages starts at `run`.
    ///
    /// # Safety
    ///
    /// If one does, it is the caller's and is not used again. So a double free is an error, unless it
    /// races with the first free or the run has been handed out again.
    #[inline]
    pub unsafe fn free_pages(&self, run: NonNull<u8>, count: usize) -> Result<(), FreeError> {
        let address = run.addr().get();
        if !address.is_multiple_of(PAGE_SIZE) {
            return Err(FreeError::NotAllocated { address: address as u64 });
        }
        // SAFETY: by this function's contract.
        unsafe { self.give_run(Page::containing(address), count) }
    }

    /// Takes a run, and returns what `name` calls it.
    #[inline(always)]
    pub(super) fn take_run<T>(
        &self,
        count: usize,
        align: usize,
        space: Space,
        name: impl Fn(&Region, Page) -> T,
    ) -> Result<T, AllocError> {
        let name = |region: &Region, page| {
            poison::allow(region.page_pointer(page), count * PAGE_SIZE);
            name(region, page)
        };
        if let Some(order) = cached_order(count, align, space)
            && let Some(run) = self.on_cpu(|cpu| {
                let (region, page) = cpu?.pop_run(order, space != Space::Pages)?;
                Some(name(&region, page))
            })
        {
            return Ok(run);
        }
        self.take_run_uncached(count, align, space).map(|(region, page)| name(&region, page))
    }

    /// # Safety
    ///
    /// As for [`free_pages`](Self::free_pages).
    #[inline(always)]
    pub(super) unsafe fn give_run(&self, page: Page, count: usize) -> Result<(), FreeError> {
        let is_cached = order_of(count).is_some_and(|order| {
            self.on_cpu(|cpu| cpu.is_some_and(|mut cpu| cpu.push_run(order, page)))
        });
        if is_cached { Ok(()) } else { self.give_run_uncached(page, count) }
    }

    #[inline(never)]
    fn take_run_uncached(
        &self,
        count: usize,
        align: usize,
        space: Space,
    ) -> Result<(Region, Page), AllocError> {
        let request = page_request(count, align, space)?;
        let (order, physical) = (cached_order(count, align, space), space != Space::Pages);
        let run = self.on_cpu(|mut cpu| {
            if let (Some(cpu), Some(order)) = (&mut cpu, order) {
                cpu.swap_runs(order, false);
                if let Some(run) = cpu.pop_run(order, physical) {
                    return Some(run);
                }
            }
            let shared = &mut *self.lock(cpu.as_mut());
            if let (Some(cpu), Some(order)) = (&mut cpu, order) {
                cpu.refill_runs(&mut shared.pool, &mut shared.depot, order);
                if let Some(run) = cpu.pop_run(order, physical) {
                    return Some(run);
                }
            }
            take(&mut shared.pool, request, false)
        });
        run.map_or_else(|| self.take_run_last(request, align), Ok)
    }

    #[cold]
    fn take_run_last(&self, request: Request, align: usize) -> Result<(Region, Page), AllocError> {
        let layout = Layout::from_size_align(request.count * PAGE_SIZE, align.max(PAGE_SIZE));
        let layout = layout.map_err(|_| AllocError::Invalid)?;
        let attempt = |pool: &mut Pool| take(pool, request, true);
        self.persist_with(layout, false, attempt, |pool| pool.run_shortage(request))
    }

    #[inline(never)]
    fn give_run_uncached(&self, page: Page, count: usize) -> Result<(), FreeError> {
        let order = order_of(count);
        self.on_cpu(|mut cpu| {
            if let (Some(cpu), Some(order)) = (&mut cpu, order) {
                cpu.swap_runs(order, true);
                if cpu.push_run(order, page) {
                    return Ok(());
                }
            }
            let shared = &mut *self.lock(cpu.as_mut());
            if let (Some(cpu), Some(order)) = (&mut cpu, order) {
                cpu.make_room_for_run(&mut shared.pool, &mut shared.depot, order);
                if cpu.push_run(order, page) {
                    return Ok(());
                }
            }
            shared.pool.free_run(page, count)?;
            shared.pool.usage.shrink(count * PAGE_SIZE);
            poison::forbid(shared.pool.page_pointer(page), count * PAGE_SIZE);
            Ok(())
        })
    }
}

/// The order of the cache whose runs would all serve this request.
#[inline(always)]
fn cached_order(count: usize, align: usize, space: Space) -> Option<usize> {
    let order = order_of(count)?;
    (align.is_power_of_two() && align <= PAGE_SIZE << order && !space.is_limited()).then_some(order)
}

/// Takes a live run straight from the pool.
fn take(pool: &mut Pool, request: Request, thorough: bool) -> Option<(Region, Page)> {
    let first = pool.take_pages(request, thorough)?;
    pool.begin_run(first, request.count);
    pool.usage.grow(request.count * PAGE_SIZE);
    Some((pool.map.region(first.address()), first))
}
