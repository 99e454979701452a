//! Blocks that one thread allocates and another frees.

use std::alloc::GlobalAlloc;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};
use std::time::Instant;

use anyhow::Result;

use super::Setup;
use super::race::Race;
use super::replay::on_kernel_heap;
use crate::cpus::{StartLine, on_two_cpus, spin_until};
use crate::report::table::Table;
use crate::script::{Refused, Script};
use crate::timing::{Sample, nanos_each};

/// Blocks cross between threads this many at a time, so that the queue costs next to nothing.
const BATCH: usize = 64;
const BATCHES_IN_FLIGHT: usize = 16;

pub fn handoff(setup: &Setup) -> Result<Vec<Table>> {
    let title = "One thread allocates and the other frees, ns a block";
    let race = Race::new(on_kernel_heap(), setup.effort.fewer_rounds()).on_threads(2);
    let mut table = race.run_with(title, setup.kernel_traces(), |heap, script, _| {
        hand_over(heap.shared().expect("a heap for threads"), script)
    })?;
    table.push_worst();
    Ok(vec![table])
}

#[derive(Default)]
#[repr(align(128))]
struct OwnCacheLine<T>(T);

/// One thread makes the allocations of `script`, and the other frees them in the same order.
fn hand_over(heap: &(dyn GlobalAlloc + Sync), script: &Script) -> Result<Sample<1>, Refused> {
    let layouts = script.allocations();
    let ring = [const { [const { AtomicPtr::new(ptr::null_mut()) }; BATCH] }; BATCHES_IN_FLIGHT];
    let [filled, emptied] = <[OwnCacheLine<AtomicUsize>; 2]>::default();
    let line = StartLine::default();
    let [(start, _, refused), (_, end, _)] = on_two_cpus(|cpu| {
        let (start, mut refused) = (line.wait(), false);
        for (number, batch) in layouts.chunks(BATCH).enumerate() {
            let slots = ring[number % BATCHES_IN_FLIGHT].iter().zip(batch);
            if cpu == 0 {
                spin_until(|| number < emptied.0.load(Acquire) + BATCHES_IN_FLIGHT);
                for (slot, &layout) in slots {
                    // SAFETY: no size in a script is zero.
                    let block = unsafe { heap.alloc(layout) };
                    refused |= block.is_null();
                    if !block.is_null() {
                        // SAFETY: the block is ours and has at least one byte.
                        unsafe { block.write_volatile(1) };
                    }
                    slot.store(block, Relaxed);
                }
                filled.0.store(number + 1, Release);
            } else {
                spin_until(|| number < filled.0.load(Acquire));
                for (slot, &layout) in slots {
                    let block = slot.load(Relaxed);
                    if !block.is_null() {
                        // SAFETY: the other thread allocated it with this layout, published the
                        // batch, and leaves the slot alone until `emptied` passes it.
                        unsafe { heap.dealloc(block, layout) };
                    }
                }
                emptied.0.store(number + 1, Release);
            }
        }
        (start, Instant::now(), refused)
    });
    let figures = [nanos_each(end - start, layouts.len())];
    if refused { Err(Refused) } else { Ok(Sample { figures, cut: false }) }
}
