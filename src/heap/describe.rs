//! What a [`Heap`] adds to the description of an address: its lists, and an extension that waits.

use core::cell::Cell;

use lock_api::RawMutex;

use super::lists::Lists;
use super::{Heap, LockedHeap};
use crate::describe::{Cached, Describe, Description, Sought, Spot, State, look_up};
use crate::engine::Core;
use crate::error::Corruption;

impl Heap {
    pub(crate) fn look_up(&self, address: usize) -> Spot {
        let is_first = (self.bottom().addr()..self.top().addr()).contains(&address);
        match look_up(&self.core, &self.lists, address) {
            Spot::Foreign if is_first && self.first.is_waiting() => Spot::FreePages,
            Spot::Foreign if is_first => Spot::Metadata,
            spot => spot,
        }
    }
}

impl<R: RawMutex> Describe for LockedHeap<R> {
    fn describe_now(&self, address: usize) -> Description {
        self.describe(address)
    }
}

impl Cached for Lists {
    fn state_of(&self, core: &Core, sought: Sought<'_>) -> Result<State, Corruption> {
        let found = Cell::new(None);
        let walked = self.walk(core, &|block| {
            if block.contains(&sought.address) {
                found.set(Some(block));
            }
        });
        found.take().map_or(walked.map(|()| State::Live), |block| Ok(State::Cached(block)))
    }
}
