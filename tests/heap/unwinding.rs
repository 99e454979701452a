//! A global allocator must not unwind, even if its lock panics.
#![cfg(not(miri))]

use std::alloc::{GlobalAlloc, Layout};
use std::env;
use std::panic::{self, AssertUnwindSafe};
use std::process::Command;

use kheap::lock_api::{GuardSend, RawMutex};
use kheap::{KernelHeap, LockedHeap};
use kheap_model::machine::Sim;

const CASE: &str = "KHEAP_UNWINDING_CASE";

/// A lock that takes itself to be deadlocked.
struct Stuck;

// SAFETY: it lets nobody in.
unsafe impl RawMutex for Stuck {
    const INIT: Self = Self;

    type GuardMarker = GuardSend;

    fn lock(&self) {
        panic!("deadlock");
    }

    fn try_lock(&self) -> bool {
        false
    }

    unsafe fn unlock(&self) {}
}

fn call_and_catch(heap: &impl GlobalAlloc) {
    // SAFETY: the size is not 0.
    let _ = panic::catch_unwind(AssertUnwindSafe(|| unsafe { heap.alloc(Layout::new::<u64>()) }));
}

#[test]
fn a_panic_in_the_lock_aborts() {
    match env::var(CASE).as_deref() {
        Ok("locked") => return call_and_catch(&LockedHeap::<Stuck>::with_lock()),
        Ok(_) => return call_and_catch(&KernelHeap::<Sim, 1, Stuck>::empty()),
        Err(_) => {}
    }
    for case in ["locked", "kernel"] {
        let mut child = Command::new(env::current_exe().unwrap());
        child.args(["--exact", "unwinding::a_panic_in_the_lock_aborts", "--nocapture"]);
        let output = child.env(CASE, case).output().unwrap();
        let report = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && report.contains("must not unwind"), "{case}: {report}");
    }
}
