//! Why a call on physical memory failed, as a number for C.

use core::ffi::{c_char, c_int};

use kheap::{FreeError, RegionError};

/// An argument makes no sense.
pub const KHEAP_ERROR_INVALID: c_int = -1;
/// The memory map has no usable page, or too few.
pub const KHEAP_ERROR_TOO_SMALL: c_int = -2;
/// The memory overlaps some that the heap has already.
pub const KHEAP_ERROR_OVERLAP: c_int = -3;
/// The offset is not a multiple of a page, or a range does not fit in the address space.
pub const KHEAP_ERROR_BAD_ADDRESS: c_int = -4;
/// The memory map has over 16,384 entries.
pub const KHEAP_ERROR_TOO_MANY_ENTRIES: c_int = -5;
/// The frames are free already, or were never handed out.
pub const KHEAP_ERROR_NOT_ALLOCATED: c_int = -6;
/// The run has another length.
pub const KHEAP_ERROR_WRONG_COUNT: c_int = -7;
/// The run has other owners too.
pub const KHEAP_ERROR_SHARED: c_int = -8;
/// The run has as many owners as can be counted.
pub const KHEAP_ERROR_TOO_MANY_OWNERS: c_int = -9;

/// Says in words what a KHEAP_ERROR_ code means. The text is constant, and never NULL.
#[unsafe(no_mangle)]
pub extern "C" fn kheap_error_text(code: c_int) -> *const c_char {
    let text = match code {
        0.. => c"kheap: no error",
        KHEAP_ERROR_INVALID => c"kheap: an argument is not valid",
        KHEAP_ERROR_TOO_SMALL => c"kheap: too little of the memory is usable",
        KHEAP_ERROR_OVERLAP => c"kheap: the memory overlaps some that was added before",
        KHEAP_ERROR_BAD_ADDRESS => c"kheap: the offset is not aligned, or a range is out of reach",
        KHEAP_ERROR_TOO_MANY_ENTRIES => c"kheap: the memory map has too many entries",
        KHEAP_ERROR_NOT_ALLOCATED => c"kheap: the frames are free already, or never were allocated",
        KHEAP_ERROR_WRONG_COUNT => c"kheap: the run has another length",
        KHEAP_ERROR_SHARED => c"kheap: the run has other owners too",
        KHEAP_ERROR_TOO_MANY_OWNERS => c"kheap: the run has too many owners",
        _ => c"kheap: unknown error",
    };
    text.as_ptr()
}

pub(crate) fn region_code(error: RegionError) -> c_int {
    match error {
        RegionError::TooSmall => KHEAP_ERROR_TOO_SMALL,
        RegionError::Overlap => KHEAP_ERROR_OVERLAP,
        RegionError::BadAddress => KHEAP_ERROR_BAD_ADDRESS,
        RegionError::TooManyRanges => KHEAP_ERROR_TOO_MANY_ENTRIES,
        _ => KHEAP_ERROR_INVALID,
    }
}

pub(crate) fn free_code(error: FreeError) -> c_int {
    match error {
        FreeError::NotAllocated { .. } => KHEAP_ERROR_NOT_ALLOCATED,
        FreeError::WrongCount { .. } => KHEAP_ERROR_WRONG_COUNT,
        FreeError::Shared { .. } => KHEAP_ERROR_SHARED,
        FreeError::TooManyOwners { .. } => KHEAP_ERROR_TOO_MANY_OWNERS,
        _ => KHEAP_ERROR_INVALID,
    }
}
