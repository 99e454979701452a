//! A page cache for one read-only file, which may be larger than RAM.
//!
//! The file is read either by a call, or through a mapping whose pages are filled in when they fault.
//! One array is both the cache's index and the mapping's page tables:
//!
//! | A page's entry has | The page is | When the heap wants its frame |
//! |---|---|---|
//! | no frame | on the disk only | |
//! | a frame | cached | it is dropped |
//! | a frame, and `PRESENT` | cached and mapped | it moves to another frame |
//!
//! The way back, from a frame to its page, is the word that the heap keeps with each frame. There is no
//! disk: `word_on_disk` makes up the contents, so any reader can check what it gets.

use core::alloc::Layout;
use core::slice;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU64, AtomicUsize};

use kheap::{AllocError, FrameTag, Frames, OwnedFrames, PAGE_SIZE};
use spin::RwLock;
use x86_64::instructions::tlb;
use x86_64::structures::paging::PageTableFlags as Flags;
use x86_64::{PhysAddr, VirtAddr};

use crate::address_space::WORDS;
use crate::heap::ram::HEAP;
use crate::{paging, smp};

/// The frames that hold the file's pages.
pub static PAGE_CACHE: FrameTag = FrameTag::new("page-cache").evict_with(evict);
static PAGE_TABLES: FrameTag = FrameTag::new("page-tables");

/// Where the file is mapped, under a top-level entry of its own.
const START: VirtAddr = VirtAddr::new(0x6000_0000_0000);
/// One table of the second level maps this many pages.
const MOST_PAGES: usize = WORDS * WORDS;

const FRAME: u64 = 0x000f_ffff_ffff_f000;
const PRESENT: u64 = Flags::PRESENT.bits();
/// With `ACCESSED` set from the start, no CPU has a reason to write to an entry.
const MAPPED: u64 = PRESENT | Flags::ACCESSED.bits();
/// A bit that the MMU ignores. Only who has set it may change the entry, or free its frame.
const LOCKED: u64 = Flags::BIT_9.bits();

/// It is written only to open and close the file.
static CACHE: RwLock<Option<Cache>> = RwLock::new(None);

struct Cache {
    /// The tables of the third and the second level, and then the entries of all pages.
    tables: OwnedFrames<'static>,
    pages: usize,
    /// The page at which the search for one to drop goes on.
    hand: AtomicUsize,
    dropped: AtomicUsize,
    moved: AtomicUsize,
}

/// The open file. Dropping it gives back every frame. Meanwhile the heap's out-of-memory hook is its own.
pub struct File(());

/// How many pages the heap has had evicted.
#[derive(Clone, Copy)]
pub struct Evicted {
    /// Those that were not mapped.
    pub dropped: usize,
    /// Those that were.
    pub moved: usize,
}

impl File {
    /// Opens a file of `pages` pages, none of which is cached yet. There is one at a time.
    pub fn open(pages: usize) -> Result<Self, AllocError> {
        assert!(pages <= MOST_PAGES, "the file is longer than its mapping");
        let request = Frames::new(2 + pages.div_ceil(WORDS)).zeroed().tag(&PAGE_TABLES);
        let (tables, [hand, dropped, moved]) =
            (OwnedFrames::new(HEAP, request)?, Default::default());
        let cache = Cache { tables, pages, hand, dropped, moved };
        let table = |index: usize| cache.tables.address() + (index * PAGE_SIZE) as u64;
        cache.words()[0].store(table(1) | MAPPED, Relaxed);
        for index in 0..pages.div_ceil(WORDS) {
            cache.words()[WORDS + index].store(table(2 + index) | MAPPED, Relaxed);
        }
        let top = PhysAddr::new(table(0));
        assert!(CACHE.write().replace(cache).is_none(), "a file is open already");
        paging::with_tables(|kernel| {
            kernel.level_4_table_mut()[START.p4_index()].set_addr(top, Flags::PRESENT)
        });
        HEAP.set_oom_hook(drop_next);
        Ok(Self(()))
    }

    /// Reads a page by a call, and panics unless it is as on the disk.
    pub fn read(&self, index: usize) {
        self.with(|cache| {
            let mut page = cache.lock(index);
            // SAFETY: the frame stays while the page is locked.
            unsafe { check(words_of(page.load()), index) };
        });
    }

    /// The same, through the mapping. It takes no lock unless it faults.
    pub fn read_mapped(&self, index: usize) {
        assert!(self.with(|cache| index < cache.pages), "the file has no page {index}");
        // SAFETY: the page is mapped while the file is open, or `on_fault` maps it.
        unsafe { check((START + (index * PAGE_SIZE) as u64).as_ptr(), index) };
    }

    /// Drops a page from the cache, unless it is mapped.
    pub fn forget(&self, index: usize) {
        self.with(|cache| cache.lock(index).drop_unless_mapped());
    }

    /// What `evict` has done since the file was opened.
    pub fn evicted(&self) -> Evicted {
        self.with(|cache| Evicted {
            dropped: cache.dropped.load(Relaxed),
            moved: cache.moved.load(Relaxed),
        })
    }

    fn with<R>(&self, f: impl FnOnce(&Cache) -> R) -> R {
        f(CACHE.read().as_ref().expect("the file is open"))
    }
}

impl Drop for File {
    fn drop(&mut self) {
        HEAP.set_oom_hook(|_| false);
        let cache = CACHE.write().take().expect("the file is open");
        paging::with_tables(|kernel| kernel.level_4_table_mut()[START.p4_index()].set_unused());
        tlb::flush_all();
        smp::call_others(&tlb::flush_all);
        for index in 0..cache.pages {
            let mut page = cache.lock(index);
            page.value &= !PRESENT;
            page.drop_unless_mapped();
        }
    }
}

impl Cache {
    fn words(&self) -> &[AtomicU64] {
        // SAFETY: the frames are this cache's, were zeroed, and are used only as such words.
        unsafe {
            slice::from_raw_parts(self.tables.pointer().cast().as_ptr(), 2 * WORDS + self.pages)
        }
    }

    fn try_lock(&self, index: usize) -> Option<Page<'_>> {
        let entry = &self.words()[2 * WORDS + index];
        let value = entry.fetch_or(LOCKED, Acquire);
        (value & LOCKED == 0).then(|| Page { entry, index, value })
    }

    fn lock(&self, index: usize) -> Page<'_> {
        loop {
            match self.try_lock(index) {
                Some(page) => return page,
                None => smp::relax(),
            }
        }
    }
}

/// A locked page. Dropping it stores `value` in its entry, which unlocks it.
struct Page<'a> {
    entry: &'a AtomicU64,
    index: usize,
    value: u64,
}

impl Page<'_> {
    fn frame(&self) -> Option<u64> {
        Some(self.value & FRAME).filter(|&frame| frame != 0)
    }

    /// Its frame, which it reads from the disk if it has none.
    fn load(&mut self) -> u64 {
        self.frame().unwrap_or_else(|| {
            let frame = self.new_frame().expect("a full cache makes room for its own pages");
            for word in 0..WORDS {
                // SAFETY: the frame is new.
                unsafe { words_of(frame).add(word).write(word_on_disk(self.index, word)) };
            }
            self.value = frame;
            frame
        })
    }

    fn new_frame(&self) -> Option<u64> {
        let frame = HEAP.alloc_frames(Frames::new(1).tag(&PAGE_CACHE)).ok()?;
        // SAFETY: the frame is ours. Nothing else frees it, since it is in no entry yet.
        unsafe { HEAP.frame_data(frame) }.expect("the frame is live").store(self.index, Relaxed);
        Some(frame)
    }

    /// Returns whether it has freed a frame.
    fn drop_unless_mapped(&mut self) -> bool {
        let Some(frame) = self.frame().filter(|_| self.value & PRESENT == 0) else { return false };
        self.value = 0;
        // SAFETY: only the holder of the lock reads a page that is not mapped.
        unsafe { HEAP.free_frames(frame, 1) }.expect("the frame is live");
        true
    }

    /// Moves a mapped page while other CPUs go on reading it. Returns whether there was a frame for it.
    fn move_from(&mut self, old: u64) -> bool {
        let Some(new) = self.new_frame() else { return false };
        // SAFETY: the one frame is new, and nobody writes to the other.
        unsafe { words_of(new).copy_from_nonoverlapping(words_of(old), WORDS) };
        self.value = new | MAPPED;
        self.entry.store(self.value | LOCKED, Release);
        let address = START + (self.index * PAGE_SIZE) as u64;
        tlb::flush(address);
        paging::shoot_down(address, 1);
        // SAFETY: no entry and no TLB leads to the old frame now.
        unsafe { HEAP.free_frames(old, 1) }.expect("the frame is live");
        true
    }
}

impl Drop for Page<'_> {
    fn drop(&mut self) {
        self.entry.store(self.value, Release);
    }
}

/// The cache, for code that the heap or the CPU may call at any moment, and that must not wait for it.
fn if_open(f: impl FnOnce(&Cache) -> Option<bool>) -> bool {
    CACHE.try_read().and_then(|cache| f(cache.as_ref()?)).unwrap_or(false)
}

/// The heap needs this very frame, for a request that is contiguous or must lie low.
fn evict(frame: u64) -> bool {
    if_open(|cache| {
        // SAFETY: `evict` may read the word until it returns.
        let index = unsafe { HEAP.frame_data(frame) }.ok()?.load(Relaxed);
        // The request may come from the holder of this page's lock. And the frame may have been freed
        // just now, or be too new to have its word, so only the entry says whose it is.
        let mut page = cache.try_lock(index).filter(|page| page.frame() == Some(frame))?;
        let count = match page.drop_unless_mapped() {
            true => &cache.dropped,
            false => page.move_from(frame).then_some(&cache.moved)?,
        };
        count.fetch_add(1, Relaxed);
        Some(true)
    })
}

/// The heap needs any frame. This drops the pages that are not mapped, in turn.
fn drop_next(_: Layout) -> bool {
    if_open(|cache| {
        let next = |_| cache.try_lock(cache.hand.fetch_add(1, Relaxed) % cache.pages);
        Some((0..cache.pages).filter_map(next).any(|mut page| page.drop_unless_mapped()))
    })
}

/// Whether `address` is where a file would be mapped.
pub(crate) fn is_in_mapping(address: u64) -> bool {
    address.wrapping_sub(START.as_u64()) < (MOST_PAGES * PAGE_SIZE) as u64
}

/// Handles a read of the unmapped page at `address`, which [`is_in_mapping`]. Returns whether the read
/// can now be repeated.
pub(crate) fn on_fault(address: u64) -> bool {
    let index = (address - START.as_u64()) as usize / PAGE_SIZE;
    if_open(|cache| {
        let mut page = (index < cache.pages).then(|| cache.lock(index))?;
        page.value = page.load() | MAPPED;
        Some(true)
    })
}

fn words_of(frame: u64) -> *mut u64 {
    paging::virtual_address(PhysAddr::new(frame)).as_mut_ptr()
}

/// No two words of the file are alike.
fn word_on_disk(index: usize, word: usize) -> u64 {
    !((index * WORDS + word) as u64)
}

/// # Safety
///
/// The page at `words` can be read.
unsafe fn check(words: *const u64, index: usize) {
    for word in 0..WORDS {
        // SAFETY: by this function's contract.
        let found = unsafe { words.add(word).read_volatile() };
        assert_eq!(found, word_on_disk(index, word), "word {word} of page {index} has changed");
    }
}
