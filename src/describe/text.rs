//! The words of a description.

use core::fmt::{self, Formatter};
use core::ops::Range;

use super::{Description, Spot, State};
use crate::bins::SMALLEST;
use crate::raw::align::PAGE_SIZE;
use crate::region::Purpose;

impl fmt::Display for Description {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let address = self.address;
        let within = |f: &mut Formatter<'_>, what: &str, bytes: &Range<usize>| {
            let (offset, size) = (Offset(address.wrapping_sub(bytes.start)), bytes.len());
            write!(f, "is {offset} {what} of {size} bytes at {:#x}", bytes.start)
        };
        write!(f, "{address:#x} ")?;
        match &self.spot {
            Spot::Locked => f.write_str("cannot be looked up, since the heap is locked"),
            Spot::Foreign => f.write_str("is not the heap's"),
            Spot::Metadata => f.write_str("is in the heap's own records"),
            Spot::FreePages => f.write_str("is in free memory"),
            Spot::Unmapped => f.write_str("is in the heap's window, and is not mapped"),
            Spot::Extent(bytes) => within(f, "free memory", bytes),
            Spot::Gap => {
                write!(f, "is in or beside a free gap of under {SMALLEST} bytes between two blocks")
            }
            Spot::Block(state @ State::Cached(bytes)) => {
                within(f, "a freed block", bytes)?;
                state.remark(f)
            }
            Spot::Block(state @ State::Unknown) => {
                f.write_str("is among the heap's blocks")?;
                state.remark(f)
            }
            Spot::Block(state) => {
                f.write_str("is in a live block, whose bounds the heap does not keep")?;
                state.remark(f)
            }
            Spot::Object { bytes, cache, is_named, state } => {
                within(f, state.object(), bytes)?;
                match is_named {
                    true => write!(f, ", in a slab of cache {cache:?}")?,
                    false => write!(f, ", in a slab of {cache}")?,
                }
                state.remark(f)
            }
            Spot::Tail(cache) => write!(f, "is behind the last object of a slab of {cache:?}"),
            Spot::Run { bytes, physical, owners, tag } => {
                run(f, address - bytes.start, bytes, *physical, *owners)?;
                tag.map_or(Ok(()), |tag| write!(f, ", tag {:?}", tag.name()))
            }
            Spot::Guarded { bytes, purpose, is_freed, is_mapped } => {
                guarded(f, address, bytes, *purpose, *is_freed)?;
                f.write_str(match purpose {
                    _ if *is_mapped => "",
                    Purpose::Stack if address < bytes.start => "\n  that is the stack's guard",
                    Purpose::Addresses => "\n  the heap maps nothing there",
                    _ if *is_freed && bytes.contains(&address) => "\n  it is no longer mapped",
                    _ => "\n  that is not mapped",
                })
            }
            Spot::BrokenRange => f.write_str("is in a guarded range whose records disagree"),
        }
    }
}

fn guarded(
    f: &mut Formatter<'_>,
    address: usize,
    bytes: &Range<usize>,
    purpose: Purpose,
    is_freed: bool,
) -> fmt::Result {
    match (bytes.start.checked_sub(address), address.checked_sub(bytes.end)) {
        (_, Some(0)) => f.write_str("is just past the end of"),
        (_, Some(1)) => f.write_str("is 1 byte past the end of"),
        (_, Some(past)) => write!(f, "is {past} bytes past the end of"),
        (Some(1), _) => f.write_str("is 1 byte before"),
        (Some(before @ 2..), _) => write!(f, "is {before} bytes before"),
        _ => write!(f, "is {}", Offset(address - bytes.start)),
    }?;
    let state = if is_freed { "freed" } else { "live" };
    let what = match purpose {
        Purpose::Addresses => "address range",
        Purpose::Large | Purpose::Sample => "guarded block",
        Purpose::Stack => "stack",
    };
    write!(f, " a {state} {what} of {} bytes at {:#x}", bytes.len(), bytes.start)
}

fn run(
    f: &mut Formatter<'_>,
    offset: usize,
    bytes: &Range<usize>,
    physical: Option<u64>,
    owners: usize,
) -> fmt::Result {
    let (state, unit) =
        (if owners == 0 { "freed" } else { "live" }, physical.map_or("page", |_| "frame"));
    write!(f, "is {} a {state} ", Offset(offset))?;
    match bytes.len() / PAGE_SIZE {
        1 => write!(f, "{unit} at {:#x}", bytes.start)?,
        pages => write!(f, "run of {pages} {unit}s at {:#x}", bytes.start)?,
    }
    match (physical, owners) {
        (Some(physical), 0) => write!(f, "\n  physical {physical:#x}, waiting in a cache"),
        (Some(physical), 1) => write!(f, "\n  physical {physical:#x}, 1 owner"),
        (Some(physical), _) => write!(f, "\n  physical {physical:#x}, {owners} owners"),
        (None, 0) => f.write_str("\n  it waits in a cache"),
        (None, _) => Ok(()),
    }
}

impl State {
    fn object(&self) -> &'static str {
        match self {
            Self::Live | Self::LiveOrElsewhere => "a live object",
            Self::Free => "a free object",
            Self::Cached(_) => "a freed object",
            Self::Unknown => "an object",
        }
    }

    /// The second line, if there is more to say.
    fn remark(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Live | Self::Free => "",
            Self::LiveOrElsewhere => "\n  unless it waits in another CPU's cache",
            Self::Cached(_) => "\n  it waits in a cache",
            Self::Unknown => "\n  a list is damaged, so the heap cannot tell whether it is in use",
        })
    }
}

/// How far an address is into something, whose name follows.
pub(crate) struct Offset(pub(crate) usize);

impl fmt::Display for Offset {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.0 {
            0 => f.write_str("the start of"),
            1 => f.write_str("1 byte into"),
            bytes => write!(f, "{bytes} bytes into"),
        }
    }
}
