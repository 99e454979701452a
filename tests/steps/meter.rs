//! Counts steps. A step is a basic block: a run of about five instructions with no branch in it.
//!
//! The compiler puts a call of the counter into each block. That takes nanoseconds, where the trap flag
//! takes microseconds, so these tests can count whole calls on heaps of a real size. Code that comes
//! compiled already, such as `memset` and most of the formatting of text, is not counted.

use std::cell::Cell;
use std::fmt;
use std::hint::black_box;

use kheap::lock_api::RawMutex;
use kheap_model::machine::{Observer, Watched};

thread_local! {
    static STEPS: Cell<usize> = const { Cell::new(0) };
    /// The locks that are held, and the times that interrupts have been turned off.
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    static HELD_SINCE: Cell<usize> = const { Cell::new(0) };
    static LONGEST: Cell<usize> = const { Cell::new(0) };
}

/// The compiler adds no calls to a function whose name begins like this one's.
#[unsafe(no_mangle)]
extern "C" fn __sanitizer_cov_trace_pc() {
    STEPS.with(|steps| steps.set(steps.get().wrapping_add(1)));
}

fn now() -> usize {
    // SAFETY: the cell is this thread's. The read is volatile because the calls that change the count
    // are added after the code has been optimised.
    STEPS.with(|steps| unsafe { steps.as_ptr().read_volatile() })
}

/// The steps of a call.
#[derive(Clone, Copy, Debug)]
pub struct Cost {
    /// All of them.
    pub all: usize,
    /// Those of its longest stretch with a lock held or interrupts off.
    pub hold: usize,
}

impl fmt::Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:9} steps, {:7} in one hold", self.all, self.hold)
    }
}

/// Makes a call, and returns its result and its cost.
pub fn measure<T>(mut call: impl FnMut() -> T) -> (T, Cost) {
    LONGEST.set(0);
    let before = now();
    // The compiler cannot see through this call, so it moves none of the work out of the count.
    let result = black_box(&mut call as &mut dyn FnMut() -> T)();
    let all = now() - before;
    assert_ne!(all, 0, "nothing counts steps: start Cargo in tests/steps, with no RUSTFLAGS");
    (result, Cost { all, hold: LONGEST.get() })
}

fn enter() {
    if DEPTH.replace(DEPTH.get() + 1) == 0 {
        HELD_SINCE.set(now());
    }
}

fn leave() {
    if DEPTH.replace(DEPTH.get() - 1) == 1 {
        LONGEST.set(LONGEST.get().max(now() - HELD_SINCE.get()));
    }
}

/// The observer that finds where each hold begins and ends, on a machine of `CPUS`.
pub struct Meter<const CPUS: usize>;

impl<const CPUS: usize> Observer for Meter<CPUS> {
    const CPUS: usize = CPUS;

    fn masking() {
        enter();
    }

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

    fn locked() {
        enter();
    }

    fn unlocked() {
        leave();
    }
}

#[test]
fn the_meter_sees_each_round_of_a_loop_and_whether_the_lock_is_held() {
    let lock = Watched::<Meter<1>>::INIT;
    let spin = |rounds: usize| (0..black_box(rounds)).for_each(|round| _ = black_box(round));
    let ((), cost) = measure(|| {
        spin(100_000);
        lock.lock();
        spin(1000);
        // SAFETY: it was locked just now.
        unsafe { lock.unlock() };
    });
    assert!(cost.all > 101_000 && (1000..5000).contains(&cost.hold), "{cost}");
}
