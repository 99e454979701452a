#![cfg_attr(feature = "spin", doc = include_str!("../README.md"))]
#![cfg_attr(not(feature = "spin"), doc = "A heap for kernels.")]
// `build.rs` says when this is set. It cannot know whether the feature will be used.
#![cfg_attr(kheap_allocator_api, feature(allocator_api), allow(unused_features))]
#![no_std]

mod arena;
mod bins;
mod buddy;
mod cache;
#[cfg(feature = "checked")]
pub mod checked;
mod debugger;
mod describe;
mod engine;
mod error;
mod heap;
mod integrations;
mod kernel;
mod lock;
mod magazine;
mod platform;
mod pool;
mod raw;
mod region;
mod slab;
mod stats;
mod tuning;

pub use arena::Arena;
pub use buddy::{Buddy, ORDERS, Zone};
pub use cache::{Array, Cache, Host, Object, RawCache};
pub use describe::Description;
pub use engine::named::CacheName;
pub use engine::{FrameTag, Refusal};
pub use error::{AllocError, CacheError, Corruption, FreeError, RegionError};
pub use heap::{Heap, LockedHeap};
#[cfg(all(feature = "aarch64", any(target_arch = "aarch64", doc)))]
pub use integrations::aarch64;
#[cfg(feature = "device-tree")]
pub use integrations::boot::device_tree::DeviceTreeError;
#[cfg(feature = "critical-section")]
pub use integrations::critical_section;
#[cfg(feature = "lock_api-05")]
pub use integrations::lock_api_05::LockApi05;
#[cfg(all(feature = "riscv", any(target_arch = "riscv32", target_arch = "riscv64", doc)))]
pub use integrations::riscv;
#[cfg(all(feature = "x86_64", target_arch = "x86_64"))]
pub use integrations::x86_64;
pub use kernel::{
    AddressRange, DmaAllocator, DmaBuffer, DmaData, DmaLimits, Frames, Growth, KernelHeap,
    KernelStack, MemoryKind, MemorySource, OwnedFrames, SharedFrame,
};
pub use lock::DefaultLock;
/// The crate whose `RawMutex` a heap's lock implements.
pub use lock_api;
pub use platform::Platform;
pub use raw::align::{PAGE_SIZE, align_down_size, align_up, align_up_size};
#[cfg(feature = "hardened")]
pub use raw::hardened::{has_secret, set_secret};
#[cfg(loom)]
#[doc(hidden)]
pub use raw::model;
pub use stats::{CacheInfo, Inspect, Owner, PageRun, Stats};

#[cfg(all(doctest, feature = "checked", feature = "spin", feature = "x86_64"))]
#[cfg(target_arch = "x86_64")]
#[doc = include_str!("../docs/debugging.md")]
struct Debugging;

#[cfg(all(doctest, feature = "checked", feature = "spin", target_arch = "x86_64"))]
#[doc = include_str!("../docs/leaks.md")]
struct FindingLeaks;

#[cfg(all(doctest, feature = "spin", feature = "x86_64", target_arch = "x86_64"))]
#[cfg(all(feature = "bootloader_api", feature = "allocator-api2", feature = "dtoolkit"))]
#[cfg(all(feature = "limine", feature = "multiboot2", feature = "uefi"))]
mod guides {
    #[doc = include_str!("../docs/booting.md")]
    struct Booting;
    #[doc = include_str!("../docs/cpus.md")]
    struct Cpus;
    #[doc = include_str!("../docs/frames.md")]
    struct Frames;
    #[doc = include_str!("../docs/gdb.md")]
    struct Gdb;
    #[doc = include_str!("../docs/growth.md")]
    struct Growth;
    #[doc = include_str!("../docs/guards.md")]
    struct Guards;
    #[doc = include_str!("../docs/vm.md")]
    struct Vm;
}
