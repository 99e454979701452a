//! The optional ties to other crates and to processors, one for each feature. They call only the
//! public API, and `add_map` in its form without an iterator. So a kernel could write any of them itself.

#[cfg(all(feature = "aarch64", any(target_arch = "aarch64", doc)))]
pub mod aarch64;
#[cfg(any(feature = "allocator-api2", feature = "allocator-api2-04", kheap_core_allocator))]
mod allocator;
#[cfg(any(
    feature = "bootloader_api",
    feature = "device-tree",
    feature = "limine",
    feature = "multiboot2",
    feature = "uefi"
))]
pub mod boot;
#[cfg(any(
    all(feature = "aarch64", any(target_arch = "aarch64", doc)),
    all(feature = "riscv", any(target_arch = "riscv32", target_arch = "riscv64", doc)),
    all(feature = "x86_64", target_arch = "x86_64"),
))]
mod census;
#[cfg(feature = "critical-section")]
pub mod critical_section;
#[cfg(feature = "lock_api-05")]
pub mod lock_api_05;
#[cfg(all(feature = "riscv", any(target_arch = "riscv32", target_arch = "riscv64", doc)))]
pub mod riscv;
#[cfg(all(feature = "x86_64", target_arch = "x86_64"))]
pub mod x86_64;
