//! A simulated machine for each thread: the running CPU, the interrupt flag, and a lock that counts.

use std::cell::{Cell, RefCell};

use kheap::lock_api::{GuardNoSend, RawMutex};
use kheap::{DefaultLock, KernelHeap, Platform};

/// The CPUs that [`Sim`]'s hook reaches.
pub const CPUS: usize = 4;

/// A heap on the simulated machine.
pub type SimHeap<const HOOK: bool = true> = KernelHeap<Sim<HOOK>, CPUS, Watched>;

thread_local! {
    static CPU: Cell<usize> = const { Cell::new(0) };
    static INTERRUPTS: Cell<bool> = const { Cell::new(true) };
    static HANDLER: RefCell<Option<Box<dyn FnMut()>>> = const { RefCell::new(None) };
    static NMI: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) };
    static ACQUIRED: Cell<usize> = const { Cell::new(0) };
    static HELD: Cell<usize> = const { Cell::new(0) };
}

/// This thread is CPU `number` from now on. Threads that share a heap take different numbers.
pub fn switch_to(number: usize) {
    CPU.set(number);
}

/// Runs `f` as CPU `number`.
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

/// The platform. With `HOOK` it plays the other CPUs in turn, so only one thread may use the heap.
pub struct Sim<const HOOK: bool = true>;

// SAFETY: by the rules of `switch_to` and `HOOK`. A handler runs only when interrupts come on.
unsafe impl<const HOOK: bool> Platform for Sim<HOOK> {
    fn cpu_id() -> usize {
        assert!(!INTERRUPTS.get(), "the CPU's number was asked with interrupts on");
        CPU.get()
    }

    fn without_interrupts<R>(f: impl FnOnce() -> R) -> R {
        let were_on = INTERRUPTS.replace(false);
        let result = f();
        if were_on {
            HANDLER.with_borrow_mut(|handler| handler.as_mut().map(|handler| handler()));
            INTERRUPTS.set(true);
        }
        result
    }

    fn on_other_cpus(f: &(dyn Fn() + Sync)) {
        assert!(!holds_lock(), "the hook for other CPUs runs under the lock");
        let own = CPU.get();
        (0..CPUS).filter(|&number| HOOK && number != own).for_each(|number| on_cpu(number, f));
    }
}

/// A lock that counts, and that panics where a real kernel could deadlock.
pub struct Watched(DefaultLock);

impl Watched {
    fn note() {
        assert!(!INTERRUPTS.get(), "the lock was taken with interrupts on");
        ACQUIRED.set(ACQUIRED.get() + 1);
        HELD.set(HELD.get() + 1);
    }
}

// SAFETY: the lock inside does the excluding.
unsafe impl RawMutex for Watched {
    const INIT: Self = Self(DefaultLock::INIT);

    type GuardMarker = GuardNoSend;

    fn lock(&self) {
        assert!(!holds_lock(), "the lock was taken twice");
        while !self.try_lock() {
            // The holder is a thread, which the host may have put to sleep.
            std::thread::yield_now();
        }
    }

    fn try_lock(&self) -> bool {
        let is_taken = self.0.try_lock();
        if is_taken {
            Self::note();
            NMI.take().into_iter().for_each(|handler| handler());
        }
        is_taken
    }

    unsafe fn unlock(&self) {
        HELD.set(HELD.get() - 1);
        // SAFETY: the caller holds the lock.
        unsafe { self.0.unlock() }
    }
}

/// Runs `handler` once, right after this thread next takes a [`Watched`] lock.
pub fn nmi_under_lock(handler: impl FnOnce() + 'static) {
    NMI.set(Some(Box::new(handler)));
}
