//! The state of one named cache.
//!
//! Invariant: once a pool has registered a descriptor, only the holder of that pool touches its
//! state. A [`Held`] is the proof.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::local::OnLocal;
use super::{CacheError, CacheName, Local};
use crate::buddy::{Request, Space};
use crate::front::Stack;
use crate::pool::Pool;
use crate::slab::{Class, Shape, Slabs};
use crate::util::align::{PAGE_SIZE, up};
use crate::util::sync::{Cell, Published, UnsafeCell};

/// All CPUs together may keep this share of the heap for one cache ...
const BUDGET_SHARE: usize = 32;
/// ... and each no more than can be emptied in about a millisecond.
const LARGEST_BUDGET: usize = 4 << 20;
const MOST_OBJECTS: usize = 8192;
/// The objects that move between a CPU's stack and the slabs at once.
const BATCH: usize = 32;

pub(crate) struct Descriptor {
    pub(crate) name: CacheName,
    pub(super) layout: Layout,
    pub(crate) shape: Shape,
    /// The id of the pool that registered it, or 0.
    pub(super) owner: Published,
    /// Not 0 while the reserve is below its target.
    pub(super) short: Published,
    pub(super) state: State,
}

pub(super) struct State {
    pub(super) next: Cell<Option<NonNull<Descriptor>>>,
    pub(super) tag: Cell<u16>,
    pub(super) locals: Cell<NonNull<[Local]>>,
    /// Whether its objects are blocks of a checked heap.
    pub(super) is_wrapped: Cell<bool>,
    /// Whether it is a `static`.
    pub(super) is_typed: Cell<bool>,
    pub(super) handles: Cell<usize>,
    pub(super) slabs: Cell<Slabs>,
    /// The objects that are in ordinary blocks: those of arrays, and all on a checked heap.
    pub(super) outside: Cell<usize>,
    /// The sum of the stacks' loans.
    pub(super) lent: Cell<usize>,
    pub(super) reserve: UnsafeCell<Stack>,
    pub(super) reserved: Cell<usize>,
    pub(super) target: Cell<usize>,
}

// SAFETY: by the module's invariant. Before that, only its one host's lock holder touches it.
unsafe impl Sync for Descriptor {}

impl Descriptor {
    pub(super) const fn new(name: &str, layout: Layout) -> Self {
        let size =
            if layout.size() < size_of::<usize>() { size_of::<usize>() } else { layout.size() };
        Self {
            name: CacheName::new(name),
            layout,
            shape: Shape::fitting(up(size, layout.align()), layout.align()),
            owner: Published::new(),
            short: Published::new(),
            state: State {
                next: Cell::new(None),
                tag: Cell::new(0),
                locals: Cell::new(NonNull::slice_from_raw_parts(NonNull::dangling(), 0)),
                is_wrapped: Cell::new(false),
                is_typed: Cell::new(false),
                handles: Cell::new(1),
                slabs: Cell::new(Slabs::EMPTY),
                outside: Cell::new(0),
                lent: Cell::new(0),
                reserve: UnsafeCell::new(Stack::EMPTY),
                reserved: Cell::new(0),
                target: Cell::new(0),
            },
        }
    }

    /// Refuses what no heap would take.
    pub(super) fn check(&self) -> Result<(), CacheError> {
        if self.name.as_bytes().is_empty() {
            Err(CacheError::BadName)
        } else if self.layout.size() == 0 {
            Err(CacheError::ZeroSize)
        } else if Class::all().any(|class| CacheName::of_class(class.size()) == self.name) {
            Err(CacheError::DuplicateName)
        } else {
            Ok(())
        }
    }

    /// The way to its state, if `pool` has registered it.
    pub(super) fn held_by<'a>(&'a self, pool: &'a mut Pool) -> Option<Held<'a>> {
        pool.caches.owns(self).then_some(Held { cache: self, pool })
    }

    /// The layout of a slab, if there can be one.
    pub(super) fn slab_layout(&self) -> Option<Layout> {
        Layout::from_size_align(self.shape.pages.checked_mul(PAGE_SIZE)?, self.shape.align).ok()
    }
}

impl State {
    pub(super) fn locals(&self) -> &[Local] {
        // SAFETY: they are none, or those of the `static` that the descriptor is in.
        unsafe { self.locals.get().as_ref() }
    }

    /// The free objects that are out of the slabs.
    pub(super) fn cached(&self) -> usize {
        let reserved = if self.is_wrapped.get() { 0 } else { self.reserved.get() };
        let cached = reserved + self.locals().iter().map(Local::len).sum::<usize>();
        // An object may move between two CPUs while their counts are read.
        cached.min(self.slabs.get().objects)
    }

    pub(super) fn live(&self) -> usize {
        let reserved = if self.is_wrapped.get() { self.reserved.get() } else { 0 };
        (self.slabs.get().objects - self.cached() + self.outside.get()).saturating_sub(reserved)
    }
}

/// A descriptor, and the pool that registered it.
pub(super) struct Held<'a> {
    pub(super) cache: &'a Descriptor,
    pub(super) pool: &'a mut Pool,
}

impl Held<'_> {
    /// Takes an object from the slabs. If `thorough`, it tries everything to get a new slab's pages.
    pub(super) fn take(&mut self, thorough: bool) -> Option<NonNull<u8>> {
        let (shape, state) = (self.cache.shape, &self.cache.state);
        let mut slabs = state.slabs.get();
        let object = slabs.take(&self.pool.map, shape).or_else(|| {
            self.cache.slab_layout()?;
            let align = shape.align / PAGE_SIZE;
            let request = Request { count: shape.pages, align, space: Space::Heap };
            let first = self.pool.take_pages(request, thorough)?;
            // SAFETY: the pages were taken just now, with this alignment.
            Some(unsafe { slabs.open(&self.pool.map, shape, first, state.tag.get()) })
        })?;
        state.slabs.set(slabs);
        self.pool.usage.grow(self.cache.layout.size());
        Some(object)
    }

    /// Gives an object back to its slab.
    ///
    /// # Safety
    ///
    /// It came from [`take`](Self::take), and is no longer used.
    pub(super) unsafe fn give(&mut self, object: NonNull<u8>) {
        let (shape, mut slabs) = (self.cache.shape, self.cache.state.slabs.get());
        // SAFETY: by this function's contract.
        if let Some(first) = unsafe { slabs.give(&self.pool.map, shape, object.addr()) } {
            self.pool.release_pages(first, shape.pages);
        }
        self.cache.state.slabs.set(slabs);
        self.pool.usage.shrink(self.cache.layout.size());
    }

    /// Fills a CPU's stack with a batch.
    pub(super) fn refill(&mut self, local: &mut OnLocal<'_>) {
        let limit = self.limit(local, false);
        while local.len() < BATCH.min(limit / 2)
            && let Some(object) = self.take(false)
        {
            // SAFETY: the object is new, and the stack is below its limit.
            unsafe { local.push(object) };
        }
    }

    /// Makes room on a CPU's stack, if it may keep anything.
    pub(super) fn make_room(&mut self, local: &mut OnLocal<'_>) {
        let limit = self.limit(local, local.is_full());
        self.drain(local, limit - BATCH.min(limit / 2));
    }

    /// Empties a CPU's stack, which then keeps nothing until it asks the pool again.
    pub(super) fn flush(&mut self, local: &mut OnLocal<'_>) {
        self.cache.state.lent.set(self.cache.state.lent.get() - local.loan());
        local.set_limit(0, 0);
        self.drain(local, 0);
    }

    pub(super) fn pop_reserve(&mut self) -> Option<NonNull<u8>> {
        // SAFETY: by the module's invariant, and no other reference to it is alive.
        let object = unsafe { &mut *self.cache.state.reserve.get() }.pop()?;
        self.set_reserve(self.cache.state.reserved.get() - 1, self.cache.state.target.get());
        Some(object)
    }

    /// Keeps an object if the reserve is short.
    ///
    /// # Safety
    ///
    /// The object is this cache's, no longer used, and the pointer is good for a link.
    pub(super) unsafe fn push_reserve(&mut self, object: NonNull<u8>) -> Option<()> {
        let (reserved, target) = (self.cache.state.reserved.get(), self.cache.state.target.get());
        (reserved < target).then(|| {
            // SAFETY: by this function's contract, and as in `pop_reserve`.
            unsafe { (*self.cache.state.reserve.get()).push(object) };
            self.set_reserve(reserved + 1, target);
        })
    }

    pub(super) fn set_reserve(&mut self, reserved: usize, target: usize) {
        self.cache.state.reserved.set(reserved);
        self.cache.state.target.set(target);
        self.cache.short.set((reserved < target).into());
    }

    fn drain(&mut self, local: &mut OnLocal<'_>, keep: usize) {
        while local.len() > keep
            && let Some(object) = local.pop()
        {
            // SAFETY: the stack holds only this cache's free objects.
            unsafe { self.give(object) };
        }
    }

    /// Scales a CPU's stack to the heap. Half of the budget is split evenly. The rest is lent to the
    /// CPUs whose stacks overflow, until they are flushed.
    fn limit(&self, local: &mut OnLocal<'_>, wants_more: bool) -> usize {
        let (stride, state) = (self.cache.shape.stride, &self.cache.state);
        let (budget, cpus) = (self.pool.total() / BUDGET_SHARE / stride, state.locals().len());
        let most = (LARGEST_BUDGET / stride).min(MOST_OBJECTS);
        let own = (budget / 2 / cpus.max(1)).min(most);
        let others = state.lent.get() - local.loan();
        let wanted = if wants_more { 2 * local.loan() + own.max(1) } else { local.loan() };
        let loan = wanted.min((budget - own * cpus).saturating_sub(others)).min(most - own);
        state.lent.set(others + loan);
        local.set_limit(own + loan, loan);
        own + loan
    }
}
