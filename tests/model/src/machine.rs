//! A simulated machine for each thread: the running CPU, the interrupt flag, and a lock that counts.
//!
//! [`Sim`] is the platform, and [`Watched`] the lock. A test that must act in the middle of the heap's
//! calls, to switch CPUs or to count instructions, gives both an [`Observer`].

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;

use kheap::lock_api::{GuardNoSend, RawMutex};
use kheap::{DefaultLock, KernelHeap, Platform};

/// The CPUs of the machine, unless its [`Observer`] names another number.
pub const CPUS: usize = 4;

/// A heap on the simulated machine.
pub type SimHeap<const HOOK: bool = true> = KernelHeap<Sim<HOOK>, CPUS, Watched>;

thread_local! {
    static CPU: Cell<usize> = const { Cell::new(0) };
    static IS_PINNED: Cell<bool> = const { Cell::new(false) };
    static INTERRUPTS: Cell<bool> = const { Cell::new(true) };
    static MAY_WAIT: Cell<bool> = const { Cell::new(true) };
    static HANDLER: RefCell<Option<Box<dyn FnMut()>>> = const { RefCell::new(None) };
    static NMI: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) };
    static ACQUIRED: Cell<usize> = const { Cell::new(0) };
    static HELD: Cell<usize> = const { Cell::new(0) };
}

/// This thread is CPU `number` from now on. Threads that share a heap take different numbers.
pub fn switch_to(number: usize) {
    CPU.set(number);
}

/// As [`switch_to`], and this thread never plays the other CPUs, since other threads do.
pub fn pin(number: usize) {
    CPU.set(number);
    IS_PINNED.set(true);
}

/// The number of the CPU that this thread plays.
pub fn running_cpu() -> usize {
    CPU.get()
}

/// Runs `f` as CPU `number`. A CPU whose number is beyond the heap's has no cache.
pub fn on_cpu<T>(number: usize, f: impl FnOnce() -> T) -> T {
    let earlier = CPU.replace(number);
    let result = f();
    CPU.set(earlier);
    result
}

/// Whether interrupts are on.
pub fn interrupts_are_on() -> bool {
    INTERRUPTS.get()
}

/// Whether the running CPU may wait for the others.
pub fn may_wait() -> bool {
    MAY_WAIT.get()
}

/// Runs `f` as a handler or the holder of a spin lock runs: with interrupts off, and unable to wait.
pub fn without_waiting<T>(f: impl FnOnce() -> T) -> T {
    let earlier = (INTERRUPTS.replace(false), MAY_WAIT.replace(false));
    let result = f();
    INTERRUPTS.set(earlier.0);
    MAY_WAIT.set(earlier.1);
    result
}

/// Runs `f`. Each time that interrupts come back on in it, `handler` runs with them off.
pub fn with_handler<T>(handler: impl FnMut() + 'static, f: impl FnOnce() -> T) -> T {
    HANDLER.set(Some(Box::new(handler)));
    let result = f();
    HANDLER.set(None);
    result
}

/// How often this thread takes a [`Watched`] lock in `f`.
pub fn locks_taken(f: impl FnOnce()) -> usize {
    let before = ACQUIRED.get();
    f();
    ACQUIRED.get() - before
}

/// Whether this thread holds a [`Watched`] lock.
pub fn holds_lock() -> bool {
    HELD.get() != 0
}

/// What a test does when the heap uses the machine. By default it only checks how the lock is taken.
pub trait Observer {
    /// The CPUs that the hook for other CPUs reaches.
    const CPUS: usize = CPUS;

    /// The heap is about to turn interrupts off, which they may be already.
    fn masking() {}

    /// The heap has put the interrupt flag back as it was.
    fn restored() {}

    /// The heap wants the other CPUs to run `f`. In `play`, this thread does so for each in turn.
    fn interrupt_others(f: &(dyn Fn() + Sync), play: impl Fn(&(dyn Fn() + Sync))) {
        play(f);
    }

    /// The heap is about to ask for the lock.
    fn locking() {}

    /// Another CPU has the lock, and the heap waits for it.
    fn blocked() {
        // The holder is a thread, which the host may have put to sleep.
        std::thread::yield_now();
    }

    /// The heap has taken the lock.
    fn locked() {
        assert!(!interrupts_are_on(), "the lock was taken with interrupts on");
    }

    /// The heap has let go of the lock.
    fn unlocked() {}
}

impl Observer for () {}

/// The platform. With `HOOK` a thread plays the other CPUs in turn, unless it has called [`pin`]. So
/// it must then be the only one that uses the heap.
pub struct Sim<const HOOK: bool = true, O = ()>(PhantomData<fn() -> O>);

// SAFETY: by the rules of `switch_to` and `HOOK`. A handler runs only when interrupts come on, and
// an observer calls the heap only while they are on.
unsafe impl<const HOOK: bool, O: Observer> Platform for Sim<HOOK, O> {
    fn cpu_id() -> usize {
        assert!(!INTERRUPTS.get(), "the CPU's number was asked with interrupts on");
        CPU.get()
    }

    // It is inlined so that an observer can tell the places in the heap's code apart.
    #[inline(always)]
    fn without_interrupts<R>(f: impl FnOnce() -> R) -> R {
        O::masking();
        let were_on = INTERRUPTS.replace(false);
        let result = f();
        if were_on {
            turn_interrupts_on();
        }
        O::restored();
        result
    }

    fn on_other_cpus(f: &(dyn Fn() + Sync)) {
        assert!(!holds_lock(), "the hook for other CPUs runs under the lock");
        if HOOK && !IS_PINNED.get() {
            O::interrupt_others(f, |f| {
                let own = CPU.get();
                for number in 0..O::CPUS {
                    if number != own {
                        CPU.set(number);
                        without_waiting(f);
                    }
                }
                CPU.set(own);
            });
        }
    }

    fn may_wait() -> bool {
        may_wait()
    }
}

fn turn_interrupts_on() {
    HANDLER.with_borrow_mut(|handler| handler.as_mut().map(|handler| handler()));
    INTERRUPTS.set(true);
}

/// A lock that counts, and that panics where a real kernel could deadlock.
pub struct Watched<O = ()>(DefaultLock, PhantomData<fn() -> O>);

impl<O: Observer> Watched<O> {
    #[inline(always)]
    fn acquire(&self) -> bool {
        let is_taken = self.0.try_lock();
        if is_taken {
            ACQUIRED.set(ACQUIRED.get() + 1);
            HELD.set(HELD.get() + 1);
            O::locked();
            NMI.take().into_iter().for_each(|handler| handler());
        }
        is_taken
    }
}

// SAFETY: the lock inside does the excluding.
unsafe impl<O: Observer> RawMutex for Watched<O> {
    const INIT: Self = Self(DefaultLock::INIT, PhantomData);

    type GuardMarker = GuardNoSend;

    #[inline(always)]
    fn lock(&self) {
        assert!(!holds_lock(), "the lock was taken twice");
        O::locking();
        while !self.acquire() {
            O::blocked();
        }
    }

    #[inline(always)]
    fn try_lock(&self) -> bool {
        O::locking();
        self.acquire()
    }

    unsafe fn unlock(&self) {
        HELD.set(HELD.get() - 1);
        // SAFETY: the caller holds the lock.
        unsafe { self.0.unlock() };
        O::unlocked();
    }
}

/// Runs `handler` once, right after this thread next takes a [`Watched`] lock.
pub fn nmi_under_lock(handler: impl FnOnce() + 'static) {
    NMI.set(Some(Box::new(handler)));
}
