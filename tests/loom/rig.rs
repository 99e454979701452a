//! Two CPUs, a lock and an interrupt between CPUs, all made of loom's parts.

use std::alloc::Layout;
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{mem, thread};

use kheap::lock_api::{GuardSend, RawMutex};
use kheap::{KernelHeap, PAGE_SIZE, Platform, model};
use loom::sync::atomic::AtomicBool;
use loom::sync::{Condvar, Mutex};

pub const MIB: usize = 1 << 20;
/// The number of a CPU that has no cache.
pub const UNCACHED: usize = usize::MAX;
/// The switches away from a thread that could go on, in one run. `LOOM_MAX_PREEMPTIONS` overrides it.
const PREEMPTIONS: usize = 3;
const MEMORY: usize = 32 * MIB;
const STACK: usize = 256 << 10;

loom::thread_local!(static CPU: Cell<usize> = Cell::new(0));
loom::lazy_static! {
    static ref LOCKED: AtomicBool = AtomicBool::new(false);
    static ref MAILBOX: (Mutex<Mail>, Condvar) = Default::default();
}
// These are shared by all threads of a model, and loom does not see them.
thread_local! {
    static START: Cell<*mut u8> = const { Cell::new(std::ptr::null_mut()) };
    static OUTCOMES: RefCell<BTreeSet<&'static str>> = const { RefCell::new(BTreeSet::new()) };
    static LEADER: Cell<usize> = const { Cell::new(0) };
    static RUNS: Cell<usize> = const { Cell::new(0) };
    static IS_LISTENING: Cell<bool> = const { Cell::new(false) };
    /// Makes the lock exclude without ordering memory.
    pub static WEAKEN_LOCK: Cell<bool> = const { Cell::new(false) };
}

pub type Heap = KernelHeap<Cpus, 2, Lock>;

/// The lock of a model's one heap.
pub struct Lock;

// SAFETY: only the thread that sets the flag gets in. A weakened lock is sound too, since loom runs
// one thread at a time.
unsafe impl RawMutex for Lock {
    const INIT: Self = Self;
    type GuardMarker = GuardSend;

    fn lock(&self) {
        while !self.try_lock() {
            loom::thread::yield_now();
        }
    }

    fn try_lock(&self) -> bool {
        thread::panicking() || LOCKED.compare_exchange(false, true, Acquire, Relaxed).is_ok()
    }

    unsafe fn unlock(&self) {
        if !thread::panicking() {
            LOCKED.swap(false, if WEAKEN_LOCK.get() { Relaxed } else { Release });
        }
    }
}

type Call<'a> = &'a (dyn Fn() + Sync);

#[derive(Default)]
struct Mail {
    request: Option<Call<'static>>,
    is_closed: bool,
}

pub struct Cpus;

// SAFETY: the two threads have different numbers, and an interrupt comes only after `f`.
unsafe impl Platform for Cpus {
    fn cpu_id() -> usize {
        CPU.with(Cell::get)
    }

    fn without_interrupts<R>(f: impl FnOnce() -> R) -> R {
        let result = f();
        if Self::cpu_id() == 1 && IS_LISTENING.get() {
            answer();
        }
        result
    }

    fn on_other_cpus(f: &(dyn Fn() + Sync)) {
        if Self::cpu_id() == 0 && IS_LISTENING.get() {
            let mut mail = MAILBOX.0.lock().unwrap();
            // SAFETY: this waits until the other CPU is done with `f`.
            mail.request = Some(unsafe { mem::transmute::<Call<'_>, Call<'static>>(f) });
            MAILBOX.1.notify_all();
            while mail.request.is_some() {
                mail = MAILBOX.1.wait(mail).unwrap();
            }
        }
    }
}

/// Handles CPU 0's interrupt, if there is one.
fn answer() {
    let Some(request) = MAILBOX.0.lock().unwrap().request else { return };
    IS_LISTENING.set(false);
    request();
    IS_LISTENING.set(true);
    MAILBOX.0.lock().unwrap().request = None;
    MAILBOX.1.notify_all();
}

/// Runs `scenario` on a new heap in every order. Each of `outcomes` must be [`reached`] in some.
pub fn explore(outcomes: &[&str], scenario: fn(&Heap)) {
    explore_with(PREEMPTIONS, outcomes, scenario);
}

/// As [`explore`] with one preemption fewer, for calls that take the lock many times.
pub fn explore_long(outcomes: &[&str], scenario: fn(&Heap)) {
    explore_with(PREEMPTIONS - 1, outcomes, scenario);
}

/// As [`explore`] with two preemptions fewer, for such a call beside another that takes many steps.
pub fn explore_longest(outcomes: &[&str], scenario: fn(&Heap)) {
    explore_with(PREEMPTIONS - 2, outcomes, scenario);
}

fn explore_with(preemptions: usize, outcomes: &[&str], scenario: fn(&Heap)) {
    let mut memory = Vec::<u8>::with_capacity(2 * MEMORY);
    START.set(memory.as_mut_ptr().map_addr(|address| address.next_multiple_of(MEMORY)));
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 20_000;
    // loom reorders an access only with the latest one to the same place, so it misses some orders
    // in which the spawned thread is ahead. Each CPU is therefore the first thread once.
    for leader in [0, 1] {
        LEADER.set(leader);
        builder.check(move || {
            RUNS.set(RUNS.get() + 1);
            let run = move || {
                // Whoever makes these is ordered before all their users.
                let _ = (&*LOCKED, &*MAILBOX);
                let heap = Box::new(Heap::empty());
                scenario(&heap);
                for cpu in [0, 1] {
                    on(cpu, || heap.validate()).unwrap();
                }
                for cpu in [0, 1] {
                    on(cpu, || heap.flush());
                }
                let stats = heap.stats();
                assert_eq!((stats.live, stats.rounding, stats.cached), (0, 0, 0));
            };
            loom::thread::Builder::new().stack_size(STACK).spawn(run).unwrap().join().unwrap();
        });
    }
    println!("{} runs", RUNS.take());
    assert_eq!(OUTCOMES.take(), outcomes.iter().copied().collect());
}

pub fn reached(outcome: &'static str) {
    OUTCOMES.with_borrow_mut(|outcomes| outcomes.insert(outcome));
}

/// Runs one function on each CPU at once.
pub fn race<A, B>(first: impl FnOnce() -> A, second: impl FnOnce() -> B) -> (A, B) {
    let (mut a, mut b) = (None, None);
    let mut both: [Box<dyn FnOnce()>; 2] =
        [Box::new(|| a = Some(on(0, first))), Box::new(|| b = Some(on(1, second)))];
    both.rotate_left(LEADER.get());
    // SAFETY: loom runs both on this thread of the host. The second is joined below, or after a panic
    // never runs again.
    let [leader, follower]: [Box<dyn FnOnce() + Send>; 2] = unsafe { mem::transmute(both) };
    model::watch(|| {
        let thread = loom::thread::Builder::new().stack_size(STACK).spawn(follower).unwrap();
        leader();
        thread.join().unwrap();
    });
    (a.unwrap(), b.unwrap())
}

/// As [`race`], and CPU 1 answers CPU 0's interrupts whenever its own are on.
pub fn race_with_interrupts<A, B>(first: impl FnOnce() -> A, second: impl FnOnce() -> B) -> (A, B) {
    struct Listen;
    impl Drop for Listen {
        fn drop(&mut self) {
            IS_LISTENING.set(false);
        }
    }

    let first = || {
        let result = first();
        MAILBOX.0.lock().unwrap().is_closed = true;
        MAILBOX.1.notify_all();
        result
    };
    let second = || {
        let result = second();
        loop {
            let mut mail = MAILBOX.0.lock().unwrap();
            while mail.request.is_none() && !mail.is_closed {
                mail = MAILBOX.1.wait(mail).unwrap();
            }
            if mail.is_closed {
                return result;
            }
            drop(mail);
            answer();
        }
    };
    IS_LISTENING.set(true);
    let _listen = Listen;
    race(first, second)
}

/// Runs `f` with another CPU's number.
pub fn on<T>(cpu: usize, f: impl FnOnce() -> T) -> T {
    let own = CPU.with(|number| number.replace(cpu));
    let result = f();
    CPU.with(|number| number.set(own));
    result
}

/// Where physical memory is mapped. There are 32 MiB of it.
pub fn start() -> *mut u8 {
    START.get()
}

pub fn add(heap: &Heap, mebibytes: Range<u64>) {
    // SAFETY: the memory is this run's, and the heap refuses an overlap.
    unsafe { heap.add_physical(start(), Some(mebibytes.start << 20..mebibytes.end << 20), &[]) }
        .unwrap();
}

/// A live block or run of pages. Its owner writes to it at both ends of its life.
pub struct Owned<'a> {
    heap: &'a Heap,
    pub start: NonNull<u8>,
    size: usize,
    is_run: bool,
}

impl<'a> Owned<'a> {
    pub fn block(heap: &'a Heap, size: usize) -> Option<Self> {
        let start = heap.allocate(layout(size)).ok()?;
        Some(Self { heap, start, size, is_run: false }).inspect(Self::touch)
    }

    pub fn run(heap: &'a Heap, pages: usize) -> Option<Self> {
        let start = heap.frame_pointer(heap.alloc_frames(kheap::Frames::new(pages)).ok()?)?;
        Some(Self { heap, start, size: pages * PAGE_SIZE, is_run: true }).inspect(Self::touch)
    }

    pub fn range(&self) -> Range<usize> {
        self.start.addr().get()..self.start.addr().get() + self.size
    }

    /// Writes to the two words in which the heap links free blocks.
    fn touch(&self) {
        model::write(self.start.addr().get());
        model::write(self.start.addr().get() + size_of::<usize>());
        // SAFETY: it is live, and no test asks for less.
        unsafe { self.start.write_bytes(0xab, 16) };
    }
}

impl Drop for Owned<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            return;
        }
        self.touch();
        let physical = (self.start.addr().get() - start().addr()) as u64;
        // SAFETY: it is live, and was allocated so.
        unsafe {
            if self.is_run {
                self.heap.free_frames(physical, self.size / PAGE_SIZE).unwrap();
            } else {
                self.heap.deallocate(self.start, layout(self.size));
            }
        }
    }
}

pub fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, 8).unwrap()
}

#[track_caller]
pub fn assert_apart<'a>(all: impl IntoIterator<Item = &'a Owned<'a>>) {
    let mut ranges: Vec<_> = all.into_iter().map(Owned::range).collect();
    ranges.sort_by_key(|range| range.start);
    assert!(ranges.windows(2).all(|pair| pair[0].end <= pair[1].start), "{ranges:x?}");
}
