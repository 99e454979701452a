//! The driver's calls as a VM system: a page cache, tags, owners of whole runs, and ranges of frames.

use std::ops::Range;

use kheap::{Frames, FreeError, Owner, PAGE_SIZE};

use super::Driver;
use crate::gaps::must_serve_pages;
use crate::machine::SimHeap;
use crate::pager::Pager;
use crate::{Block, Dice, Kind, layout, scaled};

const FRAME: u64 = PAGE_SIZE as u64;

impl Driver<&SimHeap> {
    /// Makes a call, or a burst of calls.
    pub(crate) fn step_as_vm(&mut self, pager: &Pager<'_>, dice: &mut Dice<'_>) {
        self.calls += 1;
        match dice.below(16) {
            0 => {
                let mut left = self.heap.available_frames();
                while let count = dice.spread(8)
                    && count <= left
                    && self.cache(pager, count)
                {
                    left -= count;
                }
            }
            1 | 2 => _ = self.cache(pager, dice.spread(scaled(100, 8))),
            3 => (0..dice.spread(scaled(200, 8))).for_each(|_| pager.drop_any(dice)),
            4..7 => self.take_tagged(pager, dice),
            7..11 => self.share_or_release(dice),
            11..15 => self.free_range(dice),
            _ => self.audit_frames(pager),
        }
    }

    /// Adds a run to the page cache. Returns whether it was served.
    fn cache(&mut self, pager: &Pager<'_>, count: usize) -> bool {
        let Some(addresses) = pager.add(count) else { return false };
        let clash = self.shadow.overlap(addresses.clone());
        assert!(clash.is_none(), "the cached run {addresses:x?} overlaps {clash:x?}");
        true
    }

    fn take_tagged(&mut self, pager: &Pager<'_>, dice: &mut Dice<'_>) {
        let (count, tag) = (dice.spread(16), dice.pick(&pager.tags));
        let layout = layout(count * PAGE_SIZE, PAGE_SIZE);
        let Ok(address) = self.heap.alloc_frames(Frames::new(count).tag(tag)) else {
            self.refused(layout, |gap| must_serve_pages(gap, layout.size(), PAGE_SIZE));
            return;
        };
        self.adopt(self.heap.frame_pointer(address).unwrap(), layout, Kind::Frames(address));
    }

    fn share_or_release(&mut self, dice: &mut Dice<'_>) {
        let Some((index, address)) = self.any_run(dice) else { return };
        let mut run = self.shadow.remove(index);
        let count = run.layout.size() / PAGE_SIZE;
        assert_eq!(self.heap.physical_address(run.start.as_ptr()), Some(address));
        assert_eq!(self.heap.frame_owners(address), Ok(run.owners));
        let wrong = self.heap.share_frames(address, dice.pick(&[0, count + 1, 2 * count]));
        assert!(matches!(wrong, Err(FreeError::WrongCount { .. })), "{run:?} gave {wrong:?}");
        if dice.one_in(2) {
            run.owners += 1;
            assert_eq!(self.heap.share_frames(address, count), Ok(run.owners));
        } else {
            run.owners -= 1;
            // SAFETY: the shadow is one of the owners, and forgets the run with the last.
            assert_eq!(unsafe { self.heap.release_frames(address, count) }, Ok(run.owners));
        }
        if run.owners != 0 {
            self.shadow.insert(run);
        }
    }

    /// Frees frames from inside one run on, as far as the dice say or up to the first that is not the driver's.
    fn free_range(&mut self, dice: &mut Dice<'_>) {
        let Some((index, address)) = self.any_run(dice) else { return };
        let pages = self.shadow.blocks()[index].layout.size() / PAGE_SIZE;
        let start = address + dice.below(pages) as u64 * FRAME;
        let mut end = start + dice.spread(2 * pages + 8) as u64 * FRAME;
        let mut runs = Vec::new();
        let mut reached = start;
        while reached < end {
            let has = |run: &Block| frames_of(run).contains(&reached);
            let Some(index) = self.shadow.blocks().iter().rposition(has) else { break };
            let run = self.shadow.remove(index);
            reached = frames_of(&run).end;
            runs.push(run);
        }
        // The next frame may be the page cache's, which is not this call's to free.
        end = end.min(reached);
        // SAFETY: the frames are out of the shadow, and what is freed does not return to it.
        let freed = unsafe { self.heap.free_frame_range(start, ((end - start) / FRAME) as usize) };
        if let Some(shared) = runs.iter().find(|run| run.owners > 1) {
            let first = frames_of(shared).start.max(start);
            let is_told =
                matches!(freed, Err(FreeError::Shared { address, .. }) if address == first);
            assert!(is_told, "freeing {start:#x}..{end:#x} with {shared:?} gave {freed:?}");
            return runs.into_iter().for_each(|run| self.shadow.insert(run));
        }
        assert_eq!(freed, Ok(()));
        for rest in [address..start, end..reached].into_iter().filter(|rest| !rest.is_empty()) {
            let layout = layout((rest.end - rest.start) as usize, PAGE_SIZE);
            let pointer = self.heap.frame_pointer(rest.start).unwrap();
            self.adopt(pointer, layout, Kind::Frames(rest.start));
        }
    }

    /// Holds the counts of frames against the shadows, and against a walk over the pages.
    fn audit_frames(&mut self, pager: &Pager<'_>) {
        let runs = self.shadow.blocks().iter().filter(|block| block.kind != Kind::Bytes);
        let bytes = runs.map(|run| run.layout.size()).sum::<usize>() + pager.bytes();
        let (stats, pages) = (self.heap.stats(), self.heap.inspect().pages().collect::<Vec<_>>());
        assert_eq!(stats.frames, bytes, "{stats:?}");
        for tag in pager.tags {
            let tagged = pages.iter().filter(|run| run.tag == Some(tag));
            assert_eq!(tagged.map(|run| run.pages).sum::<usize>(), tag.frames(), "{tag:?}");
        }
        let is_high = |physical: Option<u64>| physical >= Some(1 << 20);
        let free = pages.iter().filter(|run| run.owner == Owner::Free && is_high(run.physical));
        let bounds = free.map(|run| run.pages).sum()..=(stats.free + stats.cached) / PAGE_SIZE;
        assert!(bounds.contains(&self.heap.available_frames()), "{bounds:?} in {stats:?}");
    }
}

/// The physical addresses of a run of frames. Any other block has none.
fn frames_of(run: &Block) -> Range<u64> {
    if let Kind::Frames(at) = run.kind { at..at + run.layout.size() as u64 } else { 0..0 }
}
