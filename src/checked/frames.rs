//! The calls for pages and frames on a checked [`KernelHeap`].
//!
//! The inner heap does the work, and finds a bad free by its own records. These calls only note who
//! took each page, for the lists of leaks.

use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;

use lock_api::RawMutex;

use super::calls::without_unwinding;
use super::ledger::Ledger;
use super::pages::Page;
use super::table::NONE;
use super::{CallSite, Checked, Hooks, Mark, Unit};
use crate::{AllocError, CacheName, Frames, FreeError, KernelHeap, PAGE_SIZE, Platform};

/// Pages and frames. Each call is that of [`KernelHeap`], and what it hands out is in the
/// [lists of leaks](Self::leaks_since) with its call site. There are no red zones and no poison.
/// The errors are the same too, but the quarantine is emptied before a refusal, and
/// [`fail_nth`](Self::fail_nth) counts the requests.
///
/// A call that allocates or frees takes the lock for each page, whose record has 36 bytes of a table.
/// If that table cannot grow, the pages are still handed out, and a list says how many it lacks.
///
/// Free through this heap what you took through it. A run that is freed to [`inner`](Self::inner)
/// stays listed until this heap hands it out again. The types that own frames, such as
/// [`OwnedFrames`](crate::OwnedFrames), take them from the inner heap, and are not listed.
impl<P: Platform, const CPUS: usize, L: RawMutex + Sync, H: Hooks, R: RawMutex>
    Checked<KernelHeap<P, CPUS, L>, H, R>
{
    /// As [`KernelHeap::alloc_pages`].
    // Neither call that allocates is inlined, so that the first return address is in the caller.
    #[inline(never)]
    pub fn alloc_pages(&self, count: usize, align: usize) -> Result<NonNull<u8>, AllocError> {
        let site = &without_unwinding!(H::call_site());
        let run = self.take_run(site, || self.inner().alloc_pages(count, align))?;
        self.record(Unit::Page, pages_at(run, count), site, None);
        Ok(run)
    }

    /// As [`KernelHeap::free_pages`].
    ///
    /// # Safety
    ///
    /// As for that.
    pub unsafe fn free_pages(&self, run: NonNull<u8>, count: usize) -> Result<(), FreeError> {
        let before = self.mark();
        // SAFETY: the contract is the same.
        unsafe { self.inner().free_pages(run, count) }?;
        self.forget(pages_at(run, count), before);
        Ok(())
    }

    /// As [`KernelHeap::alloc_frames`]. A list shows the name of the [tag](Frames::tag).
    #[inline(never)]
    pub fn alloc_frames(&self, frames: Frames) -> Result<u64, AllocError> {
        let site = &without_unwinding!(H::call_site());
        let start = self.take_run(site, || self.inner().alloc_frames(frames))?;
        let (count, tag) = frames.for_records();
        self.record(Unit::Frame, self.frames_at(start, count), site, tag.as_ref());
        Ok(start)
    }

    /// As [`KernelHeap::free_frames`].
    ///
    /// # Safety
    ///
    /// As for that.
    pub unsafe fn free_frames(&self, address: u64, count: usize) -> Result<(), FreeError> {
        let before = self.mark();
        // SAFETY: the contract is the same.
        unsafe { self.inner().free_frames(address, count) }?;
        self.forget(self.frames_at(address, count), before);
        Ok(())
    }

    /// As [`KernelHeap::free_frame_range`].
    ///
    /// # Safety
    ///
    /// As for that.
    pub unsafe fn free_frame_range(&self, start: u64, count: usize) -> Result<(), FreeError> {
        let before = self.mark();
        // SAFETY: the contract is the same.
        unsafe { self.inner().free_frame_range(start, count) }?;
        self.forget(self.frames_at(start, count), before);
        Ok(())
    }

    /// As [`KernelHeap::split_frames`]. Both runs keep the call site of the whole.
    ///
    /// # Safety
    ///
    /// As for that.
    pub unsafe fn split_frames(
        &self,
        address: u64,
        count: usize,
        first: usize,
    ) -> Result<(), FreeError> {
        // SAFETY: the contract is the same.
        unsafe { self.inner().split_frames(address, count, first) }
    }

    /// As [`KernelHeap::share_frames`]. The run keeps the call site of its first owner.
    pub fn share_frames(&self, start: u64, count: usize) -> Result<usize, FreeError> {
        self.inner().share_frames(start, count)
    }

    /// As [`KernelHeap::release_frames`].
    ///
    /// # Safety
    ///
    /// As for that.
    pub unsafe fn release_frames(&self, start: u64, count: usize) -> Result<usize, FreeError> {
        let before = self.mark();
        // SAFETY: the contract is the same.
        let owners = unsafe { self.inner().release_frames(start, count) }?;
        if owners == 0 {
            self.forget(self.frames_at(start, count), before);
        }
        Ok(owners)
    }

    /// As [`KernelHeap::share_frame`].
    pub fn share_frame(&self, address: u64) -> Result<usize, FreeError> {
        self.share_frames(address, 1)
    }

    /// As [`KernelHeap::release_frame`].
    ///
    /// # Safety
    ///
    /// As for that.
    pub unsafe fn release_frame(&self, address: u64) -> Result<usize, FreeError> {
        // SAFETY: the contract is the same.
        unsafe { self.release_frames(address, 1) }
    }

    /// As [`KernelHeap::frame_owners`].
    pub fn frame_owners(&self, frame: u64) -> Result<usize, FreeError> {
        self.inner().frame_owners(frame)
    }

    /// As [`KernelHeap::frame_data`].
    ///
    /// # Safety
    ///
    /// As for that.
    pub unsafe fn frame_data(&self, start: u64) -> Result<&AtomicUsize, FreeError> {
        // SAFETY: the contract is the same.
        unsafe { self.inner().frame_data(start) }
    }

    /// As [`KernelHeap::frame_pointer`].
    pub fn frame_pointer(&self, address: u64) -> Option<NonNull<u8>> {
        self.inner().frame_pointer(address)
    }

    /// As [`KernelHeap::physical_address`].
    pub fn physical_address(&self, pointer: *const u8) -> Option<u64> {
        self.inner().physical_address(pointer)
    }

    /// As [`KernelHeap::available_frames`].
    pub fn available_frames(&self) -> usize {
        self.inner().available_frames()
    }

    /// The virtual addresses of `count` frames.
    fn frames_at(&self, start: u64, count: usize) -> impl ExactSizeIterator<Item = usize> {
        (0..count).map(move |index| {
            let pointer = self.frame_pointer(start + index as u64 * PAGE_SIZE as u64);
            pointer.expect("the inner heap has just dealt with this frame").addr().get()
        })
    }

    /// Asks the inner heap for a run, and again with the quarantine empty if it has no room.
    fn take_run<T>(
        &self,
        site: &CallSite,
        ask: impl Fn() -> Result<T, AllocError>,
    ) -> Result<T, AllocError> {
        if self.locked(Ledger::injects_failure) {
            return Err(AllocError::OutOfMemory);
        }
        ask().or_else(|error| match error {
            AllocError::Invalid => Err(error),
            _ => without_unwinding!(self.flush_and_retry(|| ask().ok(), site)).ok_or(error),
        })
    }

    fn record(
        &self,
        unit: Unit,
        pages: impl ExactSizeIterator<Item = usize>,
        site: &CallSite,
        tag: Option<&CacheName>,
    ) {
        without_unwinding!(self.make_room_for_pages(pages.len(), site));
        let (origin, born) = self.locked(|ledger| {
            (ledger.intern(site, tag).unwrap_or(NONE), Mark(ledger.next_serial()))
        });
        for address in pages {
            self.locked(|ledger| ledger.pages.insert(Page { address, unit, origin, born }));
        }
    }

    /// Grows the tables for a run of `count` pages, unless another call is doing so. The inner heap may
    /// map memory for a table with frames from this very heap, and those calls must not start over.
    fn make_room_for_pages(&self, count: usize, site: &CallSite) {
        let may_grow = self.locked(|ledger| {
            (ledger.pages.wants_room(count) || ledger.are_origins_low())
                && ledger.pages.begin_growth()
        });
        if !may_grow {
            return;
        }
        let mut has_failed = false;
        while !has_failed && self.locked(|ledger| ledger.pages.wants_room(count)) {
            has_failed = !self.grow(|ledger| &mut ledger.pages.table, true, site);
        }
        if self.locked(|ledger| ledger.are_origins_low()) {
            has_failed |= !self.grow(|ledger| &mut ledger.origins, true, site);
        }
        self.locked(|ledger| ledger.pages.end_growth(has_failed));
    }

    /// Forgets pages that the inner heap has just taken back. Another CPU may have been given them
    /// already, but its records are no older than the mark from `before` the free.
    fn forget(&self, pages: impl Iterator<Item = usize>, before: Mark) {
        pages.for_each(|address| self.locked(|ledger| ledger.pages.remove(address, before)));
    }
}

fn pages_at(run: NonNull<u8>, count: usize) -> impl ExactSizeIterator<Item = usize> {
    (0..count).map(move |index| run.addr().get() + index * PAGE_SIZE)
}
