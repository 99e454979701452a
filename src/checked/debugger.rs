//! A checked heap as a debugger reads it: it adds its blocks, its leaks and its red zones.

use core::{fmt, slice};

use lock_api::RawMutex;

use super::describe::Entry;
use super::leaks::{Leaks, Ledgered};
use super::ledger::{Ledger, Record, State};
use super::{Bug, Checked, Description, FREED, Hooks, Mark, RED_ZONE};
use crate::Host;
use crate::debugger::{Debuggee, Question};

impl Ledgered for Ledger {
    fn read(&self, f: &mut dyn FnMut(&Ledger)) {
        f(self);
    }
}

impl<A: Host, H: Hooks, R: RawMutex> Debuggee for Checked<A, H, R> {
    fn is_held(&self) -> bool {
        self.lock.is_locked() || self.inner().is_held()
    }

    unsafe fn whois(&self, address: usize) -> crate::Description {
        // SAFETY: the contract is the same.
        unsafe { self.inner().whois(address) }
    }

    unsafe fn answer(&self, question: Question, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // SAFETY: nothing else runs, so nothing changes the ledger meanwhile.
        let ledger = unsafe { &*self.ledger.get() };
        let describe = |address| {
            // SAFETY: nothing else runs.
            let inner = || unsafe { self.whois(address) };
            Description::new(address, Some(Entry::at(ledger, address)), inner)
        };
        match question {
            Question::Whois(address) => return writeln!(f, "{}", describe(address)),
            Question::Leaks => return writeln!(f, "{}", Leaks::of(ledger, Mark(ledger.serial))),
            // A record that is half written may lead anywhere.
            Question::Validate if self.lock.is_locked() => {
                f.write_str("The red zones and the poison were not checked.\n")?;
            }
            Question::Validate => {
                let mut is_damaged = false;
                for record in ledger.records.entries() {
                    // SAFETY: the lock is free, so the record is whole, and nothing else runs.
                    if let Some((bug, address)) = unsafe { damage(record) } {
                        writeln!(f, "heap bug: {bug}\n{}", describe(address))?;
                        is_damaged = true;
                    }
                }
                if is_damaged {
                    f.write_str("Apart from those blocks:\n")?;
                }
            }
            Question::Stats | Question::Slabs | Question::Frames => {}
        }
        // SAFETY: the contract is the same.
        unsafe { self.inner().answer(question, f) }
    }
}

/// The first bad write to a record's red zones or poison. Unlike [`Checked::check`], it mends nothing, so the
/// kernel still finds the bug when it goes on.
///
/// # Safety
///
/// The record is the ledger's, and nothing else runs.
unsafe fn damage(record: &Record) -> Option<(Bug, usize)> {
    let (span, base) = (record.block.span(), record.block.outer().0.as_ptr());
    let find = |bug, start: usize, end: usize, pattern| {
        // SAFETY: the ledger holds the block, and has written this part of it.
        let bytes = unsafe { slice::from_raw_parts(base.with_addr(start), end - start) };
        Some((bug, start + bytes.iter().position(|&byte| byte != pattern)?))
    };
    let end = record.address() + record.block.layout().size();
    match record.state {
        State::Live | State::Lost => find(Bug::Overflow, end, span.end, RED_ZONE)
            .or_else(|| find(Bug::Underflow, span.start, record.address(), RED_ZONE)),
        State::Quarantined => find(Bug::WriteAfterFree, span.start, span.end, FREED),
        State::Released => None,
    }
}
