//! Caching: freed items wait here unmerged, so that the common call is one push or pop. It is
//! Bonwick's scheme of magazines and a depot, and it serves blocks, runs of pages and named objects.
//!
//! ```text
//!  a CPU's shelf   | rack for 16 B | rack for 24 B | ... |      private: no lock
//!                     loaded  full
//!                      [..]   [####]
//!                             [####]
//!  ============================= | ========== the lock =======
//!                                v
//!  the depot       | rack for 16 B | rack for 24 B | ... |      full magazines, for any CPU
//!  the supply      the pool, or a named cache's slabs
//! ```
//!
//! A *rack* has the magazines of one size: the loaded one, and a pile of full ones. It may also have
//! a *row* of fresh blocks. A *shelf* is a set of racks with one budget in bytes. The depot is one more
//! shelf, which only the lock guards. `Heap` is the case of one CPU and no depot.
#![deny(unsafe_code)]

#[allow(unsafe_code)]
mod rack;
#[allow(unsafe_code)]
mod row;
mod runs;
mod shelf;
mod sizes;
mod supply;
#[cfg(test)]
#[allow(unsafe_code)]
mod tests;

pub(crate) use rack::Rack;
pub(crate) use runs::Runs;
pub(crate) use shelf::{Limits, Meter, Shelf};
pub(crate) use sizes::{Sizes, USUAL_OWN_RACKS};
pub(crate) use supply::{Batch, Supply};
