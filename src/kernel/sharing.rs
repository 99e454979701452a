//! Splitting a run of frames, and counting the owners of a frame.

use lock_api::RawMutex;

use super::KernelHeap;
use super::frames::page_at;
use crate::error::FreeError;
use crate::magazine::Cpu;
use crate::platform::Platform;
use crate::raw::align::{PAGE_SHIFT, PAGE_SIZE};
use crate::region::{Kind, Page, Record};

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Makes two live runs of the `count` frames at the physical `address`: one of the `first` frames,
    /// and one of the rest. They are then freed, split or shared apart. O(1).
    ///
    /// # Errors
    ///
    /// If no live run of `count` frames starts there, or one of the two would be empty.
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
            let (page, map) = (page_at(shared.pool(), address)?, &shared.core.pool.map);
            map.record(page).check_run(count, address)?;
            if first == 0 || first >= count {
                return Err(FreeError::WrongCount { address, given: first, actual: count });
            }
            map.record(page).begin(Kind::RUN, first);
            map.record(page.plus(first)).begin(Kind::RUN, count - first);
            Ok(())
        })
    }

    /// Gives the single frame at the physical `address` one more owner, and returns how many it has
    /// now. A new frame has one. It takes no lock, on a target with compare-and-swap.
    ///
    /// # Errors
    ///
    /// If no live run of one frame starts there, or it has 65,535 owners already.
    pub fn share_frame(&self, address: u64) -> Result<usize, FreeError> {
        Ok(self.add_owners(address, 1)?.1)
    }

    /// Takes one owner from the single frame at the physical `address`, and returns how many are left.
    /// The last one frees it. Until then it takes no lock, as [`share_frame`](Self::share_frame).
    ///
    /// # Errors
    ///
    /// If no live run of one frame starts there.
    ///
    /// # Safety
    ///
    /// If a live run of any length starts there, the caller is one of its owners, and after a success
    /// does not use it again.
    pub unsafe fn release_frame(&self, address: u64) -> Result<usize, FreeError> {
        let (page, owners) = self.add_owners(address, -1)?;
        // SAFETY: with no owner left, the frame is retired, and by this function's contract it is ours.
        unsafe {
            let push = |cpu: &Cpu| {
                cpu.runs_region.find(&self.lookup.regions, page.address())?;
                cpu.push_run(page.address(), 1, Record::is_cacheable).then_some(())
            };
            if owners == 0 && self.with_cpu(push).is_none() {
                self.with_shelves(|core, shelves| self.give_run(core, shelves, page.address(), 1));
            }
        }
        Ok(owners)
    }

    /// As [`Record::add_owners`]. It returns the frame's page too, and commonly takes no lock.
    #[inline]
    fn add_owners(&self, address: u64, change: isize) -> Result<(Page, usize), FreeError> {
        let unlocked = || {
            let (region, page) = self.find_frame(usize::try_from(address >> PAGE_SHIFT).ok()?)?;
            Some((page, region.record(page.address())?.add_owners(change)?))
        };
        if cfg!(target_has_atomic = "32")
            && address % PAGE_SIZE as u64 == 0
            && let Some(counted) = unlocked()
        {
            return Ok(counted);
        }
        self.locked(|shared, _| {
            let page = page_at(shared.pool(), address)?;
            let record = shared.core.pool.map.record(page);
            match (record.add_owners(change), record.check_run(1, address)) {
                (Some(owners), _) => Ok((page, owners)),
                (None, Err(FreeError::Shared { .. })) if change > 0 => {
                    Err(FreeError::TooManyOwners { address })
                }
                (None, Err(error @ FreeError::WrongCount { .. })) => Err(error),
                (None, _) => Err(FreeError::NotAllocated { address }),
            }
        })
    }
}
