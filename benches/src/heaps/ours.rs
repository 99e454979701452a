//! kheap's heaps as contenders, and a `Platform` on which host threads stand for CPUs.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::{self, NonNull};

use kheap::{DefaultLock, Heap, KernelHeap, LockedHeap, Platform};
use lock_api::{GuardSend, RawMutex};

use super::Role::Subject;
use super::wrap::{Core, unlocked};
use super::{Contender, Instance};
use crate::arena::{Memory, PAGE};

/// The CPUs that a timed `KernelHeap` has caches for.
pub const CPUS: usize = 8;
/// The CPUs of a heap whose lock is counted.
pub const SIMULATED_CPUS: usize = 64;

pub const LOCKED_HEAP: Contender = Contender::new("LockedHeap", Subject, &[shared::<LockedHeap>]);
pub const HEAP: Contender = Contender::new("Heap", Subject, &[unlocked::<Heap>]);
pub const KERNEL_HEAP: Contender = Contender::new("KernelHeap", Subject, &[shared::<HostHeap>]);
pub const PAGES: Contender = Contender::new("alloc_pages", Subject, &[pages::<CPUS, DefaultLock>]);
pub const COUNTED_HEAP: Contender = Contender::new("KernelHeap", Subject, &[counted]);
pub const COUNTED_PAGES: Contender =
    Contender::new("alloc_pages", Subject, &[pages::<SIMULATED_CPUS, CountingLock>]);

pub const ALL: [Contender; 4] = [LOCKED_HEAP, HEAP, KERNEL_HEAP, PAGES];

thread_local! {
    static CPU: Cell<usize> = const { Cell::new(0) };
    static ACQUISITIONS: Cell<u64> = const { Cell::new(0) };
}

/// Makes this thread stand for `cpu`. Every thread starts as CPU 0.
///
/// # Safety
/// Threads that use one heap at the same time must stand for different CPUs.
pub unsafe fn become_cpu(cpu: usize) {
    CPU.set(cpu);
}

/// How often this thread has taken the lock of a `COUNTED_` heap.
pub fn lock_acquisitions() -> u64 {
    ACQUISITIONS.get()
}

pub struct Host;

// SAFETY: the only threads that share a heap are those of `timing::on_two_cpus`, which gives them
// different ids, and no signal handler allocates.
unsafe impl Platform for Host {
    #[inline]
    fn cpu_id() -> usize {
        CPU.get()
    }

    #[inline]
    fn without_interrupts<R>(f: impl FnOnce() -> R) -> R {
        f()
    }
}

struct CountingLock(spin::Mutex<()>);

// SAFETY: exclusion is that of the spin lock inside.
unsafe impl RawMutex for CountingLock {
    const INIT: Self = Self(spin::Mutex::new(()));
    type GuardMarker = GuardSend;

    fn lock(&self) {
        RawMutex::lock(&self.0);
        ACQUISITIONS.set(ACQUISITIONS.get() + 1);
    }

    fn try_lock(&self) -> bool {
        let taken = RawMutex::try_lock(&self.0);
        ACQUISITIONS.set(ACQUISITIONS.get() + u64::from(taken));
        taken
    }

    unsafe fn unlock(&self) {
        // SAFETY: the caller holds the lock.
        unsafe { RawMutex::unlock(&self.0) }
    }
}

/// One of kheap's two shared heaps, as the timed rows configure it.
pub trait SharedHeap: GlobalAlloc + kheap::Host + Sync + 'static {
    /// # Safety
    /// The result must not be used after the loan of `memory` ends.
    unsafe fn on(memory: Memory<'_>) -> Self;
}

pub type HostHeap = KernelHeap<Host, CPUS>;

impl SharedHeap for LockedHeap {
    unsafe fn on(memory: Memory<'_>) -> Self {
        let heap = Self::empty();
        // SAFETY: the caller keeps the heap within the loan.
        *heap.lock() = unsafe { <Heap as Core>::new(memory) };
        heap
    }
}

impl SharedHeap for HostHeap {
    unsafe fn on(memory: Memory<'_>) -> Self {
        // SAFETY: the caller keeps the heap within the loan.
        unsafe { kernel_heap(memory) }
    }
}

fn shared<H: SharedHeap>(memory: Memory<'_>) -> Instance<'_> {
    // SAFETY: the instance holds the loan.
    Instance::Shared(Box::new(unsafe { H::on(memory) }))
}

fn counted(memory: Memory<'_>) -> Instance<'_> {
    // SAFETY: the instance holds the loan.
    Instance::Shared(Box::new(unsafe { kernel_heap::<SIMULATED_CPUS, CountingLock>(memory) }))
}

fn pages<const N: usize, L: RawMutex + Sync + 'static>(memory: Memory<'_>) -> Instance<'_> {
    // SAFETY: the instance holds the loan.
    Instance::Shared(Box::new(Pages(unsafe { kernel_heap::<N, L>(memory) })))
}

// SAFETY: every call goes to its namesake in kheap.
unsafe impl Core for Heap {
    unsafe fn new(memory: Memory<'_>) -> Self {
        let mut heap = Heap::empty();
        let mut regions = memory.regions();
        let (start, len) = regions.next().expect("a region");
        // SAFETY: the caller keeps the heap within the loan.
        unsafe { heap.init(start, len) };
        for (start, len) in regions {
            // SAFETY: as above.
            unsafe { heap.add_region(start, len) }.expect("lent regions are disjoint");
        }
        heap
    }

    #[inline]
    fn alloc(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        self.allocate_first_fit(layout).ok()
    }

    #[inline]
    unsafe fn dealloc(&mut self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller passes a live block and its layout.
        unsafe { self.deallocate(block, layout) }
    }

    #[inline]
    unsafe fn realloc(
        &mut self,
        block: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Option<NonNull<u8>> {
        // SAFETY: the caller passes a live block and its layout.
        unsafe { self.reallocate(block, old, new.size()) }.ok()
    }
}

/// # Safety
/// The result must not be used after the loan of `memory` ends.
unsafe fn kernel_heap<const N: usize, L: RawMutex + Sync>(
    memory: Memory<'_>,
) -> KernelHeap<Host, N, L> {
    let heap = KernelHeap::empty();
    for (start, len) in memory.regions() {
        // SAFETY: the region is lent for as long as the heap is used.
        unsafe { heap.add_region(start, len) }.expect("lent regions are disjoint");
    }
    heap
}

/// Sends every request to `alloc_pages`.
struct Pages<const N: usize, L: RawMutex + Sync>(KernelHeap<Host, N, L>);

// SAFETY: a run of pages covers the size, at the alignment asked for.
unsafe impl<const N: usize, L: RawMutex + Sync> GlobalAlloc for Pages<N, L> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let run = self.0.alloc_pages(layout.size().div_ceil(PAGE), layout.align());
        run.map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, run: *mut u8, layout: Layout) {
        let count = layout.size().div_ceil(PAGE);
        // SAFETY: the caller passes a live run, which is not null, and its layout.
        let freed = unsafe { self.0.free_pages(NonNull::new_unchecked(run), count) };
        assert!(freed.is_ok(), "free_pages refused a live run");
    }
}
