//! Four CPUs that may be switched at each step of the heap, and that may forbid it to wait.
//!
//! Inside [`schedule::run`] each CPU is a thread. Outside it, one thread plays them all in turn.

use std::cell::Cell;
use std::ops::{Deref, Range};
use std::sync::atomic::{AtomicBool, Ordering};

use kheap::lock_api::{GuardNoSend, RawMutex};
use kheap::{Growth, KernelHeap, Platform};
use kheap_model::Memory;

use super::schedule::{self, Step};
use super::source::Probe;

/// The CPUs of the machine.
pub const CPUS: usize = 4;

/// A heap on this machine.
pub type MachineHeap = KernelHeap<Machine, CPUS, Lock>;

thread_local! {
    static NUMBER: Cell<usize> = const { Cell::new(0) };
    static INTERRUPTS: Cell<bool> = const { Cell::new(true) };
    static MAY_WAIT: Cell<bool> = const { Cell::new(true) };
    static HELD: Cell<usize> = const { Cell::new(0) };
    static ACQUIRED: Cell<usize> = const { Cell::new(0) };
    /// A panic inside the heap would abort, so the first broken promise waits for `check`.
    static FAULT: Cell<Option<String>> = const { Cell::new(None) };
}

/// Runs `f` under the CPU number `number`. A CPU whose number is `CPUS` or more has no cache.
pub fn on_cpu<T>(number: usize, f: impl FnOnce() -> T) -> T {
    let earlier = NUMBER.replace(number);
    let result = f();
    NUMBER.set(earlier);
    result
}

/// Runs `f` as a handler or the holder of a spin lock runs: with interrupts off, and unable to wait.
pub fn without_waiting<T>(f: impl FnOnce() -> T) -> T {
    let earlier = (INTERRUPTS.replace(false), MAY_WAIT.replace(false));
    let result = f();
    INTERRUPTS.set(earlier.0);
    MAY_WAIT.set(earlier.1);
    result
}

/// Whether the running CPU takes interrupts.
pub fn interrupts_are_on() -> bool {
    INTERRUPTS.get()
}

/// How often this thread takes a [`Lock`] in `f`.
#[cfg(not(miri))]
pub fn locks_taken(f: impl FnOnce()) -> usize {
    let before = ACQUIRED.get();
    f();
    ACQUIRED.get() - before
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
    if HELD.get() != 0 {
        note_fault(format!("the heap called {name} under its lock"));
    }
    schedule::step(Step::Shared);
}

/// As [`called_back`], for a call that waits for other CPUs. Returns whether that is allowed.
pub fn called_to_wait(name: &str) -> bool {
    called_back(name);
    if !MAY_WAIT.get() {
        note_fault(format!("the heap called {name} while it might not wait"));
    } else if !INTERRUPTS.get() {
        note_fault(format!("the heap turned interrupts off and then called {name}"));
    }
    MAY_WAIT.get() && INTERRUPTS.get()
}

/// The platform.
pub struct Machine;

// SAFETY: threads share a heap only in `schedule::run`, where each has a number of its own. The
// heap is called on behalf of another CPU only while that CPU is outside `without_interrupts`.
unsafe impl Platform for Machine {
    fn cpu_id() -> usize {
        NUMBER.get()
    }

    fn without_interrupts<R>(f: impl FnOnce() -> R) -> R {
        let were_on = INTERRUPTS.replace(false);
        let result = f();
        INTERRUPTS.set(were_on);
        schedule::step(Step::Private);
        result
    }

    fn may_wait() -> bool {
        MAY_WAIT.get()
    }

    fn on_other_cpus(f: &(dyn Fn() + Sync)) {
        if called_to_wait("on_other_cpus") && !schedule::interrupt_others(f) {
            let own = NUMBER.get();
            for number in (0..CPUS).filter(|&number| number != own) {
                on_cpu(number, || without_waiting(f));
            }
        }
    }
}

/// A lock that counts, and that lets other CPUs run before, while and after it is held.
pub struct Lock(AtomicBool);

impl Lock {
    fn acquire(&self) -> bool {
        let is_taken = !self.0.swap(true, Ordering::Acquire);
        if is_taken {
            if INTERRUPTS.get() {
                note_fault("the heap took its lock with interrupts on".into());
            }
            HELD.set(HELD.get() + 1);
            ACQUIRED.set(ACQUIRED.get() + 1);
            schedule::step(Step::Shared);
        }
        is_taken
    }
}

// SAFETY: only the caller whose swap finds the flag clear gets in, and it acquires what `unlock`
// released.
unsafe impl RawMutex for Lock {
    const INIT: Self = Self(AtomicBool::new(false));

    type GuardMarker = GuardNoSend;

    fn lock(&self) {
        schedule::step(Step::Shared);
        while !self.acquire() {
            schedule::pause();
        }
    }

    fn try_lock(&self) -> bool {
        schedule::step(Step::Shared);
        self.acquire()
    }

    unsafe fn unlock(&self) {
        HELD.set(HELD.get() - 1);
        self.0.store(false, Ordering::Release);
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
