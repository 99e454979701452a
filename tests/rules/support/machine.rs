//! Four CPUs that may be switched at each step of the heap, and that may forbid it to wait.
//!
//! Inside [`schedule::run`] each CPU is a thread. Outside it, one thread plays them all in turn.

use std::cell::Cell;
use std::ops::{Deref, Range};

use kheap::{Growth, KernelHeap};
use kheap_model::Memory;
use kheap_model::machine::{CPUS, Observer, Sim, Watched, holds_lock, interrupts_are_on, may_wait};

use super::schedule::{self, Step};
use super::source::Probe;

/// A heap on this machine.
pub type MachineHeap = KernelHeap<Sim<true, Scheduled>, CPUS, Watched<Scheduled>>;

thread_local! {
    /// A panic inside the heap would abort, so the first broken promise waits for `check`.
    static FAULT: Cell<Option<String>> = const { Cell::new(None) };
}

/// Notes a broken promise, unless this thread has noted one already.
pub fn note_fault(fault: String) {
    FAULT.set(FAULT.take().or(Some(fault)));
}

/// Takes the broken promise that this thread has noted.
pub fn take_fault() -> Option<String> {
    FAULT.take()
}

/// Panics if the heap has broken a promise to the platform or to a [`Probe`].
#[track_caller]
pub fn check() {
    if let Some(fault) = take_fault() {
        panic!("{fault}");
    }
}

/// Marks a call from the heap into the kernel, at which another CPU may run.
pub fn called_back(name: &str) {
    if holds_lock() {
        note_fault(format!("the heap called {name} under its lock"));
    }
    schedule::step(Step::Shared);
}

/// As [`called_back`], for a call that waits for other CPUs. Returns whether that is allowed.
pub fn called_to_wait(name: &str) -> bool {
    called_back(name);
    if !may_wait() {
        note_fault(format!("the heap called {name} while it might not wait"));
    } else if !interrupts_are_on() {
        note_fault(format!("the heap turned interrupts off and then called {name}"));
    }
    may_wait() && interrupts_are_on()
}

/// The observer that lets other CPUs run before, while and after the lock is held, and whenever
/// interrupts are restored.
pub struct Scheduled;

impl Observer for Scheduled {
    fn restored() {
        schedule::step(Step::Private);
    }

    fn interrupt_others(f: &(dyn Fn() + Sync), play: impl Fn(&(dyn Fn() + Sync))) {
        if called_to_wait("on_other_cpus") && !schedule::interrupt_others(f) {
            play(f);
        }
    }

    fn locking() {
        schedule::step(Step::Shared);
    }

    fn blocked() {
        schedule::pause();
    }

    fn locked() {
        if interrupts_are_on() {
            note_fault("the heap took its lock with interrupts on".into());
        }
        schedule::step(Step::Shared);
    }

    fn unlocked() {
        schedule::step(Step::Shared);
    }
}

/// A heap on this machine, with the memory that it uses. The heap is dropped first.
pub struct Computer {
    heap: Box<MachineHeap>,
    memory: Memory,
    source: Option<Probe>,
}

impl Computer {
    /// A heap on these ranges of physical memory, which may be none.
    pub fn with_ram(ram: impl IntoIterator<Item = Range<u64>>) -> Self {
        let ram: Vec<_> = ram.into_iter().collect();
        let memory = Memory::new(ram.iter().map(|range| range.end).max().unwrap_or(0) as usize);
        let heap = Box::<MachineHeap>::default();
        if !ram.is_empty() {
            // SAFETY: the ranges are in the memory, which is unused and outlives the heap.
            unsafe { heap.add_physical(memory.at(0), ram, &[]) }.unwrap();
        }
        Self { heap, memory, source: None }
    }

    /// A heap on one region of `size` bytes.
    pub fn with_region(size: usize) -> Self {
        let (heap, memory) = (Box::<MachineHeap>::default(), Memory::new(size));
        // SAFETY: the memory is unused, and outlives the heap.
        unsafe { heap.add_region(memory.at(0), size) }.unwrap();
        Self { heap, memory, source: None }
    }

    /// Lets the heap grow in a window of `size` bytes.
    pub fn growing(mut self, size: usize, options: impl FnOnce(Growth) -> Growth) -> Self {
        assert!(self.source.is_none());
        let source = self.source.insert(Probe::new(size));
        // SAFETY: the window is unused, and the source outlives the heap.
        unsafe { self.heap.grow_from(options(source.growth())) }.unwrap();
        self
    }

    /// The source of a heap that grows.
    pub fn source(&self) -> &Probe {
        self.source.as_ref().expect("a heap that grows")
    }

    /// The addresses of the memory that the heap has without growing, and of the holes in it.
    pub fn fixed(&self) -> Range<usize> {
        self.memory.addresses(0..self.memory.size())
    }

    /// Panics if the heap is corrupt, or has broken a promise to the platform or its source.
    #[track_caller]
    pub fn check(&self) {
        assert_eq!(self.validate(), Ok(()));
        self.source.iter().for_each(|source| source.check());
        check();
    }
}

impl Deref for Computer {
    type Target = MachineHeap;

    fn deref(&self) -> &MachineHeap {
        &self.heap
    }
}
