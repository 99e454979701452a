//! The feature `hardened` stops at each kind of bug, and at nothing else.
//!
//! A stop ends the process, so each bug is committed in a copy of it. Miri and AddressSanitizer would
//! report a bug, or a look at free memory, before the heap does, so they run only `model`.
#![cfg(all(feature = "hardened", feature = "spin", unix))]

mod model;

#[cfg(not(any(miri, kheap_asan)))]
mod child;
#[cfg(not(any(miri, kheap_asan)))]
mod correct;
#[cfg(not(any(miri, kheap_asan)))]
mod planted;
#[cfg(not(any(miri, kheap_asan)))]
mod secret;
#[cfg(not(any(miri, kheap_asan)))]
mod stops;
#[cfg(not(any(miri, kheap_asan)))]
mod victim;
#[cfg(all(feature = "zero-on-free", not(any(miri, kheap_asan))))]
mod zeroing;
