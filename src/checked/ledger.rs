//! The record of every block, and the quarantine. The ledger takes no lock and calls no heap.
//!
//! A live block's record is in the hash index, under its address. Any other is in one queue, in the
//! order of the frees:
//!
//! ```text
//! spare                       oldest                     newest
//!   | released, and remembered  | quarantined              |
//!   | until the record is reused| poisoned, and still held |
//! ```
//!
//! The ledger holds the block of every record that is not released, and reaches it only while it is
//! itself borrowed mutably.

use core::alloc::Layout;
use core::cell::Cell;
use core::mem;

use super::guarded::Guarded;
use super::home::Home;
use super::leaks::Filter;
use super::origin::Origin;
use super::pages::Pages;
use super::quarantine::{Batch, Limit};
use super::table::{Entry, Id, NONE, Place, Table};
use super::{Block, Bug, CallSite, Report};
use crate::CacheName;
use crate::tuning::checked::{BATCH, REMEMBERED};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Live,
    /// Live, and not reached by the latest scan.
    Lost,
    Quarantined,
    Released,
}

#[derive(Clone, Copy)]
pub(super) struct Record {
    /// Its bytes are touched only through [`reach`](Self::reach).
    pub block: Guarded,
    pub state: State,
    /// How many blocks and runs were allocated before this one.
    pub serial: u64,
    /// The [`Origin`]s of the two calls.
    pub allocated: Id,
    freed: Id,
}

impl Record {
    #[inline]
    pub fn is_live(&self) -> bool {
        matches!(self.state, State::Live | State::Lost)
    }

    /// The block, with a pointer that the running call may use. `home` is the ledger's.
    #[inline]
    pub fn reach(&mut self, home: Option<Home>) -> &mut Guarded {
        if let Some(home) = home {
            self.block.renew(home);
        }
        &mut self.block
    }

    #[inline]
    pub fn address(&self) -> usize {
        self.block.data().addr()
    }
}

impl Entry for Record {
    #[inline]
    fn key(&self) -> Option<usize> {
        self.is_live().then(|| self.address())
    }
}

/// A bug, in short. The record stays as it is only while the ledger is borrowed.
#[derive(Clone, Copy)]
pub(super) struct Fault {
    pub bug: Bug,
    address: usize,
    record: Id,
}

/// Why a block was not recorded.
pub(super) enum Refusal {
    RecordsFull,
    OriginsFull,
    /// The table of origins should grow first, but the block is recorded even if it cannot.
    OriginsLow,
    Injected,
}

/// See the module.
pub(super) struct Ledger {
    pub records: Table<Record>,
    pub origins: Table<Origin>,
    /// The origin that the number `NONE` stands for.
    unknown: Origin,
    /// The list that the origins have their weights from.
    pub weighed: Cell<Option<Filter>>,
    pub pages: Pages,
    /// The serial number of the next block or run.
    pub serial: u64,
    /// Which allocation from now is to fail, or 0.
    pub countdown: usize,
    /// The inner heap's value, once that has handed out memory from inside itself.
    pub home: Option<Home>,
    /// The three places in the queue. Each is `NONE` when there is no such record.
    spare: Id,
    oldest: Id,
    newest: Id,
    released: usize,
    quarantined: Limit,
    origins_when_asked: usize,
}

impl Ledger {
    pub const fn new() -> Self {
        Self {
            records: Table::new(),
            origins: Table::new(),
            unknown: Origin::new(CallSite::UNKNOWN, None),
            weighed: Cell::new(None),
            pages: Pages::new(),
            serial: 0,
            countdown: 0,
            home: None,
            spare: NONE,
            oldest: NONE,
            newest: NONE,
            released: 0,
            quarantined: Limit::EMPTY,
            origins_when_asked: 0,
        }
    }

    /// Begins a call on a ledger that has a home, which is now `home`. If it has moved, the ledger
    /// starts afresh, without reading or freeing any block or table. Marks stay in order.
    #[cold]
    pub fn follow(&mut self, home: Home) {
        if self.home.is_some_and(|earlier| earlier.is_at(home)) {
            self.home = Some(home);
            self.records.renew(home);
            self.origins.renew(home);
            self.pages.table.renew(home);
        } else {
            *self = Self { serial: self.serial, countdown: self.countdown, ..Self::new() };
        }
    }

    /// The number of an origin, or `None` if it is new and its table is full.
    #[inline(always)]
    pub fn intern(&mut self, site: &CallSite, cache: Option<&CacheName>) -> Option<Id> {
        if site.is_unknown() && cache.is_none() { Some(NONE) } else { self.look_up(site, cache) }
    }

    fn look_up(&mut self, site: &CallSite, cache: Option<&CacheName>) -> Option<Id> {
        let key = Origin::key_of(site, cache);
        let same = |other: &Origin| other.site.matches(site) && other.cache.as_ref() == cache;
        if let Some(Place { id, .. }) = self.origins.parts().find(key, same) {
            return Some(id);
        }
        let id = self.origins.push(Origin::new(*site, cache.copied()))?;
        self.origins.parts().chain(id, key);
        Some(id)
    }

    /// Whether the table of origins should grow. A free cannot make room for its own call site, so
    /// allocations keep the table half empty.
    #[inline]
    pub fn are_origins_low(&self) -> bool {
        self.origins.entries().len() >= self.origins.capacity() / 2
    }

    /// As [`are_origins_low`](Self::are_origins_low), but true only once for each origin that is added.
    #[inline]
    fn wants_more_origins(&mut self) -> bool {
        let len = self.origins.entries().len();
        self.are_origins_low() && mem::replace(&mut self.origins_when_asked, len) != len
    }

    pub fn origin(&self, id: Id) -> &Origin {
        self.origins.entries().get(id as usize).unwrap_or(&self.unknown)
    }

    /// Counts an allocation, and returns whether it is the one that is to fail.
    #[inline(always)]
    pub fn injects_failure(&mut self) -> bool {
        self.countdown != 0 && {
            self.countdown -= 1;
            self.countdown == 0
        }
    }

    #[inline(always)]
    pub fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial - 1
    }

    /// Records a new block. Only one that is `fallible` counts towards an injected failure.
    ///
    /// # Safety
    /// The block is held and live. On success the ledger takes it over.
    #[inline(always)]
    pub unsafe fn insert(
        &mut self,
        block: Guarded,
        site: &CallSite,
        cache: Option<&CacheName>,
        fallible: bool,
    ) -> Result<(), Refusal> {
        let origin = self.intern(site, cache).ok_or(Refusal::OriginsFull)?;
        if origin != NONE && self.wants_more_origins() {
            return Err(Refusal::OriginsLow);
        }
        let is_new = self.released <= REMEMBERED && !self.records.is_full();
        if !is_new && self.released == 0 {
            return Err(Refusal::RecordsFull);
        }
        if fallible && self.injects_failure() {
            return Err(Refusal::Injected);
        }
        let record = Record {
            block,
            state: State::Live,
            serial: self.next_serial(),
            allocated: origin,
            freed: NONE,
        };
        let fresh = if is_new { self.records.push(record) } else { None };
        let mut records = self.records.parts();
        let id = fresh.unwrap_or_else(|| {
            let id = self.spare;
            self.spare = records.slots[id as usize];
            self.released -= 1;
            if self.spare == NONE {
                self.newest = NONE;
            }
            records.entries[id as usize] = record;
            id
        });
        records.chain(id, record.address());
        Ok(())
    }

    /// Finds the live block at `address`, and checks its red zones and, unless `trusted`, `layout`.
    fn admit(&mut self, address: usize, layout: Layout, trusted: bool) -> Result<Place, Fault> {
        let records = self.records.parts();
        let Some(place @ Place { id: record, .. }) =
            records.find(address, |record| record.address() == address)
        else {
            return Err(self.classify(address, layout));
        };
        let block = records.entries[record as usize].reach(self.home);
        if block.layout() != layout && !trusted {
            return Err(Fault { bug: Bug::WrongLayout, address, record });
        }
        // SAFETY: only live records are in the index.
        match unsafe { block.mend_zones() } {
            Some((bug, address)) => Err(Fault { bug, address, record }),
            None => Ok(place),
        }
    }

    /// The live block at `address`, once it has passed the checks. `trusted` skips that of `layout`.
    pub fn live_block(
        &mut self,
        address: usize,
        layout: Layout,
        trusted: bool,
    ) -> Result<&mut Guarded, Fault> {
        let Place { id, .. } = self.admit(address, layout, trusted)?;
        Ok(self.records.parts().entries[id as usize].reach(self.home))
    }

    /// Moves a block to the quarantine, unless there is a fault to report first.
    ///
    /// # Safety
    /// If a live block starts at `address`, its owner has given it up.
    pub unsafe fn free(
        &mut self,
        address: usize,
        layout: Layout,
        trusted: bool,
        origin: Id,
    ) -> Result<(), Fault> {
        let place = self.admit(address, layout, trusted)?;
        let block = *self.records.parts().entries[place.id as usize].reach(self.home);
        // SAFETY: the caller's promise.
        unsafe { self.quarantine(place, block, origin) };
        Ok(())
    }

    /// The common case of [`free`](Self::free). If anything is unusual, it changes nothing and
    /// returns false.
    ///
    /// # Safety
    /// As for `free`.
    #[inline(always)]
    pub unsafe fn free_quickly(&mut self, address: usize, layout: Layout, origin: Id) -> bool {
        let records = self.records.parts();
        let Some(place) = records.find(address, |record| record.address() == address) else {
            return false;
        };
        let block = records.entries[place.id as usize].reach(self.home);
        let Some(block) = block.as_freed(address, layout) else { return false };
        // SAFETY: only live records are in the index, and the caller gives this one up.
        unsafe {
            let is_intact = block.zones_look_intact();
            if is_intact {
                self.quarantine(place, block, origin);
            }
            is_intact
        }
    }

    /// Moves a live block from the index to the end of the queue, and poisons it.
    ///
    /// # Safety
    /// `block` is that of the record at `place`, and its owner has given it up.
    #[inline(always)]
    unsafe fn quarantine(&mut self, place: Place, block: Guarded, origin: Id) {
        let mut records = self.records.parts();
        records.unchain(place);
        match mem::replace(&mut self.newest, place.id) {
            NONE => self.spare = place.id,
            before => records.slots[before as usize] = place.id,
        }
        if self.oldest == NONE {
            self.oldest = place.id;
        }
        let record = &mut records.entries[place.id as usize];
        (record.state, record.freed) = (State::Quarantined, origin);
        self.quarantined.blocks += 1;
        self.quarantined.bytes += block.total();
        // SAFETY: the block was live, so it is held, and its owner has given it up.
        unsafe { block.poison() };
    }

    /// Whether the quarantine holds more than `limit`.
    #[inline]
    pub fn is_over(&self, limit: Limit) -> bool {
        self.quarantined.bytes > limit.bytes && self.quarantined.blocks > limit.blocks
    }

    /// Moves the oldest blocks to `batch`, which is empty, until the quarantine is within `limit`.
    /// It stops early if the batch is full, or at a block whose poison is damaged, and returns
    /// whether it met no such block.
    #[inline(always)]
    pub fn evict(&mut self, limit: Limit, batch: &mut Batch) -> bool {
        let records = self.records.parts();
        let (mut id, mut bytes) = (self.oldest, self.quarantined.bytes);
        let most = self.quarantined.blocks.saturating_sub(limit.blocks).min(BATCH);
        let (mut count, mut is_intact) = (0, true);
        while count < most && bytes > limit.bytes {
            let record = &mut records.entries[id as usize];
            // SAFETY: a quarantined block is held and poisoned.
            is_intact = unsafe { record.reach(self.home).is_poison_intact() };
            if !is_intact {
                break;
            }
            batch.push(record.block.outer());
            record.state = State::Released;
            (id, bytes) = (records.slots[id as usize], bytes - record.block.total());
            count += 1;
        }
        self.quarantined = Limit { bytes, blocks: self.quarantined.blocks - count };
        self.oldest = id;
        self.released += count;
        is_intact
    }

    /// Checks and mends the next block to leave the quarantine.
    pub fn inspect_oldest(&mut self) -> Result<(), Fault> {
        self.inspect(self.oldest)
    }

    /// Checks a record's block, if it has one, and mends the fault that it returns.
    pub fn inspect(&mut self, id: Id) -> Result<(), Fault> {
        let Some(record) = self.records.parts().entries.get_mut(id as usize) else { return Ok(()) };
        let (state, block) = (record.state, record.reach(self.home));
        let damage = match state {
            // SAFETY: the block is held and live.
            State::Live | State::Lost => unsafe { block.mend_zones() },
            State::Quarantined => {
                // SAFETY: the block is held and poisoned.
                unsafe { block.mend_poison() }.map(|at| (Bug::WriteAfterFree, at))
            }
            State::Released => None,
        };
        damage.map_or(Ok(()), |(bug, address)| Err(Fault { bug, address, record: id }))
    }

    /// Says what was freed, given that no live block starts at `address`. O(n).
    #[cold]
    fn classify(&self, address: usize, layout: Layout) -> Fault {
        let records = || (0..).zip(self.records.entries());
        let held = records()
            .find(|(_, it)| it.state != State::Released && it.block.span().contains(&address));
        let earlier =
            records().filter(|(_, it)| it.address() == address).max_by_key(|(_, it)| it.serial);
        let (bug, record) = match (held, earlier) {
            (Some((id, it)), _) if it.address() == address => (Bug::DoubleFree, id),
            // The memory may have been handed out again, as part of another block.
            (_, Some((id, it))) if held.is_none() || it.block.layout() == layout => {
                (Bug::DoubleFree, id)
            }
            (Some((id, _)), _) => (Bug::InteriorPointer, id),
            (None, _) => (Bug::UnknownPointer, NONE),
        };
        Fault { bug, address, record }
    }

    /// A record in its public form.
    pub fn describe(&self, record: &Record) -> Block {
        let Origin { site, cache, .. } = *self.origin(record.allocated);
        let freed = (!record.is_live()).then(|| self.origin(record.freed).site);
        Block {
            address: record.address(),
            layout: record.block.layout(),
            cache,
            allocated: site,
            freed,
        }
    }

    /// A fault in its public form. `given` is the layout that the call passed, if it is a free.
    #[cold]
    pub fn report(&self, fault: Fault, given: Option<Layout>, found: &CallSite) -> Report {
        let Fault { bug, address, record } = fault;
        let block = self.records.entries().get(record as usize).map(|record| self.describe(record));
        let bad_write = matches!(bug, Bug::Overflow | Bug::Underflow | Bug::WriteAfterFree);
        Report { bug, address, given: given.filter(|_| !bad_write), block, found: *found }
    }
}
