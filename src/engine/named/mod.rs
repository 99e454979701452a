//! The state of named caches. A named cache is one more size class, with a name and a reserve.
//!
//! Invariant: once a heap has registered a descriptor, only the holder of that heap's lock touches its
//! cells.

mod descriptor;
mod find;
mod name;
mod registry;

pub(crate) use descriptor::Descriptor;
pub use name::CacheName;
pub(crate) use registry::Registry;

use super::Core;
use crate::raw::align::down;
use crate::raw::block::Block;
use crate::region::{Map, Page, Record};
use crate::slab::{Class, Shape, Slabs};

/// One slab, and whose it is.
pub(crate) struct Slab<'a> {
    pub(crate) first: Page,
    pub(crate) shape: Shape,
    pub(crate) name: CacheName,
    /// Its named cache, unless it is a size class's.
    pub(crate) cache: Option<&'a Descriptor>,
}

/// Each call takes a cache that this heap has registered.
impl Core {
    /// The slab whose first page has this record, unless its owner is unknown.
    pub(crate) fn slab_at(&self, first: Page, record: &Record) -> Option<Slab<'_>> {
        if let Some(class) = Class::at(record.tag()) {
            let name = CacheName::of_class(class.size());
            return Some(Slab { first, shape: class.shape(), name, cache: None });
        }
        let cache = self.named.by_tag(record.tag())?;
        Some(Slab { first, shape: cache.shape, name: cache.name, cache: Some(cache) })
    }

    /// Takes up to `most` objects in a row, in a bounded number of steps.
    pub(crate) fn take_objects(&mut self, cache: &Descriptor, most: usize) -> Option<Block> {
        if !cache.slabs.get().has_room() {
            let pages = self.pool.alloc(cache.shape.bytes(), cache.shape.align)?;
            self.open_slab(cache, pages);
        }
        self.change_slabs(cache, |slabs, map| slabs.take(map, &cache.shape, most))
    }

    /// Makes a slab of a block of the pool that has the cache's shape. The caller goes on to take an object.
    pub(crate) fn open_slab(&mut self, cache: &Descriptor, pages: Block) {
        self.change_slabs(cache, |slabs, map| {
            slabs.open(map, &cache.shape, pages, cache.tag.get())
        });
    }

    /// Gives an object back to its slab.
    ///
    /// # Safety
    ///
    /// It came from [`take_objects`](Self::take_objects) with this cache.
    pub(crate) unsafe fn give_object(&mut self, cache: &Descriptor, object: Block) {
        let first = Page::containing(down(object.start(), cache.shape.align));
        // SAFETY: by this function's contract. An empty slab is the block that the pool lent for it.
        unsafe {
            let give = |slabs: &mut Slabs, map: &Map| {
                slabs.give(map, &cache.shape, map.record(first), object)
            };
            if let Some(pages) = self.change_slabs(cache, give) {
                self.pool.free(pages);
            }
        }
    }

    /// Keeps an object if the reserve is short, and otherwise returns it.
    ///
    /// # Safety
    ///
    /// It is an object of this cache.
    pub(crate) unsafe fn offer_to_reserve(
        &mut self,
        cache: &Descriptor,
        object: Block,
    ) -> Option<Block> {
        if !cache.is_reserve_short() {
            return Some(object);
        }
        self.named.reserved += cache.reserved_size();
        // SAFETY: by this function's contract.
        unsafe { cache.reserve.push(object) };
        cache.set_target(cache.target.get());
        None
    }

    pub(crate) fn take_reserved(&mut self, cache: &Descriptor) -> Option<Block> {
        // SAFETY: the reserve has objects of this cache.
        let object = unsafe { cache.reserve.pop(cache.object_size()) }?;
        self.named.reserved -= cache.reserved_size();
        cache.set_target(cache.target.get());
        Some(object)
    }

    /// Runs `change`, and keeps the registry's totals right.
    #[inline]
    fn change_slabs<T>(
        &mut self,
        cache: &Descriptor,
        change: impl FnOnce(&mut Slabs, &Map) -> T,
    ) -> T {
        let (old, mut slabs) = (cache.slabs.get(), cache.slabs.get());
        let result = change(&mut slabs, &self.pool.map);
        cache.slabs.set(slabs);
        let (named, stride) = (&mut self.named, cache.shape.stride);
        named.object_bytes = named.object_bytes + slabs.objects() * stride - old.objects() * stride;
        if slabs.slabs() != old.slabs() {
            let (room, tail) = (cache.shape.capacity() * stride, cache.shape.bytes() % stride);
            named.room = named.room + slabs.slabs() * room - old.slabs() * room;
            named.tails = named.tails + slabs.slabs() * tail - old.slabs() * tail;
        }
        result
    }
}
