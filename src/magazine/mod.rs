//! The caches of a [`KernelHeap`](crate::KernelHeap)'s CPUs: Bonwick's magazines and depot, for blocks,
//! named objects and frames alike.
//!
//! ```text
//!  a CPU's shelf   | rack for 16 B | rack for 1 frame | rack for "inode" | ...     private: no lock
//!                          |
//!  ======================= | ================================= the lock ===
//!                          v
//!  the depot       | pile for 16 B | pile for 1 frame | pile for "inode" | ...     for any CPU
//!                          |
//!                          v
//!  the pool
//! ```
//!
//! There is one rule. A freed item goes on its rack, and a shelf that is over its budget passes half of
//! each rack in turn one level down. An empty rack takes a magazine from the depot, or else a batch from
//! the pool, twice as long as its last one.
//!
//! Both budgets are shares of the free memory, so the caches shrink as the heap fills.

mod cpu;
mod depot;
mod find;
mod shelf;
mod sizes;
mod stock;
#[cfg(test)]
mod tests;

pub(crate) use cpu::Cpu;
pub(crate) use depot::{Depot, Shelves};
pub(crate) use find::Readable;
pub(crate) use sizes::{class, largest_within};
pub(crate) use stock::Stock;
