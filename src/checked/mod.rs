//! A heap that finds heap bugs, with red zones, poison, a quarantine and leak lists.
//!
//! [`Checked`] wraps any heap. It surrounds each block with red zones, holds freed blocks back for
//! a while, and keeps a record of each block apart from the block itself. It trusts only those
//! records: nothing is read through a pointer that the caller frees.
//!
//! ```
//! use kheap::checked::{Bug, Checked, Hooks, Report};
//! use std::alloc::{GlobalAlloc, Layout, System};
//! # struct MyPlatform;
//! # // SAFETY: no CPU has a number, and nothing interrupts a thread.
//! # unsafe impl kheap::Platform for MyPlatform {
//! #     fn cpu_id() -> usize { usize::MAX }
//! #     fn without_interrupts<R>(f: impl FnOnce() -> R) -> R { f() }
//! # }
//!
//! struct Log;
//!
//! impl Hooks for Log {
//!     type Platform = MyPlatform;
//!
//!     fn report(report: &Report) {
//!         assert_eq!(report.bug, Bug::Overflow);
//!         println!("{report}");
//!     }
//! }
//!
//! // In a kernel, this is the `#[global_allocator]`, around a `LockedHeap` or a `KernelHeap`.
//! static HEAP: Checked<System, Log> = Checked::new(System);
//!
//! let mark = HEAP.mark();
//! let block = unsafe { HEAP.alloc(Layout::new::<[u8; 10]>()) };
//! unsafe { block.add(10).write(0) };
//! assert_eq!(HEAP.check(), 1);
//! assert_eq!(HEAP.leaks_since(mark).map(|leak| leak.bytes).sum::<usize>(), 10);
//! ```

mod calls;
mod debugger;
mod describe;
mod frames;
mod guarded;
mod heap;
mod home;
mod hooks;
mod host;
mod leaks;
mod ledger;
mod listing;
mod origin;
#[cfg(any(feature = "allocator-api2", feature = "allocator-api2-04", kheap_core_allocator))]
mod outside;
mod pages;
mod pattern;
mod quarantine;
mod report;
// The scan needs a load written in assembly.
#[cfg(any(
    target_arch = "x86_64",
    target_arch = "x86",
    target_arch = "aarch64",
    target_arch = "arm",
    target_arch = "riscv64",
    target_arch = "riscv32",
))]
mod scan;
#[cfg(target_arch = "x86_64")]
mod stack;
mod table;
#[cfg(any(
    target_arch = "x86_64",
    target_arch = "aarch64",
    target_arch = "riscv64",
    target_arch = "riscv32",
))]
mod walk;

pub use describe::Description;
pub use guarded::{FREED, FRESH, RED_ZONE};
pub use heap::Checked;
pub use hooks::{CallSite, Hooks};
pub use leaks::{Leak, Leaks, Mark, Unit};
pub use report::{Block, Bug, Report};
#[cfg(target_arch = "x86_64")]
pub use stack::with_stack;
