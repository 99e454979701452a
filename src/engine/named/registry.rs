//! A heap's named caches, in one search tree by tag and one by name.
//!
//! Invariant: the descriptors have different tags and names, outlive their place in the trees, and have
//! one of the registry's ids as their owner.

use core::iter;
use core::ptr::{self, NonNull};

use super::Descriptor;
use crate::engine::Core;
use crate::error::{AllocError, CacheError, Corruption, ensure};
use crate::pool::Pool;
use crate::raw::tree::{Branches, Order, Tree};
use crate::slab::CLASSES;

/// Linux has a few hundred.
const MOST_CACHES: usize = 4096;
/// No cache's owner, not even that of one that is not registered.
const NO_ID: usize = usize::MAX;

/// The order by name, or else by tag.
struct By<const NAME: bool>;

impl<const NAME: bool> Order for By<NAME> {
    type Node = Descriptor;

    fn branches(cache: &Descriptor) -> &Branches<Descriptor> {
        &cache.branches[usize::from(NAME)]
    }

    fn is_before(cache: &Descriptor, other: &Descriptor) -> bool {
        if NAME {
            cache.name.as_bytes() < other.name.as_bytes()
        } else {
            cache.tag.get() < other.tag.get()
        }
    }
}

pub(crate) struct Registry {
    tags: Tree<By<false>>,
    names: Tree<By<true>>,
    /// All tags below this one are taken.
    lowest_free: usize,
    /// What tells this pool from others, wherever it is moved, for the caches in its own memory.
    id: usize,
    /// The same for `static` caches, which outlive the pool's memory. It comes from the address of the
    /// first, which no other pool ever registers, and is odd, which `id` is not.
    static_id: usize,
    /// The bytes of all caches' slabs: those that objects can have, and the tails.
    pub(crate) room: usize,
    pub(crate) tails: usize,
    /// The bytes of the objects that are out of the slabs, and of those of them that are in reserves.
    pub(crate) object_bytes: usize,
    pub(crate) reserved: usize,
}

// SAFETY: its pointers lead to descriptors, whose state it owns.
unsafe impl Send for Registry {}

impl Registry {
    pub(crate) const EMPTY: Self = Self {
        tags: Tree::EMPTY,
        names: Tree::EMPTY,
        lowest_free: CLASSES,
        id: NO_ID,
        static_id: NO_ID,
        room: 0,
        tails: 0,
        object_bytes: 0,
        reserved: 0,
    };

    #[inline]
    pub(crate) fn owns(&self, cache: &Descriptor) -> bool {
        let owner = cache.owner.get();
        owner == self.static_id || owner == self.id
    }

    /// The cache with this tag, or else the next higher one.
    pub(crate) fn at_or_after(&self, tag: usize) -> Option<NonNull<Descriptor>> {
        self.tags.seek(|cache| cache.tag.get().cmp(&tag))
    }

    pub(crate) fn by_tag(&self, tag: usize) -> Option<&Descriptor> {
        self.iter_from(tag).next().filter(|cache| cache.tag.get() == tag)
    }

    /// The pointer that the cache was registered with.
    pub(crate) fn by_name(&self, name: &str) -> Option<NonNull<Descriptor>> {
        let cache = self.names.seek(|cache| cache.name.as_bytes().cmp(name.as_bytes()))?;
        // SAFETY: by the module's invariant.
        (unsafe { cache.as_ref() }.name.as_bytes() == name.as_bytes()).then_some(cache)
    }

    /// The caches from this tag on, in the order of their tags.
    pub(crate) fn iter_from(&self, mut tag: usize) -> impl Iterator<Item = &Descriptor> {
        iter::from_fn(move || {
            // SAFETY: by the module's invariant.
            let cache = unsafe { self.at_or_after(tag)?.as_ref() };
            tag = cache.tag.get() + 1;
            Some(cache)
        })
    }

    /// Checks each cache's slabs and lists. Returns the number of slabs.
    pub(crate) fn validate(&self, pool: &Pool) -> Result<usize, Corruption> {
        let (mut slabs, mut object_bytes) = (0, 0);
        for cache in self.iter_from(0) {
            let (at, stride) = (ptr::from_ref(cache).addr(), cache.shape.stride);
            let is_sound = cache.tag.get() >= CLASSES && self.owns(cache);
            ensure(is_sound, "a named cache's descriptor is damaged", at)?;
            cache.slabs.get().validate(&pool.map, &cache.shape, cache.tag.get())?;
            let is_sound = cache.is_wrapped.get() || cache.reserve.is_sound(&pool.map, stride);
            ensure(is_sound, "a reserve has lost an object", at)?;
            let what = "a cached block or frame is damaged, or was freed twice";
            ensure(cache.listed.is_sound(&pool.map, stride), what, at)?;
            slabs += cache.slabs.get().slabs();
            object_bytes += cache.slabs.get().objects() * stride;
        }
        ensure(object_bytes == self.object_bytes, "a named cache has lost an object", 0)?;
        Ok(slabs)
    }

    /// Takes out a descriptor that is registered here, and has no slabs.
    pub(crate) fn remove(&mut self, cache: &Descriptor) {
        debug_assert!(self.owns(cache) && cache.slabs.get().slabs() == 0);
        self.tags.remove(cache);
        self.names.remove(cache);
        self.lowest_free = self.lowest_free.min(cache.tag.get());
    }
}

impl Core {
    /// Names the pool by where its first region's metadata is now, if it has a region. No two pools have
    /// theirs at one address at one time, so whoever moves metadata calls this.
    pub(crate) fn renew_id(&mut self) -> Option<()> {
        self.named.id = self.pool.map.at_or_after(0)?.data_end();
        for cache in self.named.iter_from(0).filter(|cache| !cache.is_typed.get()) {
            cache.owner.set(self.named.id);
        }
        Some(())
    }

    /// Adds a cache that has passed its [`check`](Descriptor::check). It takes the first tag that is free.
    ///
    /// # Safety
    ///
    /// The descriptor stays where it is until it is removed, or for ever if it `is_typed`. No other pool
    /// has it, or ever registers it.
    pub(crate) unsafe fn register(
        &mut self,
        pointer: NonNull<Descriptor>,
        is_typed: bool,
        is_wrapped: bool,
    ) -> Result<(), CacheError> {
        // SAFETY: by this function's contract.
        let cache = unsafe { pointer.as_ref() };
        if self.named.by_name(cache.name.as_str()).is_some() {
            return Err(CacheError::DuplicateName);
        } else if self.named.id == NO_ID {
            self.renew_id().ok_or(AllocError::OutOfMemory)?;
        }
        let named = &mut self.named;
        while named.by_tag(named.lowest_free).is_some() {
            named.lowest_free += 1;
        }
        if named.lowest_free - CLASSES >= MOST_CACHES {
            return Err(CacheError::TooMany);
        } else if is_typed && named.static_id == NO_ID {
            named.static_id = pointer.addr().get() | 1;
        }
        cache.is_typed.set(is_typed);
        cache.is_wrapped.set(is_wrapped);
        cache.tag.set(named.lowest_free);
        cache.owner.set(if is_typed { named.static_id } else { named.id });
        // SAFETY: by this function's contract.
        unsafe {
            named.tags.insert(pointer);
            named.names.insert(pointer);
        }
        Ok(())
    }
}
