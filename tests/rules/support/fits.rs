//! Decides whether a request fitted at every moment of the call that refused it.
//!
//! It looks at the heap afterwards, when all CPUs have stopped and every cache is empty. What is
//! free or evictable then was so throughout the call, unless it was freed after the call began. Every doubt is
//! settled in the heap's favour, so a request that is found to fit was refused wrongly.

use std::alloc::Layout;
use std::ops::Range;

use kheap::{FrameTag, Owner, PAGE_SIZE, PageRun};
use kheap_model::KIB;

use super::MB;
use super::machine::Computer;

/// The largest block that may lie in a slab.
const SMALL: usize = 256;
/// No slab of small blocks is longer than this.
const SLAB: usize = 32 * KIB;

/// What was asked for.
#[derive(Clone, Copy, Debug)]
pub enum Request {
    /// A block, new or resized.
    Block(Layout),
    /// A run of pages.
    Pages(Layout),
    /// A run of frames below a physical address.
    Frames(Layout, u64),
    /// A run of frames for a page cache.
    Cached(Layout),
}

/// How a heap may grow.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The most bytes that may be mapped.
    pub mapped: usize,
    /// The size from which blocks are mapped alone.
    pub alone: usize,
}

/// What happened in the heap after a call began.
pub struct Since {
    /// The addresses of the blocks and runs whose free had not returned by then.
    pub freed: Vec<Range<usize>>,
    /// Whether the source was asked to map anything.
    pub has_mapped: bool,
    /// Whether any run was evicted. Its pages may have joined a gap since.
    pub has_evicted: bool,
}

/// The free memory of a heap at rest.
pub struct Survey {
    /// The longest stretches of free and evictable pages, each with the physical address of its start.
    stretches: Vec<(Range<usize>, Option<u64>)>,
    largest_block: usize,
    fixed: Range<usize>,
    /// The limits of a heap that grows, and the bytes that it cannot unmap.
    growth: Option<(Limits, usize)>,
}

impl Survey {
    /// Empties the caches, looks at the pages, and trims the heap.
    pub fn of(computer: &Computer, limits: Option<Limits>) -> Self {
        computer.flush_all();
        let mut stretches: Vec<(Range<usize>, Option<u64>)> = Vec::new();
        let is_clear =
            |run: &PageRun| run.owner == Owner::Free || run.tag.is_some_and(FrameTag::can_evict);
        for run in computer.inspect().pages().filter(is_clear) {
            let end = run.address + run.pages * PAGE_SIZE;
            match stretches.last_mut() {
                Some((last, _)) if last.end == run.address => last.end = end,
                _ => stretches.push((run.address..end, run.physical)),
            }
        }
        let largest_block = computer.stats().largest;
        let growth = limits.map(|limits| {
            computer.trim();
            (limits, computer.source().mapped())
        });
        Self { stretches, largest_block, fixed: computer.fixed(), growth }
    }

    /// Says where `request` would have fitted throughout its call, if anywhere.
    pub fn room_for(&self, request: Request, since: &Since) -> Option<String> {
        let held: Vec<_> = since.freed.iter().map(pages_held_by).collect();
        let (layout, below) = match request {
            Request::Block(layout) => return self.room_for_block(layout, since, &held),
            Request::Pages(layout) => (layout, None),
            Request::Frames(layout, below) => (layout, Some(below)),
            Request::Cached(layout) => (layout, Some(u64::MAX)),
        };
        let (size, align) = (layout.size() as u64, layout.align() as u64);
        let gap = self.gaps(&held, false).into_iter().find(|(gap, physical)| {
            let (start, limit) = match (below, physical) {
                (None, _) => (gap.start as u64, u64::MAX),
                (Some(below), Some(physical)) => (*physical, below),
                (Some(_), None) => return false,
            };
            start.next_multiple_of(align) + size <= limit.min(start + gap.len() as u64)
        });
        gap.map(|(gap, physical)| format!("the pages {gap:#x?} at {physical:x?} were free"))
    }

    fn room_for_block(
        &self,
        layout: Layout,
        since: &Since,
        held: &[Range<usize>],
    ) -> Option<String> {
        let size = footprint(layout.size());
        if let Some((limits, mapped)) = self.growth {
            let taken = mapped + held.iter().map(Range::len).sum::<usize>();
            let wanted = size + layout.align();
            if taken + wanted + wanted / 100 + 64 * KIB <= limits.mapped {
                return Some(format!(
                    "at most {taken} of {} bytes had to be mapped",
                    limits.mapped
                ));
            } else if size >= limits.alone {
                return None;
            }
        }
        let needed = (size + layout.align()) * 9 / 8 + 8;
        // The largest block may be a free object of a slab, which is no gap.
        let is_gap = self.largest_block > SMALL
            && held.is_empty()
            && !since.has_mapped
            && !since.has_evicted;
        if is_gap && self.largest_block >= needed {
            return Some(format!("a gap of {} bytes was free", self.largest_block));
        }
        let gaps = self.gaps(held, !since.has_mapped);
        let gap = gaps.iter().find(|(gap, _)| gap.len() >= needed);
        gap.map(|(gap, _)| format!("the {} bytes at {:#x} were free", gap.len(), gap.start))
    }

    /// The free stretches less the `held` pages. Those that came from a source count if `grown`.
    fn gaps(&self, held: &[Range<usize>], grown: bool) -> Vec<(Range<usize>, Option<u64>)> {
        let mut held = held.to_vec();
        held.sort_unstable_by_key(|range| range.start);
        let mut gaps = Vec::new();
        for (stretch, physical) in &self.stretches {
            if !grown && !self.fixed.contains(&stretch.start) {
                continue;
            }
            let mut push = |gap: Range<usize>| {
                let physical = physical.map(|start| start + (gap.start - stretch.start) as u64);
                gaps.extend((!gap.is_empty()).then_some((gap, physical)));
            };
            // Memory below 1 MiB is kept for those who ask for it.
            let mut from = stretch.start + physical.map_or(0, |at| MB.saturating_sub(at) as usize);
            for range in held.iter().filter(|range| range.start < stretch.end) {
                push(from..range.start);
                from = from.max(range.end);
            }
            push(from..stretch.end);
        }
        gaps
    }
}

/// The most that a block of `size` bytes takes outside a slab.
fn footprint(size: usize) -> usize {
    let rounding = if (SMALL + 1..=64 * KIB).contains(&size) { size / 8 } else { 0 };
    (size + rounding).max(32).next_multiple_of(8)
}

/// All the pages that may have been kept from being free by the block at these addresses.
fn pages_held_by(block: &Range<usize>) -> Range<usize> {
    let margin = if block.len() <= SMALL { SLAB } else { PAGE_SIZE };
    let end = block.start + footprint(block.len()) + margin;
    (block.start - margin) / PAGE_SIZE * PAGE_SIZE..end.next_multiple_of(PAGE_SIZE)
}
