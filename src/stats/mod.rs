//! Statistics: a summary, tables in Linux's formats, and a walk over the pages.
//!
//! Nothing here allocates. Each row is copied under the heap's lock, and written after it is free.
#![deny(unsafe_code)]

mod summary;
mod tables;
mod walk;

use core::{fmt, iter};

pub use summary::Stats;
pub use walk::{Owner, PageRun};

use crate::buddy::{ORDERS, Zone};
use crate::engine::named::CacheName;
use crate::engine::{Caches, Core, FrameTag};
use crate::error::CacheError;
use crate::slab::{Class, Shape, Slabs};
use tables::Text;

/// A view of a heap for statistics. It never allocates, so it may be used when the heap is full.
///
/// Each row is read on its own, so while other CPUs allocate, two rows may disagree.
///
/// ```
/// # #[cfg(feature = "spin")] {
/// # static HEAP: kheap::LockedHeap = kheap::LockedHeap::empty();
/// let table = format!("{}", HEAP.inspect().slabinfo());
/// assert!(table.starts_with("slabinfo - version: 2.1\n"));
/// # }
/// ```
#[derive(Clone, Copy)]
pub struct Inspect<'a>(&'a dyn Source);

/// A heap that lends out what its lock guards.
pub(crate) trait Source {
    fn lend(&self, f: &mut dyn FnMut(&Core, &dyn Caches));
}

/// The figures of one size class or named cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheInfo {
    /// Its name.
    pub name: CacheName,
    /// Whether it is a named cache.
    pub is_named: bool,
    /// The bytes from one object to the next.
    pub object_size: usize,
    /// The objects in use. For a size class, as in Linux, they include those that wait in a
    /// magazine, and not the blocks of its size that the bins serve.
    pub active: usize,
    /// The objects that it has room for.
    pub objects: usize,
    /// The objects in its reserve.
    pub reserve: usize,
    /// Its slabs.
    pub slabs: usize,
    /// The objects in one slab.
    pub objects_per_slab: usize,
    /// The pages of one slab.
    pub pages_per_slab: usize,
}

impl CacheInfo {
    fn new(name: CacheName, is_named: bool, shape: Shape, slabs: &Slabs) -> Self {
        Self {
            name,
            is_named,
            object_size: shape.stride,
            active: slabs.objects(),
            objects: slabs.slabs() * shape.capacity(),
            reserve: 0,
            slabs: slabs.slabs(),
            objects_per_slab: shape.capacity(),
            pages_per_slab: shape.pages,
        }
    }
}

impl<'a> Inspect<'a> {
    pub(crate) fn new(source: &'a dyn Source) -> Self {
        Self(source)
    }

    /// Every size class, and then every named cache.
    pub fn caches(self) -> impl Iterator<Item = CacheInfo> + 'a {
        let mut next = 0;
        iter::from_fn(move || {
            let (tag, info) = self.read(|core, caches| {
                if let Some(class) = Class::at(next) {
                    let (name, slabs) = (CacheName::of_class(class.size()), core.pool.class(class));
                    return Some((next, CacheInfo::new(name, false, class.shape(), slabs)));
                }
                let cache = core.named.iter_from(next).next()?;
                let mut info = CacheInfo::new(cache.name, true, cache.shape, &cache.slabs.get());
                info.objects += cache.outside.get();
                (info.active, info.reserve) = (cache.live(caches), cache.reserve.len());
                Some((cache.tag.get(), info))
            })?;
            next = tag + 1;
            Some(info)
        })
    }

    /// How many free buddy blocks of each order `zone` has. O(1).
    pub fn free_blocks(self, zone: Zone) -> [usize; ORDERS] {
        self.census(zone).unwrap_or([0; ORDERS])
    }

    /// All pages with their owners, region by region. Each step takes the lock for a bounded time.
    pub fn pages(self) -> impl Iterator<Item = PageRun> + 'a {
        let mut place = walk::Place::START;
        iter::from_fn(move || self.read(|core, _| place.step(core)))
    }

    /// The tags that the heap has met, in that order.
    pub fn tags(self) -> impl Iterator<Item = &'static FrameTag> + 'a {
        (1..=u8::MAX).map_while(move |number| self.read(|core, _| core.tags.get(number)))
    }

    /// A table of the live frames: a row for each of the [`tags`](Self::tags), and one for the runs of frames or
    /// pages that have none.
    pub fn frameinfo(self) -> impl fmt::Display + 'a {
        Text(move |f: &mut fmt::Formatter<'_>| tables::frameinfo(self, f))
    }

    /// [`caches`](Self::caches) in the format of Linux's `/proc/slabinfo`.
    pub fn slabinfo(self) -> impl fmt::Display + 'a {
        Text(move |f: &mut fmt::Formatter<'_>| tables::slabinfo(self, f))
    }

    /// [`free_blocks`](Self::free_blocks) in the format of Linux's `/proc/buddyinfo`: a row for each
    /// zone that has memory, and a column for each order.
    pub fn buddyinfo(self) -> impl fmt::Display + 'a {
        Text(move |f: &mut fmt::Formatter<'_>| tables::buddyinfo(self, f))
    }

    /// The slabs of one named cache, or of a size class such as `size-64`, a line for each.
    ///
    /// # Errors
    ///
    /// If no cache has this name.
    pub fn dump(self, name: &str) -> Result<impl fmt::Display + use<'a>, CacheError> {
        let info = self.caches().find(|info| info.name.as_str() == name);
        let info = info.ok_or(CacheError::UnknownName)?;
        Ok(Text(move |f: &mut fmt::Formatter<'_>| tables::dump(self, &info, f)))
    }

    /// As [`free_blocks`](Self::free_blocks), if the zone has any memory.
    fn census(self, zone: Zone) -> Option<[usize; ORDERS]> {
        self.read(|core, _| core.pool.census(zone))
    }

    fn read<T>(self, mut f: impl FnMut(&Core, &dyn Caches) -> Option<T>) -> Option<T> {
        let mut result = None;
        self.0.lend(&mut |core, caches| result = f(core, caches));
        result
    }
}

impl fmt::Debug for Inspect<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inspect").finish_non_exhaustive()
    }
}
