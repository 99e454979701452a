//! Named caches: slabs of one type's exact size, which statistics show under that name.
//!
//! These are the faces. A cache's state is a descriptor in the engine.
//!
//! ```text
//!  Cache<T> (a static)    RawCache (made at run time)
//!      |  the heap's caches      |
//!      '------- Descriptor ------'   name, slabs and reserve, under the heap's lock
//!                   |
//!               Registry             all the heap's descriptors
//! ```

mod calls;
mod handle;
mod host;
mod raw;
mod typed;

pub use handle::{Array, Object};
pub use host::Host;
#[cfg(feature = "checked")]
pub(crate) use host::Internals;
pub use raw::RawCache;
pub use typed::Cache;
