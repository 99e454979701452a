//! What the feature `hardened` adds for C, whose `free` reads a header before the heap sees the block.

use core::ffi::{c_int, c_ulonglong};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::setting::Setting;

const IS_ON: bool = cfg!(feature = "hardened");

static SECRET: Setting<u64> = Setting::new(0);
/// The start of the lowest block that there has been, and the end of the highest.
static BOTTOM: AtomicUsize = AtomicUsize::new(usize::MAX);
static TOP: AtomicUsize = AtomicUsize::new(0);

/// Gives a hardened library its secret, which should be 64 random bits. Call it first.
///
/// Returns 0, or -1 and changes nothing if the library is not hardened, has a secret already, or has
/// been used too much to take one.
///
/// # Safety
///
/// No other call of the heap may run at the same time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kheap_set_secret(secret: c_ulonglong) -> c_int {
    // The check word of a live block must not change.
    #[cfg(feature = "hardened")]
    if !kheap::has_secret() && crate::HEAP.stats().live == 0 {
        kheap::set_secret(secret);
        // SAFETY: the caller keeps other calls away.
        unsafe { SECRET.set(if kheap::has_secret() { secret } else { 0 }) };
        return crate::status(kheap::has_secret());
    }
    let _unused = secret;
    crate::status(false)
}

/// What the headers' check words are keyed with.
pub(crate) fn secret() -> u64 {
    if IS_ON { SECRET.get() } else { 0 }
}

/// Notes a block that is being handed out. It seldom writes, so CPUs do not fight over the bounds.
pub(crate) fn note_block(start: usize, size: usize) {
    if IS_ON && (is_foreign(start) || is_foreign(start + size - 1)) {
        BOTTOM.fetch_min(start, Relaxed);
        TOP.fetch_max(start + size, Relaxed);
    }
}

/// Whether a hardened library can tell, without reading there, that `address` is in no block.
pub(crate) fn is_foreign(address: usize) -> bool {
    IS_ON && !(BOTTOM.load(Relaxed)..TOP.load(Relaxed)).contains(&address)
}
