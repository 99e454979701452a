//! Physical frames, and their owners.

use core::ffi::{c_int, c_void};
use core::ptr;

use kheap::{Frames, FreeError};

use crate::errors::free_code;
use crate::{HEAP, Physical};

/// What a run of frames must be like. A member that is 0 asks for nothing.
#[repr(C)]
pub struct FrameOptions {
    /// Every byte is below this address. Only a limit of 1 MiB or less gets memory below 1 MiB.
    pub below: Physical,
    /// The run starts at this address.
    pub at: Physical,
    /// The physical address is a multiple of this, which is a power of two.
    pub alignment: usize,
    /// The frames are filled with zeros.
    pub zeroed: c_int,
}

impl FrameOptions {
    fn apply(&self, mut frames: Frames) -> Frames {
        if self.below != 0 {
            frames = frames.below(self.below);
        }
        if self.at != 0 {
            frames = frames.at(self.at);
        }
        if self.alignment != 0 {
            frames = frames.aligned(self.alignment);
        }
        if self.zeroed != 0 { frames.zeroed() } else { frames }
    }
}

/// Allocates a run of `count` frames from the memory of kheap_add_map, and returns its physical
/// address. The run has one owner. `options` may be NULL.
///
/// Returns 0, which is never a frame of the heap, if there is no such run, `count` is 0, the
/// alignment is not a power of two, or `at` is not aligned.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_alloc_frames(count: usize, options: Option<&FrameOptions>) -> Physical {
    let frames = Frames::new(count);
    HEAP.alloc_frames(options.map_or(frames, |options| options.apply(frames))).unwrap_or(0)
}

/// Frees a run of `count` frames that has one owner, on any CPU.
///
/// Returns 0, or a KHEAP_ERROR_ code and changes nothing, as on a second free.
///
/// # Safety
///
/// A run that starts at `start` must be the caller's, and must not be used once it is freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kheap_free_frames(start: Physical, count: usize) -> c_int {
    // SAFETY: the caller is done with the frames, and the heap checks that they are a run.
    unsafe { HEAP.free_frames(start, count) }.map_or_else(free_code, |()| 0)
}

/// Frees the `count` frames at `start`, whichever runs they came in. What is left of a run on either
/// side is a run of its own.
///
/// Returns 0, or a KHEAP_ERROR_ code and frees none, as it does if one of them is free or shared.
///
/// # Safety
///
/// Those of the frames that are allocated must be the caller's, and must not be used once freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kheap_free_frame_range(start: Physical, count: usize) -> c_int {
    // SAFETY: the caller is done with the frames, and the heap checks that they are live.
    unsafe { HEAP.free_frame_range(start, count) }.map_or_else(free_code, |()| 0)
}

/// Makes two runs of a run of `count` frames: its `first` frames, and the rest. They are then freed
/// or shared apart.
///
/// Returns 0, or a KHEAP_ERROR_ code and changes nothing.
///
/// # Safety
///
/// A run that starts at `start` must be the caller's.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kheap_split_frames(start: Physical, count: usize, first: usize) -> c_int {
    // SAFETY: the frames are the caller's, and the heap checks that they are a run.
    unsafe { HEAP.split_frames(start, count, first) }.map_or_else(free_code, |()| 0)
}

/// Gives a run of `count` frames one more owner, as a fork does for copy on write.
///
/// Returns how many owners it has now, at most 65,535, or a KHEAP_ERROR_ code and changes nothing.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_share_frames(start: Physical, count: usize) -> c_int {
    owners(HEAP.share_frames(start, count))
}

/// Takes one owner from a run of `count` frames. The last one frees it.
///
/// Returns how many owners are left, or a KHEAP_ERROR_ code and changes nothing.
///
/// # Safety
///
/// The caller must be an owner of a run that starts at `start`, and must not use it afterwards.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kheap_release_frames(start: Physical, count: usize) -> c_int {
    // SAFETY: the caller gives up its share, and the heap checks that the frames are a run.
    owners(unsafe { HEAP.release_frames(start, count) })
}

/// Returns how many owners the run at `start` has, or KHEAP_ERROR_NOT_ALLOCATED.
///
/// An owner that reads 1 is the only one, so it need not copy the run to write to it.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_frame_owners(start: Physical) -> c_int {
    owners(HEAP.frame_owners(start))
}

/// The most owners that a run can have fit in an `int`.
fn owners(counted: Result<usize, FreeError>) -> c_int {
    counted.map_or_else(free_code, |owners| owners as c_int)
}

/// How many frames from 1 MiB up are free, with those in the caches of all CPUs. It takes no lock,
/// so the figure may be a moment old. The free bytes between blocks count too, although only their
/// whole pages can become frames.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_available_frames() -> usize {
    HEAP.available_frames()
}

/// The physical address of a byte in a frame, a page or a block, or 0 if it is not in the memory of
/// kheap_add_map.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_physical_address(pointer: *const c_void) -> Physical {
    HEAP.physical_address(pointer.cast()).unwrap_or(0)
}

/// Where the byte at a physical address is mapped, or NULL if its frame is not the heap's.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_frame_pointer(address: Physical) -> *mut c_void {
    HEAP.frame_pointer(address).map_or(ptr::null_mut(), |pointer| pointer.as_ptr().cast())
}
