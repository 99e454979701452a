//! What a checked heap says about a bug. A report is a copy: it borrows nothing from the heap.

use core::alloc::Layout;
use core::fmt;

use super::CallSite;
use crate::CacheName;
use crate::error::Hex;

/// A kind of heap bug. A `realloc` counts as a free of the old block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Bug {
    /// A block was freed again. The call is ignored.
    DoubleFree,
    /// A pointer was freed that the heap never handed out, or has forgotten. The call is ignored.
    UnknownPointer,
    /// A pointer into the middle of a block, or into its red zones, was freed. The call is ignored.
    InteriorPointer,
    /// A block was freed with another size or alignment than its own. It is freed with its own.
    WrongLayout,
    /// The red zone after a block was written to. It is restored.
    Overflow,
    /// The red zone before a block was written to. It is restored.
    Underflow,
    /// A block in the quarantine was written to. Its poison is restored.
    WriteAfterFree,
}

/// A block, as the heap recorded it.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Block {
    /// The address that was handed out.
    pub address: usize,
    /// The size and alignment that were asked for.
    pub layout: Layout,
    /// The named cache that it came from, if any.
    pub cache: Option<CacheName>,
    /// Where it was allocated.
    pub allocated: CallSite,
    /// Where it was freed, unless it is live.
    pub freed: Option<CallSite>,
}

/// One bug. It prints on several lines, with each code address on a line of its own:
///
/// ```text
/// heap bug: overflow at 0x444400001a28, offset 24
///   block of 24 bytes at 0x444400001a10, aligned to 8
///   allocated at
///     0x8000012f4c
///   found at
///     0x8000013071
/// ```
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// What went wrong.
    pub bug: Bug,
    /// The pointer that was freed, or the lowest byte that was overwritten.
    pub address: usize,
    /// The layout that was passed, if the bug is a bad free.
    pub given: Option<Layout>,
    /// The block concerned. Only [`Bug::UnknownPointer`] has none.
    pub block: Option<Block>,
    /// The heap call that found the bug. A bad free is that call; a bad write came earlier.
    pub found: CallSite,
}

impl fmt::Display for Bug {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::DoubleFree => "double free",
            Self::UnknownPointer => "free of an unknown pointer",
            Self::InteriorPointer => "free into the middle of a block",
            Self::WrongLayout => "free with the wrong layout",
            Self::Overflow => "overflow",
            Self::Underflow => "underflow",
            Self::WriteAfterFree => "write after free",
        })
    }
}

/// One line, with no call sites.
impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (size, align) = (Count(self.layout.size(), "byte"), self.layout.align());
        write!(f, "block of {size} at {:#x}, aligned to {align}{}", self.address, Cache(self.cache))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "heap bug: {} at {:#x}", self.bug, self.address)?;
        if let Some(block) = &self.block {
            if self.address != block.address || self.given.is_none() {
                write!(f, ", offset {}", self.address.wrapping_sub(block.address).cast_signed())?;
            }
            write!(f, "\n  {block}")?;
        }
        if let Some(given) = self.given
            && self.block.is_none_or(|block| block.layout != given)
        {
            write!(
                f,
                "\n  freed as {}, aligned to {}",
                Count(given.size(), "byte"),
                given.align()
            )?;
        }
        if let Some(block) = &self.block {
            write!(f, "\n  allocated at\n{:4}", block.allocated)?;
            if let Some(freed) = &block.freed {
                write!(f, "\n  freed at\n{freed:4}")?;
            }
        }
        write!(f, "\n  found at\n{:4}", self.found)
    }
}

impl fmt::Debug for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Block")
            .field("address", &Hex(self.address))
            .field("layout", &self.layout)
            .field("cache", &self.cache)
            .field("allocated", &self.allocated)
            .field("freed", &self.freed)
            .finish()
    }
}

impl fmt::Debug for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Report")
            .field("bug", &self.bug)
            .field("address", &Hex(self.address))
            .field("given", &self.given)
            .field("block", &self.block)
            .field("found", &self.found)
            .finish()
    }
}

impl core::error::Error for Report {}

/// Prints a number and its noun, in the plural where it needs one.
pub(super) struct Count(pub usize, pub &'static str);

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}{}", self.0, self.1, if self.0 == 1 { "" } else { "s" })
    }
}

/// Prints a cache's name as the end of a line, quoted and with control characters escaped.
pub(super) struct Cache(pub Option<CacheName>);

impl fmt::Display for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.map_or(Ok(()), |name| write!(f, ", from cache {name:?}"))
    }
}
