//! Typed caches, and the general path as `Box::new` meets it: with a layout that is a constant.
//!
//! Both stand behind the same `GlobalAlloc`, which serves the [`OBJECT_SIZES`] and nothing else.

use std::alloc::{GlobalAlloc, Layout};
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};

use kheap::{Cache, LockedHeap, Object};

use super::Role::{Peer, Subject};
use super::ours::{HostHeap, SharedHeap};
use super::{Contender, Instance};
use crate::arena::Memory;

/// About the sizes of a list node, an inode and a task.
pub const OBJECT_SIZES: [usize; 3] = [SMALL, MEDIUM, LARGE];
const SMALL: usize = 64;
const MEDIUM: usize = 600;
const LARGE: usize = 3000;

pub const ON_LOCKED_HEAP: [Contender; 2] = [
    Contender::new("LockedHeap-cache", Subject, &[typed::<LockedHeap>]),
    Contender::new("LockedHeap-box", Peer, &[general::<LockedHeap>]),
];
pub const ON_KERNEL_HEAP: [Contender; 2] = [
    Contender::new("KernelHeap-cache", Subject, &[typed::<HostHeap>]),
    Contender::new("KernelHeap-box", Peer, &[general::<HostHeap>]),
];
pub const ALL: [Contender; 4] =
    [ON_LOCKED_HEAP[0], ON_LOCKED_HEAP[1], ON_KERNEL_HEAP[0], ON_KERNEL_HEAP[1]];

#[repr(align(8))]
struct Bytes<const N: usize>(MaybeUninit<[u8; N]>);

/// A way to get objects of `N` bytes.
///
/// # Safety
/// An object must be null, or new and fit for a `Bytes<N>`.
unsafe trait Source<const N: usize> {
    fn take(&self) -> *mut u8;

    /// # Safety
    /// The object must have come from `take`, and be given back once.
    unsafe fn give(&self, object: *mut u8);
}

// SAFETY: the cache's objects are of that type.
unsafe impl<const N: usize, H: SharedHeap> Source<N> for &'static Cache<Bytes<N>, H> {
    #[inline(always)]
    fn take(&self) -> *mut u8 {
        let object = self.alloc(Bytes(MaybeUninit::uninit()));
        object.map_or(ptr::null_mut(), |object| Object::into_raw(object).as_ptr().cast())
    }

    #[inline(always)]
    unsafe fn give(&self, object: *mut u8) {
        // SAFETY: `take` had the pointer from `into_raw`, and any bytes are a valid `Bytes`.
        drop(unsafe { Object::from_raw(self, NonNull::new_unchecked(object).cast()) });
    }
}

struct General<H: 'static>(&'static H);

// SAFETY: the heap is asked for that type's layout.
unsafe impl<const N: usize, H: SharedHeap> Source<N> for General<H> {
    #[inline(always)]
    fn take(&self) -> *mut u8 {
        // SAFETY: none of the sizes is zero.
        unsafe { self.0.alloc(Layout::new::<Bytes<N>>()) }
    }

    #[inline(always)]
    unsafe fn give(&self, object: *mut u8) {
        // SAFETY: `take` allocated it with this layout.
        unsafe { self.0.dealloc(object, Layout::new::<Bytes<N>>()) }
    }
}

struct BySize<S, M, L>(S, M, L);

// SAFETY: a request goes to the source of its exact size, if that is aligned enough.
unsafe impl<S: Source<SMALL>, M: Source<MEDIUM>, L: Source<LARGE>> GlobalAlloc for BySize<S, M, L> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match (layout.size(), layout.align()) {
            (SMALL, ..=8) => self.0.take(),
            (MEDIUM, ..=8) => self.1.take(),
            (LARGE, ..=8) => self.2.take(),
            _ => ptr::null_mut(),
        }
    }

    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        // SAFETY: the size names the source that gave the object.
        unsafe {
            match layout.size() {
                SMALL => self.0.give(object),
                MEDIUM => self.1.give(object),
                _ => self.2.give(object),
            }
        }
    }
}

/// A typed cache and its heap must be `'static`, so their structs, a few KiB, are leaked.
fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

fn typed<H: SharedHeap>(memory: Memory<'_>) -> Instance<'_> {
    // SAFETY: only the instance, which holds the loan, can reach the heap.
    let heap = leak(unsafe { H::on(memory) });
    Instance::OneThread(Box::new(BySize(
        leak(Cache::new("small", heap)),
        leak(Cache::new("medium", heap)),
        leak(Cache::new("large", heap)),
    )))
}

fn general<H: SharedHeap>(memory: Memory<'_>) -> Instance<'_> {
    // SAFETY: only the instance, which holds the loan, can reach the heap.
    let heap = leak(unsafe { H::on(memory) });
    Instance::OneThread(Box::new(BySize(General(heap), General(heap), General(heap))))
}
