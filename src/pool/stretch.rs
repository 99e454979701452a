//! Stretches: free extents and buddy blocks that touch one another.
//!
//! ```text
//!  | live | extent | buddy block | buddy block | extent | live |
//!          '---------------- one stretch ---------------'
//! ```
//!
//! The lists know only the pieces. A request that no one piece serves may still fit in their stretch.

use core::ops::Range;

use super::blocks::class_of;
use super::{Pool, Want};
use crate::bins::{Bins, Extent, SMALLEST};
use crate::buddy::{Free, Zone};
use crate::raw::align::{PAGE_SIZE, padding, up};
use crate::raw::block::Block;
use crate::region::{Map, Page, Region};

/// What a stretch is measured from.
pub(super) enum Seed {
    Extent,
    /// A buddy block, or a live block of the bins with all the bytes that it takes.
    Other,
}

/// How far a stretch is followed on each side.
#[derive(Clone, Copy)]
pub(super) struct Reach {
    pub(super) bytes: usize,
    pub(super) extents: usize,
    /// The ways to the extent before an address, and to the one after it.
    pub(super) sides: [Side; 2],
}

type Side = unsafe fn(&Map, &Region, usize) -> Option<Extent>;

impl Reach {
    /// As far as a stretch goes that has no loose pages.
    pub(super) const QUICK: Self =
        Self { bytes: usize::MAX, extents: 2, sides: [Bins::before, Bins::after] };
    /// The same, but a damaged extent ends the stretch.
    pub(super) const CAREFUL: Self =
        Self { sides: [Bins::sound_before, Bins::sound_after], ..Self::QUICK };
}

impl Pool {
    /// Serves `want` from the stretch that the free `page` is in. If that is too short, it returns the
    /// page at which it ends.
    #[cold]
    #[inline(never)]
    pub(crate) fn take_around(&mut self, want: &Want, page: Page) -> Result<Block, Page> {
        let (next, wanted) = self.place_around(want, page)?;
        let end = Page::from_next(wanted.end);
        // A run that needs no extent stays untouched.
        if let Want::Run(request) = want
            && let Ok(run) =
                self.buddy.claim(&self.map, Page::containing(wanted.start), request.count)
        {
            return Ok(self.begin_run(run.into_block().ok_or(end)?, request));
        }
        // SAFETY: the stretch was measured just now.
        let bytes = unsafe { self.claim(next, wanted) }.ok_or(end)?;
        Ok(match want {
            Want::Block { size, .. } => self.lend(bytes, *size),
            Want::Run(request) => self.begin_run(bytes, request),
        })
    }

    /// Where the stretch of `page` starts, and the bytes in it that `want` would get. It fails as
    /// [`take_around`](Self::take_around) does.
    fn place_around(&self, want: &Want, page: Page) -> Result<(usize, Range<usize>), Page> {
        let block = Free::containing(&self.map, page).ok_or(page.plus(1))?;
        let (size, align) = match *want {
            Want::Block { size, align } => (size.max(SMALLEST), align),
            Want::Run(request) => (want.size(), request.align.saturating_mul(PAGE_SIZE)),
        };
        let reach =
            Reach { bytes: size.saturating_add(align), extents: usize::MAX, ..Reach::QUICK };
        // SAFETY: the seed is a buddy block.
        let free = unsafe {
            self.measure(block.first.address()..block.end().address(), Seed::Other, reach)
        };
        let pages = Page::from_next(free.start)..Page::containing(free.end);
        let start = match want {
            Want::Block { .. } => free.start.checked_add(padding(free.start, align)),
            Want::Run(request) => {
                request.place(self.map.region(page.address()), pages.clone()).map(Page::address)
            }
        };
        match start {
            Some(start) if free.end.saturating_sub(start) >= size => {
                Ok((free.start, start..start + size))
            }
            _ => Err(pages.end),
        }
    }

    /// The free bytes around a block that is out, with its own. It is `None` for an object of a slab.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    pub(crate) unsafe fn room_around(&self, block: &Block, size: usize) -> Option<Range<usize>> {
        if class_of(self.map.find(block.start())?.record(block.start())?).is_some() {
            return None;
        }
        let own = block.start()..block.start() + block.size().max(SMALLEST);
        // SAFETY: by this function's contract, the block takes those bytes in the bins.
        Some(unsafe { self.measure(own, Seed::Other, Reach { bytes: size, ..Reach::QUICK }) })
    }

    /// Grows a block over the free space on both sides, so that it starts at a multiple of `align`
    /// and has at least `size` bytes. It keeps all its old bytes, so that its holder can move the
    /// contents down, and then shrink it to `size`.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    #[cold]
    pub(crate) unsafe fn widen(&mut self, block: &mut Block, size: usize, align: usize) -> bool {
        // SAFETY: by this function's contract. The free bytes on each side were measured just now, and
        // become part of the block.
        unsafe {
            if self.resize(block, size) {
                return true;
            }
            let Some(free) = self.room_around(block, size) else { return false };
            let (start, takes) = (up(free.start, align), block.size().max(SMALLEST));
            if free.end - start < size {
                return false;
            }
            self.padding -= takes - block.size();
            self.block_bytes += takes - block.size();
            *block = Block::new(block.start(), takes);
            self.annex(block, block.end(), block.end()..start + size);
            self.annex(block, free.start, start..block.start());
        }
        true
    }

    /// Adds the `wanted` bytes, if there are any, to a block that is out.
    ///
    /// # Safety
    ///
    /// They touch it, and are as for [`claim`](Self::claim).
    unsafe fn annex(&mut self, block: &mut Block, next: usize, wanted: Range<usize>) {
        if wanted.start < wanted.end {
            // SAFETY: by this function's contract.
            let Some(bytes) = (unsafe { self.claim(next, wanted) }) else {
                return debug_assert!(false, "the bytes were free");
            };
            self.block_bytes += bytes.size();
            block.join(bytes);
        }
    }

    /// Follows the free memory on each side of `seed`. It stops at the edge of the zone `Low`.
    ///
    /// # Safety
    ///
    /// `kind` says what those bytes are.
    #[cold]
    #[inline(never)]
    pub(super) unsafe fn measure(
        &self,
        seed: Range<usize>,
        kind: Seed,
        reach: Reach,
    ) -> Range<usize> {
        let region = self.map.region(seed.start);
        let is_low = |page| Zone::of(region, page) == Zone::Low;
        let starts_low = is_low(Page::containing(seed.start));
        let mut edges = [seed.start, seed.end];
        for (edge, is_up) in edges.iter_mut().zip([false, true]) {
            let (mut size, mut extents, mut is_extent) = (0, 0, matches!(kind, Seed::Extent));
            while size < reach.bytes && extents <= reach.extents {
                let (page, mut piece) = (Page::containing(*edge), 0);
                let next = if is_up { Free::at } else { Free::before };
                if *edge % PAGE_SIZE == 0
                    && let Some(block) = next(&self.map, region, page)
                    && is_low(block.first) == starts_low
                {
                    (piece, is_extent) = (block.pages() * PAGE_SIZE, false);
                } else if !is_extent && !starts_low {
                    let next = reach.sides[usize::from(is_up)];
                    // SAFETY: the stretch has a buddy block or a live block on this side.
                    piece =
                        unsafe { next(&self.map, region, *edge) }.map_or(0, |extent| extent.size);
                    (extents, is_extent) = (extents + 1, true);
                }
                if piece == 0 {
                    break;
                }
                (size, *edge) = (size + piece, if is_up { *edge + piece } else { *edge - piece });
            }
        }
        edges[0]..edges[1]
    }

    /// Takes the `wanted` bytes out of a stretch. Their pages go to the bins, which merge them with the
    /// extents, so that one extent has them all.
    ///
    /// # Safety
    ///
    /// [`measure`](Self::measure) has just found that a stretch starts at `next`, and has those bytes.
    /// If they are fewer than [`SMALLEST`], they become part of a block that they touch.
    #[cold]
    #[inline(never)]
    pub(super) unsafe fn claim(&mut self, mut next: usize, wanted: Range<usize>) -> Option<Block> {
        let (first, end) = (Page::containing(wanted.start), Page::from_next(wanted.end));
        let mut extent = None;
        while next < wanted.end {
            let region = self.map.region(next);
            extent = match Free::at(&self.map, region, Page::containing(next)) {
                Some(block) if block.end() <= first => {
                    next = block.end().address();
                    continue;
                }
                Some(block) => {
                    let from = block.first.max(first);
                    self.adopt(from, block.reach(&self.map, end).since(from))
                }
                // SAFETY: this piece is an extent, so what is before it is none.
                None => unsafe { Bins::after(&self.map, region, next) },
            };
            next = extent?.end();
        }
        // SAFETY: by this function's contract, the last extent has them all now.
        Some(unsafe { self.cut(extent?, wanted.start, wanted.len()) })
    }
}
