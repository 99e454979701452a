//! From a memory map to regions. It needs no heap, so it searches the map instead of sorting it.

use core::iter;
use core::ops::Range;

use lock_api::RawMutex;

use super::KernelHeap;
use crate::region::{Backing, Plan};
use crate::util::align::{PAGE_SHIFT, PAGE_SIZE};
use crate::{Platform, RegionError};

/// The most usable ranges, and the most reserved ones. Firmware gives a few hundred.
const MOST_RANGES: usize = 4096;
const PAGE: u64 = PAGE_SIZE as u64;
/// No region may be longer than `isize::MAX`.
const LONGEST: u64 = (isize::MAX as u64 / 2) + 1;

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Adds the `usable` physical ranges, less the `reserved` ones, as memory for both frames and
    /// blocks. Returns the bytes added. It may be called again with other memory.
    ///
    /// The physical address `p` is mapped at `offset + p`. Ranges may come in any order, and may
    /// touch, overlap or be empty: they are joined, then rounded inwards to pages. Frame 0 is left
    /// out. Nothing reserved is touched, so reserve `limit..u64::MAX` if only memory below `limit` is
    /// mapped yet.
    ///
    /// It takes time linear in the pages, and quadratic in the number of ranges.
    ///
    /// # Errors
    ///
    /// If no page is left, a range overlaps earlier memory or does not fit in the address space,
    /// `offset` is not a multiple of a page, or a list has over 4,096 ranges. Nothing is added then.
    ///
    /// # Safety
    ///
    /// The memory that is added is mapped at `offset`, reached by that pointer, and the heap's alone
    /// for as long as the heap or its blocks are used. Each clone of `usable` gives the same ranges.
    pub unsafe fn add_physical(
        &self,
        offset: *mut u8,
        usable: impl IntoIterator<Item = Range<u64>, IntoIter: Clone>,
        reserved: &[Range<u64>],
    ) -> Result<usize, RegionError> {
        let usable = usable.into_iter();
        if usable.clone().nth(MOST_RANGES).is_some() || reserved.len() > MOST_RANGES {
            return Err(RegionError::TooManyRanges);
        }
        let plans = || pieces(usable.clone(), reserved).map(|piece| plan(offset, piece));
        for plan in plans() {
            let plan = plan?;
            let is_taken = self.locked(|shared, _| {
                shared.overlaps(plan.region().start(), plan.span())
                    || shared.pool.map.shares_frames(&plan)
            });
            if is_taken {
                return Err(RegionError::Overlap);
            }
        }
        let mut added = 0;
        for plan in plans() {
            let plan = plan?;
            // SAFETY: by this function's contract.
            self.locked(|shared, _| unsafe { self.add_plan(shared, &plan) })?;
            added += plan.span();
        }
        if added == 0 { Err(RegionError::TooSmall) } else { Ok(added) }
    }
}

fn plan(offset: *mut u8, piece: Range<u64>) -> Result<Plan, RegionError> {
    let start = usize::try_from(piece.start).ok();
    let start = start.filter(|_| offset.addr().is_multiple_of(PAGE_SIZE));
    let start = start.ok_or(RegionError::BadAddress)?;
    let size = (piece.end - piece.start) as usize;
    Plan::inside(offset.wrapping_add(start), size, Backing::Physical, start >> PAGE_SHIFT)
}

/// The whole pages that are usable and not reserved, as the longest ranges, in order.
fn pieces(
    usable: impl Iterator<Item = Range<u64>> + Clone,
    reserved: &[Range<u64>],
) -> impl Iterator<Item = Range<u64>> {
    let usable = usable.filter(|range| !range.is_empty());
    let reserved = reserved.iter().filter(|range| !range.is_empty());
    let (mut from, mut joined_end) = (PAGE, 0);
    iter::from_fn(move || {
        loop {
            if from >= joined_end {
                let ahead = usable.clone().filter(|range| range.end > from);
                from = from.max(ahead.map(|range| range.start).min()?);
                joined_end = reach(usable.clone(), from);
            }
            let start = reach(reserved.clone().cloned(), from);
            let later = reserved.clone().map(|range| range.start).filter(|&next| next > start);
            let end = later.fold(joined_end, u64::min).min(start.saturating_add(LONGEST));
            from = start.max(end);
            let piece = start.checked_next_multiple_of(PAGE)?..end / PAGE * PAGE;
            if !piece.is_empty() {
                return Some(piece);
            }
        }
    })
}

/// The first address from `from` on that is in none of the ranges.
fn reach(ranges: impl Iterator<Item = Range<u64>> + Clone, mut from: u64) -> u64 {
    while let Some(range) = ranges.clone().find(|range| range.contains(&from)) {
        from = range.end;
    }
    from
}
