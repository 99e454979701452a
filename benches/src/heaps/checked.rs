//! The checked heap around each of kheap's shared heaps, with and without call sites.

use std::cell::Cell;

use kheap::LockedHeap;
use kheap::checked::{CallSite, Checked, Hooks};

use super::Role::{Reference, Subject};
use super::ours::{Host, HostHeap, SharedHeap};
use super::{Contender, Instance};
use crate::arena::Memory;

/// How many different call sites the `-sites` heaps see.
const SITES: usize = 64;

pub const LOCKED_HEAP: [Contender; 2] = [
    Contender::new("LockedHeap-checked", Subject, &[checked::<LockedHeap, NoSites>]),
    Contender::new("LockedHeap-sites", Reference, &[checked::<LockedHeap, SitesInTurn>]),
];
pub const KERNEL_HEAP: [Contender; 2] = [
    Contender::new("KernelHeap-checked", Subject, &[checked::<HostHeap, NoSites>]),
    Contender::new("KernelHeap-sites", Reference, &[checked::<HostHeap, SitesInTurn>]),
];
pub const ALL: [Contender; 4] = [LOCKED_HEAP[0], LOCKED_HEAP[1], KERNEL_HEAP[0], KERNEL_HEAP[1]];

/// The default hooks: a report, which no workload should cause, ends the program.
struct NoSites;

impl Hooks for NoSites {
    type Platform = Host;
}

/// A replay makes every call from one place, so this hook makes up a different site for each.
struct SitesInTurn;

impl Hooks for SitesInTurn {
    type Platform = Host;

    #[inline]
    fn call_site() -> CallSite {
        thread_local!(static TURN: Cell<usize> = const { Cell::new(0) });
        let turn = TURN.replace((TURN.get() + 1) % SITES);
        CallSite::new((1..).map(|depth| depth * 0x1000 + turn * 0x30))
    }
}

fn checked<H: SharedHeap, K: Hooks + 'static>(memory: Memory<'_>) -> Instance<'_> {
    // SAFETY: the instance holds the loan.
    Instance::Shared(Box::new(Checked::<H, K>::new(unsafe { H::on(memory) })))
}
