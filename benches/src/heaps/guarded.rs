//! A `KernelHeap` that guards one block in 10,000.

use kheap::Growth;
use kheap_stack::AlreadyMapped;

use super::Role::Subject;
use super::ours::HostHeap;
use super::{Contender, Instance};
use crate::arena::{Memory, PAGE};

pub const KERNEL_HEAP: Contender = Contender::new("KernelHeap-guards", Subject, &[guarded]);

const ONE_IN: usize = 10_000;
/// The window is this share of the map's last range, at its top.
const WINDOW_SHARE: usize = 8;

/// Its source does nothing, so this measures the heap's own work, and not that of any page tables.
fn guarded(memory: Memory<'_>) -> Instance<'_> {
    let (base, mut ranges) = (memory.base().as_ptr(), memory.map().ranges().to_vec());
    let last = ranges.last_mut().expect("a map has a range");
    let window = (last.end - last.len() / WINDOW_SHARE).next_multiple_of(PAGE)..last.end;
    last.end = window.start;
    let growth = Growth::new(&AlreadyMapped, base.wrapping_add(window.start), window.len());
    let (heap, ram) = (HostHeap::empty(), ranges.iter().map(|it| it.start as u64..it.end as u64));
    // SAFETY: the ranges and the window are writable and apart, and the instance holds the loan.
    unsafe {
        heap.add_physical(base, ram, &[]).expect("a usable map");
        heap.grow_from(growth.guard_one_in(ONE_IN)).expect("a usable window");
    }
    Instance::Shared(Box::new(heap))
}
