//! One `KernelHeap` over all of RAM: the frame allocator and the heap, for every CPU and handler.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bootloader_api::BootInfo;
use kheap::x86_64::{PageTables, X86Platform};
use kheap::{AllocError, FreeError, Growth, KernelHeap, Owner, PAGE_SIZE, Platform};
use spin::Once;
use x86_64::{PhysAddr, VirtAddr};

use super::counted::{Counted, locks_taken};
use super::supply::Supply;
use crate::{options, paging, smp};

/// The CPUs that get caches of their own. Any others share the heap's lock.
pub const CACHED_CPUS: usize = 8;
/// Blocks of this size are mapped on their own, between two guard pages.
pub const LARGE: usize = 1 << 20;
/// The most that is mapped at any time. A request beyond it needs contiguous frames.
const MAPPED_LIMIT: usize = 256 << 20;
/// Unused address space, under a top-level entry of its own.
const WINDOW: VirtAddr = VirtAddr::new(0xffff_d000_0000_0000);
const WINDOW_SIZE: usize = 16 << 30;
/// The upper half of the window, where large blocks and stacks are.
const ALONE: Range<u64> =
    WINDOW.as_u64() + WINDOW_SIZE as u64 / 2..WINDOW.as_u64() + WINDOW_SIZE as u64;

const EARLY_SIZE: usize = 32 << 10;
static mut EARLY: [u8; EARLY_SIZE] = [0; EARLY_SIZE];

/// The heap's type.
pub type Heap = KernelHeap<Pc, CACHED_CPUS, Counted>;

/// The heap. Where it lives depends on the global allocator.
pub static HEAP: &Heap = super::global::RAM;

/// The frames for what the heap maps, which it takes from itself.
pub static SUPPLY: Supply = Supply::new(HEAP);
static SOURCE: Once<PageTables<&Supply>> = Once::new();
/// The heap's size with nothing mapped.
static SIZE: Once<usize> = Once::new();

/// kheap's ready platform, and a way to reach the other CPUs.
pub struct Pc;

// SAFETY: both promises are `X86Platform`'s.
unsafe impl Platform for Pc {
    #[inline]
    fn cpu_id() -> usize {
        X86Platform::cpu_id()
    }

    #[inline]
    fn without_interrupts<R>(f: impl FnOnce() -> R) -> R {
        X86Platform::without_interrupts(f)
    }

    fn on_other_cpus(f: &(dyn Fn() + Sync)) {
        smp::call_others(f);
    }

    fn may_wait() -> bool {
        X86Platform::may_wait()
    }
}

/// A heap that works from the kernel's first instruction, on a small static arena.
///
/// # Safety
///
/// Call it once.
pub(super) const unsafe fn early() -> Heap {
    // SAFETY: nothing else touches `EARLY`.
    unsafe { Heap::with_early_arena((&raw mut EARLY).cast(), EARLY_SIZE) }
}

/// Gives the heap all usable memory, and lets it map frames that do not touch.
///
/// # Safety
///
/// As for [`super::init`].
pub(super) unsafe fn init(boot: &BootInfo) {
    // SAFETY: the caller leaves all usable memory to the heap.
    unsafe { HEAP.add_boot_memory(boot, &[]) }.expect("the memory map is usable");
    SIZE.call_once(|| HEAP.stats().total);

    let offset = paging::virtual_address(PhysAddr::zero());
    // SAFETY: nothing else uses the window or its top-level entry, all CPUs share the page tables,
    // and `shoot_down` waits for them all.
    unsafe {
        let source = SOURCE.call_once(|| PageTables::new(&SUPPLY, offset, paging::shoot_down));
        let growth = Growth::new(source, WINDOW.as_mut_ptr(), WINDOW_SIZE);
        let growth = growth.limit(MAPPED_LIMIT).map_alone_from(LARGE).guard_one_in(guard_one_in());
        HEAP.grow_from(growth).expect("a free window");
    }
}

/// One block in this many is mapped against a guard, or none with 0. The boot option `guard` sets it.
pub fn guard_one_in() -> usize {
    let shows_bad_reads = cfg!(feature = "checked") && options::get("scenario") == Some("bugs");
    options::parse("guard").unwrap_or(if shows_bad_reads { 1000 } else { 0 })
}

/// The addresses of the early arena.
pub fn early_arena() -> Range<usize> {
    let start = (&raw const EARLY).addr();
    start..start + EARLY_SIZE
}

/// The bytes of RAM that the heap has.
pub fn size() -> usize {
    *SIZE.get().expect("the heap is set up")
}

/// The frames that the heap has taken from itself: those it has mapped, and their page tables.
pub fn frames_in_window() -> usize {
    (HEAP.stats().total - size()) / PAGE_SIZE + SOURCE.get().map_or(0, PageTables::tables)
}

/// The frames and pages that the kernel holds. It is exact only while nothing else allocates.
pub fn frames_in_use() -> usize {
    pages_out(|address| !ALONE.contains(&address)) - frames_in_window()
}

/// The pages of the large blocks and stacks that are mapped, whether they are live or not.
pub fn pages_mapped_alone() -> usize {
    pages_out(|address| ALONE.contains(&address))
}

/// The pages of the runs that are handed out, at the addresses that pass `test`.
fn pages_out(test: impl Fn(u64) -> bool) -> usize {
    let runs = HEAP.inspect().pages().filter(|run| run.owner == Owner::Pages);
    runs.filter(|run| test(run.address as u64)).map(|run| run.pages).sum()
}

/// The page tables of the heap's window.
pub fn page_tables() -> &'static PageTables<&'static Supply> {
    SOURCE.get().expect("the heap is set up")
}

/// The bytes in live blocks, objects and frames. It is exact only while nothing else allocates.
pub fn used() -> usize {
    HEAP.stats().live - frames_in_window() * PAGE_SIZE
}

/// How many CPUs allocate and free a block and a page without taking the heap's lock.
pub fn cpus_on_fast_path() -> usize {
    let layout = Layout::new::<[u64; 8]>();
    let round = || {
        let block = HEAP.allocate(layout).expect("memory for a block");
        let page = alloc_pages(1).expect("a free page");
        // SAFETY: both were allocated just now, in these sizes.
        unsafe {
            HEAP.deallocate(block, layout);
            free_pages(page, 1).expect("the page is live");
        }
    };
    let is_fast = || HEAP.cpu_has_cache() && locks_taken(round) == 0;
    let fast = AtomicUsize::new(0);
    smp::run_on_all(|_| _ = fast.fetch_add(usize::from(is_fast()), Relaxed));
    fast.into_inner()
}

/// Empties every CPU's caches, and unmaps what is free.
pub fn settle() {
    HEAP.flush_all();
    HEAP.trim();
}

/// Panics unless every invariant of the heap holds.
pub fn validate() {
    HEAP.validate().unwrap_or_else(|corruption| panic!("{corruption}"));
}

/// `count` contiguous pages.
pub fn alloc_pages(count: usize) -> Result<NonNull<u8>, AllocError> {
    HEAP.alloc_pages(count, PAGE_SIZE)
}

/// Frees what [`alloc_pages`] gave.
///
/// # Safety
///
/// The pages must be the caller's, and are not used again.
pub unsafe fn free_pages(run: NonNull<u8>, count: usize) -> Result<(), FreeError> {
    // SAFETY: by this function's contract.
    unsafe { HEAP.free_pages(run, count) }
}
