//! The heaps, through their public API.

mod arenas;
mod buddy;
#[cfg(all(target_arch = "x86_64", target_os = "linux", not(miri), not(kheap_asan)))]
mod costs;
mod cpus;
mod damage;
mod describe;
mod drop_in;
mod frames;
mod growth;
mod guards;
// Blocks over 1 GiB are not marked for AddressSanitizer.
#[cfg(all(target_pointer_width = "64", not(miri), not(kheap_asan)))]
mod huge;
mod interrupts;
mod large;
mod memory_map;
mod model;
mod pressure;
mod refusals;
mod replaced;
mod resizing;
mod rig;
#[cfg(kheap_asan)]
mod sanitizer;
mod setup;
mod unwinding;
