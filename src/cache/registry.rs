//! A pool's list of named caches.
//!
//! Invariant: the descriptors are sorted by tag, have different names, outlive their place in the
//! list, and have one of the list's ids as their owner.

use core::iter;
use core::ptr::{self, NonNull};

use super::{CacheError, Descriptor, Local};
use crate::error::{Corruption, ensure};
use crate::pool::Pool;
use crate::region::Map;
use crate::slab::CLASSES;
use crate::{AllocError, CacheInfo};

const MOST_CACHES: usize = 4096;
/// No cache's owner, not even that of one that is not registered.
const NO_ID: usize = usize::MAX;

pub(crate) struct Registry {
    first: Option<NonNull<Descriptor>>,
    /// What tells this pool from others, wherever it is moved, for the caches in its own memory.
    id: usize,
    /// The same for `static` caches, which outlive the pool's memory. It comes from the address of the
    /// first, which no other pool ever registers, and is odd, which `id` is not.
    static_id: usize,
}

/// The bytes in all named caches' slabs.
#[derive(Default)]
pub(crate) struct Totals {
    pub(crate) in_use: usize,
    pub(crate) cached: usize,
    /// What the pool counts as live of `cached`.
    pub(crate) cached_live: usize,
    pub(crate) free: usize,
    pub(crate) tails: usize,
}

impl Registry {
    pub(crate) const EMPTY: Self = Self { first: None, id: NO_ID, static_id: NO_ID };

    #[inline(always)]
    pub(crate) fn static_id(&self) -> usize {
        self.static_id
    }

    pub(super) fn owns(&self, cache: &Descriptor) -> bool {
        let owner = cache.owner.get();
        owner == self.static_id || owner == self.id
    }

    pub(crate) fn by_tag(&self, tag: u16) -> Option<&Descriptor> {
        self.iter().find(|cache| cache.state.tag.get() == tag)
    }

    /// The pointer that the cache was registered with.
    pub(super) fn by_name(&self, name: &str) -> Option<NonNull<Descriptor>> {
        self.pointers()
            .zip(self.iter())
            .find(|(_, cache)| cache.name.as_bytes() == name.as_bytes())
            .map(|it| it.0)
    }

    /// The figures of the first cache whose tag is `tag` or more, and its tag.
    pub(crate) fn info_from(&self, tag: usize) -> Option<(usize, CacheInfo)> {
        let cache = self.iter().find(|cache| usize::from(cache.state.tag.get()) >= tag)?;
        let mut info = CacheInfo::new(cache.name, true, cache.shape, &cache.state.slabs.get());
        info.objects += cache.state.outside.get();
        (info.active, info.reserve) = (cache.state.live(), cache.state.reserved.get());
        Some((cache.state.tag.get().into(), info))
    }

    pub(crate) fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        for cache in self.iter() {
            let (slabs, cached) = (cache.state.slabs.get(), cache.state.cached());
            let (free, tails) = slabs.slack(cache.shape);
            totals.in_use += (slabs.objects - cached) * cache.shape.stride;
            totals.cached += cached * cache.shape.stride;
            totals.cached_live += cached * cache.layout.size();
            totals.free += free;
            totals.tails += tails;
        }
        totals
    }

    /// Checks each cache's slabs and reserve. Returns the number of slabs.
    pub(crate) fn validate(&self, map: &Map) -> Result<usize, Corruption> {
        let (mut slabs, mut least_tag) = (0, CLASSES);
        for cache in self.iter() {
            let (state, at) = (&cache.state, ptr::from_ref(cache).addr());
            let is_sound = usize::from(state.tag.get()) >= least_tag && self.owns(cache);
            ensure(is_sound, "a named cache's descriptor is damaged", at)?;
            state.slabs.get().validate(map, cache.shape, state.tag.get())?;
            if !state.is_wrapped.get() {
                // SAFETY: the pool is borrowed, so no `Held` is alive.
                let reserve = unsafe { &*state.reserve.get() };
                let len = reserve.validate(map, cache.shape.stride, state.reserved.get())?;
                ensure(len == state.reserved.get(), "a reserve has lost an object", at)?;
            }
            (slabs, least_tag) =
                (slabs + state.slabs.get().slabs, usize::from(state.tag.get()) + 1);
        }
        Ok(slabs)
    }

    /// Checks each cache's stack of one CPU.
    ///
    /// # Safety
    ///
    /// Nothing else uses the stacks of `cpu` meanwhile.
    pub(crate) unsafe fn validate_stacks(&self, map: &Map, cpu: usize) -> Result<(), Corruption> {
        self.iter().try_for_each(|cache| {
            // SAFETY: by this function's contract.
            let local = cache.state.locals().get(cpu).map(|local| unsafe { local.enter() });
            let Some(local) = local else { return Ok(()) };
            let len = local.stack().validate(map, cache.shape.stride, local.len())?;
            ensure(len == local.len(), "a named cache has lost an object", 0)
        })
    }

    /// Takes a descriptor out of the list.
    pub(super) fn remove(&mut self, cache: &Descriptor) {
        let is_it = |next: Option<NonNull<Descriptor>>| next == Some(NonNull::from(cache));
        if is_it(self.first) {
            self.first = cache.state.next.get();
        } else if let Some(earlier) = self.iter().find(|earlier| is_it(earlier.state.next.get())) {
            earlier.state.next.set(cache.state.next.get());
        }
    }

    fn pointers(&self) -> impl Iterator<Item = NonNull<Descriptor>> + use<> {
        // SAFETY: by the module's invariant. Callers change the list only when they are done.
        iter::successors(self.first, |cache| unsafe { cache.as_ref() }.state.next.get())
    }

    fn iter(&self) -> impl Iterator<Item = &Descriptor> {
        // SAFETY: by the module's invariant.
        self.pointers().map(|cache| unsafe { cache.as_ref() })
    }
}

impl Pool {
    /// Adds a cache that has passed its [`check`](Descriptor::check). `locals` are given for a typed one.
    ///
    /// # Safety
    ///
    /// The descriptor stays where it is until it is removed. A typed one and its locals stay for ever.
    /// No other pool has it, or ever registers it.
    pub(super) unsafe fn register(
        &mut self,
        pointer: NonNull<Descriptor>,
        locals: Option<&[Local]>,
        is_wrapped: bool,
    ) -> Result<(), CacheError> {
        // SAFETY: by this function's contract.
        let cache = unsafe { pointer.as_ref() };
        if self.caches.by_name(cache.name.as_str()).is_some() {
            return Err(CacheError::DuplicateName);
        }
        if self.caches.id == NO_ID {
            // No two pools have their first region's metadata at one address at one time.
            let (region, _) = self.map.regions().next().ok_or(AllocError::OutOfMemory)?;
            self.caches.id = region.start() + region.len();
        }
        // It takes the first tag that is free.
        let taken = self.caches.iter().zip(CLASSES..);
        let earlier =
            taken.take_while(|(other, tag)| usize::from(other.state.tag.get()) == *tag).last();
        let tag = earlier.map_or(CLASSES, |(_, tag)| tag + 1);
        if tag - CLASSES >= MOST_CACHES {
            return Err(CacheError::TooMany);
        }
        cache.state.next.set(match earlier {
            Some((earlier, _)) => earlier.state.next.replace(Some(pointer)),
            None => self.caches.first.replace(pointer),
        });
        cache.state.tag.set(tag as u16);
        cache.state.is_wrapped.set(is_wrapped);
        if let Some(locals) = locals {
            cache.state.is_typed.set(true);
            cache.state.locals.set(locals.into());
            if self.caches.static_id == NO_ID {
                self.caches.static_id = pointer.addr().get() | 1;
            }
        }
        cache.owner.set(if locals.is_some() { self.caches.static_id } else { self.caches.id });
        Ok(())
    }

    /// Empties each named cache's stack of one CPU.
    ///
    /// # Safety
    ///
    /// Nothing else uses the stacks of `cpu` meanwhile.
    pub(crate) unsafe fn flush_caches(&mut self, cpu: usize) {
        for cache in self.caches.pointers() {
            // SAFETY: by the module's invariant.
            let cache = unsafe { cache.as_ref() };
            if let (Some(local), Some(mut held)) =
                (cache.state.locals().get(cpu), cache.held_by(self))
            {
                // SAFETY: by this function's contract.
                held.flush(&mut unsafe { local.enter() });
            }
        }
    }
}
