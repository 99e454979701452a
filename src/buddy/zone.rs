//! Zones, which keep low physical memory for those who need it, and requests that choose among them.

use crate::region::{Backing, Page, Region};
use crate::util::align::{PAGE_SHIFT, padding};

/// A part of memory with free lists of its own.
///
/// The physical zones end at powers of two and frame 0 is never free, so no block lies in two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Zone {
    /// Physical memory below 1 MiB. Only a request that asks for it gets it.
    Low,
    /// Physical memory from 1 MiB to 16 MiB.
    Dma,
    /// Physical memory from 16 MiB to 4 GiB.
    Dma32,
    /// Physical memory from 4 GiB.
    Normal,
    /// Regions with no known physical address.
    Virtual,
    /// Pages that a [`MemorySource`](crate::MemorySource) has mapped.
    Mapped,
}

/// The first frames of `Dma`, `Dma32` and `Normal`.
const STARTS: [usize; 3] = [1 << (20 - PAGE_SHIFT), 1 << (24 - PAGE_SHIFT), 1 << (32 - PAGE_SHIFT)];

impl Zone {
    pub(crate) const ALL: [Self; 6] =
        [Self::Low, Self::Dma, Self::Dma32, Self::Normal, Self::Virtual, Self::Mapped];

    /// The order in which the heap uses zones: memory that cannot be frames goes first.
    pub(crate) const FOR_HEAP: &[Self] =
        &[Self::Virtual, Self::Mapped, Self::Normal, Self::Dma32, Self::Dma];

    #[inline]
    pub(crate) fn of(region: &Region, page: Page) -> Self {
        match region.backing() {
            Backing::Plain => Self::Virtual,
            Backing::Mapped => Self::Mapped,
            Backing::Physical => {
                Self::ALL[STARTS.iter().filter(|&&start| region.frame(page) >= start).count()]
            }
        }
    }
}

/// Which pages will do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Space {
    /// Any, for the heap's own use. They are aligned by their address.
    Heap,
    /// Any, but frames first. They are aligned by their address.
    Pages,
    /// Frames with a number below this one. They are aligned physically.
    Frames(usize),
}

impl Space {
    pub(crate) const ALL_FRAMES: Self = Self::Frames(usize::MAX);

    /// The zones to look in, in order.
    #[inline]
    pub(crate) fn zones(self) -> &'static [Zone] {
        use Zone::{Dma, Dma32, Low, Mapped, Normal, Virtual};
        match self {
            Self::Heap => Zone::FOR_HEAP,
            Self::Pages => &[Normal, Dma32, Dma, Virtual, Mapped],
            Self::Frames(limit) if limit <= STARTS[0] => &[Low],
            Self::Frames(limit) if limit <= STARTS[1] => &[Dma],
            Self::Frames(limit) if limit <= STARTS[2] => &[Dma32, Dma],
            Self::Frames(_) => &[Normal, Dma32, Dma],
        }
    }

    /// Whether the limit falls inside `zone`, so that only some of its blocks will do.
    #[inline]
    pub(super) fn cuts(self, zone: Zone) -> bool {
        let end = STARTS.get(zone as usize).copied().unwrap_or(usize::MAX);
        matches!(self, Self::Frames(limit) if limit < end)
    }

    pub(crate) fn is_limited(self) -> bool {
        matches!(self, Self::Frames(limit) if limit != usize::MAX)
    }
}

/// A request for a run of pages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Request {
    /// At least 1, and at most the pages in `isize::MAX` bytes.
    pub(crate) count: usize,
    /// In pages, a power of two.
    pub(crate) align: usize,
    pub(crate) space: Space,
}

impl Request {
    /// The first page from `page` on that is aligned as asked.
    #[inline]
    pub(super) fn first_aligned(&self, region: &Region, page: Page) -> Page {
        let physical = matches!(self.space, Space::Frames(_));
        page.plus(padding(if physical { region.frame(page) } else { page.number() }, self.align))
    }

    /// Whether a run at `page` would end within the limit.
    #[inline]
    pub(super) fn within_limit(&self, region: &Region, page: Page) -> bool {
        match self.space {
            Space::Frames(limit) => region.frame(page).saturating_add(self.count) <= limit,
            Space::Heap | Space::Pages => true,
        }
    }

    /// Whether whatever serves this request would serve `other` too.
    pub(super) fn implies(&self, other: &Self) -> bool {
        self.space == other.space && self.count >= other.count && self.align >= other.align
    }
}
