//! The free stretches of a heap, worked out from the shadow. They say when a refusal is false.

use std::ops::Range;

use kheap::{Heap, Owner, PAGE_SIZE};

use crate::{MIB, Memory, Shadow, Subject};

/// The blocks that a heap of several regions has taken for good: its indices of regions, and the
/// records of small physical ranges. Nothing says where they are.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tables {
    /// How many there are at most.
    pub count: usize,
    /// The bytes of all of them.
    pub bytes: usize,
}

impl Tables {
    /// One of `gaps` that shows a refusal to be false, wherever the tables are.
    pub(crate) fn false_refusal(
        self,
        gaps: &[Range<usize>],
        would_serve: impl Fn(&Range<usize>) -> bool,
    ) -> Option<&Range<usize>> {
        // A table spoils one gap, or one of the parts that are a table's size apart.
        let parts = |gap: &Range<usize>| {
            let (mut from, mut parts) = (gap.start, 1);
            for part in 1..=self.count {
                let cut = gap.start + gap.len() / (self.count + 1) * part;
                if from < cut && would_serve(&(from..cut)) {
                    let next = cut + self.bytes;
                    if next >= gap.end || !would_serve(&(next..gap.end)) {
                        break;
                    }
                    (from, parts) = (next, parts + 1);
                }
            }
            parts
        };
        let mut found = 0;
        gaps.iter().filter(|gap| would_serve(gap)).find(|gap| {
            found += parts(gap);
            found > self.count
        })
    }
}

/// The metadata of a heap whose only region has these addresses.
pub(crate) fn own_metadata(region: Range<usize>) -> usize {
    // A region has a summary for each aligned 64 pages that it touches, so its place among those counts.
    const SUMMED_UP: usize = 64 * PAGE_SIZE;
    let memory = Memory::new(SUMMED_UP + region.len());
    let offset = region.start.wrapping_sub(memory.at(0).addr()) % SUMMED_UP;
    // SAFETY: the memory outlives the heap.
    unsafe { Heap::new(memory.at(offset), region.len()) }.stats().metadata
}

/// What a live block may take outside a slab.
fn footprint(size: usize) -> usize {
    size.max(32).next_multiple_of(8)
}

/// The stretches of `regions` that hold no live block, slab, metadata or memory below 1 MiB.
pub(crate) fn gaps(
    regions: &[Range<usize>],
    shadow: &Shadow,
    heap: &(impl Subject + ?Sized),
) -> Vec<Range<usize>> {
    let blocks = shadow.blocks().iter().map(|block| {
        let start = block.start.addr().get();
        start..start + footprint(heap.padded(block.layout))
    });
    let pages = heap.pages().into_iter().filter_map(|run| {
        let size = run.pages * PAGE_SIZE;
        let low = run.physical.map_or(0, |at| (MIB as u64).saturating_sub(at) as usize);
        let taken = if matches!(run.owner, Owner::Slab { .. }) { size } else { low.min(size) };
        (taken != 0).then(|| run.address..run.address + taken)
    });
    let mut taken: Vec<_> = blocks.chain(pages).collect();
    taken.sort_unstable_by_key(|range| range.start);
    let mut gaps = Vec::new();
    for region in regions {
        // The metadata is at the end: at most 0.8%, and a header.
        let end = region.end.saturating_sub(region.len() / 125 + 256);
        let mut from = region.start.next_multiple_of(8);
        for range in taken.iter().filter(|range| range.end > region.start && range.start < end) {
            gaps.push(from..range.start);
            from = from.max(range.end);
        }
        gaps.push(from..end);
    }
    gaps.retain(|gap| !gap.is_empty());
    gaps
}

/// The whole pages of `gap`.
pub(crate) fn whole_pages(gap: &Range<usize>) -> Range<usize> {
    gap.start.next_multiple_of(PAGE_SIZE)..gap.end / PAGE_SIZE * PAGE_SIZE
}

/// Whether `gap` exceeds a block's size and alignment by a bin step, which is at most an eighth.
pub(crate) fn must_serve_block(gap: &Range<usize>, size: usize, align: usize) -> bool {
    let needed = footprint(size) + align;
    gap.len() >= needed + needed / 8 + 8
}

/// Whether `gap` holds `size` bytes at a multiple of `align`.
pub(crate) fn must_serve_pages(gap: &Range<usize>, size: usize, align: usize) -> bool {
    let end = gap.start.checked_next_multiple_of(align).and_then(|start| start.checked_add(size));
    end.is_some_and(|end| end <= gap.end)
}
