//! Counts the instructions of a closure exactly, by the processor's trap flag.

use std::arch::asm;
use std::cell::Cell;
use std::sync::Once;
use std::{mem, ptr};

/// What a closure ran.
#[derive(Clone, Copy, Debug)]
pub struct Steps {
    /// All its instructions. Each round of a string instruction counts.
    pub all: usize,
    /// Those that lock the bus.
    pub locked: usize,
}

const NONE: Steps = Steps { all: 0, locked: 0 };
const TRAP_FLAG: i32 = 0x100;

thread_local! {
    static STEPS: Cell<Steps> = const { Cell::new(NONE) };
    /// The count at which stepping ends.
    static MOST: Cell<usize> = const { Cell::new(0) };
    /// What runs when that count is reached.
    static AT_MOST: Cell<Option<fn()>> = const { Cell::new(None) };
    /// What runs after every instruction.
    static AT_EACH: Cell<Option<*const dyn Fn()>> = const { Cell::new(None) };
}

/// Runs `f` one instruction at a time, which takes microseconds for each.
pub fn count(f: impl FnOnce()) -> Steps {
    start(usize::MAX);
    f();
    let steps = stop();
    assert_ne!(steps.all, 0, "this host does not single-step");
    steps
}

/// Runs `f`, and `handler` after that many of its `instructions`. Returns whether `f` was that long.
///
/// # Safety
///
/// `handler` does only what a signal handler may do in the middle of `f`.
pub unsafe fn interrupt(instructions: usize, handler: fn(), f: impl FnOnce()) -> bool {
    AT_MOST.set(Some(handler));
    start(instructions);
    f();
    stop();
    AT_MOST.take().is_none()
}

/// Runs `f`, and `handler` after each of its instructions.
///
/// # Safety
///
/// As for [`interrupt`].
pub unsafe fn interrupt_each(handler: &dyn Fn(), f: impl FnOnce()) -> Steps {
    // SAFETY: it only lengthens the lifetime of a pointer that is used until `f` has returned.
    AT_EACH.set(Some(unsafe { mem::transmute::<&dyn Fn(), *const dyn Fn()>(handler) }));
    let steps = count(f);
    AT_EACH.set(None);
    steps
}

/// Begins to count. After `most` instructions the count stands still, and the thread runs freely.
#[inline(always)]
pub fn start(most: usize) {
    install_handler();
    STEPS.set(NONE);
    MOST.set(most);
    // SAFETY: it changes only the trap flag, whose signal is handled.
    unsafe { asm!("pushfq", "or qword ptr [rsp], {}", "popfq", const TRAP_FLAG) };
}

/// The instructions since [`start`], or 0 if nothing is being counted.
#[inline(always)]
pub fn so_far() -> usize {
    // SAFETY: the cell is this thread's. The read is volatile because the signal handler writes it.
    STEPS.with(|steps| unsafe { (&raw const (*steps.as_ptr()).all).read_volatile() })
}

/// Ends the count, and returns it. It is 0 if none was begun.
#[inline(always)]
pub fn stop() -> Steps {
    // SAFETY: it changes only the trap flag.
    unsafe { asm!("pushfq", "and qword ptr [rsp], {}", "popfq", const !TRAP_FLAG) };
    STEPS.replace(NONE)
}

fn install_handler() {
    static HANDLER: Once = Once::new();
    // SAFETY: zeros are a valid action, and the handler touches only plain thread-locals. The caller
    // of `interrupt` answers for the function that it is given.
    HANDLER.call_once(|| unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = on_trap as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO;
        assert_eq!(libc::sigaction(libc::SIGTRAP, &action, ptr::null_mut()), 0);
    });
}

extern "C" fn on_trap(_: i32, _: *mut libc::siginfo_t, context: *mut libc::ucontext_t) {
    // SAFETY: the kernel passes the context, whose next instruction is readable code. A byte is
    // read only if the one before it says that the instruction goes on.
    let is_locked = unsafe {
        let next = (*context).uc_mcontext.gregs[libc::REG_RIP as usize] as usize;
        let mut code = ptr::with_exposed_provenance::<u8>(next);
        while matches!(*code, 0x40..=0x4f | 0x66) {
            code = code.add(1);
        }
        // A `lock` prefix, or an `xchg` with memory.
        *code == 0xf0 || matches!(*code, 0x86 | 0x87) && *code.add(1) < 0xc0
    };
    let Steps { all, locked } = STEPS.get();
    STEPS.set(Steps { all: all + 1, locked: locked + usize::from(is_locked) });
    // SAFETY: `interrupt_each` has borrowed the handler.
    AT_EACH.get().into_iter().for_each(|handler| unsafe { (*handler)() });
    if all + 1 >= MOST.get() {
        // SAFETY: the kernel passes the context, and restores the flags from it.
        unsafe { (*context).uc_mcontext.gregs[libc::REG_EFL as usize] &= !i64::from(TRAP_FLAG) };
        AT_MOST.take().into_iter().for_each(|handler| handler());
    }
}
