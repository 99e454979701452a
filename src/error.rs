//! Why a call was refused.

use core::error::Error;
use core::fmt;

/// Why a request for memory was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AllocError {
    /// Fewer bytes are free than were asked for, or than a 32nd of the heap.
    OutOfMemory,
    /// Enough bytes are free, but no stretch of them is long enough and aligned as asked.
    Fragmented,
    /// A limit forbids it: that of an arena, that of a heap's growth, or a physical address.
    Limit,
    /// A `try_` call found the heap locked.
    Busy,
    /// The request makes no sense: no pages, an alignment that is not a power of two, or a size
    /// beyond `isize::MAX`.
    Invalid,
}

impl fmt::Display for AllocError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OutOfMemory => "too little memory is free",
            Self::Fragmented => "enough memory is free, but not in one piece",
            Self::Limit => "a limit was reached",
            Self::Busy => "the heap is locked",
            Self::Invalid => "the size, count or alignment is not valid",
        })
    }
}

impl Error for AllocError {}

/// Why memory could not be added. What was refused is left untouched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RegionError {
    /// Nothing would be left beside the metadata, or the metadata does not fit.
    TooSmall,
    /// It overlaps memory that was added before.
    Overlap,
    /// It starts at the null pointer, runs backwards, or does not fit in the address space of its kind.
    BadAddress,
    /// The heap already has a source to grow from.
    HasSource,
    /// A memory map has more entries than the call takes.
    TooManyRanges,
    /// The bootloader was not asked to map physical memory.
    NotMapped,
    /// The memory source could not prepare its window.
    SourceFailed,
}

impl fmt::Display for RegionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooSmall => "the region is too small",
            Self::Overlap => "the region overlaps one that was added before",
            Self::BadAddress => {
                "the region is at null, runs backwards, or does not fit in its address space"
            }
            Self::HasSource => "the heap already has a memory source",
            Self::TooManyRanges => "the memory map has too many ranges",
            Self::NotMapped => "physical memory is not mapped",
            Self::SourceFailed => "the memory source could not prepare its window",
        })
    }
}

impl Error for RegionError {}

/// Why pages or frames could not be freed, split or shared. Nothing has changed.
///
/// `address` is what the caller gave: a pointer's address, or a frame's physical address.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FreeError {
    /// No live run starts there: it was freed already, or never handed out.
    #[non_exhaustive]
    NotAllocated {
        /// The first byte of the frame.
        address: u64,
    },
    /// The run has another length.
    #[non_exhaustive]
    WrongCount {
        /// The first byte of the frame.
        address: u64,
        /// The count that the caller gave.
        given: usize,
        /// The count that was allocated.
        actual: usize,
    },
    /// The frame has other owners too, so only one of them can let go of it.
    #[non_exhaustive]
    Shared {
        /// The first byte of the frame.
        address: u64,
        /// How many owners it has.
        owners: usize,
    },
    /// The frame has 65,535 owners already.
    #[non_exhaustive]
    TooManyOwners {
        /// The first byte of the frame.
        address: u64,
    },
}

impl fmt::Display for FreeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotAllocated { address } => {
                write!(f, "the frame at {address:#x} is free already, or was never handed out")
            }
            Self::WrongCount { address, given, actual } => {
                write!(f, "the run at {address:#x} has {actual} frames, not {given}")
            }
            Self::Shared { address, owners } => {
                write!(f, "the frame at {address:#x} has {owners} owners")
            }
            Self::TooManyOwners { address } => {
                write!(f, "the frame at {address:#x} has too many owners")
            }
        }
    }
}

impl fmt::Debug for FreeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotAllocated { address } => {
                f.debug_struct("NotAllocated").field("address", &Hex(address)).finish()
            }
            Self::WrongCount { address, given, actual } => f
                .debug_struct("WrongCount")
                .field("address", &Hex(address))
                .field("given", given)
                .field("actual", actual)
                .finish(),
            Self::Shared { address, owners } => f
                .debug_struct("Shared")
                .field("address", &Hex(address))
                .field("owners", owners)
                .finish(),
            Self::TooManyOwners { address } => {
                f.debug_struct("TooManyOwners").field("address", &Hex(address)).finish()
            }
        }
    }
}

impl Error for FreeError {}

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

/// A broken invariant that `validate` found. The usual cause is a stray write or a double free.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Corruption {
    /// What does not hold, in words. They may change between releases.
    pub what: &'static str,
    /// Where, or 0 if it concerns a total.
    pub address: usize,
}

impl fmt::Display for Corruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.address {
            0 => write!(f, "the heap is corrupt: {}", self.what),
            address => write!(f, "the heap is corrupt at {address:#x}: {}", self.what),
        }
    }
}

impl fmt::Debug for Corruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { what, address } = self;
        f.debug_struct("Corruption").field("what", what).field("address", &Hex(address)).finish()
    }
}

impl Error for Corruption {}

/// An address that `{:?}` shows in hex, as after an `unwrap`.
pub(crate) struct Hex<T>(pub(crate) T);

impl<T: fmt::LowerHex> fmt::Debug for Hex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

/// One check of a `validate`.
pub(crate) fn ensure(holds: bool, what: &'static str, address: usize) -> Result<(), Corruption> {
    if holds { Ok(()) } else { Err(Corruption { what, address }) }
}
