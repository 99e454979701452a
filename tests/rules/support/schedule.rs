//! Runs the machine's CPUs as threads, one at a time and in an order that a seed fixes.
//!
//! A CPU that is sent a function runs it at its next step with interrupts on, as real CPUs do.

use std::cell::RefCell;
use std::io::{self, Write};
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::{mem, process, thread};

use kheap_model::machine::{CPUS, interrupts_are_on, on_cpu, without_waiting};

use super::machine;

/// No CPU takes more steps in a row, so that one may spin until another has got further.
const LONGEST_TURN: usize = 5000;
/// A run with this many steps will never end. A starved request and its rival take a fifth.
const ENDLESS: usize = 20_000_000;
/// A switch counts as this many steps, since it is slow and a deadlock has nothing else.
const SWITCH: usize = 20;

/// A place at which the running CPU may be switched.
#[derive(Clone, Copy, PartialEq)]
pub enum Step {
    /// The heap takes or drops a lock, or calls its source or its hook.
    Shared,
    /// The heap restores the interrupt flag, as even a cached call does.
    Private,
}

/// When the running CPU is switched, besides when it waits.
#[derive(Clone, Copy)]
pub enum Order {
    /// At one shared step in this many, and at a sixteenth as many private ones.
    Random(usize),
    /// At every step of CPU 0. The others run until they [`pause`].
    AgainstFirst,
}

/// A function that one CPU has sent to the others. Its sender keeps it alive until all have run it.
type Sent = &'static (dyn Fn() + Sync);

struct Board {
    state: Mutex<State>,
    turns: [Condvar; CPUS],
}

struct State {
    seed: u64,
    rng: fastrand::Rng,
    order: Order,
    running: usize,
    is_busy: [bool; CPUS],
    /// The functions that each CPU has been sent and has not begun, each with its sender.
    mail: [Vec<(usize, Sent)>; CPUS],
    /// How many CPUs have yet to finish the function that each CPU sent.
    unanswered: [usize; CPUS],
    /// How many functions each CPU is in the middle of.
    answering: [usize; CPUS],
    steps: [usize; CPUS],
    turn_length: usize,
    events: usize,
}

thread_local! {
    static SEAT: RefCell<Option<(Arc<Board>, usize)>> = const { RefCell::new(None) };
}

/// Runs `work` on every CPU, with its index, which is also its number. CPU 0 begins.
pub fn run(seed: u64, order: Order, work: impl Fn(usize) + Sync) {
    let state = State {
        seed,
        rng: fastrand::Rng::with_seed(seed),
        order,
        running: 0,
        is_busy: [true; CPUS],
        mail: Default::default(),
        unanswered: [0; CPUS],
        answering: [0; CPUS],
        steps: [0; CPUS],
        turn_length: 0,
        events: 0,
    };
    let board = Arc::new(Board { state: Mutex::new(state), turns: Default::default() });
    let cpu = |index: usize| {
        SEAT.set(Some((board.clone(), index)));
        drop(board.await_turn(board.state(), index));
        on_cpu(index, || {
            let result = panic::catch_unwind(AssertUnwindSafe(|| work(index)));
            board.idle(index);
            result.map(|()| machine::take_fault())
        })
    };
    let results = thread::scope(|scope| {
        let cpu = &cpu;
        let threads: [_; CPUS] = std::array::from_fn(|index| scope.spawn(move || cpu(index)));
        threads.map(|thread| thread.join().expect("panics are caught"))
    });
    for result in results {
        let fault = result.unwrap_or_else(|payload| panic::resume_unwind(payload));
        fault.into_iter().for_each(machine::note_fault);
    }
}

/// Lets the order switch CPUs, and then takes interrupts if they are on.
pub fn step(kind: Step) {
    let Some((board, own)) = seat() else { return };
    let mut state = board.state();
    state.count(1);
    state.steps[own] += 1;
    state.turn_length += 1;
    let switches = match state.order {
        _ if state.turn_length > LONGEST_TURN => true,
        Order::Random(one_in) if kind == Step::Shared => state.rng.usize(..one_in) == 0,
        Order::Random(one_in) => state.rng.usize(..16 * one_in) == 0,
        Order::AgainstFirst => own == 0,
    };
    drop(if switches { board.pass(state, own) } else { state });
    board.take_interrupts(own);
}

/// Lets another CPU run, and then takes interrupts if they are on.
pub fn pause() {
    let (board, own) = seat().expect("a CPU waits, and no other is running");
    drop(board.pass(board.state(), own));
    board.take_interrupts(own);
}

/// How many steps the CPU `index` has taken, or `None` once its work is done.
pub fn steps_of(index: usize) -> Option<usize> {
    let (board, _) = seat().expect("a CPU of a run");
    let state = board.state();
    state.is_busy[index].then_some(state.steps[index])
}

/// Has every other CPU run `f`, and waits for them. Outside a run it returns false instead.
pub fn interrupt_others(f: &(dyn Fn() + Sync)) -> bool {
    let Some((board, own)) = seat() else { return false };
    // SAFETY: only the lifetime changes, and this returns only when every CPU has finished with `f`.
    let f = unsafe { mem::transmute::<&(dyn Fn() + Sync), Sent>(f) };
    {
        let mut state = board.state();
        (0..CPUS).filter(|&cpu| cpu != own).for_each(|cpu| state.mail[cpu].push((own, f)));
        state.unanswered[own] = CPUS - 1;
    }
    while board.state().unanswered[own] != 0 {
        pause();
    }
    true
}

fn seat() -> Option<(Arc<Board>, usize)> {
    SEAT.with_borrow(Clone::clone)
}

impl State {
    fn has_work(&self, cpu: usize) -> bool {
        self.is_busy[cpu] || self.answering[cpu] != 0 || !self.mail[cpu].is_empty()
    }

    fn is_over(&self) -> bool {
        !self.is_busy.contains(&true)
    }

    fn count(&mut self, steps: usize) {
        self.events += steps;
        if self.events > ENDLESS {
            // The threads are inside the heap and cannot unwind. An abort loses captured output.
            let (seed, steps) = (self.seed, self.steps);
            let _ = writeln!(io::stderr(), "schedule {seed} never ends: steps by CPU {steps:?}");
            process::abort();
        }
    }
}

impl Board {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("nothing panics under this lock")
    }

    fn await_turn<'a>(&self, state: MutexGuard<'a, State>, own: usize) -> MutexGuard<'a, State> {
        let state = self.turns[own].wait_while(state, |now| now.running != own && !now.is_over());
        state.expect("nothing panics under this lock")
    }

    /// Gives the turn to another CPU that has work, if there is one, and waits for it to come back.
    fn pass<'a>(&self, mut state: MutexGuard<'a, State>, own: usize) -> MutexGuard<'a, State> {
        state.count(SWITCH);
        state.turn_length = 0;
        let first = match state.order {
            Order::Random(_) => state.rng.usize(..CPUS),
            Order::AgainstFirst => own,
        };
        let mut others = (first..first + CPUS).map(|cpu| cpu % CPUS);
        if let Some(next) = others.find(|&cpu| cpu != own && state.has_work(cpu)) {
            state.running = next;
            self.turns[next].notify_one();
        }
        self.await_turn(state, own)
    }

    fn take_interrupts(&self, own: usize) {
        while interrupts_are_on() {
            let Some((sender, f)) = self.state().mail[own].pop() else { return };
            self.state().answering[own] += 1;
            without_waiting(f);
            let mut state = self.state();
            state.answering[own] -= 1;
            state.unanswered[sender] -= 1;
        }
    }

    /// Answers the other CPUs until all have done their work.
    fn idle(&self, own: usize) {
        self.state().is_busy[own] = false;
        while !self.state().is_over() {
            pause();
        }
        self.turns.iter().for_each(Condvar::notify_one);
    }
}
