//! The typed cache, which is a `static`.

use core::alloc::Layout;
use core::fmt;
use core::marker::PhantomData;
use core::ptr::NonNull;

use super::calls::Calls;
use super::{Array, Host, Object};
use crate::engine::Need;
use crate::engine::named::Descriptor;
use crate::error::CacheError;
use crate::pool::Want;
use crate::raw::Hardening;
use crate::raw::align::MIN_BLOCK;

/// A named cache of `T`s, on slabs of exactly their size and alignment.
///
/// Freed objects wait with the heap's freed blocks and share their budget, so the common call is one
/// push or pop. An object takes at least the size of a pointer, or 8 bytes with the
/// feature `hardened`. On a checked heap, each is a checked block instead.
///
/// A slab is the fewest pages, up to 16, that lose at most an eighth, and is aligned to its size. A
/// larger object gets pages of its own. So a heap of a few pages may refuse an object that would fit
/// as an ordinary block.
///
/// ```
/// # #[cfg(feature = "spin")] {
/// use kheap::{Cache, LockedHeap};
///
/// struct Task {
///     id: u32,
/// }
///
/// static HEAP: LockedHeap = LockedHeap::empty();
/// static TASKS: Cache<Task, LockedHeap> = Cache::new("task", &HEAP);
/// # static mut MEMORY: [u8; 1 << 20] = [0; 1 << 20];
/// # unsafe { HEAP.lock().init((&raw mut MEMORY).cast(), 1 << 20) };
///
/// let task = TASKS.alloc(Task { id: 1 })?;
/// assert_eq!((task.id, TASKS.live()), (1, 1));
/// drop(task);
/// assert_eq!(TASKS.live(), 0);
/// # }
/// # Ok::<(), kheap::CacheError>(())
/// ```
pub struct Cache<T, H: Host + 'static> {
    host: &'static H,
    descriptor: Descriptor,
    /// It is used where it is, as a `static`, so it makes no promise to be `Send`.
    objects: PhantomData<*const fn(T) -> T>,
}

// SAFETY: the descriptor is `Sync`, and the cache holds no `T`.
unsafe impl<T, H: Host + Sync> Sync for Cache<T, H> {}

impl<T, H: Host> Cache<T, H> {
    /// A cache on `host`. It is registered there when it is first used.
    pub const fn new(name: &'static str, host: &'static H) -> Self {
        let descriptor = Descriptor::new(name, Layout::new::<T>());
        Self { host, descriptor, objects: PhantomData }
    }

    /// Registers the cache now, so that statistics list it and a bad name is found early.
    ///
    /// # Errors
    ///
    /// If the name is bad or taken, `T` has no size, or the heap has no memory yet. Every call that
    /// allocates gives the same error then.
    pub fn register(&'static self) -> Result<(), CacheError> {
        self.calls().map(drop)
    }

    /// Moves `value` into an object. O(1).
    ///
    /// # Errors
    ///
    /// If the heap has no room for a slab, or as [`register`](Self::register). `value` is dropped.
    #[inline]
    pub fn alloc(&'static self, value: T) -> Result<Object<T, H>, CacheError> {
        let object = self.take()?;
        // SAFETY: the object is new, and fits a `T`.
        Ok(unsafe { self.fill(object, value) })
    }

    /// An object whose bytes are all zero. Unlike [`alloc`](Self::alloc), it never has a `T` on the
    /// stack.
    ///
    /// # Errors
    ///
    /// As for [`alloc`](Self::alloc).
    ///
    /// # Safety
    ///
    /// All zeros is a valid `T`.
    pub unsafe fn alloc_zeroed(&'static self) -> Result<Object<T, H>, CacheError> {
        let object = self.take()?.cast::<T>();
        // SAFETY: the object is new and fits a `T`, which zeros are by this function's contract.
        unsafe {
            object.write_bytes(0, 1);
            Ok(Object::from_raw(self, object))
        }
    }

    /// As [`alloc`](Self::alloc), for an interrupt handler: it neither wins memory back nor calls a
    /// hook, and takes from the reserve when no object is at hand. On a checked heap, it is an
    /// ordinary allocation that falls back on the reserve.
    ///
    /// # Errors
    ///
    /// Only if the reserve is used up too, or as [`register`](Self::register).
    pub fn alloc_reserved(&'static self, value: T) -> Result<Object<T, H>, CacheError> {
        let object = self
            .pop()
            .or_else(|| self.refill())
            .map_or_else(|| self.calls()?.alloc_reserved(), Ok)?;
        // SAFETY: the object is new, and fits a `T`.
        Ok(unsafe { self.fill(object, value) })
    }

    /// `len` objects in a row, made by `f` from their index. They count as the cache's, but are one
    /// ordinary block of the heap.
    ///
    /// # Errors
    ///
    /// If the heap has no such block, or as [`register`](Self::register).
    pub fn alloc_array(
        &'static self,
        len: usize,
        f: impl FnMut(usize) -> T,
    ) -> Result<Array<T, H>, CacheError> {
        Array::new(self, len, f)
    }

    /// Sets `count` objects aside for [`alloc_reserved`](Self::alloc_reserved). Freed objects refill
    /// the reserve first, and so does another call of this.
    ///
    /// # Errors
    ///
    /// If there is no room for them. The reserve then keeps its earlier size.
    pub fn set_reserve(&'static self, count: usize) -> Result<(), CacheError> {
        self.calls()?.set_reserve(count)
    }

    /// Takes back the freed objects that CPUs keep, with all their other freed blocks, so that every empty
    /// slab is freed. On a `KernelHeap` it is [`flush_all`](crate::KernelHeap::flush_all), and costs as much.
    pub fn shrink(&'static self) {
        self.host.flush_caches();
    }

    /// How many objects are live. It takes the lock, and a step for each CPU.
    pub fn live(&'static self) -> usize {
        self.registered().live()
    }

    #[inline]
    fn take(&'static self) -> Result<NonNull<u8>, CacheError> {
        self.pop().map_or_else(|| self.take_uncached(), Ok)
    }

    #[inline]
    fn pop(&'static self) -> Option<NonNull<u8>> {
        let object = if Hardening::has_stopped() { None } else { self.host.pop(&self.descriptor) };
        Some(self.registered().hand_out(object?))
    }

    fn refill(&'static self) -> Option<NonNull<u8>> {
        let calls = self.calls().ok().filter(|_| !Hardening::has_stopped())?;
        Some(calls.hand_out(self.host.refill_and_pop(&self.descriptor)?))
    }

    #[inline(never)]
    fn take_uncached(&'static self) -> Result<NonNull<u8>, CacheError> {
        self.host.prepare(self.descriptor.shape.bytes());
        self.refill().map_or_else(|| self.calls()?.alloc(), Ok)
    }

    /// # Safety
    ///
    /// The object is new and this cache's.
    #[inline]
    unsafe fn fill(&'static self, object: NonNull<u8>, value: T) -> Object<T, H> {
        // SAFETY: by this function's contract.
        unsafe {
            object.cast().write(value);
            Object::from_raw(self, object.cast())
        }
    }

    /// # Safety
    ///
    /// The object is this cache's and no longer used. The pointer is the one that it gave.
    #[inline]
    pub(super) unsafe fn give(&'static self, object: NonNull<u8>) {
        let (cache, address) = (&self.descriptor, object.as_ptr().expose_provenance());
        // SAFETY: by this function's contract. The first step that takes the object is the last.
        unsafe {
            if !Hardening::has_stopped()
                && (cache.is_reserve_short() || !self.host.push(cache, address))
            {
                self.give_uncached(object);
            }
        }
    }

    /// # Safety
    ///
    /// As for [`give`](Self::give).
    #[inline(never)]
    unsafe fn give_uncached(&'static self, object: NonNull<u8>) {
        // SAFETY: by this function's contract. The first step that takes the object is the last.
        unsafe {
            if self.descriptor.is_reserve_short()
                || !self.host.make_room_and_push(&self.descriptor, object.addr().get())
            {
                self.registered().free(object);
            }
        }
    }

    /// The shared calls, after registering the cache if it is not yet.
    pub(super) fn calls(&'static self) -> Result<Calls<'static, H>, CacheError> {
        let cache = &self.descriptor;
        if cache.owner.get() == 0 && !Hardening::has_stopped() {
            cache.check()?;
            // A heap that grows on demand has no region until it is asked for something.
            if self.host.with_lock(|core, _| core.pool.map.is_empty()) {
                let want = Want::Block { size: MIN_BLOCK, align: 1 };
                let block = self.host.obtain(&mut Need::new(want, Layout::new::<usize>(), 0))?;
                // SAFETY: the block is the pool's. If a `LockedHeap` has got another heap meanwhile, its docs
                // rule out one that has the block in its regions.
                self.host.with_lock(|core, _| unsafe { core.pool.free(block) });
            }
            self.host.with_lock(|core, _| match cache.owner.get() {
                // SAFETY: it is `'static`, and only the holder of the host's lock gets here.
                0 => unsafe { core.register(cache.into(), true, H::WRAPS) },
                _ => Ok(()),
            })?;
        }
        Ok(self.registered())
    }

    pub(super) fn registered(&'static self) -> Calls<'static, H> {
        Calls { host: self.host, cache: &self.descriptor }
    }
}

impl<T, H: Host> fmt::Debug for Cache<T, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("name", &self.descriptor.name).finish_non_exhaustive()
    }
}
