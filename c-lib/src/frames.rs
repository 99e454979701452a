//! Physical frames, and their owners.

use core::ffi::{c_int, c_void};
use core::ptr;

use kheap::Frames;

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

/// Where the byte at a physical address is mapped, or NULL if its frame is not the heap's.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_frame_pointer(address: Physical) -> *mut c_void {
    HEAP.frame_pointer(address).map_or(ptr::null_mut(), |pointer| pointer.as_ptr().cast())
}
