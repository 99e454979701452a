//! Two calls that take no lock meet at every instruction.
//!
//! One CPU is stopped after its first instruction, then after its second, and so on. Each time the
//! other makes its whole call, or as much of it as it can without the lock that the first holds.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use kheap::{Frames, KernelHeap, OwnedFrames};
use kheap_model::machine::{Observer, Sim, Watched, on_cpu};
use kheap_model::{MIB, Memory, steps};

use crate::support::MB;

/// The second CPU may begin its call.
static MAY_CUT_IN: AtomicBool = AtomicBool::new(false);
/// The second CPU has finished its call, or waits for the lock.
static HAS_STOPPED: AtomicBool = AtomicBool::new(false);

struct Waiting;

impl Observer for Waiting {
    fn blocked() {
        HAS_STOPPED.store(true, SeqCst);
        thread::yield_now();
    }
}

fn wait_for(flag: &AtomicBool) {
    while !flag.load(SeqCst) {
        thread::sleep(Duration::from_micros(20));
    }
}

/// Runs `second` on CPU 1 after `instructions` of `first` on CPU 0. Returns whether `first` was that
/// long. If not, `second` runs after it.
fn cut_in(instructions: usize, first: impl FnOnce(), second: impl FnOnce() + Send) -> bool {
    MAY_CUT_IN.store(false, SeqCst);
    HAS_STOPPED.store(false, SeqCst);
    thread::scope(|scope| {
        scope.spawn(|| {
            wait_for(&MAY_CUT_IN);
            on_cpu(1, second);
            HAS_STOPPED.store(true, SeqCst);
        });
        let pause = || {
            MAY_CUT_IN.store(true, SeqCst);
            wait_for(&HAS_STOPPED);
        };
        // SAFETY: the pause only uses atomics and sleeps, which a signal handler may do.
        let was_paused = unsafe { steps::interrupt(instructions, pause, first) };
        MAY_CUT_IN.store(true, SeqCst);
        was_paused
    })
}

#[test]
fn a_frame_that_is_shared_while_its_only_owner_drops_it_stays_or_the_share_fails() {
    let memory = Memory::new(24 * MIB);
    let heap = Box::<KernelHeap<Sim<false>, 2, Watched<Waiting>>>::default();
    // SAFETY: the memory is unused, and outlives the heap.
    unsafe { heap.add_physical(memory.at(0), Some(16 * MB..24 * MB), &[]) }.unwrap();
    let new_frame = || OwnedFrames::new(&*heap, Frames::new(1)).unwrap();
    // With warm caches the calls take no lock.
    (0..2).for_each(|cpu| on_cpu(cpu, || drop([(); 4].map(|()| new_frame()))));

    for is_drop_first in [true, false] {
        let mut has_ended = [false; 2];
        for instructions in 1.. {
            let (frame, shared) = (new_frame(), Mutex::new(None));
            let address = frame.address();
            let share = || *shared.lock().unwrap() = heap.share_frame(address).ok();
            let was_cut = match is_drop_first {
                true => cut_in(instructions, || drop(frame), share),
                false => cut_in(instructions, share, || drop(frame)),
            };
            let is_shared = shared.into_inner().unwrap().is_some();
            has_ended[usize::from(is_shared)] = true;
            // If the share succeeded, it is the frame's one owner now. If not, the frame is free.
            // SAFETY: nothing uses the frame, and no other run can have begun there.
            let left = unsafe { heap.release_frame(address) }.ok();
            let first = if is_drop_first { "drop" } else { "share" };
            assert_eq!(left, is_shared.then_some(0), "after {instructions} steps of the {first}");
            if !was_cut {
                break;
            }
        }
        assert_eq!(has_ended, [true; 2], "each call must have won the race at some point");
    }
    assert_eq!(heap.validate(), Ok(()));
}
