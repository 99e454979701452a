//! Named caches: slabs of one type's exact size, which statistics show under that name.
//!
//! ```text
//!  Cache<T> (a static)    RawCache (made at run time)
//!      |  a stack for each CPU   |
//!      '------- Descriptor ------'   name, shape, slabs and reserve, under the heap's lock
//!                   |
//!               Registry             the pool's list of descriptors
//! ```

mod calls;
mod descriptor;
mod handle;
mod host;
mod local;
mod name;
mod raw;
mod registry;
mod typed;

use core::error::Error;
use core::fmt;

pub(crate) use descriptor::Descriptor;
pub use handle::{Array, Object};
pub use host::Host;
pub(crate) use host::Internals;
pub(crate) use local::Local;
pub use name::CacheName;
pub use raw::RawCache;
pub(crate) use registry::Registry;
pub use typed::Cache;

use crate::AllocError;

/// Why a call on a named cache was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CacheError {
    /// The name is empty, or longer than 64 bytes.
    BadName,
    /// The heap already has a cache or a size class of this name.
    DuplicateName,
    /// The heap has no cache of this name.
    UnknownName,
    /// The objects have a size of zero.
    ZeroSize,
    /// The heap already has 4,096 named caches.
    TooMany,
    /// The cache cannot be destroyed yet.
    #[non_exhaustive]
    InUse {
        /// How many of its objects are live.
        objects: usize,
        /// How many handles lead to it. A `static` cache always has one.
        handles: usize,
    },
    /// The heap had no memory for it.
    Alloc(AllocError),
}

impl From<AllocError> for CacheError {
    fn from(error: AllocError) -> Self {
        Self::Alloc(error)
    }
}

impl fmt::Display for CacheError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadName => f.write_str("a cache's name must have 1 to 64 bytes"),
            Self::DuplicateName => f.write_str("a cache of this name exists already"),
            Self::UnknownName => f.write_str("no cache has this name"),
            Self::ZeroSize => f.write_str("a cache's objects must have a size"),
            Self::TooMany => f.write_str("the heap has too many named caches"),
            Self::InUse { objects, handles } => {
                write!(f, "the cache is in use (live objects: {objects}, handles: {handles})")
            }
            Self::Alloc(error) => error.fmt(f),
        }
    }
}

impl Error for CacheError {}
