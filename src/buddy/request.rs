//! A request for a run of pages, and which pages will do for it.

use core::ops::Range;

use super::bands::{
    ALL_BANDS, DMA, DMA_START, DMA32, DMA32_START, LOW, MOVABLE, NORMAL, NORMAL_START, Zone,
    between,
};
use crate::raw::align::{PAGE_SIZE, down, padding};
use crate::region::{Backing, Page, Plane, Region, Row};
use crate::tuning::SECTION;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Space {
    /// Any pages from 1 MiB, but frames first.
    Pages,
    /// Frames whose numbers are in this range. They alone are aligned physically.
    Frames { from: usize, below: usize },
}

impl Space {
    pub(crate) const ALL_FRAMES: Self = Self::Frames { from: 0, below: usize::MAX };

    /// The bands to look in, as two sets of bits. Those in the lower half come first.
    #[inline]
    pub(super) fn bands(self) -> u64 {
        match self {
            Self::Pages => const { between(NORMAL, MOVABLE) | between(0, NORMAL) << u32::BITS },
            Self::Frames { below: ..=DMA_START, .. } => const { between(LOW, ALL_BANDS) },
            Self::Frames { below: ..=DMA32_START, .. } => const { between(DMA, MOVABLE) },
            Self::Frames { below: ..=NORMAL_START, .. } => const { between(DMA32, MOVABLE) },
            Self::Frames { .. } => const { between(NORMAL, MOVABLE) },
        }
    }

    /// The movable bands of the same zones.
    pub(super) fn movable_bands(self) -> u64 {
        let zones = Zone::ALL.into_iter().filter(|&zone| self.meets(zone));
        zones.filter_map(Zone::movable_band).map(|index| 1 << index).sum()
    }

    /// Whether any of the pages of `zone` may be in this space.
    pub(crate) fn meets(self, zone: Zone) -> bool {
        (self.bands() | self.bands() >> u32::BITS) >> zone.bands().start & 1 != 0
    }

    #[inline]
    pub(crate) fn is_physical(self) -> bool {
        matches!(self, Self::Frames { .. })
    }

    #[inline]
    pub(crate) fn is_limited(self) -> bool {
        self.is_physical() && self != Self::ALL_FRAMES
    }

    /// The part of `pages` that is in this space. It may be empty, or reversed.
    #[inline(never)]
    pub(crate) fn clamp(self, region: &Region, pages: Range<Page>) -> Range<Page> {
        let (from, below) = match (self, region.backing()) {
            (Self::Frames { from: 0, below }, Backing::Physical) if below > DMA_START => {
                (DMA_START, below)
            }
            (Self::Frames { from, below }, Backing::Physical) => (from, below),
            (Self::Frames { .. }, _) => return pages.end..pages.end,
            (_, Backing::Physical) => (DMA_START, usize::MAX),
            _ => return pages,
        };
        let (frame, count) = (region.frame(pages.start), pages.end.since(pages.start));
        let at = |limit: usize| pages.start.plus(limit.saturating_sub(frame).min(count));
        at(from)..at(below)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Request {
    /// At least 1.
    pub(crate) count: usize,
    /// In pages, a power of two.
    pub(crate) align: usize,
    pub(crate) space: Space,
}

impl Request {
    /// The place for the run in `pages`. It is the lowest in the highest section that has room, so that
    /// runs fill memory from the top down, while the bins fill it from the bottom up.
    #[inline(never)]
    pub(crate) fn place(&self, region: &Region, pages: Range<Page>) -> Option<Page> {
        if pages.start >= pages.end {
            return None;
        }
        let Range { start: first, end } = self.space.clamp(region, pages);
        let gap = padding(first.number().wrapping_add(self.row(region).skew), self.align);
        if first >= end || gap + self.count > end.since(first) {
            return None;
        }
        let spare = end.since(first) - gap - self.count;
        Some(first.plus(gap + down(down(spare, self.align), SECTION / PAGE_SIZE)))
    }

    /// What a search of the region's summary looks for.
    #[inline]
    pub(crate) fn row(&self, region: &Region) -> Row {
        let skew = if self.space.is_physical() { region.frame(Page::new(0)) } else { 0 };
        Row { plane: Plane::Free, count: self.count, align: self.align, skew }
    }
}
