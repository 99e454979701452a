//! kheap's heaps and its frame allocator as contenders.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::{self, NonNull};

use kheap::{DefaultLock, Frames, Growth, Heap, KernelHeap, LockedHeap, RegionError};
use kheap_stack::AlreadyMapped;
use lock_api::RawMutex;

use super::Role::Subject;
use super::locks::CountingLock;
use super::wrap::{Core, unlocked};
use super::{Contender, Instance};
use crate::arena::{Memory, PAGE};
use crate::cpus::{CPUS, Host, SIMULATED_CPUS};

pub const LOCKED_HEAP: Contender = Contender::new("LockedHeap", Subject, &[shared::<LockedHeap>]);
pub const HEAP: Contender = Contender::new("Heap", Subject, &[unlocked::<Heap>]);
pub const KERNEL_HEAP: Contender = Contender::new("KernelHeap", Subject, &[shared::<HostHeap>]);
pub const PAGES: Contender = Contender::new("alloc_pages", Subject, &[pages::<CPUS, DefaultLock>]);
pub const FRAMES: Contender = Contender::new("alloc_frames", Subject, &[frames]);
pub const COUNTED_HEAP: Contender = Contender::new(
    "KernelHeap",
    Subject,
    &[shared::<KernelHeap<Host, SIMULATED_CPUS, CountingLock>>],
);
pub const COUNTED_PAGES: Contender =
    Contender::new("alloc_pages", Subject, &[pages::<SIMULATED_CPUS, CountingLock>]);

pub const ALL: [Contender; 5] = [LOCKED_HEAP, HEAP, KERNEL_HEAP, PAGES, FRAMES];

/// One of kheap's two shared heaps.
pub trait SharedHeap: GlobalAlloc + kheap::Host + Sync + 'static {
    /// # Safety
    /// The result must not be used after the loan of `memory` ends.
    unsafe fn on(memory: Memory<'_>) -> Self;
}

pub type HostHeap = KernelHeap<Host, CPUS>;

impl<L: RawMutex + Sync + 'static> SharedHeap for LockedHeap<L> {
    unsafe fn on(memory: Memory<'_>) -> Self {
        let heap = Self::with_lock();
        // SAFETY: the caller keeps the heap within the loan.
        unsafe { add_regions(&mut heap.lock(), memory) };
        heap
    }
}

impl<const N: usize, L: RawMutex + Sync + 'static> SharedHeap for KernelHeap<Host, N, L> {
    unsafe fn on(memory: Memory<'_>) -> Self {
        let heap = Self::empty();
        if memory.map().is_physical() {
            let ranges = memory.map().ranges().iter();
            let usable = ranges.map(|range| range.start as u64..range.end as u64);
            // SAFETY: each range lies at its address from `base`, and the caller keeps the heap
            // within the loan.
            unsafe { heap.add_physical(memory.base().as_ptr(), usable, &[]) }
                .expect("a usable map");
        } else {
            for (start, len) in memory.regions() {
                // SAFETY: the caller keeps the heap within the loan.
                expect_added(unsafe { heap.add_region(start, len) });
            }
        }
        heap
    }
}

/// A heap with no memory at first, which grows into `window` by the rules that `configure` sets.
///
/// # Safety
/// The result must not be used after the loan of `window` ends.
pub unsafe fn growing<L: RawMutex + Sync>(
    window: Memory<'_>,
    configure: impl FnOnce(Growth) -> Growth,
) -> KernelHeap<Host, CPUS, L> {
    let (heap, (start, len)) = (KernelHeap::empty(), window.span());
    let growth = configure(Growth::new(&AlreadyMapped, start, len));
    // SAFETY: the window is writable, and the caller keeps the heap within its loan.
    unsafe { heap.grow_from(growth) }.expect("a usable window");
    heap
}

/// # Safety
/// `heap` must be empty, and must not be used after the loan of `memory` ends.
unsafe fn add_regions(heap: &mut Heap, memory: Memory<'_>) {
    let mut regions = memory.regions();
    let (start, len) = regions.next().expect("a region");
    // SAFETY: the caller keeps the heap within the loan.
    unsafe { heap.init(start, len) };
    for (start, len) in regions {
        // SAFETY: as above.
        expect_added(unsafe { heap.add_region(start, len) });
    }
}

/// A region that is too small to use is left unused, as the peers leave it.
fn expect_added(outcome: Result<(), RegionError>) {
    assert!(matches!(outcome, Ok(()) | Err(RegionError::TooSmall)), "{outcome:?}");
}

fn shared<H: SharedHeap>(memory: Memory<'_>) -> Instance<'_> {
    // SAFETY: the instance holds the loan.
    Instance::Shared(Box::new(unsafe { H::on(memory) }))
}

fn pages<const N: usize, L: RawMutex + Sync + 'static>(memory: Memory<'_>) -> Instance<'_> {
    // SAFETY: the instance holds the loan.
    Instance::Shared(Box::new(Pages::<N, L>(unsafe { SharedHeap::on(memory) })))
}

fn frames(memory: Memory<'_>) -> Instance<'_> {
    let base = memory.base().as_ptr().expose_provenance();
    // SAFETY: the instance holds the loan.
    Instance::Shared(Box::new(PhysicalFrames { heap: unsafe { SharedHeap::on(memory) }, base }))
}

// SAFETY: every call goes to its namesake in kheap.
unsafe impl Core for Heap {
    unsafe fn new(memory: Memory<'_>) -> Self {
        let mut heap = Heap::empty();
        // SAFETY: the caller keeps the heap within the loan.
        unsafe { add_regions(&mut heap, memory) };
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

/// Sends every request to `alloc_frames`. It serves only on a physical map.
struct PhysicalFrames {
    heap: HostHeap,
    /// The exposed address at which physical address 0 is mapped.
    base: usize,
}

// SAFETY: a run of frames covers the size, at the alignment asked for: `base` is aligned to 1 GiB,
// and no script asks for more.
unsafe impl GlobalAlloc for PhysicalFrames {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let request = Frames::new(layout.size().div_ceil(PAGE)).aligned(layout.align());
        let pointer = |address| ptr::with_exposed_provenance_mut(self.base + address as usize);
        self.heap.alloc_frames(request).map_or(ptr::null_mut(), pointer)
    }

    unsafe fn dealloc(&self, run: *mut u8, layout: Layout) {
        let (address, count) = ((run.addr() - self.base) as u64, layout.size().div_ceil(PAGE));
        // SAFETY: the caller passes a live run and its layout.
        let freed = unsafe { self.heap.free_frames(address, count) };
        assert!(freed.is_ok(), "free_frames refused a live run");
    }
}
