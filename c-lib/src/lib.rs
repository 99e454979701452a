//! kheap for C: one [`KernelHeap`] behind `malloc` and its kin, frames, reports and hooks.
//!
//! The comments on the exported items become those of `kheap.h`, so they speak C.

#![no_std]

mod block;
mod errors;
mod fatal;
mod frames;
mod hardened;
mod hooks;
mod malloc;
mod map;
mod reports;
mod setting;

use core::ffi::{c_int, c_void};
use core::ptr::{self, NonNull};

use kheap::KernelHeap;

pub use errors::*;
pub use frames::*;
pub use hardened::*;
pub use hooks::*;
pub use malloc::*;
pub use map::*;
pub use reports::*;

#[cfg(target_arch = "x86")]
core::arch::global_asm!(include_str!("i686.s"));

/// CPUs with a number below this have caches of their own.
pub const KHEAP_MAX_CPUS: usize = 32;
/// The size of a page, in bytes.
pub const KHEAP_PAGE_SIZE: usize = 4096;

static HEAP: KernelHeap<hooks::Hooked, KHEAP_MAX_CPUS> = KernelHeap::empty();
kheap::debugger!(HEAP);

/// What a function that can fail returns: 0 or -1.
fn status(succeeded: bool) -> c_int {
    if succeeded { 0 } else { -1 }
}

/// Gives the heap the `size` bytes at `start`, at any alignment. May be called many times. They
/// serve blocks and pages, but not frames, since their physical address is not known.
///
/// Returns 0, or -1 and changes nothing if the region is NULL or too small, wraps round the address
/// space or overlaps an earlier one.
///
/// # Safety
///
/// The memory must be writable, and left to the heap for good.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kheap_add_region(start: *mut c_void, size: usize) -> c_int {
    // SAFETY: the caller gives up the region.
    status(unsafe { HEAP.add_region(start.cast(), size) }.is_ok())
}

/// Allocates `count` pages in a row, at an address that is a multiple of `alignment`.
///
/// Returns NULL if `count` is 0, `alignment` is not a power of two or there is no such run.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_alloc_pages(count: usize, alignment: usize) -> *mut c_void {
    HEAP.alloc_pages(count, alignment).map_or(ptr::null_mut(), |run| run.as_ptr().cast())
}

/// Frees a run of `count` pages from kheap_alloc_pages.
///
/// Returns 0, or -1 and changes nothing if no such run is allocated, as on a second free.
///
/// # Safety
///
/// A run that starts at `start` must be the caller's, and must not be used once it is freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kheap_free_pages(start: *mut c_void, count: usize) -> c_int {
    // SAFETY: the caller is done with the pages, and the heap checks that they are a run.
    status(
        NonNull::new(start)
            .is_some_and(|run| unsafe { HEAP.free_pages(run.cast(), count) }.is_ok()),
    )
}

/// The state of the heap. Sizes are in bytes.
#[repr(C)]
pub struct Stats {
    /// All regions together.
    pub total: usize,
    /// Live blocks with their headers, and allocated pages and frames.
    pub used: usize,
    /// Freed blocks that wait in caches.
    pub cached: usize,
    /// The rest, less the heap's own metadata and what it loses to rounding.
    pub free: usize,
    /// The highest that `used` has been, to within the CPUs' caches.
    pub peak: usize,
    /// The largest size that kheap_malloc is sure to serve now. It may be more after kheap_flush.
    pub largest: usize,
    /// How many requests there was no memory for.
    pub refusals: usize,
}

/// Reads the state of the heap.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_get_stats() -> Stats {
    let stats = HEAP.stats();
    Stats {
        total: stats.total,
        used: stats.live,
        cached: stats.cached,
        free: stats.free,
        peak: stats.peak,
        largest: block::largest_within(stats.largest),
        refusals: stats.refusals,
    }
}

/// Checks every invariant of the heap, in time that grows with its size. Returns 0, or -1 if the
/// heap is damaged.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_validate() -> c_int {
    status(HEAP.validate().is_ok())
}

/// Gives back the free blocks and frames that the running CPU has cached, so that other CPUs can have
/// them.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_flush() {
    HEAP.flush();
}

/// As kheap_flush, and the other CPUs give back theirs through the hooks of kheap_set_cpu_hooks.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_flush_all() {
    HEAP.flush_all();
}
