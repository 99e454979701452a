//! Makes a `GlobalAlloc` of a `&mut self` allocator, with a spin lock or with none.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::UnsafeCell;
use std::ptr::{self, NonNull};

use super::Instance;
use crate::arena::Memory;

/// An allocator with no lock.
///
/// # Safety
/// The calls must keep the promises of their `GlobalAlloc` namesakes.
pub unsafe trait Core: Send + Sized + 'static {
    /// # Safety
    /// The result must not be used after the loan of `memory` ends.
    unsafe fn new(memory: Memory<'_>) -> Self;

    fn alloc(&mut self, layout: Layout) -> Option<NonNull<u8>>;

    /// # Safety
    /// `block` must be live in this allocator, with this layout.
    unsafe fn dealloc(&mut self, block: NonNull<u8>, layout: Layout);

    /// By default, moves the block, all under one acquisition of the lock.
    ///
    /// # Safety
    /// As for `dealloc`, and both layouts must have the same alignment.
    unsafe fn realloc(
        &mut self,
        block: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Option<NonNull<u8>> {
        let moved = self.alloc(new)?;
        // SAFETY: both blocks are live, so they are distinct and hold the smaller size.
        unsafe {
            moved.copy_from_nonoverlapping(block, old.size().min(new.size()));
            self.dealloc(block, old);
        }
        Some(moved)
    }
}

pub fn locked<C: Core>(memory: Memory<'_>) -> Instance<'_> {
    // SAFETY: the instance carries the loan's lifetime.
    Instance::Shared(Box::new(Locked(spin::Mutex::new(unsafe { C::new(memory) }))))
}

pub fn unlocked<C: Core>(memory: Memory<'_>) -> Instance<'_> {
    // SAFETY: the instance carries the loan's lifetime.
    Instance::OneThread(Box::new(Unlocked(UnsafeCell::new(unsafe { C::new(memory) }))))
}

struct Locked<C>(spin::Mutex<C>);

impl<C> Locked<C> {
    #[inline(always)]
    fn with<R>(&self, call: impl FnOnce(&mut C) -> R) -> R {
        call(&mut self.0.lock())
    }
}

struct Unlocked<C>(UnsafeCell<C>);

impl<C> Unlocked<C> {
    #[inline(always)]
    fn with<R>(&self, call: impl FnOnce(&mut C) -> R) -> R {
        // SAFETY: the type is not `Sync`, and no core calls back into its wrapper.
        call(unsafe { &mut *self.0.get() })
    }
}

macro_rules! global_alloc {
    ($wrapper:ident) => {
        // SAFETY: each call is forwarded to a `Core`, which promises the same.
        unsafe impl<C: Core> GlobalAlloc for $wrapper<C> {
            unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
                self.with(|core| core.alloc(layout)).map_or(ptr::null_mut(), NonNull::as_ptr)
            }

            unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
                // SAFETY: the caller passes a live block, which is not null, and its layout.
                self.with(|core| unsafe { core.dealloc(NonNull::new_unchecked(block), layout) })
            }

            unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
                // SAFETY: as above, and the caller's size is valid at the old alignment.
                self.with(|core| unsafe {
                    let new = Layout::from_size_align_unchecked(size, old.align());
                    core.realloc(NonNull::new_unchecked(block), old, new)
                })
                .map_or(ptr::null_mut(), NonNull::as_ptr)
            }
        }
    };
}

global_alloc!(Locked);
global_alloc!(Unlocked);
