//! The untyped cache, which is made and found at run time.

use core::alloc::Layout;
use core::fmt;
use core::ptr::NonNull;

use super::Host;
use super::calls::Calls;
use crate::engine::named::{CacheName, Descriptor};
use crate::engine::{Caches, Need};
use crate::error::{AllocError, CacheError};
use crate::pool::Want;
use crate::raw::access;
use crate::raw::align::rounded_size;
use crate::raw::block::Block;

const DESCRIPTOR: Layout = Layout::new::<Descriptor>();
const BYTES: usize = rounded_size(DESCRIPTOR.size());

/// A handle to a named cache of untyped objects. The cache stays when its handles are dropped, until
/// it is destroyed. Each call takes the heap's lock, and is O(1).
///
/// ```
/// # #[cfg(feature = "spin")] {
/// # static HEAP: kheap::LockedHeap = kheap::LockedHeap::empty();
/// # static mut MEMORY: [u8; 1 << 20] = [0; 1 << 20];
/// # unsafe { HEAP.lock().init((&raw mut MEMORY).cast(), 1 << 20) };
/// use core::alloc::Layout;
/// use kheap::RawCache;
///
/// RawCache::create(&HEAP, "inode", Layout::new::<[u64; 75]>())?;
///
/// let inodes = RawCache::find(&HEAP, "inode")?;
/// let inode = inodes.alloc_zeroed()?;
/// unsafe { inodes.free(inode) };
/// drop(inodes);
/// RawCache::destroy(&HEAP, "inode")?;
/// # }
/// # Ok::<(), kheap::CacheError>(())
/// ```
pub struct RawCache<'h, H: Host> {
    host: &'h H,
    /// It is not destroyed while this handle is counted in it.
    cache: NonNull<Descriptor>,
}

// SAFETY: the descriptor is `Sync`, and so is the host.
unsafe impl<H: Host + Sync> Send for RawCache<'_, H> {}
// SAFETY: as above.
unsafe impl<H: Host + Sync> Sync for RawCache<'_, H> {}

impl<'h, H: Host> RawCache<'h, H> {
    /// Makes a cache of objects with `layout`. The name is copied.
    ///
    /// # Errors
    ///
    /// If the name is bad or taken, the size is 0, or the heap has no room for a descriptor.
    pub fn create(host: &'h H, name: &str, layout: Layout) -> Result<Self, CacheError> {
        Descriptor::new(name, layout).check()?;
        let want = Want::Block { size: BYTES, align: DESCRIPTOR.align() };
        let block = match host.with_lock(|core, _| core.pool.alloc(BYTES, DESCRIPTOR.align())) {
            Some(block) => block,
            None => host.obtain(&mut Need::new(want, DESCRIPTOR, 0))?,
        };
        access::allow(block.start(), BYTES);
        let cache = block.pointer().cast();
        // SAFETY: the block is new and fits a descriptor.
        unsafe { cache.write(Descriptor::new(name, layout)) };
        host.with_lock(|core, _| {
            // If another heap has taken the host's place, the block is lost with the old one.
            core.pool.map.find(block.start()).ok_or(AllocError::OutOfMemory)?;
            core.pool.count_table(&block);
            // SAFETY: the descriptor is new. It is freed only if it is not registered.
            unsafe {
                core.register(cache, false, H::WRAPS).inspect_err(|_| core.pool.free_table(block))
            }
        })?;
        Ok(Self { host, cache })
    }

    /// Finds a cache that [`create`](Self::create) made. It takes a step for each doubling of the caches.
    ///
    /// # Errors
    ///
    /// If there is none of this name on `host`.
    pub fn find(host: &'h H, name: &str) -> Result<Self, CacheError> {
        host.with_lock(|core, _| {
            let cache = core.named.by_name(name).ok_or(CacheError::UnknownName)?;
            // SAFETY: it is registered, and the pool is held.
            let state = unsafe { cache.as_ref() };
            // A checked heap and the heap inside it do not take each other's objects.
            if state.is_typed.get() || state.is_wrapped.get() != H::WRAPS {
                return Err(CacheError::UnknownName);
            }
            state.handles.set(state.handles.get().checked_add(1).ok_or(CacheError::TooMany)?);
            Ok(Self { host, cache })
        })
    }

    /// Destroys a cache, with its reserve.
    ///
    /// # Errors
    ///
    /// If there is none of this name, or it has live objects or handles. It then stays as it is.
    pub fn destroy(host: &'h H, name: &str) -> Result<(), CacheError> {
        let in_use = |cache: &Descriptor, caches: &dyn Caches, own: usize| {
            let (objects, handles) = (cache.live(caches), cache.handles.get() - own);
            if objects + handles == 0 {
                Ok(())
            } else {
                Err(CacheError::InUse { objects, handles })
            }
        };
        host.with_lock(|core, caches| {
            let cache = core.named.by_name(name).ok_or(CacheError::UnknownName)?;
            // SAFETY: it is registered, and the pool is held.
            in_use(unsafe { cache.as_ref() }, caches, 0)
        })?;
        let this = Self::find(host, name)?;
        this.set_reserve(0)?;
        let cache = this.cache;
        host.with_lock(|core, caches| {
            // SAFETY: `this` keeps it alive. Once it is out of the list and `this` is its last
            // handle, nothing else leads to it.
            unsafe {
                if !core.named.owns(cache.as_ref()) {
                    return Err(CacheError::UnknownName);
                }
                // Another CPU may have found and used it meanwhile.
                in_use(cache.as_ref(), caches, 1)?;
                if cache.as_ref().reserve.len() != 0 {
                    return Err(CacheError::InUse { objects: 0, handles: 1 });
                }
                core.named.remove(cache.as_ref());
                access::forbid(cache.addr().get(), BYTES);
                core.pool.free_table(Block::new(cache.addr().get(), BYTES));
            }
            Ok(())
        })?;
        core::mem::forget(this);
        Ok(())
    }

    /// Its name.
    pub fn name(&self) -> CacheName {
        self.calls().cache.name
    }

    /// The layout of its objects.
    pub fn layout(&self) -> Layout {
        self.calls().cache.layout
    }

    /// How many objects are live.
    pub fn live(&self) -> usize {
        self.calls().live()
    }

    /// An object, not initialised.
    ///
    /// # Errors
    ///
    /// If the heap has no room for a slab.
    pub fn alloc(&self) -> Result<NonNull<u8>, CacheError> {
        self.calls().alloc()
    }

    /// An object whose bytes are all zero.
    ///
    /// # Errors
    ///
    /// As for [`alloc`](Self::alloc).
    pub fn alloc_zeroed(&self) -> Result<NonNull<u8>, CacheError> {
        // SAFETY: the object is new, and has that size.
        self.alloc().inspect(|object| unsafe { object.write_bytes(0, self.layout().size()) })
    }

    /// As [`Cache::alloc_reserved`](super::Cache::alloc_reserved).
    ///
    /// # Errors
    ///
    /// Only if the reserve is used up too.
    pub fn alloc_reserved(&self) -> Result<NonNull<u8>, CacheError> {
        self.calls().alloc_reserved()
    }

    /// Frees an object. A slab that this empties is free memory again at once.
    ///
    /// # Safety
    ///
    /// It is a live object of this cache, not part of an array, and is not used again.
    pub unsafe fn free(&self, object: NonNull<u8>) {
        // SAFETY: by this function's contract.
        unsafe { self.calls().free(object) }
    }

    /// `count` objects in a row, not initialised, each padded to its alignment. They count as the
    /// cache's, but are one ordinary block of the heap.
    ///
    /// # Errors
    ///
    /// If `count` is 0, or the heap has no such block.
    pub fn alloc_array(&self, count: usize) -> Result<NonNull<u8>, CacheError> {
        if count == 0 {
            return Err(AllocError::Invalid.into());
        }
        self.calls().alloc_outside(self.calls().array_layout(count)?, count)
    }

    /// Frees an array.
    ///
    /// # Safety
    ///
    /// It is live, came from [`alloc_array`](Self::alloc_array) with `count`, and is not used again.
    pub unsafe fn free_array(&self, array: NonNull<u8>, count: usize) {
        if let Ok(layout) = self.calls().array_layout(count) {
            // SAFETY: by this function's contract.
            unsafe { self.calls().free_outside(array, layout, count) }
        }
    }

    /// As [`Cache::set_reserve`](super::Cache::set_reserve).
    ///
    /// # Errors
    ///
    /// If there is no room for them. The reserve then keeps its earlier size.
    pub fn set_reserve(&self, count: usize) -> Result<(), CacheError> {
        self.calls().set_reserve(count)
    }

    fn calls(&self) -> Calls<'_, H> {
        // SAFETY: this handle keeps the descriptor alive.
        Calls { host: self.host, cache: unsafe { self.cache.as_ref() } }
    }
}

impl<H: Host> Drop for RawCache<'_, H> {
    fn drop(&mut self) {
        let cache = self.cache;
        // Another CPU may destroy the descriptor as soon as the lock is free, so no reference to it
        // is kept until then.
        self.host.with_lock(|core, _| {
            // SAFETY: this handle is still counted.
            let cache = unsafe { cache.as_ref() };
            if core.named.owns(cache) {
                cache.handles.set(cache.handles.get() - 1);
            }
        });
    }
}

impl<H: Host> fmt::Debug for RawCache<'_, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RawCache").field("name", &self.name()).finish_non_exhaustive()
    }
}
