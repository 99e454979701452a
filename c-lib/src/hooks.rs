//! The kernel's side: interrupts, CPU numbers, other CPUs, and memory that it can give back.

use core::ffi::{c_char, c_int, c_void};

use kheap::Platform;

use crate::setting::Setting;
use crate::{HEAP, status};

/// What the heap needs from a kernel. Any member may be NULL.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Hooks {
    /// Turns interrupts off on the running CPU, and returns their earlier state.
    pub disable_interrupts: Option<unsafe extern "C" fn() -> usize>,
    /// Puts back the state that disable_interrupts returned.
    pub restore_interrupts: Option<unsafe extern "C" fn(state: usize)>,
    /// The number of the running CPU, which no other running CPU may have. With a number below
    /// KHEAP_MAX_CPUS, most calls take no lock. Without this hook, every call takes one.
    ///
    /// Each such CPU then keeps up to 2 MiB of what it frees in a cache of its own. Unless you also
    /// call kheap_set_cpu_hooks, no other CPU can have that memory: a request may be refused
    /// although it is free, and a test that allocates every page finds some missing. In that case,
    /// call kheap_flush on a CPU before it goes idle or offline, or, to lose no page to any CPU that
    /// runs no task, whenever a task leaves the CPU.
    pub cpu_id: Option<unsafe extern "C" fn() -> usize>,
    /// Told of a bad free or a damaged heap. If it returns, the CPU traps.
    pub fatal: Option<unsafe extern "C" fn(message: *const c_char)>,
}

/// Has every other running CPU call `work(argument)`, and returns when all of them have done so.
/// `work` takes a few steps, and may be called from an interrupt handler. Several CPUs may be in
/// this hook at once, so one that waits must still answer the others.
pub type OnOtherCpus = Option<
    unsafe extern "C" fn(work: unsafe extern "C" fn(argument: *mut c_void), argument: *mut c_void),
>;

/// Returns whether the caller may wait for other CPUs now. Return 0 while interrupts are off: the
/// caller may hold a lock that another CPU spins on, and that CPU would never answer.
pub type MayWait = Option<unsafe extern "C" fn() -> c_int>;

/// Frees what the kernel can spare for a request of `size` bytes at a multiple of `alignment`.
/// Returns whether it has freed anything.
pub type OomHook = Option<unsafe extern "C" fn(size: usize, alignment: usize) -> c_int>;

pub(crate) static HOOKS: Setting<Hooks> = Setting::new(Hooks {
    disable_interrupts: None,
    restore_interrupts: None,
    cpu_id: None,
    fatal: None,
});
static ON_OTHER_CPUS: Setting<OnOtherCpus> = Setting::new(None);
static MAY_WAIT: Setting<MayWait> = Setting::new(None);
static OOM_HOOK: Setting<OomHook> = Setting::new(None);

/// Installs a copy of `hooks`. Interrupt handlers may call the heap once it has both hooks for
/// interrupts.
///
/// Returns 0, or -1 and changes nothing if `hooks` is NULL or has just one of those two.
///
/// # Safety
///
/// No other call of the heap may run at the same time. Between disable_interrupts and
/// restore_interrupts the caller must stay on its CPU, and nothing else on it may call the heap. With
/// cpu_id but without those two, that must hold all through each call. No hook may call the heap.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kheap_set_hooks(hooks: *const Hooks) -> c_int {
    // SAFETY: the pointer is null or points to the caller's struct.
    let hooks = unsafe { hooks.as_ref() };
    let paired = hooks
        .filter(|hooks| hooks.disable_interrupts.is_some() == hooks.restore_interrupts.is_some());
    // SAFETY: the caller keeps other calls away.
    status(paired.map(|hooks| unsafe { HOOKS.set(*hooks) }).is_some())
}

/// Lets the heap win back the caches of other CPUs before it refuses a request, and in
/// kheap_flush_all. It calls `on_other_cpus` with no lock held, and only if `may_wait` has just said
/// yes. Two NULLs remove the hooks.
///
/// Returns 0, or -1 and changes nothing if just one of the two is NULL.
///
/// # Safety
///
/// No other call of the heap may run at the same time. To call `work` is to call the heap, so an
/// interrupt handler that does so needs the hooks for interrupts.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kheap_set_cpu_hooks(
    on_other_cpus: OnOtherCpus,
    may_wait: MayWait,
) -> c_int {
    let is_paired = on_other_cpus.is_some() == may_wait.is_some();
    if is_paired {
        // SAFETY: the caller keeps other calls away.
        unsafe {
            ON_OTHER_CPUS.set(on_other_cpus);
            MAY_WAIT.set(may_wait);
        }
    }
    status(is_paired)
}

/// Sets a function that is called before a request is refused, so that the kernel can drop caches of
/// its own. If it has freed something, the request is tried again, and the hook is called again
/// for as long as it frees memory. So it may drop one page at a time. NULL removes it.
///
/// It runs with no lock of the heap held, and with interrupts as the caller had them. It may call
/// the heap. While it runs, other requests with its CPU's number are refused without it; without
/// cpu_id, all CPUs have the same number.
///
/// # Safety
///
/// No other call of the heap may run at the same time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kheap_set_oom_hook(hook: OomHook) {
    // SAFETY: the caller keeps other calls away.
    unsafe { OOM_HOOK.set(hook) };
    HEAP.set_oom_hook(|layout| {
        // SAFETY: the hook is the C function that its type says.
        OOM_HOOK.get().is_some_and(|hook| unsafe { hook(layout.size(), layout.align()) } != 0)
    });
}

/// The platform that the hooks describe.
pub(crate) struct Hooked;

// SAFETY: the caller of `kheap_set_hooks` promised what the trait asks. With no hooks, no CPU has
// a number, and a handler that interrupts a call can at worst wait for the lock.
unsafe impl Platform for Hooked {
    #[inline]
    fn cpu_id() -> usize {
        // SAFETY: the hook is the C function that its type says.
        HOOKS.get().cpu_id.map_or(usize::MAX, |hook| unsafe { hook() })
    }

    #[inline]
    fn without_interrupts<R>(f: impl FnOnce() -> R) -> R {
        // SAFETY: the hook is the C function that its type says.
        let state = HOOKS.get().disable_interrupts.map(|hook| unsafe { hook() });
        let result = f();
        if let Some((hook, state)) = HOOKS.get().restore_interrupts.zip(state) {
            // SAFETY: as above, and the state is the one that its partner returned.
            unsafe { hook(state) };
        }
        result
    }

    fn on_other_cpus(f: &(dyn Fn() + Sync)) {
        /// # Safety
        ///
        /// `argument` points to a `&(dyn Fn() + Sync)`.
        unsafe extern "C" fn work(argument: *mut c_void) {
            // SAFETY: by this function's contract.
            unsafe { (*argument.cast::<&(dyn Fn() + Sync)>())() }
        }

        if let Some(hook) = ON_OTHER_CPUS.get() {
            // SAFETY: the hook returns only when every CPU is done with `work`, so `f` outlives them.
            unsafe { hook(work, (&raw const f).cast_mut().cast()) };
        }
    }

    fn may_wait() -> bool {
        // SAFETY: the hook is the C function that its type says.
        MAY_WAIT.get().is_some_and(|hook| unsafe { hook() } != 0)
    }
}
