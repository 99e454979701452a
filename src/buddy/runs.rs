//! Exact runs of pages: finding one, and the record by which a wrong free is refused.

use super::{Block, Blocks, Request, Space, TOP_ORDER, Zone, order_for};
use crate::FreeError;
use crate::region::{Kind, Map, Page, Record};

impl Blocks {
    /// Takes a run out of one block, and gives the block's tail back. Its pages are left `Plain`.
    ///
    /// It takes a step for each order, and scans a zone only if the request's limit falls inside it.
    #[inline]
    pub(crate) fn take(&mut self, map: &Map, request: Request) -> Option<Page> {
        let order = order_for(request.count.max(request.align));
        for &zone in request.space.zones() {
            if request.space.cuts(zone) {
                if !self.known_refusal(request)
                    && let Some(first) = self.scan(map, zone, request)
                {
                    return Some(first);
                }
            } else if let Some(block) = self.smallest(zone, order)
                && request.first_aligned(&map.region(block.first.address()), block.first)
                    == block.first
            {
                self.claim(map, block, block.first, request.count);
                return Some(block.first);
            }
        }
        None
    }

    /// Takes the smallest block of `1 << order` pages or more, but at most `most` pages of it, a
    /// power of two. Returns the first page, which is aligned to `1 << order`, and the count.
    pub(crate) fn take_some(
        &mut self,
        map: &Map,
        order: usize,
        most: usize,
    ) -> Option<(Page, usize)> {
        let block = Space::Pages.zones().iter().find_map(|&zone| self.smallest(zone, order))?;
        let count = block.pages().min(most);
        let is_aligned = block.first.number().is_multiple_of(1 << order);
        is_aligned.then(|| self.claim(map, block, block.first, count))?;
        Some((block.first, count))
    }

    /// As [`take`](Self::take), but blocks that touch are joined, buddies or not.
    ///
    /// It may take a step for each block of a quarter of the run's size or more. It does not repeat
    /// a scan that failed until something is freed.
    #[cold]
    pub(crate) fn take_joining(&mut self, map: &Map, request: Request) -> Option<Page> {
        if let Some(first) = self.take(map, request) {
            return Some(first);
        }
        if request.count > self.pages || self.known_refusal(request) {
            return None;
        }
        let found = request.space.zones().iter().find_map(|&zone| self.scan(map, zone, request));
        if found.is_none() {
            self.refused = Some(request);
        }
        found
    }

    fn known_refusal(&self, request: Request) -> bool {
        self.refused.is_some_and(|refused| request.implies(&refused))
    }

    #[cold]
    fn scan(&mut self, map: &Map, zone: Zone, request: Request) -> Option<Page> {
        // Any run of n pages holds a whole block of half the largest power of two in n.
        let order = (request.count.ilog2().saturating_sub(1) as usize).min(TOP_ORDER);
        let (block, first) =
            self.iter(map, zone, order).find_map(|block| self.fit_around(map, block, request))?;
        self.claim(map, block, first, request.count);
        Some(first)
    }

    /// A place for the run in the free stretch around `block`, and the block that it starts in.
    fn fit_around(&self, map: &Map, block: Block, request: Request) -> Option<(Block, Page)> {
        let region = map.region(block.first.address());
        // Looking further back could lead into a lower zone.
        let own = request.first_aligned(&region, block.first);
        if own.plus(request.count) <= block.end() && request.within_limit(&region, own) {
            return Some((block, own));
        }
        let is_low = |block: &Block| Zone::of(&region, block.first) == Zone::Low;
        let mut start = block;
        while block.first.since(start.first) < request.count + request.align
            && let Some(earlier) = self.before(&region, start.first)
            && is_low(&earlier) == is_low(&block)
        {
            start = earlier;
        }
        let first = request.first_aligned(&region, start.first);
        if !request.within_limit(&region, first) {
            return None;
        }
        while start.end() <= first {
            start = self.at(&region, start.end())?;
        }
        let mut last = start;
        while last.end() < first.plus(request.count) {
            last = self.at(&region, last.end())?;
        }
        Some((start, first))
    }
}

/// Records that `count` pages, from that of `record`, were handed out.
#[inline(always)]
pub(crate) fn begin_run(record: &Record, count: usize) {
    record.set_pages(count);
    record.set_kind(Kind::RUN);
}

/// The record of the live run of `count` pages at `page`.
#[inline(always)]
pub(crate) fn check_run(map: &Map, page: Page, count: usize) -> Result<&Record, FreeError> {
    let address = page.address() as u64;
    let record = map.find(page.address()).map(|_| map.record(page));
    let record = record.filter(|record| record.kind() == Kind::RUN);
    let record = record.ok_or(FreeError::NotAllocated { address })?;
    match record.pages() {
        actual if actual == count => Ok(record),
        actual => Err(FreeError::WrongCount { address, given: count, actual }),
    }
}
