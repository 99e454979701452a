//! A platform for threads that the test does not control, such as those of a whole program.
//!
//! Unlike [`Sim`](crate::machine::Sim), it never allocates and gives a new thread no number. So its
//! heap can be the global allocator.

use std::cell::Cell;
use std::sync::{Mutex, PoisonError};

use kheap::Platform;

use crate::machine::CPUS;

/// Held while interrupts are off on that CPU.
static SEATS: [Mutex<()>; CPUS] = [const { Mutex::new(()) }; CPUS];

thread_local! {
    static CPU: Cell<usize> = const { Cell::new(usize::MAX) };
}

/// Threads that take turns on a few CPUs. One that has chosen none takes the shared path.
pub struct Threads;

impl Threads {
    /// This thread runs on CPU `number` from now on. Any number of threads may choose the same.
    pub fn choose(number: usize) {
        CPU.set(number);
    }
}

// SAFETY: a thread holds a CPU's seat for as long as it uses the number.
unsafe impl Platform for Threads {
    fn cpu_id() -> usize {
        Some(CPU.get()).filter(|&number| number < CPUS).unwrap_or(usize::MAX)
    }

    fn without_interrupts<R>(f: impl FnOnce() -> R) -> R {
        let seat = SEATS.get(CPU.get());
        let _seat = seat.map(|seat| seat.lock().unwrap_or_else(PoisonError::into_inner));
        f()
    }

    fn on_other_cpus(f: &(dyn Fn() + Sync)) {
        let own = CPU.get();
        for cpu in (0..CPUS).filter(|&cpu| cpu != own) {
            CPU.set(cpu);
            f();
        }
        CPU.set(own);
    }
}
