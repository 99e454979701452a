//! No call holds a lock, or keeps interrupts off, for longer because the heap is larger.
//!
//! Each test makes the same calls on a fragmented heap, and on one that is 64 times larger. The
//! figure is the instructions of the longest stretch in a call. `--nocapture` shows them.

use std::cell::Cell;
use std::hint::black_box;
use std::iter;
use std::ptr::{self, NonNull};

use kheap::lock_api::RawMutex;
use kheap::{
    FrameTag, Frames, Growth, Inspect, KernelHeap, LockedHeap, MemorySource, PAGE_SIZE, RawCache,
    Zone,
};
use kheap_model::machine::on_cpu;
use kheap_model::{KIB, MIB, Memory, layout};

use crate::support::meter::{CPUS, Metered, MeteredLock, longest_hold};
use crate::support::owned::{Owned, fill, take};
use crate::support::{FRAME, MB, shuffled};

type Kernel = KernelHeap<Metered, CPUS, MeteredLock>;

/// Work with a fixed bound may fall short of it in the small heap, so a stretch of up to this many
/// instructions passes in any case. A scan of the large heap takes more.
const BRIEF: usize = 35_000;
/// No stretch is followed further, and one that gets this far fails. It is about 50 microseconds.
const LONGEST: usize = 100_000;

/// The figures of one heap, by the name of the call.
#[derive(Default)]
struct Holds(Vec<(&'static str, usize)>);

impl Holds {
    fn of<T>(&mut self, name: &'static str, call: impl FnOnce() -> T) -> T {
        let mut result = None;
        self.0.push((name, longest_hold(LONGEST, || result = Some(call()))));
        result.unwrap()
    }

    fn of_reports(&mut self, inspect: Inspect<'_>) {
        self.of("inspect: pages", || assert_ne!(inspect.pages().count(), 0));
        self.of("inspect: slabinfo", || inspect.slabinfo().to_string());
        self.of("inspect: buddyinfo", || inspect.buddyinfo().to_string());
        self.of("inspect: dump", || inspect.dump("size-64").unwrap().to_string());
    }
}

/// Runs `calls` on a heap of 64 times `small` bytes. Unless all are brief there, it runs them on a
/// heap of `small` bytes too, and none may have grown to more than twice its figure.
#[track_caller]
fn compare(small: usize, calls: impl Fn(usize, &mut Holds)) {
    let measure = |size| {
        let mut holds = Holds::default();
        calls(size, &mut holds);
        holds.0
    };
    let large = measure(64 * small);
    let base = large.iter().any(|&(_, count)| count > BRIEF).then(|| measure(small));
    let mut table = format!("instructions in {} MiB, and in a 64th of it\n", 64 * small / MIB);
    let mut has_grown = false;
    for (index, &(name, count)) in large.iter().enumerate() {
        assert_ne!(count, 0, "{name} was not measured");
        let before = base.as_ref().map(|base| base[index].1);
        let grows = count >= LONGEST || count > BRIEF.max(2 * before.unwrap_or(0));
        let before = before.map_or(String::new(), |before| before.to_string());
        let note = if grows { "  too long" } else { "" };
        table += &format!("{name:>24} {count:6} {before:>6}{note}\n");
        has_grown |= grows;
    }
    assert!(!has_grown, "{table}");
    println!("{table}");
}

/// Runs `test` on a heap with `size` bytes of physical memory from 16 MiB.
fn with_ram(size: usize, test: impl FnOnce(&Kernel)) {
    let (memory, heap) = (Memory::new(16 * MIB + size), Kernel::empty());
    // SAFETY: the memory is unused, and outlives the heap.
    unsafe { heap.add_physical(memory.at(0), Some(16 * MB..16 * MB + size as u64), &[]) }.unwrap();
    test(&heap);
    assert_eq!(heap.validate(), Ok(()));
}

fn give(heap: &Kernel, frame: u64) {
    // SAFETY: the tests free only live frames, which they do not use.
    unsafe { heap.free_frames(frame, 1) }.unwrap();
}

/// Takes every frame, and frees those whose number `is_freed`, on both CPUs. Returns the rest.
fn chequer(heap: &Kernel, is_freed: impl Fn(u64) -> bool) -> Vec<u64> {
    let frames = iter::from_fn(|| heap.alloc_frames(Frames::new(1)).ok());
    let (freed, kept): (Vec<_>, _) = frames.partition(|frame| is_freed(frame / FRAME));
    for (index, frame) in shuffled(0, freed).into_iter().enumerate() {
        on_cpu(index % CPUS, || give(heap, frame));
    }
    kept
}

/// Frees every other block in a random order, on both CPUs, and returns the rest.
fn thin_out(blocks: Vec<Owned<'_>>) -> Vec<Owned<'_>> {
    let (freed, kept): (Vec<_>, _) =
        blocks.into_iter().enumerate().partition(|(index, _)| index % 2 == 0);
    for (index, block) in shuffled(0, freed) {
        on_cpu(index / 2 % CPUS, || drop(block));
    }
    kept.into_iter().map(|(_, block)| block).collect()
}

#[test]
fn the_meter_sees_a_long_hold_behind_many_short_ones() {
    let lock = MeteredLock::INIT;
    let spin = |rounds: usize| (0..black_box(rounds)).for_each(|round| _ = black_box(round));
    let call = |rounds| {
        longest_hold(3000, || {
            (0..5001).for_each(|_| <Metered as kheap::Platform>::without_interrupts(|| spin(1)));
            lock.lock();
            spin(rounds);
            // SAFETY: it was locked just now.
            unsafe { lock.unlock() };
            spin(100_000);
        })
    };
    let counts = [call(10), call(30), call(1_000_000)];
    assert!(counts[0] + 40 <= counts[1] && counts[1] < 3000 && counts[2] == 3000, "{counts:?}");
}

/// The bins take their loose pages back before a run is served, and a cache asks for many runs at once.
#[test]
fn frames_after_a_flush_are_as_brief_among_many_holes_as_among_few() {
    compare(4 * MIB, |size, holds| {
        with_ram(size, |heap| {
            let blocks = (0..size / (16 * KIB)).map(|_| Owned::new(heap, 7 * KIB, 8).unwrap());
            let _kept = thin_out(blocks.collect());
            heap.flush_all();
            let take = || heap.alloc_frames(Frames::new(1)).unwrap();
            holds.of("frames", || (0..8).for_each(|_| _ = take()));
        });
    });
}

#[test]
fn a_refusal_among_chequered_frames_of_1_gib_is_as_brief_as_in_16_mib() {
    compare(16 * MIB, |size, holds| {
        with_ram(size, |heap| {
            chequer(heap, |frame| frame % 2 == 0);
            holds.of("64 KiB", || assert!(Owned::new(heap, 64 * KIB, 8).is_none()));
        });
    });
}

#[test]
fn calls_on_chequered_frames_are_brief() {
    compare(4 * MIB, |size, holds| {
        with_ram(size, |heap| {
            // Pairs of free frames touch, but are not buddies.
            let kept = chequer(heap, |frame| matches!(frame % 4, 1 | 2));
            let (any, limit) = (Frames::new(1), 16 * MB + 8 * FRAME);
            let refuse = |frames| assert!(heap.alloc_frames(frames).is_err());
            holds.of("stats", || heap.stats());
            holds.of("inspect: free_blocks", || heap.inspect().free_blocks(Zone::Dma32));
            holds.of_reports(heap.inspect());
            holds.of("a try", || assert!(heap.try_allocate(layout(3 * PAGE_SIZE, 8)).is_err()));
            holds.of("three frames", || refuse(Frames::new(3)));
            holds.of("an aligned frame", || refuse(any.aligned(4 * PAGE_SIZE)));
            holds.of("a frame too low", || refuse(any.below(16 * MB + FRAME)));
            holds.of("three pages", || assert!(heap.alloc_pages(3, PAGE_SIZE).is_err()));
            holds.of("two frames", || heap.alloc_frames(Frames::new(2)).unwrap());
            let low = holds.of("a low frame", || heap.alloc_frames(any.below(limit)).unwrap());
            give(heap, low);
            holds.of("a given frame", || heap.alloc_frames(any.at(low)).unwrap());
            holds.of("a live frame", || refuse(any.at(kept[0])));
            assert_eq!(longest_hold(LONGEST, || _ = heap.share_frame(low).unwrap()), 0);
            // SAFETY: the frame has two owners, and neither uses it.
            let release = || unsafe { heap.release_frame(low) }.unwrap();
            holds.of("release_frame", || assert_eq!([release(), release()], [1, 0]));
            holds.of("freeing the rest", || kept.into_iter().for_each(|frame| give(heap, frame)));
            holds.of("flush_all", || heap.flush_all());
        });
    });
}

#[test]
fn calls_on_chequered_blocks_are_brief() {
    compare(MIB, |size, holds| {
        with_ram(size, |heap| {
            let small = thin_out(take(heap, size / 4 / 64, 64));
            let mut medium = thin_out(fill(heap, &[9000, 1000]));
            holds.of("stats", || heap.stats());
            holds.of_reports(heap.inspect());
            holds.of("a refusal", || assert!(Owned::new(heap, 40 * KIB, 8).is_none()));
            holds.of("an aligned block", || Owned::new(heap, 8500, 16 * KIB));
            holds.of("a resize", || assert!(!medium[1].resize(50 * KIB)));
            holds.of("ten pages", || assert!(heap.alloc_pages(10, PAGE_SIZE).is_err()));
            holds.of("pages", || assert!(heap.alloc_pages(10, PAGE_SIZE).is_err()));
            holds.of("freeing", || drop(shuffled(1, small.into_iter().chain(medium))));
            holds.of("flush", || heap.flush());
            holds.of("flush_all", || heap.flush_all());
        });
    });
}

#[test]
fn winning_back_full_caches_is_brief() {
    compare(MIB, |size, holds| {
        with_ram(size, |heap| {
            let load = || {
                let sizes = [64, 200, 1000, 4096];
                drop(thin_out(
                    sizes.into_iter().flat_map(|n| take(heap, size / 16 / n, n)).collect(),
                ));
            };
            load();
            holds.of("a try", || assert!(heap.try_allocate(layout(size - 4096, 8)).is_err()));
            load();
            holds.of("nearly the whole heap", || take(heap, 1, size / 10 * 9));
        });
    });
}

#[test]
fn calls_that_deal_in_much_of_the_heap_are_brief() {
    compare(2 * MIB, |size, holds| {
        with_ram(size, |heap| {
            let count = size / 8 / PAGE_SIZE;
            let mut block = holds.of("a block", || Owned::new(heap, size / 16, 8).unwrap());
            let _neighbours = [take(heap, 1, size / 16), take(heap, 1, size / 16)];
            holds.of("moving it", || assert!(block.resize(size / 4)));
            holds.of("shrinking it", || assert!(block.resize(size / 16)));
            holds.of("freeing it", || drop(block));
            let run =
                holds.of("frames", || heap.alloc_frames(Frames::new(count).zeroed()).unwrap());
            // SAFETY: the run is live and unused, and its halves are freed apart.
            unsafe {
                holds.of("splitting them", || heap.split_frames(run, count, count / 2).unwrap());
                holds.of("freeing them", || heap.free_frames(run, count / 2).unwrap());
            }
            holds.of("given frames", || heap.alloc_frames(Frames::new(count / 2).at(run)).unwrap());
            holds.of("flush", || heap.flush());
        });
    });
}

thread_local! {
    /// The heap that has a page cache, while its `evict` is willing.
    static WILLING: Cell<*const Kernel> = const { Cell::new(ptr::null()) };
}

fn evict(frame: u64) -> bool {
    // SAFETY: the pointer is null, or leads to the heap that is calling.
    unsafe { WILLING.get().as_ref() }.map(|heap| give(heap, frame)).is_some()
}

#[test]
fn calls_beside_a_page_cache_that_has_filled_ram_are_brief() {
    compare(2 * MIB, |size, holds| {
        with_ram(size, |heap| {
            let tag = &*Box::leak(Box::new(FrameTag::new("page cache").evict_with(evict)));
            let take = |frames| heap.alloc_frames(frames).unwrap();
            let cache = (0..heap.available_frames()).map(|_| take(Frames::new(1).tag(tag)));
            let cache = shuffled(0, cache);
            cache[..cache.len() / 10].iter().for_each(|&frame| give(heap, frame));
            holds.of("frameinfo", || heap.inspect().frameinfo().to_string());
            let count = size / 8 / PAGE_SIZE;
            holds.of("evict says no", || assert!(heap.alloc_frames(Frames::new(count)).is_err()));
            WILLING.set(heap);
            let run = holds.of("an eighth of RAM", || take(Frames::new(count)));
            holds.of("a few frames", || take(Frames::new(16)));
            holds.of("a block", || Owned::new(heap, 40 * KIB, 8).unwrap());
            let frame = holds.of("a tagged frame", || take(Frames::new(1).tag(tag)));
            holds.of("freeing it", || give(heap, frame));
            holds.of("share_frames", || heap.share_frames(run, count).unwrap());
            // SAFETY: the run has two owners, and neither uses it.
            unsafe {
                holds.of("release_frames", || heap.release_frames(run, count).unwrap());
                holds.of("free_frame_range", || {
                    heap.free_frame_range(run + FRAME, count - 2).unwrap()
                });
            }
            WILLING.set(ptr::null());
        });
    });
}

#[test]
fn calls_on_a_named_cache_with_many_slabs_are_brief() {
    compare(MIB, |size, holds| {
        with_ram(size, |heap| {
            let cache = RawCache::create(heap, "inode", layout(600, 8)).unwrap();
            let objects: Vec<_> = iter::from_fn(|| cache.alloc().ok()).collect();
            // SAFETY: each object is live and unused, and is freed once.
            let free = |object: &NonNull<u8>| unsafe { cache.free(*object) };
            objects.iter().step_by(2).for_each(free);
            holds.of("dump", || heap.inspect().dump("inode").unwrap().to_string());
            holds.of("live", || assert_eq!(cache.live(), objects.len() / 2));
            holds.of("an array", || assert!(cache.alloc_array(100).is_err()));
            holds.of("a reserve", || cache.set_reserve(objects.len() / 4).unwrap());
            holds.of("freeing", || objects.iter().skip(1).step_by(2).for_each(free));
            drop(cache);
            holds.of("destroy", || RawCache::destroy(heap, "inode").unwrap());
        });
    });
}

/// A source whose window has memory behind it all the time.
struct Premapped;

// SAFETY: it is given only with windows that can be read and written.
unsafe impl MemorySource for Premapped {
    unsafe fn map(&self, _: NonNull<u8>, _: usize) -> bool {
        true
    }

    unsafe fn unmap(&self, _: NonNull<u8>, _: usize) {}
}

/// Runs `test` on a heap that may map `limit` bytes.
fn growing(limit: usize, options: fn(Growth) -> Growth, test: impl FnOnce(&Kernel)) {
    let (window, heap) = (Memory::new(8 * limit), Kernel::empty());
    let growth = Growth::new(&Premapped, window.at(0), window.size()).limit(limit);
    // SAFETY: the window is unused, and outlives the heap.
    unsafe { heap.grow_from(options(growth)) }.unwrap();
    test(&heap);
    assert_eq!(heap.validate(), Ok(()));
}

#[test]
fn growing_and_trimming_are_brief() {
    compare(2 * MIB, |limit, holds| {
        let test = |heap: &Kernel| {
            // Each stage is a call of its own to the meter, so that the largest step is counted.
            let mut blocks = take(heap, limit / 16 / (20 * KIB), 20 * KIB);
            let count = blocks.len();
            blocks.extend(holds.of("growing to a quarter", || take(heap, 3 * count, 20 * KIB)));
            blocks.extend(holds.of("growing to the limit", || fill(heap, &[20 * KIB])));
            let kept = thin_out(blocks);
            holds.of("trim", || assert_ne!(heap.trim(), 0));
            holds.of("inspect: pages", || heap.inspect().pages().count());
            holds.of("growing again", || take(heap, 4, 40 * KIB));
            holds.of("a refusal", || assert!(Owned::new(heap, limit / 4 * 3, 8).is_none()));
            drop(kept);
            holds.of("trimming all", || assert_ne!(heap.trim(), 0));
            holds.of("half the limit", || take(heap, 1, limit / 2));
        };
        growing(limit, |growth| growth, test);
    });
}

#[test]
fn a_block_among_many_that_are_mapped_alone_is_brief() {
    compare(2 * MIB, |limit, holds| {
        let test = |heap: &Kernel| {
            let mut kept = thin_out(take(heap, limit / 20 / KIB, 16 * KIB));
            let mut block = holds.of("mapping", || Owned::new(heap, 100 * KIB, 8).unwrap());
            holds.of("shrinking", || assert!(block.resize(20 * KIB)));
            holds.of("freeing", || drop((block, kept.pop(), kept.swap_remove(0))));
            holds.of("stats", || heap.stats());
            holds.of("trim", || heap.trim());
        };
        growing(limit, |growth| growth.map_alone_from(16 * KIB), test);
    });
}

#[test]
fn calls_on_a_locked_heap_are_brief() {
    compare(MIB, |size, holds| {
        let (memory, heap) = (Memory::new(size), LockedHeap::<MeteredLock>::with_lock());
        // SAFETY: the memory is unused, and outlives the heap.
        unsafe { heap.lock().init(memory.at(0), size) };
        let small = thin_out(take(&heap, size / 4 / 64, 64));
        let mut medium = thin_out(fill(&heap, &[9000, 1000]));
        holds.of("stats", || heap.stats());
        holds.of_reports(heap.inspect());
        holds.of("a refusal", || assert!(Owned::new(&heap, 40 * KIB, 8).is_none()));
        holds.of("a resize", || assert!(!medium[1].resize(50 * KIB)));

        holds.of("freeing", || drop(shuffled(1, small.into_iter().chain(medium))));
        holds.of("flush", || heap.flush());
        let run = holds.of("pages that fit", || heap.alloc_pages(10, PAGE_SIZE).unwrap());
        // SAFETY: the run was just taken, and is not used.
        holds.of("freeing pages", || unsafe { heap.lock().free_pages(run, 10) }.unwrap());
        assert_eq!(heap.lock().validate(), Ok(()));
    });
}
