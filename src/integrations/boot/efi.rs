//! What an entry of UEFI's memory map means, whether the firmware or a boot loader passes it on.
//!
//! Section 7.2 of the UEFI specification, version 2.10, defines the types and the attributes. Most
//! attributes say how memory can be mapped, and not how it is mapped now. So free memory that is
//! marked read-only, read-protected or execute-protected is free all the same.

use super::{Entry, span};
use crate::MemoryKind;

/// UEFI counts in pages of this size on every processor.
const UEFI_PAGE: u64 = 4096;

const LOADER_CODE: u64 = 1;
const LOADER_DATA: u64 = 2;
const BOOT_SERVICES_CODE: u64 = 3;
const BOOT_SERVICES_DATA: u64 = 4;
const CONVENTIONAL: u64 = 7;

/// The attributes `RUNTIME`, `HOT_PLUGGABLE`, `SP` and `NV`. Memory with any of them is not for a heap,
/// whatever its type is. The firmware still uses it, or it may be unplugged, is kept for a specific
/// purpose, or keeps its contents without power.
const SET_ASIDE: u64 = 1 << 63 | 1 << 20 | 1 << 18 | 1 << 15;

/// The attribute `WB`: the memory can be mapped with an ordinary cache, which atomic instructions may need.
const WRITE_BACK: u64 = 1 << 3;
/// The other ways to cache it: `ISA_VALID`, which marks one of the processor's own, `WP`, `UCE`, `WT`,
/// `WC` and `UC`.
const NOT_WRITE_BACK: u64 = 1 << 62 | 1 << 12 | 1 << 4 | 1 << 2 | 1 << 1 | 1;

/// The entry for a descriptor with these fields. The loader's code and data are of the kind `loader`.
pub fn entry(ty: u64, start: u64, pages: u64, attributes: u64, loader: MemoryKind) -> Entry {
    let is_uncached = attributes & NOT_WRITE_BACK != 0 && attributes & WRITE_BACK == 0;
    let kind = match ty {
        _ if is_uncached || attributes & SET_ASIDE != 0 => MemoryKind::Reserved,
        CONVENTIONAL => MemoryKind::Usable,
        BOOT_SERVICES_CODE | BOOT_SERVICES_DATA => MemoryKind::Reclaimable,
        LOADER_CODE | LOADER_DATA => loader,
        _ => MemoryKind::Reserved,
    };
    (span(start, pages.saturating_mul(UEFI_PAGE)), kind)
}
