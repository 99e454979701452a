//! Lists of live memory: what was allocated between two marks, and the blocks that a scan did not reach.
//!
//! A list holds only a filter and a position. Each step takes the lock, reads the ledger, and returns
//! a copy, so the list needs no memory and its reader may use the heap.
//!
//! The first step *weighs* the groups, and leaves their bytes in the table of origins. Those weights
//! set the order, so a group that shrinks while the list is read does not come up a second time.

use core::alloc::GlobalAlloc;
use core::cmp::Reverse;
use core::{fmt, iter};

use lock_api::RawMutex;

use super::ledger::{Ledger, Record, State};
use super::table::{Id, NONE};
use super::{Block, CallSite, Checked, Hooks};
use crate::{CacheName, PAGE_SIZE};

/// A moment in the life of one checked heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mark(pub(super) u64);

impl Mark {
    /// The moment before the first allocation.
    pub const START: Self = Self(0);
}

/// What a [`Leak`] is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Unit {
    /// Blocks, and objects of named caches.
    Block,
    /// Pages from [`Checked::alloc_pages`].
    Page,
    /// Frames from [`Checked::alloc_frames`].
    Frame,
}

pub(super) const UNITS: [Unit; 3] = [Unit::Block, Unit::Page, Unit::Frame];

/// Live blocks, pages or frames with one origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Leak {
    /// Where they were allocated. It is unknown in a list [by cache](Leaks::by_cache).
    pub site: CallSite,
    /// The named cache that they came from, or the tag of the frames, if any.
    pub cache: Option<CacheName>,
    /// Whether they are blocks, pages or frames.
    pub unit: Unit,
    /// How many there are. Each page or frame of a run counts.
    pub blocks: usize,
    /// The sum of their sizes.
    pub bytes: usize,
    /// The address of the oldest. For a frame, it is the virtual address of its bytes.
    pub address: usize,
}

/// Live memory, grouped by cache and call site, with the most bytes first. It is an iterator of
/// [`Leak`]s, and prints as:
///
/// ```text
/// 3 blocks and 2 frames leaked, 9728 bytes in all
///   8192 bytes in 2 frames, the oldest at 0xffff80000fe00000
///     0x8000014a10
///   1536 bytes in 3 blocks, the oldest at 0x444400002c10, from cache "task"
///     0x8000012f4c
///     0x8000013071
/// ```
///
/// It never allocates, and holds no lock between steps. What is freed meanwhile drops out, and
/// nothing joins. The order is that of the first step. Only if another list is read in between is it
/// set anew, and a group that has shrunk may then come again. Each step reads every record, with
/// interrupts off.
#[derive(Clone)]
#[must_use]
pub struct Leaks<'a> {
    heap: &'a dyn Ledgered,
    filter: Filter,
    /// The group that was returned last.
    after: Option<Group>,
}

/// A group's place in the list: its weight, and the origin and the unit that it is weighed under.
type Group = (Reverse<usize>, Id, Unit);

/// A live block, page or frame.
struct Item {
    unit: Unit,
    origin: Id,
    address: usize,
    bytes: usize,
    born: Mark,
}

/// What is listed, and how it is grouped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Filter {
    since: Mark,
    until: Mark,
    only_lost: bool,
    by_cache: bool,
}

impl Filter {
    fn accepts(&self, record: &Record) -> bool {
        let wanted = if self.only_lost { record.state == State::Lost } else { record.is_live() };
        wanted && (self.since..self.until).contains(&Mark(record.serial))
    }

    /// Calls `visit` with all that is listed.
    fn for_each(&self, ledger: &Ledger, visit: &mut dyn FnMut(Item)) {
        for record in ledger.records.entries().iter().filter(|record| self.accepts(record)) {
            let (address, bytes) = (record.address(), record.block.layout().size());
            let (origin, born) = (record.allocated, Mark(record.serial));
            visit(Item { unit: Unit::Block, origin, address, bytes, born });
        }
        // A scan says nothing of pages, which a kernel may hold by their physical address.
        if self.only_lost {
            return;
        }
        for page in ledger.pages.live().filter(|page| (self.since..self.until).contains(&page.born))
        {
            let (unit, origin, address, born) = (page.unit, page.origin, page.address, page.born);
            visit(Item { unit, origin, address, bytes: PAGE_SIZE, born });
        }
    }

    /// Gives each origin the bytes of its groups.
    fn weigh(&self, ledger: &Ledger) {
        ledger.weighed.set(Some(*self));
        groups(ledger).for_each(|(id, unit)| ledger.origin(id).weight(unit).set(0));
        let add = |id, unit, bytes| ledger.origin(id).weight(unit).update(|sum| sum + bytes);
        // A weight of 0 stands for no group, so an empty block counts as a byte.
        self.for_each(ledger, &mut |item| add(item.origin, item.unit, item.bytes.max(1)));
        if !self.by_cache {
            return;
        }
        // All origins of one cache are weighed under the first of them.
        for (id, unit) in
            groups(ledger).filter(|&(id, unit)| ledger.origin(id).weight(unit).get() != 0)
        {
            let origin = ledger.origin(id);
            let first =
                groups(ledger).find(|&(other, _)| ledger.origin(other).cache == origin.cache);
            add(first.map_or(id, |(first, _)| first), unit, origin.weight(unit).take());
        }
    }

    /// Adds up a group, unless all of it has been freed since it was weighed.
    fn add_up(&self, ledger: &Ledger, (_, id, unit): Group) -> Option<Leak> {
        let cache = ledger.origin(id).cache;
        let site = if self.by_cache { CallSite::UNKNOWN } else { ledger.origin(id).site };
        let is_member =
            |origin| origin == id || self.by_cache && ledger.origin(origin).cache == cache;
        let (mut blocks, mut bytes, mut oldest) = (0, 0, (self.until, 0));
        self.for_each(ledger, &mut |item| {
            if item.unit == unit && is_member(item.origin) {
                blocks += 1;
                bytes += item.bytes;
                oldest = oldest.min((item.born, item.address));
            }
        });
        (blocks != 0).then_some(Leak { site, cache, unit, blocks, bytes, address: oldest.1 })
    }
}

/// Every origin with every unit, starting with the unknown origin.
fn groups(ledger: &Ledger) -> impl Iterator<Item = (Id, Unit)> + use<> {
    let origins = iter::once(NONE).chain(0..ledger.origins.entries().len() as Id);
    origins.flat_map(|id| UNITS.map(|unit| (id, unit)))
}

/// A checked heap, without its type parameters.
pub(super) trait Ledgered {
    fn read(&self, f: &mut dyn FnMut(&Ledger));
}

impl<A: GlobalAlloc, H: Hooks, R: RawMutex> Ledgered for Checked<A, H, R> {
    fn read(&self, f: &mut dyn FnMut(&Ledger)) {
        self.locked(|ledger| f(ledger));
    }
}

impl<A: GlobalAlloc, H: Hooks, R: RawMutex> Checked<A, H, R> {
    /// The present moment, for [`leaks_since`](Self::leaks_since) and [`Leaks::until`]. O(1).
    pub fn mark(&self) -> Mark {
        Mark(self.locked(|ledger| ledger.serial))
    }

    /// The blocks, pages and frames that were allocated between `mark` and now, on any CPU, and are
    /// still live.
    ///
    /// A block that `realloc` has moved counts as allocated by that call.
    pub fn leaks_since(&self, mark: Mark) -> Leaks<'_> {
        self.list(mark, false)
    }

    pub(super) fn list(&self, since: Mark, only_lost: bool) -> Leaks<'_> {
        let filter = Filter { since, until: self.mark(), only_lost, by_cache: false };
        Leaks { heap: self, filter, after: None }
    }
}

impl<'a> Leaks<'a> {
    /// All that `heap` has handed out before `until`, and that is still live.
    pub(super) fn of(heap: &'a dyn Ledgered, until: Mark) -> Self {
        let filter = Filter { since: Mark::START, until, only_lost: false, by_cache: false };
        Self { heap, filter, after: None }
    }

    /// Leaves out what was allocated before `mark`.
    pub fn since(mut self, mark: Mark) -> Self {
        self.filter.since = self.filter.since.max(mark);
        self
    }

    /// Leaves out what was allocated after `mark`.
    ///
    /// Much of what a busy kernel holds is merely young. Take two marks, let it run until its caches
    /// and queues have turned over, and list `leaks_since(first).until(second)`.
    pub fn until(mut self, mark: Mark) -> Self {
        self.filter.until = self.filter.until.min(mark);
        self
    }

    /// Starts again, with one group for each cache or tag, and one for the rest of each [`Unit`].
    pub fn by_cache(mut self) -> Self {
        self.filter.by_cache = true;
        self.restarted()
    }

    /// Every block of every group, in no particular order, and no pages or frames. All steps together
    /// read each record once.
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

    /// Whether it has no block, page or frame.
    pub fn is_empty(&self) -> bool {
        self.totals().counts == [0; UNITS.len()]
    }

    pub(super) fn restarted(&self) -> Self {
        Self { after: None, ..*self }
    }

    pub(super) fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        self.heap.read(&mut |ledger| {
            totals.unrecorded = if self.filter.only_lost { 0 } else { ledger.pages.unrecorded };
            self.filter.for_each(ledger, &mut |item| {
                totals.counts[item.unit as usize] += 1;
                totals.bytes += item.bytes;
            });
        });
        totals
    }

    /// The heaviest group after the last one.
    fn next_group(&self, ledger: &Ledger) -> Option<Group> {
        if self.after.is_none() || ledger.weighed.get() != Some(self.filter) {
            self.filter.weigh(ledger);
        }
        groups(ledger)
            .map(|(id, unit)| (Reverse(ledger.origin(id).weight(unit).get()), id, unit))
            .filter(|&group| group.0 != Reverse(0) && Some(group) > self.after)
            .min()
    }
}

/// The sums of a whole list.
#[derive(Default)]
pub(super) struct Totals {
    /// How many there are of each [`Unit`].
    pub counts: [usize; UNITS.len()],
    pub bytes: usize,
    /// How many pages and frames the heap has ever had no record for.
    pub unrecorded: usize,
}

impl Iterator for Leaks<'_> {
    type Item = Leak;

    fn next(&mut self) -> Option<Leak> {
        let (mut group, mut leak) = (None, None);
        while leak.is_none() {
            self.heap.read(&mut |ledger| {
                group = self.next_group(ledger);
                leak = group.and_then(|group| self.filter.add_up(ledger, group));
            });
            self.after = Some(group?);
        }
        leak
    }
}

impl fmt::Debug for Leaks<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}
