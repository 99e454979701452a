//! Timer interrupts, on every CPU.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use core::time::Duration;

use crate::lock::Lock;
use crate::{apic, clock, smp};

static TICKS_PER_SECOND: AtomicU32 = AtomicU32::new(0);
static HANDLER: Lock<Option<fn()>> = Lock::new(None);

/// Measures the APIC's timer against the clock.
pub fn init() {
    apic::set_timer(u32::MAX);
    let start = clock::now();
    clock::wait(Duration::from_millis(10));
    let (ticks, time) = (u32::MAX - apic::timer_left(), clock::now() - start);
    apic::set_timer(0);
    TICKS_PER_SECOND.store((u128::from(ticks) * 1_000_000 / time.as_micros()) as u32, Relaxed);
}

/// Runs `body`, while each CPU is interrupted `hertz` times a second to call `handler`.
///
/// When it returns, no CPU is in the handler any more.
pub fn ticking<R>(hertz: u32, handler: fn(), body: impl FnOnce() -> R) -> R {
    let set = |handler, period| {
        HANDLER.with(|slot| *slot = handler);
        smp::run_on_all(|_| apic::set_timer(period));
    };
    set(Some(handler), TICKS_PER_SECOND.load(Relaxed) / hertz);
    let result = body();
    set(None, 0);
    result
}

/// The timer's interrupt.
pub(crate) fn tick() {
    if let Some(handler) = HANDLER.with(|handler| *handler) {
        handler();
    }
}
