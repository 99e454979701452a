//! What the tests of the rules share.

pub mod fits;
pub mod machine;
#[cfg(all(target_arch = "x86_64", target_os = "linux", not(miri), not(kheap_asan)))]
pub mod meter;
pub mod owned;
pub mod page_cache;
pub mod schedule;
pub mod source;

/// A mebibyte of physical addresses.
pub const MB: u64 = 1 << 20;
/// The bytes of a frame.
pub const FRAME: u64 = kheap::PAGE_SIZE as u64;

/// The items in an order that `seed` chooses.
pub fn shuffled<T>(seed: u64, items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<_> = items.into_iter().collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut items);
    items
}
