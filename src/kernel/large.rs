//! Large blocks, each mapped on its own from frames that need not touch.
//!
//! They lie in no region, which is how a free tells them from other blocks.
//!
//! Invariant: the spans are sorted, and each owns its pages and the unmapped page behind them.

use core::alloc::Layout;
use core::num::NonZeroUsize;
use core::ops::Range;
use core::ptr::NonNull;

use lock_api::RawMutex;

use super::KernelHeap;
use super::growth::Window;
use crate::Platform;
use crate::pool::Pool;
use crate::util::align::{PAGE_SIZE, nominal};
use crate::util::poison;

struct Span {
    start: usize,
    /// The pages of address space, and how many of them the block still has.
    reserved: usize,
    pages: usize,
    next: Option<NonNull<Span>>,
}

const NODE: usize = nominal(size_of::<Span>());

/// A list of spans, in nodes that are tables of the pool and the list's own.
pub(super) struct Spans {
    first: Option<NonNull<Span>>,
    /// The pages of the blocks that are live.
    pub(super) live_pages: usize,
}

impl Spans {
    pub(super) const EMPTY: Self = Self { first: None, live_pages: 0 };

    /// Finds the first gap in `space` for `pages` and a guard, and records a span there.
    ///
    /// # Safety
    ///
    /// `node` is a table of `NODE` bytes. It is the list's if this succeeds.
    unsafe fn insert(
        &mut self,
        node: NonNull<Span>,
        space: Range<usize>,
        pages: usize,
        align: usize,
    ) -> Option<usize> {
        let (mut link, mut from) = (&mut self.first, space.start);
        loop {
            let start = from.checked_next_multiple_of(align)?;
            let end = start.checked_add((pages + 1) * PAGE_SIZE).filter(|&end| end <= space.end)?;
            // SAFETY: by the type's invariant.
            match link.map(|mut next| unsafe { next.as_mut() }) {
                Some(next) if next.start < end => {
                    from = next.start + (next.reserved + 1) * PAGE_SIZE;
                    link = &mut next.next;
                }
                _ => {
                    // SAFETY: by this function's contract.
                    unsafe { node.write(Span { start, reserved: pages, pages, next: *link }) };
                    *link = Some(node);
                    return Some(start);
                }
            }
        }
    }

    /// The link that leads to the span at `start`, or else the last one.
    fn link_to(&mut self, start: usize) -> &mut Option<NonNull<Span>> {
        let mut link = &mut self.first;
        // SAFETY: by the type's invariant.
        while let Some(span) = link.map(|mut next| unsafe { next.as_mut() })
            && span.start != start
        {
            link = &mut span.next;
        }
        link
    }

    fn get(&mut self, start: usize) -> Option<&mut Span> {
        // SAFETY: by the type's invariant.
        self.link_to(start).map(|mut span| unsafe { span.as_mut() })
    }
}

impl Window {
    /// Forgets the span at `start`, whose pages are not mapped.
    fn end_span(&mut self, pool: &mut Pool, start: usize) {
        let link = self.spans.link_to(start);
        if let Some(node) = *link {
            // SAFETY: the node is the list's, which now lets go of it.
            unsafe {
                *link = node.as_ref().next;
                self.mapped -= node.as_ref().pages;
                pool.free_table(node.cast(), NODE);
            }
        }
    }
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    #[cold]
    pub(super) fn map_large(&self, layout: Layout) -> Option<NonNull<u8>> {
        let pages = layout.size().div_ceil(PAGE_SIZE);
        self.with_window(|window, _| pages <= window.room()).filter(|&fits| fits)?;
        let node = self.seek(Layout::new::<Span>(), true, |pool| {
            let node = pool.alloc_joining(NODE, 1)?;
            pool.count_table(NODE);
            Some(node)
        });
        let node = node.ok()?;
        poison::allow(node, NODE);
        let (growth, start) = self.with_window(|window, pool| {
            let (growth, base) = (window.growth, window.growth.start.addr());
            let space = base + (window.heap_pages + 1) * PAGE_SIZE..base + growth.size;
            let align = layout.align().max(PAGE_SIZE);
            // SAFETY: the node is a new table. It is freed only if the list does not take it.
            unsafe {
                let has_room = pages <= window.room();
                let insert = || window.spans.insert(node.cast(), space, pages, align);
                let Some(start) = has_room.then(insert).flatten() else {
                    pool.free_table(node, NODE);
                    return None;
                };
                window.mapped += pages;
                Some((growth, start))
            }
        })??;
        let block = NonNull::new(growth.start.with_addr(start))?;
        // SAFETY: the span was set aside just now.
        let is_mapped = unsafe { growth.map(block, pages) };
        self.with_window(|window, pool| {
            if is_mapped {
                window.spans.live_pages += pages;
                pool.usage.grow(layout.size());
            } else {
                window.end_span(pool, start);
            }
        });
        is_mapped.then_some(block)
    }

    /// # Safety
    ///
    /// If a span starts at `address`, its block was asked for with `bytes` and is no longer used.
    #[cold]
    pub(super) unsafe fn unmap_large(&self, address: NonZeroUsize, bytes: usize) {
        // SAFETY: by this function's contract.
        if unsafe { self.keep_pages(address, 0, (bytes, 0)) }.is_some() {
            self.with_window(|window, pool| window.end_span(pool, address.get()));
        }
    }

    /// Resizes a block within the pages that it has, and unmaps those that it no longer needs.
    ///
    /// # Safety
    ///
    /// If a span starts at `address`, its block is the caller's and was asked for with `old`.
    #[cold]
    pub(super) unsafe fn resize_large(
        &self,
        address: NonZeroUsize,
        old: usize,
        new: usize,
    ) -> Option<NonNull<u8>> {
        // SAFETY: by this function's contract.
        unsafe { self.keep_pages(address, nominal(new).div_ceil(PAGE_SIZE), (old, new)) }
    }

    /// Unmaps all but the first `keep` pages of a block, whose size goes from `old` to `new`.
    ///
    /// # Safety
    ///
    /// If a span starts at `address`, it is the caller's, who no longer uses the other pages.
    unsafe fn keep_pages(
        &self,
        address: NonZeroUsize,
        keep: usize,
        (old, new): (usize, usize),
    ) -> Option<NonNull<u8>> {
        let (growth, cut) = self.with_window(|window, pool| {
            let span = window.spans.get(address.get())?;
            let cut = span.pages.checked_sub(keep)?;
            span.pages = keep;
            window.spans.live_pages -= cut;
            pool.usage.shrink(old);
            pool.usage.grow(new);
            Some((window.growth, cut))
        })??;
        let at = |pages| NonNull::new(growth.start.with_addr(address.get() + pages * PAGE_SIZE));
        if let Some(tail) = at(keep).filter(|_| cut != 0) {
            poison::allow(tail, cut * PAGE_SIZE);
            // SAFETY: by this function's contract. The span keeps its address space.
            unsafe { growth.unmap(tail, cut) };
            self.with_window(|window, _| window.mapped -= cut);
        }
        at(0)
    }
}
