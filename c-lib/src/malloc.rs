//! `malloc` and its kin, with C's rules.

use core::ffi::c_void;
use core::ptr;

use crate::block::{Block, MIN_ALIGN};

fn to_c(block: Option<Block>) -> *mut c_void {
    block.map_or(ptr::null_mut(), |block| block.data().cast())
}

/// Allocates `size` bytes, aligned to 16, or returns NULL. A size of 0 gives a block of its own.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_malloc(size: usize) -> *mut c_void {
    to_c(Block::new(size, MIN_ALIGN))
}

/// Allocates `count` times `size` zeroed bytes, or returns NULL, as it does if that overflows.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_calloc(count: usize, size: usize) -> *mut c_void {
    let block = count.checked_mul(size).and_then(|bytes| Block::new(bytes, MIN_ALIGN));
    // SAFETY: the block is new, and has that many bytes.
    to_c(block.inspect(|block| unsafe { block.data().write_bytes(0, block.size()) }))
}

/// Allocates `size` bytes at a multiple of `alignment`, or returns NULL, as it does if `alignment`
/// is not a power of two. The block takes `alignment` more bytes; kheap_alloc_pages takes none.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_aligned_alloc(alignment: usize, size: usize) -> *mut c_void {
    to_c(Block::new(size, alignment))
}

/// Resizes a block, in place where it can, and keeps its contents and alignment.
///
/// A NULL `block` allocates. Otherwise a size of 0 frees, and returns NULL. Shrinking never fails.
/// If growing fails, it returns NULL and the block stays as it was.
///
/// # Safety
///
/// `block` must be NULL or live.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kheap_realloc(block: *mut c_void, size: usize) -> *mut c_void {
    // SAFETY: the caller vouches for the pointer.
    match unsafe { Block::from_data(block.cast()) } {
        None => kheap_malloc(size),
        Some(block) if size == 0 => {
            block.free();
            ptr::null_mut()
        }
        Some(block) => to_c(block.resize(size)),
    }
}

/// Frees a block. NULL does nothing.
///
/// # Safety
///
/// `block` must be NULL or live.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kheap_free(block: *mut c_void) {
    // SAFETY: the caller vouches for the pointer.
    if let Some(block) = unsafe { Block::from_data(block.cast()) } {
        block.free();
    }
}

/// How many bytes of a block may be used: at least what was asked for, and 0 for NULL.
///
/// # Safety
///
/// `block` must be NULL or live.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kheap_usable_size(block: *const c_void) -> usize {
    // SAFETY: the caller vouches for the pointer.
    unsafe { Block::from_data(block.cast_mut().cast()) }.map_or(0, |block| block.size())
}
