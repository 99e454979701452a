//! The checked heap around [`ram::HEAP`]: red zones, poison, a quarantine, and who allocated what.

use core::fmt;

use bootloader_api::BootInfo;
use kheap::PAGE_SIZE;
use kheap::checked::{CallSite, Checked, Hooks, Mark, Report, Unit};
use x86_64::VirtAddr;

use super::boot_map;
use super::ram::{self, Pc};
pub use super::ram::{HEAP as KHEAP, alloc_pages, free_pages};
use crate::lock::Lock;
use crate::paging;

/// What the demo calls this allocator.
pub const NAME: &str = "kheap's KernelHeap, checked";

/// The checked heap's type.
pub type Global = Checked<ram::Heap, Debugging>;

#[global_allocator]
// SAFETY: with this feature, nothing else calls `early`.
static CHECKED: Global = Checked::new(unsafe { ram::early() });

/// The global allocator, for named caches and arenas to live on.
pub static GLOBAL: &Global = &CHECKED;
pub(super) static RAM: &ram::Heap = CHECKED.inner();

static LOGGER: Lock<Option<fn(&Report)>> = Lock::new(None);

/// How the checked heap finds its callers, and what it does about a bug.
pub struct Debugging;

impl Hooks for Debugging {
    type Platform = Pc;

    #[inline(always)]
    fn call_site() -> CallSite {
        let mut known = None;
        let is_mapped = |address: usize| {
            // Most frames share a page with the one before.
            known.replace(address / PAGE_SIZE) == Some(address / PAGE_SIZE)
                || VirtAddr::try_new(address as u64).is_ok_and(paging::is_mapped)
        };
        // SAFETY: the walk ends at the first address that is not mapped. Each stack's chain of
        // frames ends in a null, so it leads to no device.
        unsafe { CallSite::from_frame_pointers(is_mapped) }
    }

    fn report(report: &Report) {
        match LOGGER.with(|logger| *logger) {
            Some(log) => log(report),
            None => panic!("{report}"),
        }
    }
}

/// Gives the heap its memory.
///
/// # Safety
///
/// Call it once, after `paging::init`, while the usable memory in `boot` is still unused.
pub unsafe fn init(boot: &BootInfo) {
    boot_map::save(boot);
    // SAFETY: by this function's contract.
    unsafe { ram::init(boot) };
}

/// The blocks that were allocated since some moment and are still live, each with its call site.
pub struct LeakList(Mark);

impl LeakList {
    /// Starts the list at this moment.
    pub fn begin() -> Self {
        Self(CHECKED.mark())
    }

    /// Whether it holds no block.
    pub fn is_empty(&self) -> bool {
        CHECKED.leaks_since(self.0).is_empty()
    }
}

impl fmt::Display for LeakList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        CHECKED.leaks_since(self.0).fmt(f)
    }
}

/// Runs `body`, during which a bug goes to `log` instead of ending in a panic.
pub fn logging<R>(log: fn(&Report), body: impl FnOnce() -> R) -> R {
    let earlier = LOGGER.with(|logger| logger.replace(log));
    let result = body();
    LOGGER.with(|logger| *logger = earlier);
    result
}

/// The bytes in the kernel's live blocks, objects and frames, without red zones and records.
pub fn used() -> usize {
    let groups = CHECKED.leaks_since(Mark::START).by_cache();
    let blocks = groups.filter(|group| group.unit == Unit::Block).map(|group| group.bytes);
    blocks.sum::<usize>() + ram::frames_in_use() * PAGE_SIZE
}

/// Empties the quarantine and every cache.
pub fn settle() {
    CHECKED.flush_quarantine();
    ram::settle();
}

/// Panics unless every red zone is whole and every invariant of the heap holds.
pub fn validate() {
    assert_eq!(CHECKED.check(), 0, "blocks are damaged");
    ram::validate();
}
