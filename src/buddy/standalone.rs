//! The buddy system as a frame allocator of its own.

use core::fmt;
use core::marker::PhantomData;
use core::mem::MaybeUninit;

use super::{Band, FreeLists, ORDERS, Request, Space, Zone, validate_interior};
use crate::error::{AllocError, Corruption, FreeError, RegionError, ensure};
use crate::raw::align::{GRANULE, PAGE_SHIFT, PAGE_SIZE, padding};
use crate::region::{Kind, Map, Page, Pages, Plan, Region};

/// The number of pages in the address space.
const FRAMES: usize = (usize::MAX >> PAGE_SHIFT) + 1;

/// A buddy allocator of frames, usable without a heap.
///
/// It deals in frame numbers (addresses over [`PAGE_SIZE`]) and keeps its state in storage that the
/// caller lends, so the frames need not be mapped. It has no lock.
///
/// ```
/// use core::mem::MaybeUninit;
/// use kheap::Buddy;
///
/// let mut storage = [MaybeUninit::uninit(); Buddy::storage_for(1024)];
/// let mut buddy = Buddy::empty();
/// buddy.add_region(256, 1024, &mut storage)?; // 1 MiB to 5 MiB
///
/// let huge = buddy.alloc(512, 512)?;
/// assert_eq!(huge, 512); // at 2 MiB
/// buddy.free(huge, 512)?;
/// assert!(buddy.free(huge, 512).is_err());
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
pub struct Buddy<'a> {
    map: Map,
    lists: FreeLists<[Band; 1]>,
    storage: PhantomData<&'a mut [MaybeUninit<u8>]>,
}

// SAFETY: its pointers lead only to storage that it has borrowed exclusively.
unsafe impl Send for Buddy<'_> {}

impl<'a> Buddy<'a> {
    /// An allocator with no frames.
    pub const fn empty() -> Self {
        Self { map: Map::EMPTY, lists: FreeLists::EMPTY, storage: PhantomData }
    }

    /// The bytes of storage that a region of `count` frames needs: under 25 a frame, and under 200 more.
    pub const fn storage_for(count: usize) -> usize {
        Plan::metadata(count).saturating_add(GRANULE)
    }

    /// Adds the `count` frames from number `first`, in time linear in `count`.
    ///
    /// Frames that touch those of an earlier call become one stretch with them.
    ///
    /// # Errors
    ///
    /// If the frames overlap earlier ones or their addresses do not fit in `usize`, if there are
    /// none, or if `storage` is too short. [`storage_for`](Self::storage_for) gives enough.
    pub fn add_region(
        &mut self,
        first: usize,
        count: usize,
        storage: &'a mut [MaybeUninit<u8>],
    ) -> Result<(), RegionError> {
        if count >= FRAMES || first > FRAMES - count {
            return Err(RegionError::BadAddress);
        }
        let skipped = padding(storage.as_ptr().addr(), GRANULE);
        if count == 0 || storage.len() < skipped + Plan::metadata(count) {
            return Err(RegionError::TooSmall);
        }
        let storage = storage.as_mut_ptr().cast::<u8>().wrapping_add(skipped);
        // SAFETY: the metadata lies in `storage`, which is ours for `'a`. The frames are new.
        unsafe {
            self.map.add(&Plan::apart(first << PAGE_SHIFT, count, storage))?;
            FreeLists::release(&mut self.lists, &self.map, Pages::new(Page::new(first), count));
        }
        Ok(())
    }

    /// Takes exactly `count` frames whose first number is a multiple of `align`, and returns it.
    ///
    /// It takes a step for each order, and one for each 64 frames of the run. If no one block will do,
    /// it scans a bitmap of all frames for blocks that touch.
    ///
    /// # Errors
    ///
    /// If there is no such run, `count` is 0, or `align` is not a power of two.
    pub fn alloc(&mut self, count: usize, align: usize) -> Result<usize, AllocError> {
        if count == 0 || !align.is_power_of_two() {
            return Err(AllocError::Invalid);
        } else if count > self.free_frames() {
            return Err(AllocError::OutOfMemory);
        }
        // Only frame 0 is a multiple of any larger alignment.
        let request = Request { count, align: align.min(FRAMES), space: Space::Pages };
        let (map, lists): (_, &mut FreeLists) = (&self.map, &mut self.lists);
        let pages = match lists.place(map, &request, 1) {
            Some(place) => lists.take(map, place),
            None => search(lists, map, &request),
        };
        let first = pages.ok_or(AllocError::Fragmented)?.first();
        map.record(first).begin(Kind::RUN, count);
        Ok(first.number())
    }

    /// Gives back a run from [`alloc`](Self::alloc). It takes a step for each merge.
    ///
    /// # Errors
    ///
    /// If no live run of `count` frames starts at `first`.
    pub fn free(&mut self, first: usize, count: usize) -> Result<(), FreeError> {
        let address = (first as u64).saturating_mul(PAGE_SIZE as u64);
        let at = first.checked_mul(PAGE_SIZE);
        let record = at.and_then(|at| self.map.find(at)?.record(at));
        let record = record.ok_or(FreeError::NotAllocated { address })?;
        record.check_run(count, address)?;
        record.clear();
        // SAFETY: the frames were a live run until now.
        let pages = unsafe { Pages::new(Page::new(first), count) };
        FreeLists::release(&mut self.lists, &self.map, pages);
        Ok(())
    }

    /// The number of free frames. O(1).
    pub fn free_frames(&self) -> usize {
        self.lists.pages
    }

    /// The number of free blocks of each order. O(1).
    pub fn free_blocks(&self) -> [usize; ORDERS] {
        FreeLists::census(&self.lists, &self.map, Zone::Virtual)
    }

    /// Checks every invariant, in time linear in the number of frames.
    ///
    /// # Errors
    ///
    /// The first one that does not hold.
    pub fn validate(&self) -> Result<(), Corruption> {
        self.map.validate()?;
        FreeLists::validate(&self.lists, &self.map)?;
        let (mut total, mut live) = (0, 0);
        for region in self.map.iter() {
            total += region.records().count();
            for (page, record) in region.records().filter(|(_, r)| r.kind() == Kind::RUN) {
                validate_interior(&self.map, page, record.pages())?;
                live += record.pages();
            }
        }
        ensure(total == live + self.free_frames(), "frames are lost", 0)
    }
}

/// Looks through the summaries for a run that spans several blocks.
fn search(lists: &mut FreeLists, map: &Map, request: &Request) -> Option<Pages> {
    for region in map.iter() {
        let (row, mut pages) = (request.row(region), region.whole_pages());
        while let Some(first) = Region::first_of(pages.clone(), |index| region.starts(&row, index))
        {
            match lists.claim(map, first, request.count) {
                Ok(run) => return Some(run),
                Err(taken) => pages.start = taken,
            }
        }
    }
    None
}

impl Default for Buddy<'_> {
    fn default() -> Self {
        Self::empty()
    }
}

impl fmt::Debug for Buddy<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Buddy").field("free_frames", &self.free_frames()).finish_non_exhaustive()
    }
}

#[test]
fn validate_misses_no_frame() {
    let mut storage = [MaybeUninit::uninit(); Buddy::storage_for(4)];
    let mut buddy = Buddy::empty();
    buddy.add_region(0, 4, &mut storage).unwrap();
    let first = buddy.alloc(1, 1).unwrap();
    buddy.map.record(Page::new(first)).clear();
    assert_eq!(buddy.validate().unwrap_err().what, "frames are lost");
}
