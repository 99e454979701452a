//! Counts the instructions of each stretch with a lock held or interrupts off, by the trap flag.
//!
//! A counted instruction takes microseconds, and a call may have many thousands of such stretches.
//! So once a call has used its budget, each place in the code is counted only the first time that it
//! is reached, and for a while at each power of two. A place is a stack pointer and an instruction
//! pointer, so the one long stretch at the end of a call is counted too.

use std::arch::asm;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use kheap::Platform;
use kheap::lock_api::Mutex;
use kheap_model::machine::{Observer, Sim, Watched};
use kheap_model::steps;

/// The CPUs that [`Metered`] plays.
pub const CPUS: usize = 2;
/// Every stretch of a call is counted until this many instructions have been.
const BUDGET: usize = 2000;
/// After this many instructions of a call, only places that are new are counted.
const LAST_BUDGET: usize = 12_000;

thread_local! {
    /// The locks that are held, and the times that interrupts have been turned off.
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    /// The count at which a stretch is no longer followed, or 0 while nothing is measured.
    static CAP: Cell<usize> = const { Cell::new(0) };
    static LONGEST: Cell<usize> = const { Cell::new(0) };
    static SPENT: Cell<usize> = const { Cell::new(0) };
    /// How often each place has been reached.
    static VISITS: RefCell<BTreeMap<(usize, usize), usize>> = RefCell::default();
}

/// The instructions of the longest stretch in `f`, or `cap` if that is less.
pub fn longest_hold(cap: usize, f: impl FnOnce()) -> usize {
    // A thread's first use of the machine sets up its thread-locals, which is not the heap's work.
    Metered::without_interrupts(|| drop(Mutex::<MeteredLock, ()>::new(()).lock()));
    VISITS.take();
    LONGEST.set(0);
    SPENT.set(0);
    CAP.set(cap);
    f();
    CAP.set(0);
    LONGEST.get()
}

#[inline(always)]
fn enter() {
    if DEPTH.replace(DEPTH.get() + 1) == 0 && LONGEST.get() < CAP.get() {
        let (stack, code);
        // SAFETY: it only copies two registers.
        unsafe { asm!("mov {}, rsp", "lea {}, [rip]", out(reg) stack, out(reg) code) };
        start_if_due((stack, code));
    }
}

#[inline(never)]
fn start_if_due(place: (usize, usize)) {
    let visits = VISITS.with_borrow_mut(|visits| {
        *visits.entry(place).and_modify(|visits| *visits += 1).or_insert(1)
    });
    let is_sampled = visits.is_power_of_two() && SPENT.get() < LAST_BUDGET;
    if SPENT.get() < BUDGET || visits == 1 || is_sampled {
        steps::start(CAP.get());
    }
}

#[inline(always)]
fn leave() {
    if DEPTH.replace(DEPTH.get() - 1) == 1 && CAP.get() != 0 {
        let count = steps::stop().all;
        LONGEST.set(LONGEST.get().max(count).min(CAP.get()));
        SPENT.set(SPENT.get() + count);
    }
}

/// A platform whose stretches with interrupts off are measured. Only one thread may use its heap.
pub type Metered = Sim<true, Meter>;
/// A lock whose holds are measured.
pub type MeteredLock = Watched<Meter>;

/// The observer that finds where each stretch begins and ends.
pub struct Meter;

impl Observer for Meter {
    const CPUS: usize = CPUS;

    #[inline(always)]
    fn masking() {
        enter();
    }

    #[inline(always)]
    fn restored() {
        leave();
    }

    fn interrupt_others(f: &(dyn Fn() + Sync), play: impl Fn(&(dyn Fn() + Sync))) {
        // The function runs in a handler, so all of it is one stretch with interrupts off.
        play(&|| {
            enter();
            f();
            leave();
        });
    }

    #[inline(always)]
    fn locked() {
        enter();
    }

    #[inline(always)]
    fn unlocked() {
        leave();
    }
}
