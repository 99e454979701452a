//! Why a device tree's memory was not added.

use core::error::Error;
use core::fmt;

use crate::RegionError;

/// Why [`add_device_tree`](crate::KernelHeap::add_device_tree) has added nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceTreeError {
    /// The pointer is null, or no tree starts there.
    NotATree,
    /// The tree is cut short or overwritten, or its format is not compatible with version 16 or 17.
    Damaged,
    /// A property of this name, which describes memory, cannot be read or makes no sense.
    BadProperty(&'static str),
    /// No enabled memory node has a size. Most boards leave that for their firmware to fill in.
    NoMemoryNode,
    /// UEFI has booted the machine, so only UEFI's map says what is free.
    BootedByUefi,
    /// The tree was read, but the heap refused its memory, the image or a reserved range.
    Region(RegionError),
}

impl fmt::Display for DeviceTreeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotATree => f.write_str("there is no device tree at that address"),
            Self::Damaged => f.write_str("the device tree is damaged, or of an unknown version"),
            Self::BadProperty(name) => write!(f, "the device tree has a bad `{name}`"),
            Self::NoMemoryNode => f.write_str("no enabled memory node of the tree has a size"),
            Self::BootedByUefi => f.write_str("UEFI booted the machine, so use its memory map"),
            Self::Region(error) => error.fmt(f),
        }
    }
}

impl Error for DeviceTreeError {}
