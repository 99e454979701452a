//! What a VM system does with live frames: it splits runs, frees parts of them, counts their owners, and
//! keeps a word with each.

use core::ops::ControlFlow::{Break, Continue};
use core::ptr;
use core::sync::atomic::AtomicUsize;

use lock_api::RawMutex;

use super::KernelHeap;
use super::frames::page_at;
use crate::engine::in_steps;
use crate::error::FreeError;
use crate::magazine::Cpu;
use crate::platform::Platform;
use crate::pool::Pool;
use crate::raw::align::{PAGE_SHIFT, PAGE_SIZE};
use crate::region::{Owners, Page, Record};
use crate::tuning::STRETCH_WORK;

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Makes two live runs of the `count` frames at the physical `address`: one of the `first` frames,
    /// and one of the rest. They are then freed, split or shared apart. Both keep the tag, and the first
    /// keeps the [word](Self::frame_data). O(1).
    ///
    /// # Errors
    ///
    /// If no live run of `count` frames starts there, it is shared, or one of the two would be empty.
    ///
    /// # Safety
    ///
    /// If a live run of any length starts there, it is the caller's.
    pub unsafe fn split_frames(
        &self,
        address: u64,
        count: usize,
        first: usize,
    ) -> Result<(), FreeError> {
        self.locked(|shared, _| {
            let page = page_at(shared.pool(), address)?;
            shared.pool().map.record(page).check_run(count, address)?;
            if first == 0 || first >= count {
                return Err(FreeError::WrongCount { address, given: first, actual: count });
            }
            shared.pool().split_run(page, first, address)
        })
    }

    /// Frees the `count` frames at the physical address `start`, whichever runs they came in. What is left of
    /// a run on either side is a run of its own, as after [`split_frames`](Self::split_frames).
    ///
    /// It takes a turn at the lock for each run, and frees all or none. Unless the run that has `start` is
    /// aligned to its length, finding its first frame may take a step for each frame between the two.
    ///
    /// # Errors
    ///
    /// If `count` is 0, or one of the frames is not live or is shared. The error names the first such.
    ///
    /// # Safety
    ///
    /// Those of the frames that are live are the caller's, and after a success they are not used again.
    pub unsafe fn free_frame_range(&self, start: u64, count: usize) -> Result<(), FreeError> {
        let address = |done: usize| start.saturating_add((done as u64) << PAGE_SHIFT);
        let mut checked = 0;
        in_steps(&mut { self }, |core| {
            for _ in 0..STRETCH_WORK {
                match sole_run(&core.pool, address(checked)) {
                    Err(error) => return Break(Err(error)),
                    Ok((_, _, actual)) if count == 0 => {
                        return Break(Err(FreeError::WrongCount {
                            address: start,
                            given: 0,
                            actual,
                        }));
                    }
                    Ok((_, _, rest)) if rest >= count - checked => return Break(Ok(())),
                    Ok((_, _, rest)) => checked += rest,
                }
            }
            Continue(())
        })?;
        let mut freed = 0;
        while freed < count {
            freed += self.with_shelves(|core, shelves| {
                let (first, page, rest) = sole_run(&core.pool, address(freed))?;
                let pages = rest.min(count - freed);
                if first < page {
                    core.pool.split_run(first, page.since(first), address(freed))?;
                }
                if pages < rest {
                    core.pool.split_run(page, pages, address(freed))?;
                }
                // SAFETY: the frames are one run now, and by this function's contract it is ours.
                unsafe { self.give_run(core, shelves, page.address(), pages) };
                Ok(pages)
            })?;
        }
        Ok(())
    }

    /// How many owners the live run at the physical address `frame` has. It takes no lock, unless the
    /// frame is not this heap's or is mapped at another offset than the heap's first physical memory.
    ///
    /// An owner that reads 1 is the only one, and sees all that the others wrote. So it need not copy the
    /// frame to write to it.
    ///
    /// # Errors
    ///
    /// If no live run starts there.
    pub fn frame_owners(&self, frame: u64) -> Result<usize, FreeError> {
        self.frame_record(frame)?.owners().ok_or(FreeError::NotAllocated { address: frame })
    }

    /// The word that the owners of the live run at the physical address `start` have for their own use, such as
    /// a pointer to what the run holds. It is 0 in a new run. This takes no lock, as
    /// [`frame_owners`](Self::frame_owners).
    ///
    /// # Errors
    ///
    /// If no live run starts there, and none that [`evict`](crate::FrameTag::evict_with) is being called for.
    ///
    /// # Safety
    ///
    /// The word is used only until the run is freed, or by that call of `evict` until it returns. The heap
    /// keeps its own links there afterwards.
    pub unsafe fn frame_data(&self, start: u64) -> Result<&AtomicUsize, FreeError> {
        let record = self.frame_record(start)?;
        if record.owners().is_none() && record.frame_tag() == 0 {
            return Err(FreeError::NotAllocated { address: start });
        }
        // SAFETY: by this function's contract. A run that `evict` was called for is held, with its tag.
        Ok(unsafe { record.word() })
    }

    /// [`share_frames`](Self::share_frames) for a single frame. It takes no lock, on a target with
    /// compare-and-swap.
    ///
    /// # Errors
    ///
    /// If no live run of one frame starts there, or it has 65,535 owners already.
    pub fn share_frame(&self, address: u64) -> Result<usize, FreeError> {
        self.share_frames(address, 1)
    }

    /// [`release_frames`](Self::release_frames) for a single frame. Until the last owner it takes no lock, as
    /// [`share_frame`](Self::share_frame). The last owner of a frame with a [tag](crate::FrameTag) always does.
    ///
    /// # Errors
    ///
    /// If no live run of one frame starts there.
    ///
    /// # Safety
    ///
    /// As for that.
    pub unsafe fn release_frame(&self, address: u64) -> Result<usize, FreeError> {
        // SAFETY: the contract is the same.
        unsafe { self.release_frames(address, 1) }
    }

    /// Gives the run of `count` frames at the physical address `start` one more owner, and returns how many
    /// it has now. A new run has one. O(1).
    ///
    /// # Errors
    ///
    /// If no live run of `count` frames starts there, or it has 65,535 owners already.
    pub fn share_frames(&self, start: u64, count: usize) -> Result<usize, FreeError> {
        Ok(self.change_owners(start, count, Owners::OneMore)?.1)
    }

    /// Takes one owner from the run of `count` frames at the physical address `start`, and returns how many
    /// are left. The last one frees it.
    ///
    /// # Errors
    ///
    /// If no live run of `count` frames starts there.
    ///
    /// # Safety
    ///
    /// If a live run of any length starts there, the caller is one of its owners, and after a success
    /// does not use it again.
    pub unsafe fn release_frames(&self, start: u64, count: usize) -> Result<usize, FreeError> {
        let (page, owners) = self.change_owners(start, count, Owners::OneFewer)?;
        // SAFETY: with no owner left, the run is retired, and by this function's contract it is ours.
        unsafe {
            let push = |cpu: &Cpu| {
                cpu.runs_region.find(&self.lookup.regions, page.address())?;
                cpu.push_run(page.address(), count, Record::is_cacheable).then_some(())
            };
            if owners == 0 && self.with_cpu(push).is_none() {
                self.with_shelves(|core, shelves| {
                    self.give_run(core, shelves, page.address(), count)
                });
            }
        }
        Ok(owners)
    }

    /// As [`Record::change_owners`]. It returns the run's page too, and commonly takes no lock.
    #[inline]
    pub(super) fn change_owners(
        &self,
        address: u64,
        count: usize,
        change: Owners,
    ) -> Result<(Page, usize), FreeError> {
        if cfg!(target_has_atomic = "32")
            && let Some((page, record)) = self.usual_record(address)
            && let Some(owners) = record.change_owners(Some(count), change)
        {
            return Ok((page, owners));
        }
        self.locked(|shared, _| {
            let page = page_at(shared.pool(), address)?;
            let record = shared.core.pool.map.record(page);
            record.check_length(count, address)?;
            match (record.change_owners(None, change), record.owners()) {
                (Some(owners), _) => Ok((page, owners)),
                (None, Some(2..)) => Err(FreeError::TooManyOwners { address }),
                (None, _) => Err(FreeError::NotAllocated { address }),
            }
        })
    }

    /// The record of the frame that a user says starts at `address`. It takes the lock only for a frame that is
    /// not at the usual offset.
    fn frame_record(&self, address: u64) -> Result<&Record, FreeError> {
        if let Some((_, record)) = self.usual_record(address) {
            return Ok(record);
        }
        let record = self.locked(|shared, _| {
            let page = page_at(shared.pool(), address)?;
            Ok(ptr::from_ref(shared.pool().map.record(page)))
        })?;
        // SAFETY: this heap's records never move, and last as long as it does.
        Ok(unsafe { &*record })
    }

    #[inline]
    fn usual_record(&self, address: u64) -> Option<(Page, &Record)> {
        let (region, page) = self.find_frame(usize::try_from(address >> PAGE_SHIFT).ok()?)?;
        Some((page, region.record(page.address())?)).filter(|_| address % PAGE_SIZE as u64 == 0)
    }
}

/// The live run with one owner that has the frame at `address`: its first page, that frame's page, and how many
/// it has from there on.
fn sole_run(pool: &Pool, address: u64) -> Result<(Page, Page, usize), FreeError> {
    let page = page_at(pool, address)?;
    let first = pool.run_containing(page).ok_or(FreeError::NotAllocated { address })?;
    let record = pool.map.record(first);
    record.check_run(record.pages(), address)?;
    Ok((first, page, record.pages() - page.since(first)))
}
