//! Random calls, against a sorted list of what is live. The pool must serve nothing but gaps, and a search
//! must find every gap that has a whole page.

use core::ops::Range;

use fastrand::Rng;

use super::std::vec::Vec;
use super::{DMA, DMA32, Rig};
use crate::buddy::{Request, Space};
use crate::pool::Want;
use crate::raw::align::{GRANULE, PAGE_SIZE, down, up};
use crate::region::tests::{Ground, scaled};
use crate::tuning::{LARGEST_CLASS, SECTION};

/// Bytes through which free memory can run on.
struct Span {
    bytes: Range<usize>,
    /// If it is physical, the frame that the memory's first page would be.
    frame: Option<usize>,
}

struct Model {
    rig: Rig,
    rng: Rng,
    spans: Vec<Span>,
    /// The live bytes in order, and whether they are a run.
    live: Vec<(Range<usize>, bool)>,
    /// The pages of the memory.
    pages: usize,
}

impl Model {
    fn new(pages: usize, seed: u64) -> Self {
        let rig = Rig::on(Ground::with_memory(pages * PAGE_SIZE));
        Self { rig, rng: Rng::with_seed(seed), spans: Vec::new(), live: Vec::new(), pages }
    }

    /// Adds regions that touch, between these pages. `frame` is as in a span.
    fn add_apart(&mut self, edges: &[usize], frame: Option<usize>) {
        for pair in edges.windows(2) {
            self.rig.add_apart(pair[0]..pair[1], frame.map(|frame| frame + pair[0]));
        }
        self.spans.push(Span { bytes: super::pages(edges[0]..edges[edges.len() - 1]), frame });
    }

    /// Adds a region that keeps its own metadata. It continues the last span if it touches that.
    fn add_inside(&mut self, bytes: Range<usize>) {
        let plan = self.rig.ground.inside(bytes.clone());
        self.rig.add(plan);
        let end = bytes.start + plan.len;
        match self.spans.last_mut() {
            Some(last) if last.bytes.end == bytes.start => last.bytes.end = end,
            _ => self.spans.push(Span { bytes: bytes.start..end, frame: None }),
        }
    }

    /// The free stretches, each with the `frame` of its span.
    fn gaps(&self) -> Vec<Span> {
        let mut gaps = Vec::new();
        for Span { bytes, frame } in &self.spans {
            let mut start = bytes.start;
            for (live, _) in self.live.iter().filter(|(live, _)| bytes.contains(&live.start)) {
                gaps.push(Span { bytes: start..live.start, frame: *frame });
                start = live.end;
            }
            gaps.push(Span { bytes: start..bytes.end, frame: *frame });
        }
        gaps
    }

    /// The lowest place for `want` in `gap` from the offset `from` on.
    fn place(want: Want, gap: &Span, from: usize) -> Option<usize> {
        let (align, space) = match want {
            Want::Block { align, .. } => (align, Space::Pages),
            Want::Run(request) => (request.align * PAGE_SIZE, request.space),
        };
        let offset = |limit: usize, frame| limit.saturating_sub(frame).saturating_mul(PAGE_SIZE);
        let (low, high, skew) = match (space, gap.frame) {
            (Space::Pages, None) => (0, usize::MAX, 0),
            (Space::Pages, Some(frame)) => (offset(DMA, frame), usize::MAX, 0),
            (Space::Frames { .. }, None) => return None,
            (Space::Frames { from, below }, Some(frame)) => {
                (offset(from.max(DMA), frame), offset(below, frame), frame * PAGE_SIZE)
            }
        };
        let start = up(gap.bytes.start.max(low).max(from) + skew, align) - skew;
        (start + want.size() <= gap.bytes.end.min(high)).then_some(start)
    }

    /// A size that no slab has.
    fn size(&mut self) -> usize {
        let most = (self.pages * PAGE_SIZE / 2) >> self.rng.usize(..7);
        LARGEST_CLASS + GRANULE + down(self.rng.usize(..most), GRANULE)
    }

    /// Half of the requests are within a few bytes of a gap's size, where a search is likeliest to err.
    fn want(&mut self) -> Want {
        let (gaps, mut size) = (self.gaps(), self.size());
        if self.rng.bool() {
            let gap = gaps[self.rng.usize(..gaps.len())].bytes.len();
            size = (gap + GRANULE).saturating_sub(self.rng.usize(..6) * GRANULE);
            size = size.max(LARGEST_CLASS + GRANULE);
        }
        let shift = if self.rng.bool() { 0 } else { self.rng.usize(..4) };
        if self.rng.u8(..3) != 0 {
            return Want::Block { size, align: GRANULE << (shift * 11 / 3) };
        }
        let space = match (self.rng.u8(..3), self.rng.choice(&gaps).and_then(|gap| gap.frame)) {
            (0, Some(_)) => Space::ALL_FRAMES,
            (1, Some(frame)) => {
                let from = frame.max(DMA) + self.rng.usize(..self.pages / 2);
                Space::Frames { from, below: from + self.rng.usize(1..self.pages) }
            }
            _ => Space::Pages,
        };
        Want::Run(Request { count: (size / PAGE_SIZE).max(1), align: 1 << shift, space })
    }

    fn allocate(&mut self) {
        let (want, gaps) = (self.want(), self.gaps());
        // The search must be thorough by itself, so it sometimes comes first.
        let quick = if self.rng.u8(..4) == 0 { None } else { self.rig.take(want) };
        let Some(start) = quick.or_else(|| self.rig.search(want).0) else {
            for gap in gaps.iter().filter(|gap| Self::place(want, gap, 0).is_some()) {
                let page = Want::Block { size: PAGE_SIZE, align: PAGE_SIZE };
                let has_page = Self::place(page, gap, 0).is_some();
                assert!(!has_page, "{} bytes were not found in {:?}", want.size(), gap.bytes);
            }
            return;
        };
        assert!(gaps.iter().any(|gap| Self::place(want, gap, start) == Some(start)), "{start}");
        let place = self.live.partition_point(|(live, _)| live.start < start);
        self.live.insert(place, (start..start + want.size(), matches!(want, Want::Run(_))));
    }

    fn free(&mut self, index: usize) {
        match self.live.remove(index) {
            (bytes, true) => self.rig.free_run(bytes),
            (bytes, false) => self.rig.free(bytes),
        }
    }

    /// A block grows in place or is widened, and keeps only its new size.
    fn resize(&mut self, index: usize) {
        let (old, _) = self.live.remove(index);
        let near = (old.len() + self.rng.usize(..9) * GRANULE - 32).max(LARGEST_CLASS + GRANULE);
        let (size, mut block) =
            (if self.rng.bool() { near } else { self.size() }, self.rig.block(old.clone()));
        let mut new = old.clone();
        // SAFETY: the block is live.
        if unsafe { self.rig.pool().widen(&mut block, size, GRANULE) } {
            let whole = self.rig.offsets(&block);
            assert!(whole.len() >= size && self.rig.resize(whole.clone(), size));
            new = whole.start..whole.start + size;
            let is_place = |gap: &Span| {
                gap.bytes.contains(&old.start)
                    && Self::place(super::block(size), gap, new.start) == Some(new.start)
            };
            assert!(self.gaps().iter().any(is_place), "{old:?} became {new:?}");
        }
        self.live.insert(index, (new, false));
    }

    fn run(mut self, steps: usize) {
        let capacity: usize = self.spans.iter().map(|span| span.bytes.len()).sum();
        for step in 0..steps {
            let index = self.rng.usize(..self.live.len().max(1));
            match (self.rng.u8(..20), self.live.get(index)) {
                (0, _) => self.rig.flush(),
                (1..4, Some((_, false))) => self.resize(index),
                (4..11, Some(_)) => self.free(index),
                _ => self.allocate(),
            }
            let lent: usize = self.live.iter().map(|(live, _)| live.len()).sum();
            let pool = self.rig.pool();
            assert_eq!((pool.lent(), pool.available()), (lent, capacity - lent));
            // A check of all records is slow in a large pool, and damage does not go away.
            if step % scaled(self.pages / 32, 8) == 0 {
                assert_eq!(self.rig.fault(), None);
            }
        }
        while !self.live.is_empty() {
            self.free(0);
        }
        self.rig.flush();
        let whole = |it: &Span| {
            (it.bytes.end / PAGE_SIZE).saturating_sub(it.bytes.start.div_ceil(PAGE_SIZE))
        };
        let free_pages = self.spans.iter().map(whole).sum();
        assert_eq!((self.rig.pool().buddy.pages(), self.rig.fault()), (free_pages, None));
    }
}

/// Runs a model with several seeds, on `pages` pages of which `build` makes regions.
fn check(pages: usize, build: impl Fn(&mut Model)) {
    for seed in 0..scaled(20, 1) as u64 {
        let mut model = Model::new(pages, seed);
        build(&mut model);
        model.run(scaled(1000, 16));
    }
}

#[test]
fn regions_that_start_and_end_inside_pages() {
    check(32, |model| {
        for bytes in [1000..50_000, 50_000..51_000, 51_000..58_000, 58_000..130_000] {
            model.add_inside(bytes);
        }
    });
}

#[test]
fn regions_that_continue_one_another() {
    check(32, |model| {
        model.add_apart(&[0, 7, 8, 9, 20], None);
        model.add_inside(20 * PAGE_SIZE..130_000);
    });
}

#[test]
fn regions_that_touch_and_do_not_continue_one_another() {
    check(32, |model| {
        model.add_apart(&[0, 9], None);
        model.add_apart(&[9, 14, 20], Some(DMA32 + 3));
        model.add_apart(&[20, 32], Some(2 * DMA32));
    });
}

#[test]
fn frames_around_the_edge_of_a_zone_or_a_section() {
    for edge in [DMA, DMA32, DMA32 + SECTION / PAGE_SIZE] {
        check(32, |model| model.add_apart(&[0, 5, 17, 32], Some(edge - 11)));
    }
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn several_sections_in_regions_that_end_inside_them() {
    let pages = 6 * SECTION / PAGE_SIZE;
    check(pages, |model| model.add_apart(&[0, pages / 5, pages / 4, pages], Some(DMA32 - 100)));
    check(pages, |model| model.add_inside(5000..pages * PAGE_SIZE - 3000));
}
