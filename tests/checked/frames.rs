//! Pages and frames that are taken through the checked heap.

use std::collections::BTreeSet;
use std::ptr::{self, NonNull};
use std::sync::{Mutex, OnceLock};
use std::{iter, thread};

use kheap::checked::{CallSite, Checked, Mark, Unit};
use kheap::{
    AllocError, FrameTag, Frames, FreeError, Growth, KernelHeap, MemorySource, OwnedFrames,
    PAGE_SIZE, RawCache,
};
use kheap_model::{Memory, Source};

use crate::rig::{Held, Host, Machine, assert_clean, at, layout, site, sized};

const MIB: usize = 1 << 20;
const FRAME: u64 = PAGE_SIZE as u64;

type Heap = Checked<KernelHeap<Machine, 4>, Host>;

/// A heap on `size` bytes of physical memory. Both last for good, as in a kernel.
fn heap_of(size: usize) -> &'static Heap {
    let memory = Box::leak(Box::new(Memory::new(size)));
    let heap = Box::leak(Box::new(Heap::new(KernelHeap::empty())));
    let (offset, usable) = (memory.at(0).wrapping_sub(2 * MIB), 2 * MIB..2 * MIB + size);
    let usable = usable.start as u64..usable.end as u64;
    // SAFETY: the memory is unused.
    unsafe { heap.inner().add_physical(offset, Some(usable), &[]) }.unwrap();
    heap
}

fn take(heap: &Heap, number: usize, count: usize) -> u64 {
    at(number);
    heap.alloc_frames(Frames::new(count)).unwrap()
}

fn free(heap: &Heap, start: u64, count: usize) -> Result<(), FreeError> {
    // SAFETY: the tests never touch their frames.
    unsafe { heap.free_frames(start, count) }
}

fn listed(heap: &Heap) -> Vec<(CallSite, Unit, usize)> {
    heap.leaks_since(Mark::START).map(|leak| (leak.site, leak.unit, leak.blocks)).collect()
}

#[test]
fn frames_and_pages_are_listed_among_the_blocks_by_their_bytes() {
    let heap = heap_of(MIB);
    let (first, second) = (take(heap, 1, 1), take(heap, 1, 2));
    let pages = heap.alloc_pages(1, PAGE_SIZE).unwrap();
    let block = Held::new(heap, 5000);

    let leaks = heap.leaks_since(Mark::START);
    let text = format!(
        "1 block and 1 page and 3 frames leaked, 21384 bytes in all\n  \
         12288 bytes in 3 frames, the oldest at {:p}\n    0x1\n    0xca11\n  \
         5000 bytes in 1 block at {:p}\n    0x1\n    0xca11\n  \
         4096 bytes in 1 page at {pages:p}\n    0x1\n    0xca11",
        heap.frame_pointer(first).unwrap(),
        block.ptr,
    );
    assert_eq!(leaks.to_string(), text);
    assert!(leaks.folded().to_string().contains("\nkheap;frames;0xca11;0x1 12288\n"));
    assert!(leaks.clone().by_cache().map(|leak| leak.bytes).eq([12288, 5000, 4096]));
    assert_eq!(leaks.blocks().count(), 1);

    block.free(heap);
    assert!(!leaks.is_empty());
    // SAFETY: the pages are unused.
    unsafe { heap.free_pages(pages, 1) }.unwrap();
    assert_eq!((free(heap, first, 1), free(heap, second, 2)), (Ok(()), Ok(())));
    assert_clean(heap);
}

#[test]
fn a_frame_is_listed_until_its_last_owner_has_freed_it() {
    let heap = heap_of(MIB);
    let start = take(heap, 1, 4);
    assert!(matches!(free(heap, start, 3), Err(FreeError::WrongCount { .. })));
    assert!(free(heap, u64::MAX, usize::MAX).is_err());
    assert_eq!(listed(heap), [(site(1), Unit::Frame, 4)]);

    // SAFETY: the run is this test's, and each owner is released once.
    unsafe {
        heap.split_frames(start, 4, 1).unwrap();
        free(heap, start + FRAME, 3).unwrap();
        assert_eq!((heap.share_frame(start), heap.release_frame(start)), (Ok(2), Ok(1)));
        assert_eq!(listed(heap), [(site(1), Unit::Frame, 1)]);
        assert_eq!(heap.release_frame(start), Ok(0));
    }
    assert_clean(heap);
}

#[test]
fn runs_may_be_shared_whole_and_freed_in_any_pieces() {
    let heap = heap_of(MIB);
    let start = take(heap, 1, 8);
    // SAFETY: the run is this test's, and each owner is released once.
    unsafe {
        assert_eq!((heap.share_frames(start, 8), heap.frame_owners(start)), (Ok(2), Ok(2)));
        assert!(heap.free_frame_range(start, 2).is_err());
        assert_eq!(heap.release_frames(start, 8), Ok(1));
        heap.free_frame_range(start + 2 * FRAME, 3).unwrap();
        assert!(heap.free_frame_range(start, 8).is_err());
        assert_eq!(listed(heap), [(site(1), Unit::Frame, 5)]);
        assert_eq!(heap.release_frames(start, 2), Ok(0));
    }
    let rest = heap.leaks_since(Mark::START).next().unwrap();
    let address = heap.physical_address(ptr::without_provenance(rest.address));
    assert_eq!((rest.blocks, address), (3, Some(start + 5 * FRAME)));
}

#[test]
fn a_page_cache_that_has_all_of_memory_is_listed_by_its_tag_and_gives_way() {
    static PAGE_CACHE: FrameTag = FrameTag::new("page-cache").evict_with(evict);
    static HEAP: OnceLock<&Heap> = OnceLock::new();
    static CACHED: Mutex<BTreeSet<u64>> = Mutex::new(BTreeSet::new());
    fn evict(frame: u64) -> bool {
        CACHED.lock().unwrap().remove(&frame) && free(HEAP.get().unwrap(), frame, 1).is_ok()
    }

    let heap = *HEAP.get_or_init(|| heap_of(2 * MIB));
    at(1);
    for _ in 0..600 {
        let frame = heap.alloc_frames(Frames::new(1).tag(&PAGE_CACHE)).unwrap();
        CACHED.lock().unwrap().insert(frame);
    }
    let full = PAGE_CACHE.frames();
    take(heap, 2, 100);
    assert!(full > 480 && PAGE_CACHE.frames() <= full - 100);
    let groups = [(site(1), Unit::Frame, PAGE_CACHE.frames()), (site(2), Unit::Frame, 100)];
    assert_eq!(listed(heap), groups);
    let leaks = heap.leaks_since(Mark::START).by_cache();
    assert!(leaks.to_string().contains(", with tag \"page-cache\"\n  409600 bytes in 100 frames"));
    assert!(leaks.folded().to_string().contains("\nkheap;frames;tag:page-cache "));
}

#[test]
fn threads_that_take_each_others_frames_lose_no_record() {
    let heap = heap_of(4 * MIB);
    // The table has its full size before the race.
    free(heap, take(heap, 1, 300), 300).unwrap();
    thread::scope(|scope| {
        for number in 1..=3 {
            scope.spawn(move || {
                for round in 0..sized(5000) {
                    // No CPU caches a run of three, so the next request of any thread may get it.
                    let run = take(heap, number, 3);
                    if round != number {
                        free(heap, run, 3).unwrap();
                    }
                }
            });
        }
    });
    let kept = listed(heap);
    assert!(kept.len() == 3 && (1..=3).all(|it| kept.contains(&(site(it), Unit::Frame, 3))));
}

#[test]
fn what_bypasses_the_checked_heap_is_not_listed_and_does_not_pile_up() {
    let heap = heap_of(MIB);
    let _owned = OwnedFrames::new(heap.inner(), Frames::new(2)).unwrap();
    let frame = take(heap, 1, 1);
    // SAFETY: the frame is unused.
    unsafe { heap.inner().free_frames(frame, 1) }.unwrap();
    at(2);
    heap.alloc_frames(Frames::new(1).at(frame)).unwrap();
    assert_eq!(listed(heap), [(site(2), Unit::Frame, 1)]);
}

#[test]
fn a_failure_can_be_injected_and_the_quarantine_gives_way() {
    let heap = heap_of(MIB);
    heap.fail_nth(2);
    let frame = take(heap, 1, 1);
    assert_eq!(heap.alloc_pages(1, PAGE_SIZE), Err(AllocError::OutOfMemory));
    assert_eq!(heap.alloc_frames(Frames::new(0)), Err(AllocError::Invalid));
    free(heap, frame, 1).unwrap();

    Held::new(heap, 600 << 10).free(heap);
    let run = take(heap, 1, 150);
    free(heap, run, 150).unwrap();
    assert_clean(heap);
}

#[test]
fn all_of_memory_can_be_taken_and_a_list_says_what_it_lacks() {
    let heap = heap_of(MIB);
    at(1);
    let mut frames: Vec<_> = iter::from_fn(|| heap.alloc_frames(Frames::new(1)).ok()).collect();
    assert!(frames.len() > 240, "{}", frames.len());
    assert_eq!(listed(heap), [(site(1), Unit::Frame, frames.len())]);
    frames.drain(..).for_each(|frame| free(heap, frame, 1).unwrap());
    assert_clean(heap);

    // Single frames that lie apart leave no room for a table of more than a page.
    let heap = heap_of(MIB);
    let all: Vec<_> = iter::from_fn(|| heap.inner().alloc_frames(Frames::new(1)).ok()).collect();
    all.iter().filter(|&frame| frame / FRAME % 2 == 0).for_each(|&it| free(heap, it, 1).unwrap());
    let taken = iter::from_fn(|| heap.alloc_frames(Frames::new(1)).ok()).take(100).count();
    assert_eq!(taken, 100);
    let text = heap.leaks_since(Mark::START).to_string();
    let first = "64 frames leaked, 262144 bytes in all (the records had no room for 36 pages)";
    assert_eq!(text.lines().next(), Some(first));
    assert!(heap.inner().stats().refusals < 20, "each call has tried to grow the table");
}

#[test]
fn the_heap_may_map_its_tables_with_frames_from_itself() {
    /// Takes a frame for each page that it maps, and keeps them all.
    struct Backed(Box<Source>, &'static Heap);
    // SAFETY: the source inside does the mapping.
    unsafe impl MemorySource for Backed {
        unsafe fn map(&self, start: NonNull<u8>, pages: usize) -> bool {
            // SAFETY: the contract is the same.
            (0..pages).all(|_| self.1.alloc_frames(Frames::new(1)).is_ok())
                && unsafe { self.0.map(start, pages) }
        }

        unsafe fn unmap(&self, start: NonNull<u8>, pages: usize) {
            // SAFETY: the contract is the same.
            unsafe { self.0.unmap(start, pages) }
        }
    }

    let heap = heap_of(4 * MIB);
    let source = Box::leak(Box::new(Backed(Source::new(16 * MIB), heap)));
    let growth = Growth::new(source, source.0.start(), 16 * MIB).map_alone_from(2 * PAGE_SIZE);
    // SAFETY: the window is unused.
    unsafe { heap.inner().grow_from(growth) }.unwrap();
    (0..500).for_each(|_| _ = take(heap, 1, 1));
    assert!(source.0.calls() > 0 && listed(heap)[0].2 > 500);
    source.0.check();
}

#[test]
fn a_name_stays_one_function_of_a_folded_stack() {
    let heap = heap_of(MIB);
    at(1);
    RawCache::create(heap, "a;b c\n;", layout(8, 8)).unwrap().alloc().unwrap();
    let folded = heap.leaks_since(Mark::START).folded().to_string();
    let line = r"kheap;blocks;0xca11;0x1;cache:a\u{3b}b\u{20}c\u{a}\u{3b} 8";
    assert_eq!(folded.lines().nth(1), Some(line));
}

#[test]
#[cfg(all(feature = "x86_64", target_arch = "x86_64"))]
fn the_frame_traits_of_x86_64_are_listed() {
    use x86_64::structures::paging::{FrameAllocator, FrameDeallocator, PhysFrame, Size2MiB};

    let mut heap = heap_of(6 * MIB);
    at(1);
    let huge: PhysFrame<Size2MiB> = heap.allocate_frame().unwrap();
    assert_eq!(listed(heap), [(site(1), Unit::Frame, 512)]);
    // SAFETY: the frame is unused.
    unsafe { heap.deallocate_frame(huge) };
    assert_clean(heap);
}
