//! How a hardened heap stops, and how the panic handler still gets memory.
//!
//! A bug may be found in the middle of a call, with the lock held, and that call never returns. So from
//! then on no request waits for a heap's lock. What would need it comes from a small static buffer, and a
//! free that would need it does nothing.

use core::alloc::Layout;
use core::cell::UnsafeCell;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use super::{Hardening, update};
use crate::error::AllocError;
use crate::raw::align::padding;
use crate::tuning::LAST_BYTES;

#[derive(Clone, Copy)]
#[allow(clippy::enum_variant_names, reason = "they are the names that the field uses")]
#[repr(u8)]
pub(crate) enum Bug {
    DoubleFree,
    ForeignFree,
    WriteAfterFree,
}

static HAS_STOPPED: AtomicBool = AtomicBool::new(false);
static LAST: Buffer = Buffer(UnsafeCell::new([0; LAST_BYTES]));
/// The bytes of `LAST` that have been handed out.
static USED: AtomicUsize = AtomicUsize::new(0);

struct Buffer(UnsafeCell<[u8; LAST_BYTES]>);

// SAFETY: each byte is handed out once.
unsafe impl Sync for Buffer {}

impl Hardening {
    /// Panics, and aborts where that would unwind.
    #[cold]
    #[inline(never)]
    pub(crate) extern "C" fn stop(bug: Bug, address: usize, size: usize) -> ! {
        HAS_STOPPED.store(true, Relaxed);
        let kind = match bug {
            Bug::DoubleFree => "double free",
            Bug::ForeignFree => "foreign free",
            Bug::WriteAfterFree => "write after free",
        };
        panic!("kheap: {kind} at {address:#x}, {size} bytes");
    }

    /// Whether a heap has stopped, so that its lock may be held for good.
    #[inline(always)]
    pub(crate) fn has_stopped() -> bool {
        Self::IS_ON && HAS_STOPPED.load(Relaxed)
    }

    /// Serves a request after the stop.
    #[cold]
    #[inline(never)]
    pub(crate) fn last_block(layout: Layout) -> Result<NonNull<u8>, AllocError> {
        let buffer = LAST.0.get().cast::<u8>();
        let start = |used: usize| used + padding(buffer.addr() + used, layout.align());
        let take = |used| start(used).checked_add(layout.size()).filter(|&end| end <= LAST_BYTES);
        let used = update(&USED, take).ok_or(AllocError::OutOfMemory)?;
        NonNull::new(buffer.wrapping_add(start(used))).ok_or(AllocError::OutOfMemory)
    }
}
