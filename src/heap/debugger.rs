//! A [`LockedHeap`] as a debugger reads it.

use core::fmt;

use lock_api::RawMutex;

use super::{Heap, LockedHeap};
use crate::debugger::{self, Debuggee, Question, Stopped};
use crate::describe::{Description, Spot};
use crate::error::Corruption;
use crate::stats::Stats;

impl<R: RawMutex> Debuggee for LockedHeap<R> {
    fn is_held(&self) -> bool {
        self.is_locked()
    }

    unsafe fn whois(&self, address: usize) -> Description {
        // SAFETY: nothing else runs, so nothing changes the heap meanwhile.
        debugger::whois(unsafe { &*self.data_ptr() }, address)
    }

    unsafe fn answer(&self, question: Question, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // SAFETY: as above.
        debugger::answer(unsafe { &*self.data_ptr() }, question, f)
    }
}

impl Stopped for Heap {
    fn stats(&self) -> Stats {
        self.stats()
    }

    fn look_up(&self, address: usize) -> Spot {
        self.look_up(address)
    }

    fn validate(&self) -> Result<(), Corruption> {
        self.validate()
    }
}
