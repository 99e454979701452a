//! Lists of live blocks: those allocated since a mark, and those that a scan did not reach.
//!
//! A list holds only a filter and a position. Each step takes the lock, reads the ledger, and returns
//! a copy, so the list needs no memory and its reader may use the heap.

use core::alloc::GlobalAlloc;
use core::{fmt, iter};

use lock_api::RawMutex;

use super::ledger::{Ledger, Record, State};
use super::report::{Cache, Count};
use super::table::{Id, NONE};
use super::{Block, CallSite, Checked, Hooks};
use crate::CacheName;

/// A moment in the life of one checked heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mark(u64);

impl Mark {
    /// The moment before the first allocation.
    pub const START: Self = Self(0);
}

/// Live blocks with one origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Leak {
    /// Where they were allocated. It is unknown in a list [by cache](Leaks::by_cache).
    pub site: CallSite,
    /// The named cache that they came from, if any.
    pub cache: Option<CacheName>,
    /// How many there are.
    pub blocks: usize,
    /// The sum of their sizes.
    pub bytes: usize,
    /// The address of the oldest.
    pub address: usize,
}

/// Live blocks, grouped by cache and call site. It is an iterator of [`Leak`]s, and prints as:
///
/// ```text
/// 3 blocks leaked, 1536 bytes in all
///   1536 bytes in 3 blocks, the oldest at 0x444400002c10, from cache "task"
///     0x8000012f4c
///     0x8000013071
/// ```
///
/// It never allocates, and holds no lock between steps. A block that is freed meanwhile drops out,
/// and none joins. Each step reads every record once, with interrupts off.
#[derive(Clone)]
#[must_use]
pub struct Leaks<'a> {
    heap: &'a dyn Ledgered,
    filter: Filter,
    by_cache: bool,
    /// The group that was returned last.
    after: Option<Key>,
}

/// What the blocks of a group share. Groups are listed in this order.
type Key = (Option<CacheName>, Id);

/// Which blocks are listed.
#[derive(Clone, Copy)]
struct Filter {
    since: Mark,
    until: Mark,
    only_lost: bool,
}

impl Filter {
    fn accepts(&self, record: &Record) -> bool {
        let wanted = if self.only_lost { record.state == State::Lost } else { record.is_live() };
        wanted && (self.since..self.until).contains(&Mark(record.serial))
    }
}

/// A checked heap, without its type parameters.
trait Ledgered {
    fn read(&self, f: &mut dyn FnMut(&Ledger));
}

impl<A: GlobalAlloc, H: Hooks, R: RawMutex> Ledgered for Checked<A, H, R> {
    fn read(&self, f: &mut dyn FnMut(&Ledger)) {
        self.locked(|ledger| f(ledger));
    }
}

impl<A: GlobalAlloc, H: Hooks, R: RawMutex> Checked<A, H, R> {
    /// The present moment, for [`leaks_since`](Self::leaks_since). O(1).
    pub fn mark(&self) -> Mark {
        Mark(self.locked(|ledger| ledger.serial))
    }

    /// The blocks that were allocated between `mark` and now, on any CPU, and are still live.
    ///
    /// A block that `realloc` has moved counts as allocated by that call.
    pub fn leaks_since(&self, mark: Mark) -> Leaks<'_> {
        self.list(mark, false)
    }

    pub(super) fn list(&self, since: Mark, only_lost: bool) -> Leaks<'_> {
        let filter = Filter { since, until: self.mark(), only_lost };
        Leaks { heap: self, filter, by_cache: false, after: None }
    }
}

impl<'a> Leaks<'a> {
    /// Leaves out the blocks from before `mark`.
    pub fn since(mut self, mark: Mark) -> Self {
        self.filter.since = self.filter.since.max(mark);
        self
    }

    /// Starts again, with one group for each cache and one for all other blocks.
    pub fn by_cache(self) -> Self {
        Self { by_cache: true, after: None, ..self }
    }

    /// Every block of every group, in no particular order. All steps together read each record once.
    pub fn blocks(&self) -> impl Iterator<Item = Block> + use<'a> {
        let Self { heap, filter, .. } = *self;
        let mut next = 0;
        iter::from_fn(move || {
            let mut block = None;
            heap.read(&mut |ledger| {
                let mut rest = ledger.records.entries().iter().skip(next).inspect(|_| next += 1);
                block = rest
                    .find(|record| filter.accepts(record))
                    .map(|record| ledger.describe(record));
            });
            block
        })
    }

    /// Whether there are no [`blocks`](Self::blocks).
    pub fn is_empty(&self) -> bool {
        self.blocks().next().is_none()
    }

    /// Finds and adds up the first group after the last one.
    fn next_group(&self, ledger: &Ledger) -> Option<(Key, Leak)> {
        let after = self.after.as_ref().map(|(cache, origin)| (cache, *origin));
        let mut first: Option<(_, Leak, u64)> = None;
        for record in ledger.records.entries().iter().filter(|record| self.filter.accepts(record)) {
            let cache = &ledger.origin(record.allocated).cache;
            let key = (cache, if self.by_cache { NONE } else { record.allocated });
            let (address, bytes) = (record.address(), record.block.layout().size());
            match &mut first {
                _ if Some(key) <= after => {}
                Some((first, ..)) if *first < key => {}
                Some((first, leak, oldest)) if *first == key => {
                    leak.blocks += 1;
                    leak.bytes += bytes;
                    if record.serial < *oldest {
                        (*oldest, leak.address) = (record.serial, address);
                    }
                }
                _ => {
                    let site = ledger.origin(key.1).site;
                    let leak = Leak { site, cache: *cache, blocks: 1, bytes, address };
                    first = Some((key, leak, record.serial));
                }
            }
        }
        first.map(|((cache, origin), leak, _)| ((*cache, origin), leak))
    }
}

impl Iterator for Leaks<'_> {
    type Item = Leak;

    fn next(&mut self) -> Option<Leak> {
        let mut group = None;
        self.heap.read(&mut |ledger| group = self.next_group(ledger));
        let (key, leak) = group?;
        self.after = Some(key);
        Some(leak)
    }
}

/// A line of totals and then the call site, all indented by the format's width.
impl fmt::Display for Leak {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let indent = f.width().unwrap_or(0);
        let (bytes, blocks) = (Count(self.bytes, "byte"), Count(self.blocks, "block"));
        let oldest = if self.blocks == 1 { "" } else { ", the oldest" };
        write!(
            f,
            "{:indent$}{bytes} in {blocks}{oldest} at {:#x}{}",
            "",
            self.address,
            Cache(self.cache)
        )?;
        if self.site.is_unknown() { Ok(()) } else { write!(f, "\n{:1$}", self.site, indent + 2) }
    }
}

impl fmt::Display for Leaks<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let caches = self.clone().by_cache();
        let (blocks, bytes) =
            caches.fold((0, 0), |sum, leak| (sum.0 + leak.blocks, sum.1 + leak.bytes));
        write!(f, "{} leaked, {} in all", Count(blocks, "block"), Count(bytes, "byte"))?;
        Self { after: None, ..self.clone() }.try_for_each(|leak| write!(f, "\n{leak:2}"))
    }
}

impl fmt::Debug for Leaks<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}
