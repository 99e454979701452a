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
    /// If a live run of any length starts there, it is the caller's, and after a success it is not used
    /// again. So a double free is an error, unless it races with the first free or the pages have
    /// been handed out again.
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
        let cached = self.on_cpu(|cpu| {
            let mut cpu = cpu.filter(|_| is_cached_like(count, align, space))?;
            cpu.pop_run(count, space != Space::Pages, |run| hand_out(run, count, &name))
        });
        cached.map_or_else(|| self.take_run_uncached(count, align, space, &name), Ok)
    }

    /// # Safety
    ///
    /// As for [`free_pages`](Self::free_pages).
    #[inline(always)]
    pub(super) unsafe fn give_run(&self, page: Page, count: usize) -> Result<(), FreeError> {
        let is_cached = self.on_cpu(|cpu| cpu.is_some_and(|mut cpu| cpu.push_run(count, page)));
        if is_cached { Ok(()) } else { self.give_run_uncached(page, count) }
    }

    #[inline(never)]
    fn take_run_uncached<T>(
        &self,
        count: usize,
        align: usize,
        space: Space,
        name: impl Fn(&Region, Page) -> T,
    ) -> Result<T, AllocError> {
        let request = page_request(count, align, space)?;
        let order = order_of(count).filter(|_| is_cached_like(count, align, space));
        let physical = space != Space::Pages;
        let run = self.on_cpu(|cpu| {
            let (mut cpu, order) = match (cpu, order) {
                (Some(cpu), Some(order)) => (cpu, order),
                (mut cpu, _) => return take(&mut self.lock(cpu.as_mut()).pool, request, false),
            };
            cpu.find_run(order, physical).or_else(|| {
                let shared = &mut *self.lock(Some(&mut cpu));
                cpu.refill_runs(&mut shared.pool, &mut shared.depot, order);
                cpu.find_run(order, physical).or_else(|| take(&mut shared.pool, request, false))
            })
        });
        let run = run.map_or_else(|| self.take_run_last(request, align), Ok)?;
        Ok(hand_out(run, count, &name))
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
            if let (Some(cpu), Some(order)) = (&mut cpu, order)
                && cpu.place_run(order, page)
            {
                return Ok(());
            }
            let shared = &mut *self.lock(cpu.as_mut());
            if let (Some(cpu), Some(order)) = (&mut cpu, order) {
                cpu.make_room_for_run(&mut shared.pool, &mut shared.depot, order);
                if cpu.place_run(order, page) {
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

#[inline(always)]
fn hand_out<T>(
    (region, page): (Region, Page),
    count: usize,
    name: impl Fn(&Region, Page) -> T,
) -> T {
    poison::allow(region.page_pointer(page), count * PAGE_SIZE);
    name(&region, page)
}

/// Whether any cached run of `count` pages would serve this request.
#[inline(always)]
fn is_cached_like(count: usize, align: usize, space: Space) -> bool {
    // The alignment must be a power of two that divides the size.
    (align | count.wrapping_mul(PAGE_SIZE)) & align.wrapping_sub(1) == 0 && !space.is_limited()
}

/// Takes a live run straight from the pool.
fn take(pool: &mut Pool, request: Request, thorough: bool) -> Option<(Region, Page)> {
    let first = pool.take_pages(request, thorough)?;
    pool.begin_run(first, request.count);
    pool.usage.grow(request.count * PAGE_SIZE);
    Some((pool.map.region(first.address()), first))
}
