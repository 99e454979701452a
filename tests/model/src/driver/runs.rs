//! The driver's calls for pages and frames.

use std::ops::Range;
use std::ptr::NonNull;

use kheap::{Frames, FreeError, PAGE_SIZE};

use super::Driver;
use crate::gaps::must_serve_pages;
use crate::{Block, Dice, Kind, MIB, Subject, layout, scaled};

impl<S: Subject + ?Sized> Driver<S> {
    pub(super) fn take_run(&mut self, dice: &mut Dice<'_>) -> bool {
        let most = dice.pick(&[1, 8, 8, self.rules.largest / PAGE_SIZE]);
        let count = dice.spread(most);
        let align = PAGE_SIZE << if dice.one_in(3) { dice.below(scaled(10, 4)) } else { 0 };
        match self.rules.physical_offset {
            Some(offset) if dice.one_in(8) => self.alloc_frames_at(dice, offset, count),
            Some(offset) if !dice.one_in(3) => self.alloc_frames(dice, offset, count, align),
            _ => self.alloc_pages(count, align),
        }
    }

    fn alloc_frames(
        &mut self,
        dice: &mut Dice<'_>,
        offset: usize,
        count: usize,
        align: usize,
    ) -> bool {
        const LOW: u64 = MIB as u64;
        let odd = dice.spread(32 * MIB) as u64;
        let limit = dice.pick(&[u64::MAX, u64::MAX, u64::MAX, LOW, 16 * LOW, 4096 * LOW, odd]);
        let (size, is_zeroed) = (count * PAGE_SIZE, count <= 8 && dice.one_in(4));
        let frames = Frames::new(count).aligned(align).below(limit);
        self.calls += 1;
        let Some((address, start)) =
            self.heap.alloc_frames(if is_zeroed { frames.zeroed() } else { frames })
        else {
            let limit = usize::try_from(limit).unwrap_or(usize::MAX);
            return self.refused(layout(size, align), |gap| {
                let physical =
                    gap.start.wrapping_sub(offset)..gap.end.wrapping_sub(offset).min(limit);
                limit / PAGE_SIZE > MIB / PAGE_SIZE && must_serve_pages(&physical, size, align)
            });
        };
        assert_eq!(start.addr().get(), offset.wrapping_add(address as usize));
        assert!(address + size as u64 <= limit, "{address:#x} for {frames:?}");
        assert!(
            address >= LOW || address != 0 && limit <= LOW + 4095,
            "{address:#x} for {frames:?}"
        );
        if is_zeroed {
            // SAFETY: the run is new, and has been written.
            let bytes = unsafe { NonNull::slice_from_raw_parts(start, size).as_ref() };
            assert!(bytes == vec![0; size], "{frames:?} are not zeroed");
        }
        self.adopt(start, layout(size, align), Kind::Frames(address))
    }

    /// Asks for frames anywhere in a region, or next to a live block.
    fn alloc_frames_at(&mut self, dice: &mut Dice<'_>, offset: usize, count: usize) -> bool {
        let size = count * PAGE_SIZE;
        let near = if self.shadow.blocks().is_empty() || dice.one_in(2) {
            let region = &self.rules.regions[dice.below(self.rules.regions.len())];
            region.start + dice.below(region.len())
        } else {
            let block = self.shadow.blocks()[self.any_block(dice)].range();
            dice.pick(&[block.start, block.end, block.start.saturating_sub(size).max(offset)])
        };
        let from = near / PAGE_SIZE * PAGE_SIZE;
        let wanted = from.wrapping_sub(offset) as u64;
        self.calls += 1;
        let Some((address, start)) = self.heap.alloc_frames(Frames::new(count).at(wanted)) else {
            let would_serve = |gap: &Range<usize>| gap.start <= from && from + size <= gap.end;
            return self.refused(layout(size, PAGE_SIZE), would_serve);
        };
        assert_eq!((address, start.addr().get()), (wanted, from));
        self.adopt(start, layout(size, PAGE_SIZE), Kind::Frames(address))
    }

    /// The index and the address of a run of frames, if there is one.
    pub(super) fn any_run(&self, dice: &mut Dice<'_>) -> Option<(usize, u64)> {
        let blocks = self.shadow.blocks();
        let last = if blocks.is_empty() { return None } else { self.any_block(dice) };
        blocks[..=last].iter().enumerate().rev().find_map(|(index, block)| match block.kind {
            Kind::Frames(address) => Some((index, address)),
            _ => None,
        })
    }

    /// Splits a run of frames, or gives a single frame one more owner or one fewer.
    pub(super) fn split_or_share(&mut self, dice: &mut Dice<'_>) {
        let Some((index, address)) = self.any_run(dice) else { return };
        let mut run = self.shadow.remove(index);
        self.calls += 1;
        if run.layout.size() > PAGE_SIZE {
            return self.split(run, address, dice);
        } else if dice.one_in(3) {
            run.owners -= 1;
            // SAFETY: the shadow is one of the owners, and forgets the frame with the last.
            assert_eq!(unsafe { self.heap.release_frames(address, 1) }, Ok(run.owners));
        } else {
            run.owners += 1;
            assert_eq!(self.heap.share_frame(address), Ok(run.owners));
        }
        if run.owners != 0 {
            self.shadow.insert(run);
        }
    }

    /// Splits a run that is out of the shadow. An empty half is an error, and so is sharing it.
    fn split(&mut self, mut run: Block, address: u64, dice: &mut Dice<'_>) {
        let count = run.layout.size() / PAGE_SIZE;
        self.release_other_owners(&run);
        run.owners = 1;
        let shared = self.heap.share_frame(address);
        assert!(matches!(shared, Err(FreeError::WrongCount { .. })), "{run:?} gave {shared:?}");
        let first = dice.spread(count + 1) - 1;
        // SAFETY: the run is the driver's.
        let split = unsafe { self.heap.split_frames(address, count, first) };
        if first == 0 || first == count {
            assert!(matches!(split, Err(FreeError::WrongCount { .. })), "{run:?} gave {split:?}");
            return self.shadow.insert(run);
        }
        assert_eq!(split, Ok(()));
        run.check();
        for pages in [0..first, first..count] {
            let (skipped, size) = (pages.start * PAGE_SIZE, pages.len() * PAGE_SIZE);
            // SAFETY: both halves are inside the run.
            let start = unsafe { run.start.add(skipped) };
            self.adopt(start, layout(size, PAGE_SIZE), Kind::Frames(address + skipped as u64));
        }
    }

    /// Leaves a run with one owner. Until then it cannot be freed.
    pub(super) fn release_other_owners(&mut self, run: &Block) {
        let Kind::Frames(address) = run.kind else { return };
        let count = run.layout.size() / PAGE_SIZE;
        for left in (1..run.owners).rev() {
            let freed = self.free_run(run, 0, count);
            let is_told =
                matches!(freed, Err(FreeError::Shared { owners, .. }) if owners == left + 1);
            assert!(is_told, "freeing {run:?} gave {freed:?}");
            // SAFETY: the shadow is all of the owners.
            assert_eq!(unsafe { self.heap.release_frames(address, count) }, Ok(left));
        }
    }

    /// Frees a run with a wrong count, from its middle, and twice. Each is an error.
    pub(super) fn free_wrongly(&mut self, dice: &mut Dice<'_>) {
        let index = self.any_block(dice);
        if !matches!(self.shadow.blocks()[index].kind, Kind::Pages | Kind::Frames(_)) {
            return;
        }
        let run = self.shadow.remove(index);
        self.release_other_owners(&run);
        let count = run.layout.size() / PAGE_SIZE;
        let name = if let Kind::Frames(at) = run.kind { at } else { run.range().start as u64 };
        let wrong = dice.pick(&[0, count / 2, count + 1, 2 * count, usize::MAX]);
        let error = self.free_run(&run, 0, wrong);
        let Err(FreeError::WrongCount { address, given, actual, .. }) = error else {
            panic!("freeing {wrong} pages of {run:?} gave {error:?}");
        };
        assert_eq!((address, given, actual), (name, wrong, count));
        let is_unknown = |error, at| matches!(error, Err(FreeError::NotAllocated { address, .. }) if address == at);
        let inside = dice.spread(run.layout.size() - 1);
        assert!(is_unknown(self.free_run(&run, inside, 1), name + inside as u64), "inside {run:?}");
        run.check();
        assert_eq!(self.free_run(&run, 0, count), Ok(()));
        assert!(self.rules.is_shared || is_unknown(self.free_run(&run, 0, count), name), "{run:?}");
    }

    pub(super) fn free_run(
        &mut self,
        run: &Block,
        offset: usize,
        count: usize,
    ) -> Result<(), FreeError> {
        // SAFETY: the only live run that can start there is `run`, which is out of the shadow.
        unsafe {
            match run.kind {
                Kind::Frames(address) => self.heap.free_frames(address + offset as u64, count),
                _ => self.heap.free_pages(run.start.add(offset), count),
            }
        }
    }
}
