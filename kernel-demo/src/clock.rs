//! The clock: the HPET's counter, which runs at a known rate and is the same for every CPU.

use core::time::Duration;

use spin::Once;
use x86_64::{PhysAddr, VirtAddr};

use crate::{paging, smp};

/// Its upper half is the length of a tick in femtoseconds.
const CAPABILITIES: u64 = 0x00;
const CONFIGURATION: u64 = 0x10;
const COUNTER: u64 = 0xf0;
const ENABLE: u64 = 1;

static BASE: Once<VirtAddr> = Once::new();

/// Starts the counter.
///
/// # Safety
///
/// The HPET's registers must be at `base`.
pub unsafe fn init(base: PhysAddr) {
    BASE.call_once(|| paging::virtual_address(base));
    // SAFETY: this only starts the counter. The HPET's interrupts stay off.
    unsafe { register(CONFIGURATION).write_volatile(ENABLE) };
}

/// The time since the counter started.
pub fn now() -> Duration {
    // SAFETY: `init` was told where the registers are, and reading these has no effect.
    let [capabilities, ticks] =
        [CAPABILITIES, COUNTER].map(|at| unsafe { register(at).read_volatile() });
    Duration::from_nanos((u128::from(ticks) * u128::from(capabilities >> 32) / 1_000_000) as u64)
}

/// Spins for `time`.
pub fn wait(time: Duration) {
    let end = now() + time;
    smp::wait_until(|| now() >= end);
}

fn register(offset: u64) -> *mut u64 {
    (*BASE.get().expect("the clock is set up") + offset).as_mut_ptr()
}
