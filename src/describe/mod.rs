//! What is at an address, for a fault handler or a debugger.
//!
//! The answer is looked up under the lock, and is a copy, so it is printed when the lock is free again.
//!
//! Invariant: the lookup is for a heap that may be damaged. It reads the records, and of the heap's data
//! only the links of free memory, each after it has checked where that leads.
#![deny(unsafe_code)]

mod lookup;
mod text;

use core::fmt;
use core::ops::Range;

pub(crate) use lookup::{Cached, Sought, look_up};
#[cfg(feature = "checked")]
pub(crate) use text::Offset;

use crate::engine::FrameTag;
use crate::engine::named::CacheName;
use crate::region::Purpose;

/// What a heap knows of one address. It prints as one or two lines, such as:
///
/// ```text
/// 0x444400003260 is 8 bytes into a free object of 600 bytes at 0x444400003258, in a slab of cache "inode"
/// ```
///
/// It is a copy, so printing it takes no lock. The words may change between releases.
#[derive(Clone)]
pub struct Description {
    address: usize,
    spot: Spot,
}

/// A heap that a checked heap can ask about the addresses outside its own blocks.
pub(crate) trait Describe {
    /// It never waits.
    #[cfg_attr(not(feature = "checked"), allow(dead_code))]
    fn describe_now(&self, address: usize) -> Description;
}

/// What an address lies in.
#[derive(Clone)]
pub(crate) enum Spot {
    /// Nothing was looked up, because the lock was held.
    Locked,
    Foreign,
    /// Records, summaries, headers, the caches' tables and the descriptors of named caches.
    Metadata,
    /// A free buddy block, or bytes that the pool has yet to take in.
    FreePages,
    /// Address space of the window, with no memory behind it.
    Unmapped,
    Extent(Range<usize>),
    /// A cell that has an extent too small for a list, and so of unknown bounds.
    Gap,
    /// The bins, outside the listed extents.
    Block(State),
    Object {
        bytes: Range<usize>,
        cache: CacheName,
        is_named: bool,
        state: State,
    },
    /// What is left of a slab behind its last object.
    Tail(CacheName),
    Run {
        bytes: Range<usize>,
        physical: Option<u64>,
        /// It is 0 for a run that waits in a cache.
        owners: usize,
        tag: Option<&'static FrameTag>,
    },
    /// A range between two guards, or one of those. The address may be outside the bytes.
    Guarded {
        bytes: Range<usize>,
        purpose: Purpose,
        is_freed: bool,
        /// Whether the address has memory behind it.
        is_mapped: bool,
    },
    /// The same, while its records disagree.
    BrokenRange,
}

/// Whether a block or an object is in use.
#[derive(Clone)]
pub(crate) enum State {
    Live,
    /// It is live, or on the shelf of a CPU that runs and so cannot be read.
    LiveOrElsewhere,
    /// It is back in its slab, or was never handed out.
    Free,
    /// These bytes were freed, and wait in a cache or a reserve.
    Cached(Range<usize>),
    /// A list that may have it is damaged.
    Unknown,
}

impl Description {
    /// `spot` is `None` if the lock was held.
    pub(crate) fn new(address: usize, spot: Option<Spot>) -> Self {
        Self { address, spot: spot.unwrap_or(Spot::Locked) }
    }

    /// Whether it says only that the heap was locked. If another CPU holds the lock, a later try may work.
    pub fn is_locked(&self) -> bool {
        matches!(self.spot, Spot::Locked)
    }
}

/// The same text as `Display` gives.
impl fmt::Debug for Description {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
