//! How much stack the heaps use: the deepest write of each call on a painted stack.
//!
//! The limits hold in every profile of this workspace, and are tightest with kheap at `opt-level = 0`:
//!
//! ```text
//! cargo test --test stack --profile dev -- --nocapture
//! ```
//!
//! The figures include the simulated machine, and the source and the hook below, which do little.
#![cfg(all(target_arch = "x86_64", not(miri), not(kheap_asan)))]

#[path = "stack/eviction.rs"]
mod eviction;
#[path = "stack/painted.rs"]
mod painted;

use std::alloc::{GlobalAlloc, Layout, System};
use std::fmt::{self, Write};
use std::hint::black_box;
use std::ptr::NonNull;
use std::{iter, mem, thread};

use kheap::MemoryKind::{Reclaimable, Reserved, Usable};
use kheap::{
    Arena, Cache, Frames, Growth, Heap, Host, Inspect, KernelHeap, LockedHeap, MemorySource,
    PAGE_SIZE, RawCache,
};
use kheap_model::machine::{CPUS, running_cpu, switch_to};
use kheap_model::{KIB, MIB, Memory, layout};

use painted::{Machine, depth};

/// The most that a call may use.
const CALL: usize = 6 * KIB;
/// A call, and within it one that the kernel's memory source makes.
const TWO_CALLS: usize = 8 * KIB;
/// The most that making a heap, or giving it memory, may use.
const SET_UP: usize = 8 * KIB;
/// The same, where the memory map is read from a device tree.
#[cfg(feature = "device-tree")]
const SET_UP_FROM_A_TREE: usize = 10 * KIB;

const MB: u64 = 1 << 20;

type Kernel = KernelHeap<Machine, CPUS>;

/// The figures of one test. When it is dropped, it prints them and holds them against their limits.
#[derive(Default)]
struct Table(Vec<(&'static str, usize, usize)>);

impl Table {
    /// Measures a call, which returns whether it went as the test meant it to.
    #[track_caller]
    fn add(&mut self, name: &'static str, limit: usize, mut call: impl FnMut() -> bool) {
        let mut is_as_meant = false;
        self.0.push((name, depth(&mut || is_as_meant = call()), limit));
        assert!(is_as_meant, "{name} did not go as it was meant to");
    }

    fn add_reports(&mut self, inspect: Inspect<'_>) {
        self.add("inspect: pages", CALL, || inspect.pages().count() != 0);
        self.add("inspect: slabinfo", CALL, || write!(Sink, "{}", inspect.slabinfo()).is_ok());
        self.add("inspect: buddyinfo", CALL, || write!(Sink, "{}", inspect.buddyinfo()).is_ok());
        self.add("inspect: dump", CALL, || {
            inspect.dump("size-64").is_ok_and(|dump| write!(Sink, "{dump}").is_ok())
        });
    }

    /// Measures `describe`, and the answers to a debugger, whose script gives them a stack of 20 KiB.
    fn add_descriptions(&mut self, heap: &impl Host, describe: impl Fn(usize) -> fmt::Result) {
        let layouts = [64, 2000].map(|size| layout(size, 8));
        // SAFETY: no size is 0.
        let blocks = layouts.map(|layout| unsafe { heap.alloc(layout) });
        self.add("describe", CALL, || blocks.iter().all(|block| describe(block.addr()).is_ok()));
        let mut text = vec![0; 4096];
        self.add("a debugger's questions", 12 * KIB, || {
            [c"stats", c"slabs", c"frames", c"validate", c"whois"].iter().all(|command| {
                let (address, text) = (blocks[0].addr(), text.as_mut_ptr());
                // SAFETY: no other thread uses this heap, and the text has that many bytes.
                unsafe { heap.answer_debugger(command.as_ptr(), address, 0, text, 4096) != 0 }
            })
        });
        // SAFETY: each block is freed once, with its layout.
        iter::zip(blocks, layouts)
            .for_each(|(block, layout)| unsafe { heap.dealloc(block, layout) });
    }

    /// Measures blocks of each kind as they come and go, and then as the heap runs out.
    fn add_blocks(&mut self, heap: &dyn GlobalAlloc) {
        let shapes = [(64, 8), (200, 64), (1000, 8), (4096, 4096), (20_000, 8), (100_000, 8)];
        let layouts = shapes.map(|(size, align)| layout(size, align));
        let mut blocks = Vec::with_capacity(1 << 20);
        // SAFETY: no size is 0.
        let take = |layout: Layout| NonNull::new(unsafe { heap.alloc(layout) });
        let mut fill = |most: usize, layouts: &[Layout]| {
            let before = blocks.len();
            for &layout in layouts {
                for _ in 0..most / layout.size() {
                    let Some(block) = take(layout) else { break };
                    blocks.push((block.as_ptr(), layout));
                }
            }
            blocks.len() != before
        };
        self.add("alloc", CALL, || fill(100_000, &layouts));
        let falling = [layouts[5], layouts[4], layouts[3], layouts[2], layouts[0]];
        self.add("alloc until it is refused", CALL, || fill(usize::MAX, &falling));

        let mut resize = |index: usize, size: usize| {
            let (block, old) = blocks[index];
            // SAFETY: the block is live with this layout, and is replaced if the call succeeds.
            let moved = unsafe { heap.realloc(block, old, size) };
            if !moved.is_null() {
                blocks[index] = (moved, layout(size, old.align()));
            }
            !moved.is_null()
        };
        self.add("realloc that is refused", CALL, || !resize(0, 200_000));
        let mut freed = blocks.split_off(100);
        self.add("dealloc", CALL, || {
            while let Some((block, layout)) = freed.pop() {
                switch_to(freed.len() % CPUS);
                // SAFETY: the block is live with this layout, and is forgotten.
                unsafe { heap.dealloc(block, layout) };
            }
            running_cpu() == 0
        });
        let (mut block, mut old) = blocks[0];
        self.add("realloc", CALL, || {
            [200, 3000, 70_000, 400_000, 5000].into_iter().all(|size| {
                // SAFETY: the block is live with this layout, and the loop ends if it is refused.
                block = unsafe { heap.realloc(block, old, size) };
                old = layout(size, 8);
                !block.is_null()
            })
        });
    }

    /// Measures named caches, with the heap roomy and then full.
    fn add_caches<H: Host + 'static>(&mut self, host: &H, typed: &'static Cache<[u64; 8], H>) {
        let mut cache = None;
        self.add("RawCache::create", CALL, || {
            cache = RawCache::create(host, "inode", layout(3000, 8)).ok();
            cache.is_some()
        });
        let (cache, mut objects) = (cache.unwrap(), Vec::with_capacity(1 << 16));
        self.add("RawCache::set_reserve", CALL, || cache.set_reserve(20).is_ok());
        self.add("Cache::alloc", CALL, || typed.alloc([0; 8]).is_ok());
        self.add("RawCache::alloc until refused", CALL, || {
            while let Ok(object) = cache.alloc_reserved() {
                objects.push(object);
            }
            !objects.is_empty()
        });
        self.add("Cache::alloc until refused", CALL, || {
            while typed.alloc([0; 8]).map(mem::forget).is_ok() {}
            typed.alloc_array(10_000, |_| [0; 8]).is_err()
        });
        self.add("RawCache::free", CALL, || {
            while let Some(object) = objects.pop() {
                // SAFETY: the object is live, and is forgotten.
                unsafe { cache.free(object) };
            }
            cache.live() == 0
        });
        drop(cache);
        self.add("RawCache::destroy", CALL, || RawCache::destroy(host, "inode").is_ok());
        let live = typed.live();
        self.add("Cache::shrink", CALL, || {
            typed.shrink();
            typed.live() == live
        });
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        let mut text =
            format!("bytes of stack in {}\n", thread::current().name().unwrap_or("main"));
        for (name, used, limit) in &self.0 {
            let note = if used > limit { "  too deep" } else { "" };
            text += &format!("{name:>34} {used:6} of {limit}{note}\n");
        }
        let fits = self.0.iter().all(|(_, used, limit)| used <= limit);
        assert!(fits || thread::panicking(), "{text}");
        println!("{text}");
    }
}

/// A writer that keeps nothing.
struct Sink;

impl Write for Sink {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        black_box(text);
        Ok(())
    }
}

/// A source whose window has memory behind it all the time. If it is given a heap, it takes one of
/// its frames for each page, as page tables do, and keeps them.
struct Premapped(Option<&'static Kernel>);

// SAFETY: it is given only with windows that can be read and written.
unsafe impl MemorySource for Premapped {
    unsafe fn map(&self, _: NonNull<u8>, mut pages: usize) -> bool {
        while let (Some(heap), 1..) = (self.0, pages) {
            if heap.alloc_frames(Frames::new(1)).is_err() {
                return false;
            }
            pages -= 1;
        }
        true
    }

    unsafe fn unmap(&self, _: NonNull<u8>, _: usize) {}
}

/// Memory that stays mapped for good, as that of a static heap must.
fn leak(size: usize) -> *mut u8 {
    mem::ManuallyDrop::new(Memory::new(size)).at(0)
}

fn give_ram(heap: &Kernel, size: u64) {
    // SAFETY: the memory is unused, and stays mapped.
    unsafe { heap.add_physical(leak((MB + size) as usize), Some(MB..MB + size), &[]) }.unwrap();
    heap.set_oom_hook(|_| false);
}

#[test]
fn making_a_heap() {
    let (mut table, memory, mut heap) = (Table::default(), Memory::new(MIB), Heap::empty());
    let (start, half) = (memory.at(0), MIB / 2);
    // SAFETY: the memory outlives the heaps, and each is done with it before the next is made.
    unsafe {
        table.add("Heap::new", SET_UP, || black_box(&Heap::new(start, half)).size() == half);
        table.add("LockedHeap::new", SET_UP, || {
            black_box(&LockedHeap::new(start, half)).lock().size() == half
        });
        table.add("KernelHeap::with_early_arena", SET_UP, || {
            black_box(&Kernel::with_early_arena(start, half)).cpu_has_cache()
        });
        table.add("Heap::init", SET_UP, || {
            heap.init(start, half);
            heap.size() == half
        });
        table.add("Heap::extend", SET_UP, || {
            heap.extend(half);
            heap.size() == MIB
        });
    }
    table.add("KernelHeap::empty", SET_UP, || black_box(&Kernel::empty()).cpu_has_cache());
    table.add("Arena::new", SET_UP, || black_box(&Arena::<Machine>::new(&System, MIB)).is_ok());
}

#[test]
fn giving_a_kernel_heap_its_memory() {
    let (mut table, memory) = (Table::default(), Memory::new(16 * MIB));
    let (heap, offset) = (Kernel::empty(), memory.at(0));
    let map = [(4 * MB..6 * MB, Reclaimable), (0..8 * MB, Usable), (2 * MB..3 * MB, Reserved)];
    let growth = Growth::new(&Premapped(None), memory.at(12 * MIB), 4 * MIB);
    // SAFETY: the memory outlives the heap, and each part of it is given once.
    unsafe {
        table.add("add_map", SET_UP, || heap.add_map(offset, map.iter().cloned()).is_ok());
        table.add("reclaim_boot_memory", SET_UP, || heap.reclaim_boot_memory().is_ok());
        table.add("add_physical", SET_UP, || {
            heap.add_physical(offset, Some(8 * MB..9 * MB), &[]).is_ok()
        });
        table.add("add_region", SET_UP, || heap.add_region(memory.at(10 * MIB), MIB).is_ok());
        table.add("grow_from", SET_UP, || heap.grow_from(growth).is_ok());
        let early = Kernel::with_early_arena(memory.at(11 * MIB), MIB);
        table.add("the first request", CALL, || early.allocate(layout(64, 8)).is_ok());
    }
}

#[cfg(feature = "device-tree")]
#[test]
fn giving_a_kernel_heap_the_memory_of_a_device_tree() {
    let text = |bytes: &[u8; 4]| u32::from_be_bytes(*bytes);
    let (begin, end, reg) = (1, 2, [3, 12, 0]);
    // `/ { memory { reg = <0 0 8M>; }; chosen { fb { reg = <0 2M 1M>; }; }; }` takes the deepest path.
    let nodes = [
        &[begin, 0, begin, text(b"memo"), text(b"ry\0\0")][..],
        &reg,
        &[0, 0, 8 << 20, end, begin, text(b"chos"), text(b"en\0\0"), begin, text(b"fb\0\0")],
        &reg,
        &[0, 2 << 20, 1 << 20, end, end, end, 9],
    ]
    .concat();
    let len = 4 * nodes.len() as u32;
    let header = [0xd00d_feed, 60 + len, 56, 56 + len, 40, 17, 16, 0, 4, len, 0, 0, 0, 0];
    let cells = [&header[..], &nodes, &[text(b"reg\0")]].concat();
    let tree: Vec<_> = cells.iter().flat_map(|cell| cell.to_be_bytes()).collect();

    let (mut table, memory, heap) = (Table::default(), Memory::new(8 * MIB), Kernel::empty());
    // SAFETY: the memory outlives the heap, and the tree is outside it.
    table.add("add_device_tree", SET_UP_FROM_A_TREE, || unsafe {
        heap.add_device_tree(memory.at(0), tree.as_ptr(), 0..MB, &[]) == Ok(6 * MIB)
    });
}

#[test]
fn calls_on_a_locked_heap() {
    static HEAP: LockedHeap = LockedHeap::empty();
    static TASKS: Cache<[u64; 8], LockedHeap> = Cache::new("task", &HEAP);
    let mut table = Table::default();
    // SAFETY: the memory is unused, and stays mapped.
    unsafe { HEAP.lock().init(leak(4 * MIB), 4 * MIB) };
    table.add_blocks(&HEAP);
    table.add("alloc_pages", CALL, || HEAP.lock().alloc_pages(3, PAGE_SIZE).is_ok());
    table.add("alloc_pages that is refused", CALL, || HEAP.lock().alloc_pages(1020, 1).is_err());
    table.add_caches(&HEAP, &TASKS);
    table.add("stats", CALL, || write!(Sink, "{}", HEAP.stats()).is_ok());
    table.add_descriptions(&HEAP, |address| write!(Sink, "{}", HEAP.describe(address)));
    table.add("validate", CALL, || HEAP.lock().validate().is_ok());
    table.add_reports(HEAP.inspect());
}

#[test]
fn calls_on_an_arena() {
    Table::default().add_blocks(&Arena::<Machine>::new(&System, 4 * MIB).unwrap());
}

#[test]
fn calls_on_a_kernel_heap_that_grows() {
    static HEAP: Kernel = Kernel::empty();
    static TASKS: Cache<[u64; 8], Kernel> = Cache::new("task", &HEAP);
    let mut table = Table::default();
    let growth = Growth::new(&Premapped(None), leak(64 * MIB), 64 * MIB);
    // SAFETY: the window is unused, and stays mapped.
    unsafe { HEAP.grow_from(growth.limit(4 * MIB).map_alone_from(64 * KIB)) }.unwrap();
    HEAP.set_oom_hook(|_| false);
    table.add_blocks(&HEAP);
    table.add("try_allocate", CALL, || HEAP.try_allocate(layout(4 * MIB, 8)).is_err());
    table.add("flush_all", CALL, || {
        HEAP.flush_all();
        HEAP.stats().cached == 0
    });
    table.add("trim", CALL, || HEAP.trim() != 0);
    table.add_caches(&HEAP, &TASKS);
    table.add("stats", CALL, || write!(Sink, "{}", HEAP.stats()).is_ok());
    table.add_descriptions(&HEAP, |address| write!(Sink, "{}", HEAP.describe(address)));
    table.add("validate", CALL, || HEAP.validate().is_ok());
    table.add_reports(HEAP.inspect());
}

#[test]
fn small_requests_that_unmap_the_place_of_a_large_block() {
    static HEAP: Kernel = Kernel::empty();
    static TASKS: Cache<[u64; 8], Kernel> = Cache::new("task", &HEAP);
    let mut table = Table::default();
    // SAFETY: the window is unused, and stays mapped.
    unsafe { HEAP.grow_from(Growth::new(&Premapped(None), leak(64 * MIB), 64 * MIB)) }.unwrap();
    let take = |size| HEAP.allocate(layout(size, 8)).unwrap();
    // SAFETY: each block is given back once, with its size.
    let give = |block, size| unsafe { HEAP.deallocate(block, layout(size, 8)) };
    let (small, hole, large) = (take(24), take(4 * MIB), [MIB + 40; 6].map(take));
    give(hole, 4 * MIB);
    HEAP.trim();
    let mut add = |name, block, call: &dyn Fn() -> bool| {
        give(block, MIB + 40);
        let before = HEAP.stats().total;
        table.add(name, CALL, call);
        assert!(HEAP.stats().total < before, "{name} unmapped nothing");
    };
    add("alloc", large[0], &|| HEAP.allocate(layout(3000, 8)).is_ok());
    // SAFETY: the block is live, and is not used again.
    add("realloc", large[2], &|| unsafe {
        !HEAP.realloc(small.as_ptr(), layout(24, 8), 700).is_null()
    });
    add("Cache::alloc", large[4], &|| TASKS.alloc([0; 8]).map(mem::forget).is_ok());
}

#[test]
fn growth_from_a_source_that_takes_the_heaps_own_frames() {
    static HEAP: Kernel = Kernel::empty();
    static SOURCE: Premapped = Premapped(Some(&HEAP));
    let mut table = Table::default();
    give_ram(&HEAP, 4 * MB);
    let growth = Growth::new(&SOURCE, leak(64 * MIB), 64 * MIB).map_alone_from(64 * KIB);
    // SAFETY: the window is unused, and stays mapped.
    unsafe { HEAP.grow_from(growth) }.unwrap();
    table.add("a block that is mapped alone", TWO_CALLS, || HEAP.allocate(layout(MIB, 8)).is_ok());
    table.add("blocks until frames run out", TWO_CALLS, || {
        while HEAP.allocate(layout(3000, 8)).is_ok() {}
        HEAP.allocate(layout(64 * KIB, 8)).is_err()
    });
}

#[test]
fn calls_for_frames() {
    let (mut table, heap) = (Table::default(), Kernel::empty());
    give_ram(&heap, 8 * MB);
    let mut run = 0;
    table.add("alloc_frames", CALL, || {
        heap.alloc_frames(Frames::new(4).zeroed()).map(|start| run = start).is_ok()
    });
    let mut frames = Vec::with_capacity(2048);
    table.add("alloc_frames until refused", CALL, || {
        frames.extend(iter::from_fn(|| heap.alloc_frames(Frames::new(1)).ok()));
        heap.alloc_frames(Frames::new(3).below(2 * MB)).is_err()
    });
    // SAFETY: the runs are live and unused, and each is freed once.
    unsafe {
        table.add("split_frames", CALL, || heap.split_frames(run, 4, 1).is_ok());
        table.add("share_frame", CALL, || heap.share_frame(run) == Ok(2));
        table.add("release_frame", CALL, || {
            heap.release_frame(run) == Ok(1) && heap.release_frame(run) == Ok(0)
        });
        table.add("free_frames", CALL, || {
            frames.iter().all(|&frame| {
                switch_to(frame as usize / PAGE_SIZE % CPUS);
                heap.free_frames(frame, 1).is_ok()
            })
        });
    }
    switch_to(1);
    table.add("frames at an address", CALL, || heap.alloc_frames(Frames::new(1).at(run)).is_ok());
    table.add("frames that are taken", CALL, || heap.alloc_frames(Frames::new(1).at(run)).is_err());
    table.add("alloc_pages that is refused", CALL, || heap.alloc_pages(2040, PAGE_SIZE).is_err());
}
