//! What a checked heap knows of an address: the block, the offset, and both call sites.

use core::fmt;

use lock_api::RawMutex;

use super::ledger::{Ledger, Record, State};
use super::{Block, Checked, Hooks};
use crate::describe::{self, Describe, Offset, Spot};
use crate::raw::unwind::without_unwinding;
use crate::{Host, Platform};

/// What a checked heap knows of one address. It prints as:
///
/// ```text
/// 0x444400001a18 is 8 bytes into a freed block of 24 bytes at 0x444400001a10, aligned to 8
///   allocated at
///     0x8000012f4c
///   freed at
///     0x8000013071
/// ```
///
/// Outside its blocks, it has the words of [the heap inside](crate::Description). It is a copy, so
/// printing it takes no lock.
#[derive(Clone)]
pub struct Description {
    address: usize,
    answer: Answer,
}

#[derive(Clone)]
enum Answer {
    /// A live or quarantined block, with its red zones.
    Held(Block),
    /// What the heap inside says, and the last block there that the ledger remembers.
    Inner(describe::Description, Option<Block>),
}

impl<A: Host, H: Hooks, R: RawMutex> Checked<A, H, R> {
    /// Says what the heap has at `address`, and for a block where it was allocated and freed. It never
    /// waits or allocates, and the address may be any number, so a fault handler may call it. If a lock
    /// that it needs is held, it says only that.
    ///
    /// It reads every record once, with interrupts off.
    pub fn describe(&self, address: usize) -> Description {
        let entry = self.try_locked(|ledger| Entry::at(ledger, address));
        Description::new(address, entry, || self.inner().describe_now(address))
    }

    /// Reads the ledger, unless its lock is held. A host has no memory inside its own value, so the ledger
    /// has no home to follow.
    fn try_locked<T>(&self, f: impl FnOnce(&Ledger) -> T) -> Option<T> {
        without_unwinding(|| {
            H::Platform::without_interrupts(|| {
                self.lock.try_lock().then(|| {
                    // SAFETY: the lock is held until the reference is gone.
                    unsafe {
                        let result = f(&*self.ledger.get());
                        self.lock.unlock();
                        result
                    }
                })
            })
        })
    }
}

impl<A: Host, H: Hooks, R: RawMutex> Describe for Checked<A, H, R> {
    fn describe_now(&self, address: usize) -> describe::Description {
        self.inner().describe_now(address)
    }
}

/// What the ledger has at an address.
pub(super) enum Entry {
    Held(Block),
    /// One of its own tables.
    Table,
    /// Nothing now, but perhaps a block that has left the quarantine.
    Nothing(Option<Block>),
}

impl Entry {
    pub(super) fn at(ledger: &Ledger, address: usize) -> Self {
        if ledger.records.has_address(address)
            || ledger.origins.has_address(address)
            || ledger.pages.table.has_address(address)
        {
            return Self::Table;
        }
        let there = ledger.records.entries().iter().filter(|it| it.block.span().contains(&address));
        let is_held = |record: &Record| record.state != State::Released;
        match there.max_by_key(|record| (is_held(record), record.serial)) {
            Some(record) if is_held(record) => Self::Held(ledger.describe(record)),
            earlier => Self::Nothing(earlier.map(|record| ledger.describe(record))),
        }
    }
}

impl Description {
    /// `entry` is `None` if the lock was held.
    pub(super) fn new(
        address: usize,
        entry: Option<Entry>,
        inner: impl FnOnce() -> describe::Description,
    ) -> Self {
        let only = |spot| Answer::Inner(describe::Description::new(address, spot), None);
        let answer = match entry {
            None => only(None),
            Some(Entry::Table) => only(Some(Spot::Metadata)),
            Some(Entry::Held(block)) => Answer::Held(block),
            Some(Entry::Nothing(earlier)) => Answer::Inner(inner(), earlier),
        };
        Self { address, answer }
    }

    /// Whether a lock was held. If another CPU holds it, a later try may say more.
    pub fn is_locked(&self) -> bool {
        matches!(&self.answer, Answer::Inner(inner, _) if inner.is_locked())
    }

    /// Writes the offset, the block and its call sites.
    fn place_in(&self, block: &Block, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = |count: usize| if count == 1 { "" } else { "s" };
        let (offset, size) = (self.address.wrapping_sub(block.address), block.layout.size());
        if self.address < block.address {
            let before = offset.wrapping_neg();
            write!(f, "{before} byte{} before", plural(before))?;
        } else if offset == size {
            f.write_str("the first byte after")?;
        } else if offset > size {
            write!(f, "{} byte{} after", offset - size, plural(offset - size))?;
        } else {
            write!(f, "{}", Offset(offset))?;
        }
        let state = if block.freed.is_some() { "freed" } else { "live" };
        write!(f, " a {state} {block}\n  allocated at\n{:4}", block.allocated)?;
        block.freed.map_or(Ok(()), |freed| write!(f, "\n  freed at\n{freed:4}"))
    }
}

impl fmt::Display for Description {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.answer {
            Answer::Held(block) => {
                write!(f, "{:#x} is ", self.address)?;
                self.place_in(block, f)
            }
            Answer::Inner(inner, None) => inner.fmt(f),
            Answer::Inner(inner, Some(earlier)) => {
                write!(f, "{inner}\n  earlier, it was ")?;
                self.place_in(earlier, f)
            }
        }
    }
}

/// The same text as `Display` gives.
impl fmt::Debug for Description {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
