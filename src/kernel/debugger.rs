//! A [`KernelHeap`] as a debugger reads it. With all CPUs stopped, that takes in every CPU's cache.

use core::fmt;

use lock_api::RawMutex;

use super::{KernelHeap, Shared};
use crate::debugger::{self, Debuggee, Question, Stopped};
use crate::describe::{Description, Spot};
use crate::engine::{Caches, Core};
use crate::error::Corruption;
use crate::magazine::Shelves;
use crate::platform::Platform;
use crate::stats::{Source, Stats};

/// It is made only while nothing else runs.
struct Still<'a, P, const CPUS: usize, R>(&'a KernelHeap<P, CPUS, R>);

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> Debuggee for KernelHeap<P, CPUS, R> {
    fn is_held(&self) -> bool {
        self.shared.is_locked()
    }

    unsafe fn whois(&self, address: usize) -> Description {
        debugger::whois(&Still(self), address)
    }

    unsafe fn answer(&self, question: Question, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        debugger::answer(&Still(self), question, f)
    }
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> Still<'_, P, CPUS, R> {
    /// `f` changes nothing, and does not call this again.
    fn read<T>(&self, f: impl FnOnce(&mut Shared) -> T) -> T {
        // SAFETY: nothing else runs, so this is the only reference in use until `f` returns.
        f(unsafe { &mut *self.0.shared.data_ptr() })
    }
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> Source for Still<'_, P, CPUS, R> {
    fn lend(&self, f: &mut dyn FnMut(&Core, &dyn Caches)) {
        let cpus = &self.0.cpus.0;
        self.read(|shared| f(&shared.core, &Shelves { depot: &mut shared.depot, cpus, own: None }));
    }
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> Stopped for Still<'_, P, CPUS, R> {
    fn stats(&self) -> Stats {
        self.read(|shared| self.0.stats_of(shared))
    }

    fn look_up(&self, address: usize) -> Spot {
        self.read(|shared| self.0.look_up(shared, &self.0.cpus.0, address))
    }

    fn validate(&self) -> Result<(), Corruption> {
        self.read(|shared| {
            self.0.validate_shared(shared, None)?;
            // A CPU changes its cache without the lock, so nothing shows that it was stopped halfway.
            let what = "a CPU's cache is damaged, or that CPU was stopped while it changed it";
            let mut checked = self.0.cpus.0.iter().map(|cpu| cpu.validate(&shared.core));
            checked.try_for_each(|result| result.map_err(|it| Corruption { what, ..it }))
        })
    }
}
