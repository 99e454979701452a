//! The shadow model and the simulated machine that the tests, the fuzz targets and the soak share.
//!
//! A [`Driver`] makes calls that [`Dice`] choose on any [`Subject`], and panics when the heap and
//! the [`Shadow`] disagree. A [`scenario`] builds a heap from the same dice and drives it.

mod dice;
mod driver;
mod gaps;
pub mod machine;
mod memory;
mod pager;
pub mod scenario;
mod shadow;
mod source;
#[cfg(all(target_arch = "x86_64", target_os = "linux", not(miri)))]
pub mod steps;
mod subject;
mod threads;

pub use dice::{Dice, for_seeds};
pub use driver::{Driver, Rules};
pub use gaps::Tables;
pub use memory::Memory;
pub use shadow::{Block, Kind, Shadow};
pub use source::Source;
pub use subject::Subject;
pub use threads::Threads;

/// A kibibyte.
pub const KIB: usize = 1 << 10;
/// A mebibyte.
pub const MIB: usize = 1 << 20;

/// A layout that is known to be valid.
pub fn layout(size: usize, align: usize) -> std::alloc::Layout {
    std::alloc::Layout::from_size_align(size, align).expect("a valid layout")
}

/// `full`, or `small` under Miri.
pub const fn scaled(full: usize, small: usize) -> usize {
    if cfg!(miri) { small } else { full }
}
