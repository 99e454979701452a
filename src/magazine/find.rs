//! The search for an address on the shelves.

use super::cpu::Cpu;
use super::depot::Depot;
use super::shelf::Shelf;
use super::stock::{FIRST_NAMED, RUNS, Stock};
use crate::describe::{Cached, Sought, State};
use crate::engine::Core;
use crate::error::Corruption;

/// A heap's shelves, as the holder of the lock may read them.
pub(crate) struct Readable<'a> {
    pub(crate) depot: &'a Depot,
    pub(crate) cpus: &'a [Cpu],
    /// Those of the `cpus` that do not run meanwhile. Of the others' shelves, only the counts are read.
    pub(crate) still: &'a [Cpu],
}

impl Readable<'_> {
    /// Whether a CPU that runs has items of the kind that is sought.
    fn may_be_elsewhere(&self, sought: Sought<'_>) -> bool {
        let keys = match sought.cache {
            Some(cache) => Stock::key_of(cache)..Stock::key_of(cache) + 1,
            None => RUNS..FIRST_NAMED,
        };
        let has_any = |shelf: &Shelf| {
            keys.clone().any(|key| shelf.rack(key).is_some_and(|rack| rack.count() != 0))
        };
        let runs = |cpu: &Cpu| !self.still.as_ptr_range().contains(&core::ptr::from_ref(cpu));
        self.cpus.iter().any(|cpu| runs(cpu) && has_any(&cpu.shelf))
    }
}

impl Cpu {
    /// Checks its shelf, which does not change meanwhile.
    pub(crate) fn validate(&self, core: &Core) -> Result<(), Corruption> {
        self.shelf.validate(core, false)
    }
}

impl Cached for Readable<'_> {
    fn state_of(&self, core: &Core, sought: Sought<'_>) -> Result<State, Corruption> {
        let mut found = None;
        let mut visit = |item: core::ops::Range<usize>| {
            if item.contains(&sought.address) {
                found = Some(item);
            }
        };
        // One shelf that is damaged does not hide what the others have.
        let mut walked = self.depot.shelf.walk(core, true, &mut visit);
        let handed = self.cpus.iter().map(|cpu| &cpu.handed);
        for shelf in handed.chain(self.still.iter().map(|cpu| &cpu.shelf)) {
            walked = walked.and(shelf.walk(core, false, &mut visit));
        }
        match found {
            Some(item) => Ok(State::Cached(item)),
            None if self.may_be_elsewhere(sought) => walked.map(|()| State::LiveOrElsewhere),
            None => walked.map(|()| State::Live),
        }
    }

    fn has_table_at(&self, address: usize) -> bool {
        let mut shelves = self.cpus.iter().flat_map(|cpu| [&cpu.shelf, &cpu.handed]);
        self.depot.shelf.has_table_at(address) || shelves.any(|shelf| shelf.has_table_at(address))
    }
}
