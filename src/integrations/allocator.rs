//! `Allocator`, of two versions of `allocator-api2` and of `core`, on top of `GlobalAlloc`.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;

use lock_api::RawMutex;

use crate::{Arena, DmaAllocator, KernelHeap, LockedHeap, Platform};

type Block = Option<NonNull<[u8]>>;

/// Unlike `GlobalAlloc`, an `Allocator` must take a size of zero.
fn allocate(heap: &impl GlobalAlloc, layout: Layout) -> Block {
    let start = match layout.size() {
        0 => core::ptr::without_provenance_mut(layout.align()),
        // SAFETY: the size is not 0.
        _ => unsafe { heap.alloc(layout) },
    };
    Some(NonNull::slice_from_raw_parts(NonNull::new(start)?, layout.size()))
}

/// # Safety
///
/// The block came from [`allocate`] or [`resize`] with this heap and layout, and is not used again.
unsafe fn deallocate(heap: &impl GlobalAlloc, block: NonNull<u8>, layout: Layout) {
    if layout.size() != 0 {
        // SAFETY: by this function's contract.
        unsafe { heap.dealloc(block.as_ptr(), layout) }
    }
}

/// # Safety
///
/// As for [`deallocate`], if it succeeds.
unsafe fn resize(heap: &impl GlobalAlloc, block: NonNull<u8>, old: Layout, new: Layout) -> Block {
    // SAFETY: by this function's contract. `realloc` gets two sizes that are not 0 and one
    // alignment, and a new block does not overlap a live one.
    unsafe {
        if old.size() != 0 && new.size() != 0 && old.align() == new.align() {
            let start = NonNull::new(heap.realloc(block.as_ptr(), old, new.size()))?;
            return Some(NonNull::slice_from_raw_parts(start, new.size()));
        }
        let moved = allocate(heap, new)?;
        moved.cast().copy_from_nonoverlapping(block, old.size().min(new.size()));
        deallocate(heap, block, old);
        Some(moved)
    }
}

/// Implements the `Allocator` of the module `$api` for one heap, under a `where` clause if any. The
/// closure gives the `GlobalAlloc` that serves it.
macro_rules! allocator {
    ($($api:ident)::+, [$($generics:tt)*], $heap:ty, |$it:ident| $blocks:expr, $($condition:tt)*) => {
        // SAFETY: blocks lie in the heap's regions, not in the value, so they stay valid when it
        // is moved, until it is dropped. A checked heap refuses any block that lies in its value.
        // Their length is exactly the size that was asked for, so a layout that fits one is the
        // layout that it was allocated with.
        unsafe impl<$($generics)*> $($api)::+::Allocator for $heap $($condition)* {
            #[inline]
            fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, $($api)::+::AllocError> {
                let $it = self;
                allocate($blocks, layout).ok_or($($api)::+::AllocError)
            }

            #[inline]
            unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
                let $it = self;
                // SAFETY: by this function's contract.
                unsafe { deallocate($blocks, block, layout) }
            }

            unsafe fn grow(
                &self,
                block: NonNull<u8>,
                old: Layout,
                new: Layout,
            ) -> Result<NonNull<[u8]>, $($api)::+::AllocError> {
                let $it = self;
                // SAFETY: by this function's contract.
                unsafe { resize($blocks, block, old, new) }.ok_or($($api)::+::AllocError)
            }

            unsafe fn shrink(
                &self,
                block: NonNull<u8>,
                old: Layout,
                new: Layout,
            ) -> Result<NonNull<[u8]>, $($api)::+::AllocError> {
                let $it = self;
                // SAFETY: by this function's contract.
                unsafe { resize($blocks, block, old, new) }.ok_or($($api)::+::AllocError)
            }
        }
    };
}

/// A mere `GlobalAlloc` may keep its blocks inside itself, where a move would leave them dangling:
///
/// ```compile_fail
/// use kheap::checked::{Checked, Hooks};
///
/// fn boxed(heap: Checked<impl core::alloc::GlobalAlloc, impl Hooks>) {
///     let _ = allocator_api2::alloc::Allocator::allocate(&heap, core::alloc::Layout::new::<u8>());
/// }
/// ```
macro_rules! allocators {
    ($($api:ident)::+ $(, $($condition:tt)*)?) => {
        allocator!($($api)::+, [R: RawMutex], LockedHeap<R>, |heap| heap, $($($condition)*)?);
        allocator!(
            $($api)::+,
            [P: Platform, const N: usize, R: RawMutex + Sync],
            KernelHeap<P, N, R>,
            |heap| heap,
            $($($condition)*)?
        );
        allocator!(
            $($api)::+,
            [P: Platform, R: RawMutex + Sync],
            Arena<'_, P, R>,
            |heap| heap,
            $($($condition)*)?
        );
        allocator!($($api)::+, [], DmaAllocator<'_>, |heap| heap, $($($condition)*)?);
        #[cfg(feature = "checked")]
        allocator!(
            $($api)::+,
            [A: GlobalAlloc + $($api)::+::Allocator, H: crate::checked::Hooks, R: RawMutex],
            crate::checked::Checked<A, H, R>,
            |heap| &heap.outside(),
            $($($condition)*)?
        );
    };
}

#[cfg(all(kheap_core_allocator, any(not(feature = "allocator-api2"), doc)))]
allocators!(core::alloc);
#[cfg(feature = "allocator-api2-04")]
allocators!(allocator_api2_04::alloc);
#[cfg(all(feature = "allocator-api2", any(not(kheap_core_allocator), doc)))]
allocators!(allocator_api2::alloc);

/// If some crate turns on `allocator-api2/nightly`, that crate's `Allocator` is `core`'s, and to
/// implement both would be to implement one trait twice. No `cfg` shows another crate's features, so
/// the types are asked. Either way each heap has the trait, so the documentation shows no condition.
#[cfg(all(feature = "allocator-api2", kheap_core_allocator, not(doc)))]
mod both_traits {
    use super::*;

    /// `Probe::<E>::IS_CORES` says whether `E` is `core`'s error: a type's own constant, where it has
    /// one, hides that of a trait.
    struct Probe<E>(E);

    #[allow(dead_code, reason = "only one of the two constants is used in a build")]
    impl Probe<core::alloc::AllocError> {
        const IS_CORES: bool = true;
    }

    #[allow(dead_code, reason = "only one of the two constants is used in a build")]
    trait Otherwise {
        const IS_CORES: bool = false;
    }

    impl<E> Otherwise for Probe<E> {}

    pub struct Answer<const IS_CORES: bool>;
    type IsCores = Answer<{ Probe::<allocator_api2::alloc::AllocError>::IS_CORES }>;

    /// `A: Is<Type = B>` holds if `A` and `B` are the same type.
    pub trait Is {
        type Type;
    }

    impl<T> Is for T {
        type Type = T;
    }

    // A bound that is false is an error unless it has a parameter, which `for<'any>` gives it.
    allocators!(allocator_api2::alloc, where for<'any> IsCores: Is<Type = Answer<false>>);
    // This bound always holds. But the compiler checks the line above as if its bound were true, and
    // would then find both implementations. With this bound, each rules the other out.
    allocators!(core::alloc, where for<'any> IsCores: Is<Type = IsCores>);
}
