//! The state of one named cache.

use core::alloc::Layout;

use super::CacheName;
use crate::engine::Caches;
use crate::error::CacheError;
use crate::raw::access::WORD;
use crate::raw::align::up;
use crate::raw::block::Block;
use crate::raw::list::FreeList;
use crate::raw::sync::{Cell, Published};
use crate::raw::tree::Branches;
use crate::region::Map;
use crate::slab::{Class, Shape, Slabs};

pub(crate) struct Descriptor {
    pub(crate) name: CacheName,
    pub(crate) layout: Layout,
    pub(crate) shape: Shape,
    /// The id of the heap that registered it, or 0.
    pub(crate) owner: Published,
    /// The tag of its slabs. Until it is registered, this is beyond every real one.
    pub(crate) tag: Published,
    /// Not 0 while the reserve is below its target.
    short: Published,
    /// Its places in the registry's two trees.
    pub(super) branches: [Branches<Self>; 2],
    /// Whether its objects are blocks of a checked heap.
    pub(crate) is_wrapped: Cell<bool>,
    /// Whether it is a `static`.
    pub(crate) is_typed: Cell<bool>,
    pub(crate) handles: Cell<usize>,
    /// The objects that are in ordinary blocks: those of arrays, and all on a checked heap.
    pub(crate) outside: Cell<usize>,
    pub(crate) target: Cell<usize>,
    pub(crate) reserve: Stack,
    /// The freed objects that a [`Heap`](crate::Heap) keeps, as it keeps a list for each size.
    pub(crate) listed: Stack,
    pub(crate) slabs: Cell<Slabs>,
}

// SAFETY: by the module's invariant. Before that, only its one host's lock holder touches it.
unsafe impl Sync for Descriptor {}

impl Descriptor {
    pub(crate) const fn new(name: &str, layout: Layout) -> Self {
        let size = if layout.size() < WORD { WORD } else { layout.size() };
        Self {
            name: CacheName::new(name),
            layout,
            shape: Shape::fitting(up(size, layout.align()), layout.align()),
            owner: Published::new(0),
            tag: Published::new(usize::MAX / 2),
            short: Published::new(0),
            branches: [Branches::NONE; 2],
            is_wrapped: Cell::new(false),
            is_typed: Cell::new(false),
            handles: Cell::new(1),
            outside: Cell::new(0),
            target: Cell::new(0),
            reserve: Stack::EMPTY,
            listed: Stack::EMPTY,
            slabs: Cell::new(Slabs::EMPTY),
        }
    }

    /// Refuses what no heap would take.
    pub(crate) fn check(&self) -> Result<(), CacheError> {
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

    /// Any CPU may ask this.
    #[inline]
    pub(crate) fn is_reserve_short(&self) -> bool {
        self.short.get() != 0
    }

    /// Says how many objects the reserve should have.
    pub(crate) fn set_target(&self, target: usize) {
        self.target.set(target);
        self.short.set((self.reserve.len() < target).into());
    }

    /// The objects in use.
    pub(crate) fn live(&self, caches: &dyn Caches) -> usize {
        let idle = self.reserve.len() + self.listed.len() + caches.objects_of(self);
        // An object may move between two CPUs while their counts are read.
        (self.slabs.get().objects() + self.outside.get()).saturating_sub(idle)
    }

    /// The bytes that an object takes. On a checked heap it has room for the reserve's link.
    pub(crate) fn object_size(&self) -> usize {
        if self.is_wrapped.get() { self.layout.size().max(WORD) } else { self.shape.stride }
    }

    /// The bytes that an object of the reserve counts as cached. On a checked heap it is a live block.
    pub(super) fn reserved_size(&self) -> usize {
        if self.is_wrapped.get() { 0 } else { self.shape.stride }
    }
}

/// A free list that knows its length.
pub(crate) struct Stack(pub(super) FreeList, Cell<usize>);

impl Stack {
    const EMPTY: Self = Self(FreeList::EMPTY, Cell::new(0));

    pub(crate) fn len(&self) -> usize {
        self.1.get()
    }

    /// # Safety
    ///
    /// As for [`FreeList::push`].
    #[inline]
    pub(crate) unsafe fn push(&self, object: Block) {
        // SAFETY: by this function's contract.
        unsafe { self.0.push(object) };
        self.1.set(self.1.get() + 1);
    }

    /// # Safety
    ///
    /// As for [`FreeList::pop`].
    #[inline]
    pub(crate) unsafe fn pop(&self, size: usize) -> Option<Block> {
        // SAFETY: by this function's contract.
        let object = unsafe { self.0.pop(size, 1) }?;
        self.1.set(self.1.get() - 1);
        Some(object)
    }

    /// Whether it has as many objects of `size` bytes as it says, all in the heap.
    pub(super) fn is_sound(&self, map: &Map, size: usize) -> bool {
        // SAFETY: the test accepts only memory of the heap.
        unsafe { self.0.count(self.len(), &|at| map.holds(at, size)) == Some(self.len()) }
    }
}
