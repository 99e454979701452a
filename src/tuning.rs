//! Every number that was chosen and not derived, each with its reason.
//!
//! A "share" is a divisor: a share of 16 is a 16th. `cargo xtask bench` measures the effect of a
//! change here.

const KIB: usize = 1 << 10;

// Regions

/// The unit in which the bins get memory. It is the size of a huge frame, so blocks break few of those.
pub(crate) const SECTION: usize = 2048 * KIB;
/// A physical range keeps its metadata in a block of the heap only if that takes at most this share of
/// the free memory.
pub(crate) const BORROW_SHARE: usize = 4;
/// Its records would cost a range of fewer pages than this over a 16th of its frames.
pub(crate) const FEW_PAGES: usize = 16;
/// The entries that are sorted at a time on the stack, where they take 512 bytes.
pub(crate) const ENTRIES_ON_STACK: usize = 16;

/// A `Heap` that is extended holds back up to this much for the records of later extensions. It pays
/// for 680 KiB.
pub(crate) const EXTENSION_RESERVE: usize = 4 * KIB;
/// A small one holds back only this share of itself, but enough to pay for 128 KiB.
pub(crate) const RESERVE_SHARE: usize = 32;
pub(crate) const LEAST_RESERVE: usize = 768;

// The pool

/// At most one band is in part used, so with six, five sixths of the memory can stay whole. Each costs
/// 500 bytes in a `KernelHeap`, which must fit on a small stack.
pub(crate) const BANDS_PER_ZONE: usize = 6;
/// A good fit then wastes at most an eighth of an extent.
pub(crate) const BINS_PER_DOUBLING: usize = 8;
/// A request looks at this many extents of a bin. The first often falls just short, or is not aligned, and
/// the next bin's would leave a larger hole.
pub(crate) const FIT_TRIES: usize = 2;
/// Above this, the tail of a one-page slab would lose more than the bins do.
pub(crate) const LARGEST_CLASS: usize = 256;
/// Slabs serve sizes up to this share of the heap: none under 512 KiB, and all from 8 MiB. Their unused
/// parts then take about a hundredth of it.
pub(crate) const SLAB_SHARE: usize = 32 * KIB;

// Caches

/// The lists of a `Heap`, and the depot, hold at most this share of the unbroken free memory. Cached
/// blocks are not merged, so they must have left by the time that the heap is full.
pub(crate) const CACHE_SHARE: usize = 16;
/// `Heap` has a list for each size up to this one. Nine requests in ten are that small.
pub(crate) const LARGEST_LISTED: usize = KIB;
/// All CPUs together hold this share of the free memory, which a platform that cannot reach them may lose.
pub(crate) const CPUS_SHARE: usize = 6;
/// They share it as if there were at least this many, since more may start once one has had its part.
pub(crate) const FEWEST_CPUS: usize = 8;
/// One CPU holds at most this much, which is about the size of its second-level cache.
pub(crate) const CPU_BUDGET: usize = 2048 * KIB;
/// The most items in a magazine. One lock for this many calls is under half a percent, and linking
/// them takes about a microsecond.
pub(crate) const MAGAZINE_ITEMS: usize = 256;
/// A magazine takes at most this share of a CPU's budget, so that there is room for several.
pub(crate) const MAGAZINE_SHARE: usize = 4;
/// A rack's first batch takes this share of the budget, so that all racks together start within it.
pub(crate) const FIRST_BATCH_SHARE: usize = 256;
/// `KernelHeap` rounds sizes to this many classes in each doubling, which loses 3% on average.
pub(crate) const CLASSES_PER_DOUBLING: usize = 16;
/// The largest size that `KernelHeap` rounds and caches. It covers the usual kernel stacks.
pub(crate) const LARGEST_CACHED: usize = 64 * KIB;
/// `KernelHeap` pads a block to an alignment of up to this, so that all blocks of its class will do. It
/// is a pair of cache lines. Padding a small block to a page would waste too much.
pub(crate) const LARGEST_PADDING: usize = 128;
/// Runs of 1, 2, 4 and 8 pages are cached. Linux's traces have next to no longer ones.
pub(crate) const CACHED_ORDERS: usize = 4;
/// Copying this much costs about as much as a turn at the lock. So `KernelHeap` moves a block that grows
/// to this size, and `LockedHeap` copies one without letting go.
pub(crate) const CHEAP_COPY: usize = 8 * KIB;

// Before a refusal

/// The records, or words of a summary, that a long job reads in one hold of the lock. That takes a few
/// microseconds.
pub(crate) const STEP_WORK: usize = 128;
/// Measuring a stretch or draining an extent costs about as much as reading this many.
pub(crate) const STRETCH_WORK: usize = 16;
/// Of the ranges that could be cleared for a request, this many are compared by the pages that they cost. In
/// a large heap, weighing all would take far longer than the few evictions that it might save.
pub(crate) const COMPARED_RANGES: usize = 1024;
/// A full heap always has scraps. If no more than this share is free, fragmentation is not blamed.
pub(crate) const SCRAPS_SHARE: usize = 32;

// Growth

/// The heap grows beyond a request by this share of its earlier growth, so the source is called a
/// logarithmic number of times.
pub(crate) const GROWTH_SHARE: usize = 4;
/// It grows by at least this many pages, or a new heap would call the source for each few blocks.
pub(crate) const LEAST_GROWTH: usize = 16;
/// The least address space that gets records at a time, in pages. Its records fill three pages.
pub(crate) const LEAST_SEGMENT: usize = 480;
/// How many freed stacks stay mapped. Threads come and go a few at a time.
pub(crate) const KEPT_STACKS: usize = 4;
/// The most pages of the blocks that `guard_one_in` maps. Long-lived blocks gather among them, so there
/// must be room for thousands. The records of their addresses and the quarantine's take under 600 KiB.
pub(crate) const SAMPLED_PAGES: usize = 4096;
/// They take at most this share of a small heap, since most of each page is lost.
pub(crate) const SAMPLED_SHARE: usize = 32;

// The feature `hardened`

/// The words that may be sealed before the secret comes. A range of memory takes up to eight, and
/// the list takes 2 KiB.
pub(crate) const EARLY_WORDS: usize = 128;
/// The far-apart places in the address space that are told from garbage one by one. A kernel has three:
/// its image, its map of physical memory and its window.
pub(crate) const SPANS: usize = 16;
/// What a panic handler can allocate after the stop: a message and a backtrace, with room to grow.
pub(crate) const LAST_BYTES: usize = 4 * KIB;

/// The checked heap.
#[cfg(feature = "checked")]
pub(crate) mod checked {
    use super::KIB;

    /// The quarantine's default size, which fits a processor's second-level cache.
    pub(crate) const QUARANTINE_BYTES: usize = 64 * KIB;
    /// The latest frees stay whatever their size, so that one large block cannot push out all others.
    pub(crate) const QUARANTINE_BLOCKS: usize = 8;
    /// How far the quarantine may go over its limit. Blocks then leave it several at a time, which
    /// costs less than one at each free. It is small beside the limit, so that both stay in the cache.
    pub(crate) const SLACK_BYTES: usize = 8 * KIB;
    /// The most blocks that leave the quarantine under one hold of the lock. Their list takes 384
    /// bytes of the stack.
    pub(crate) const BATCH: usize = 16;
    /// The records that `check` visits under one hold of the lock, which takes a few microseconds.
    pub(crate) const CHECK_STRIDE: usize = 64;
    /// Released records that are not reused while the table has room, to name a late double free.
    pub(crate) const REMEMBERED: usize = 64;
    /// How often a refused request is put to the inner heap again. Each time, its out-of-memory hook
    /// may free more blocks into the quarantine.
    pub(crate) const RETRIES: usize = 4;
    /// A block of this size is filled by `memset`. On x86_64 that takes some 20 ns to start, in which
    /// a loop of stores fills about this much.
    pub(crate) const MEMSET_FROM: usize = KIB;
}
