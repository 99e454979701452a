//! Every slow call, in a machine that is ten times larger in one respect.
//!
//! Each call names the respects in which its job grows. In those it may take ten times the steps and a
//! logarithm more, and in all others about the same. No hold of the lock may grow at all.

use std::alloc::GlobalAlloc;
use std::cell::Cell;
use std::iter;

use kheap::MemoryKind::{Reclaimable, Usable};
use kheap::{
    AddressRange, Cache, FrameTag, Frames, Inspect, KernelStack, LockedHeap, PAGE_SIZE, RawCache,
    Zone,
};
use kheap_model::machine::{Watched, on_cpu, without_waiting};
use kheap_model::{KIB, MIB, Memory, Source, layout};

use crate::meter::{Cost, Meter, measure};
use crate::owned::{Owned, take};
use crate::rig::{BASE, FRAME, Kernel};
use Respect::{Caches, Cpus, Entries, Holes, Ram};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Respect {
    Ram,
    Holes,
    Caches,
    Cpus,
    Entries,
}

/// The job of a call that visits every page.
const WALK: &[Respect] = &[Ram, Holes, Caches, Cpus, Entries];
/// The job of a call that looks at each section and region, after it has emptied every cache.
const SEARCH: &[Respect] = &[Ram, Caches, Cpus, Entries];

/// The steps by which a call may differ because it finds the heap in another state.
const CHANCE: usize = 2000;
/// Work that goes in batches may not fill one in the small machine, so a hold of this many steps
/// passes in any case.
const BRIEF: usize = 6000;

/// A machine's measures, but for its CPUs, which are part of the heap's type.
#[derive(Clone, Copy)]
struct Size {
    ram: usize,
    /// There are this many between frames, and as many between blocks.
    holes: usize,
    caches: usize,
    entries: u64,
}

const SMALL: Size = Size { ram: 64 * MIB, holes: 200, caches: 100, entries: 100 };

struct Row {
    heap: &'static str,
    name: &'static str,
    job: &'static [Respect],
    /// Whether the call is documented to do its job under one hold.
    is_one_hold: bool,
    cost: Cost,
}

/// The costs of the calls on one kind of heap.
struct Table {
    heap: &'static str,
    rows: Vec<Row>,
}

impl Table {
    fn new(heap: &'static str) -> Self {
        Self { heap, rows: Vec::new() }
    }

    fn of<T>(&mut self, name: &'static str, job: &'static [Respect], call: impl FnMut() -> T) -> T {
        let (result, cost) = measure(call);
        self.rows.push(Row { heap: self.heap, name, job, is_one_hold: false, cost });
        result
    }

    fn of_one_hold(&mut self, name: &'static str, job: &'static [Respect], call: impl FnMut()) {
        self.rows.push(Row {
            heap: self.heap,
            name,
            job,
            is_one_hold: true,
            cost: measure(call).1,
        });
    }

    fn of_reports(&mut self, inspect: Inspect<'_>, zone: Zone) {
        self.of("free_blocks", &[], || inspect.free_blocks(zone));
        self.of("buddyinfo", &[], || inspect.buddyinfo().to_string());
        self.of("caches", &[Caches, Cpus], || assert_ne!(inspect.caches().count(), 0));
        self.of("slabinfo", &[Caches, Cpus], || inspect.slabinfo().to_string());
        self.of("pages", WALK, || assert_ne!(inspect.pages().count(), 0));
        self.of("dump", WALK, || inspect.dump("size-64").unwrap().to_string());
    }
}

/// Panics if a call has grown faster than its job from the `small` machine to the `large` one.
#[track_caller]
fn compare(respect: Respect, small: Table, large: Table) {
    let mut faults = String::new();
    for (small, large) in small.rows.iter().zip(&large.rows) {
        let (before, after) = (small.cost, large.cost);
        let has_more_to_do = small.job.contains(&respect);
        let most = if has_more_to_do { 15 * before.all } else { before.all * 3 / 2 } + CHANCE;
        let may_hold_longer = small.is_one_hold && has_more_to_do;
        let longest = if may_hold_longer { most } else { BRIEF.max(2 * before.hold) };
        let line = format!("{} {:>29}: {before}; then {after}\n", small.heap, small.name);
        print!("{line}");
        if after.all > most || after.hold > longest {
            faults += &line;
        }
    }
    assert!(faults.is_empty(), "with ten times the {respect:?}, these grew too much:\n{faults}");
}

/// Takes twice `holes` blocks, and frees every other one. Returns the rest.
fn holes_between_blocks(heap: &(dyn GlobalAlloc + Sync), holes: usize) -> Vec<Owned<'_>> {
    take(heap, 2 * holes, 3000).into_iter().step_by(2).collect()
}

fn calls_on_a_kernel_heap<const CPUS: usize>(size: Size) -> Table {
    let mut table = Table::new("KernelHeap");
    // One long range, and then single frames, of which every other one is reclaimable.
    let ram = BASE..BASE + size.ram as u64;
    let single = |index: u64| ram.end + (2 * index + 1) * FRAME..ram.end + (2 * index + 2) * FRAME;
    let kind = |index: u64| [Usable, Reclaimable][index as usize % 2];
    let mut map = vec![(ram.clone(), Usable)];
    map.extend((0..size.entries).map(|index| (single(index), kind(index))));
    let later = single(size.entries).start..single(size.entries).start + 64 * FRAME;
    let (source, region) = (Source::new(256 * MIB), Memory::new(256 * KIB));
    let kernel = Kernel::<CPUS>::below(later.end);
    let heap = kernel.heap;
    table.of_one_hold("add_map", &[Ram, Entries], || _ = kernel.add(&map));
    // SAFETY: nothing uses the reclaimable frames.
    table.of("reclaim_boot_memory", &[Entries], || unsafe { heap.reclaim_boot_memory() }.unwrap());

    let create = |index| Cache::<[u8; 200], _>::new(format!("cache-{index}").leak(), heap);
    let caches = &*(0..size.caches).map(create).collect::<Vec<_>>().leak();
    caches.iter().for_each(|cache| cache.register().unwrap());
    let _blocks = (holes_between_blocks(heap, size.holes), take(heap, 10, 64));
    let frames = (0..2 * size.holes).map(|_| heap.alloc_frames(Frames::new(1)).unwrap());
    let mut frames: Vec<_> = frames.collect();
    frames.sort_unstable();
    frames.into_iter().step_by(2).for_each(|frame| kernel.give(frame, 1));
    heap.flush_all();
    // This leaves something in the cache of each CPU, and of each named cache on the first CPU.
    let fill_caches = || {
        for cpu in 0..CPUS {
            on_cpu(cpu, || {
                drop(take(heap, 1, 64));
                kernel.give(heap.alloc_frames(Frames::new(1)).unwrap(), 1);
            });
        }
        caches.iter().for_each(|cache| drop(cache.alloc([0; 200]).unwrap()));
    };

    table.of("a block from a cold cache", &[], || take(heap, 1, 64));
    table.of("a frame from a cold cache", &[], || heap.alloc_frames(Frames::new(1)).unwrap());
    fill_caches();
    table.of("stats", &[Cpus], || heap.stats());
    table.of_reports(heap.inspect(), Zone::Dma32);
    table.of_one_hold("validate", WALK, || assert_eq!(heap.validate(), Ok(())));
    served_requests(&mut table, &kernel);
    calls_of_a_vm_system(&mut table, &kernel);
    a_named_cache(&mut table, &kernel);
    let last = &caches[size.caches - 1];
    table.of("live, of a typed cache", &[Cpus], || assert_eq!(last.live(), 0));
    // It is documented to cost what `flush_all` does.
    table.of("shrink", &[Ram, Caches, Cpus], || last.shrink());
    table.of("an object from a cold cache", &[], || drop(last.alloc([0; 200]).unwrap()));
    fill_caches();
    // A CPU's budget follows the RAM, up to a bound.
    table.of("flush", &[Ram, Caches], || heap.flush());
    fill_caches();
    table.of("flush_all", &[Ram, Caches, Cpus], || heap.flush_all());
    table.of("flush with nothing cached", &[], || heap.flush());

    // A live frame in each MiB leaves no 2 MiB in a row.
    for address in ram.clone().step_by(MIB) {
        let _taken_already = heap.alloc_frames(Frames::new(1).at(address));
    }
    fill_caches();
    let refuse = |frames| assert!(heap.alloc_frames(frames).is_err());
    let huge = Frames::new(1024).aligned(2 * MIB);
    table.of("a refusal", SEARCH, || refuse(huge));
    table.of("a refusal with nothing cached", &[Ram, Cpus, Entries], || refuse(huge));
    fill_caches();
    table.of("a refused block", SEARCH, || assert!(Owned::new(heap, 40 * MIB, 8).is_none()));
    table.of("a refused try", SEARCH, || assert!(heap.try_allocate(layout(40 * MIB, 8)).is_err()));
    fill_caches();
    table.of("an absurd block", &[], || assert!(Owned::new(heap, 1 << 30, 8).is_none()));
    table.of("a frame where no RAM is", &[], || refuse(Frames::new(1).below(BASE)));

    heap.set_oom_hook(|_| true);
    let nowhere = Frames::new(1).aligned(1 << 30);
    table.of("a refusal with an idle hook", SEARCH, || refuse(nowhere));
    heap.set_oom_hook(|_| false);

    table.of("a later map", &[], || kernel.add(&[(later.clone(), Usable)]));
    // SAFETY: the region and the window are unused, and they and the source outlive the heap.
    unsafe {
        table.of("add_region", &[], || heap.add_region(region.at(0), region.size()).unwrap());
        let growth = source.growth().map_alone_from(8 * MIB);
        table.of("grow_from", &[], || heap.grow_from(growth).unwrap());
    }
    fill_caches();
    drop(table.of("a block that needs growth", SEARCH, || take(heap, 1, 6 * MIB)));
    table.of("a block mapped alone", &[], || drop(take(heap, 1, 8 * MIB)));
    table.of("a stack", &[], || drop(KernelStack::new(heap, 64 * KIB).unwrap()));
    table.of("an address range", &[], || drop(AddressRange::new(heap, MIB, PAGE_SIZE).unwrap()));
    table.of("trim", &[Caches, Cpus], || assert_ne!(heap.trim(), 0));
    a_page_cache(&mut table, &kernel);
    assert_eq!(heap.validate(), Ok(()));
    table
}

/// Requests that no cache serves, in a heap with room for them.
fn served_requests<const CPUS: usize>(table: &mut Table, kernel: &Kernel<CPUS>) {
    let heap = kernel.heap;
    let mut block = table.of("a large block", &[], || Owned::new(heap, 3 * MIB, 8).unwrap());
    table.of("growing it", &[], || assert!(block.resize(5 * MIB)));
    table.of("shrinking it", &[], || assert!(block.resize(100 * KIB)));
    let mut block = Some(block);
    table.of("freeing it", &[], || drop(block.take()));
    table.of("an aligned block", &[], || drop(Owned::new(heap, 20 * KIB, 64 * KIB).unwrap()));
    let pages = table.of("alloc_pages", &[], || heap.alloc_pages(100, PAGE_SIZE).unwrap());
    // SAFETY: the run is live and unused.
    table.of("free_pages", &[], || unsafe { heap.free_pages(pages, 100) }.unwrap());

    let frames = |frames| heap.alloc_frames(frames).unwrap();
    let run = table.of("a huge frame", &[], || frames(Frames::new(512).aligned(2 * MIB)));
    // SAFETY: the run is live and unused.
    table.of("split_frames", &[], || unsafe { heap.split_frames(run, 512, 1) }.unwrap());
    table.of("free_frames", &[], || kernel.give(run + FRAME, 511));
    table.of("frame_pointer", &[], || heap.frame_pointer(run).unwrap());
    table.of("share_frame", &[], || heap.share_frame(run).unwrap());
    // SAFETY: the frame has two owners, and neither uses it.
    table
        .of("release_frame", &[], || [(); 2].map(|()| unsafe { heap.release_frame(run) }.unwrap()));
    table.of("given frames", &[], || frames(Frames::new(64).at(run + 64 * FRAME)));
    // Such a limit is documented to cost a search of the memory below it.
    let low = Frames::new(8).below(BASE + 48 * MIB as u64);
    table.of("frames below a limit", &[Holes, Caches, Cpus], || frames(low));
}

/// Owners, words and ranges of frames.
fn calls_of_a_vm_system<const CPUS: usize>(table: &mut Table, kernel: &Kernel<CPUS>) {
    let (heap, tag) = (kernel.heap, &*Box::leak(Box::new(FrameTag::new("pinned"))));
    let run =
        table.of("tagged frames", &[], || heap.alloc_frames(Frames::new(100).tag(tag)).unwrap());
    let pointer = heap.frame_pointer(run).unwrap().as_ptr();
    table.of("physical_address", &[], || heap.physical_address(pointer).unwrap());
    table.of("available_frames", &[Cpus], || heap.available_frames());
    table.of("frame_owners", &[], || heap.frame_owners(run).unwrap());
    table.of("share_frames", &[], || heap.share_frames(run, 100).unwrap());
    table.of("frameinfo", &[Cpus], || heap.inspect().frameinfo().to_string());
    // SAFETY: the run has two owners, neither uses it, and each frame is freed once.
    unsafe {
        table.of("frame_data", &[], || heap.frame_data(run).unwrap());
        table.of("release_frames", &[], || heap.release_frames(run, 100).unwrap());
        table.of("a part of a run", &[], || heap.free_frame_range(run + 70 * FRAME, 30).unwrap());
        (1..70).rev().for_each(|first| heap.split_frames(run, first + 1, first).unwrap());
        table.of("a range of many runs", &[], || heap.free_frame_range(run, 70).unwrap());
    }
}

thread_local! {
    /// What `evict` does.
    static EVICT: Cell<&'static dyn Fn(u64) -> bool> = Cell::new(&|_| false);
}

/// Requests for which frames are evicted, once a page cache has taken nine in ten of those that were free.
fn a_page_cache<const CPUS: usize>(table: &mut Table, kernel: &Kernel<CPUS>) {
    let heap = kernel.heap;
    let tag = &*Box::leak(Box::new(FrameTag::new("cache").evict_with(|frame| EVICT.get()(frame))));
    let take = |frames| heap.alloc_frames(frames);
    EVICT.set(&|_| false);
    let mut cache: Vec<_> =
        iter::from_fn(|| without_waiting(|| take(Frames::new(1).tag(tag))).ok()).collect();
    cache.sort_unstable();
    let at = cache.windows(8).find(|row| row[7] - row[0] == 7 * FRAME).unwrap()[0];
    cache.iter().step_by(10).for_each(|&frame| kernel.give(frame, 1));
    heap.flush_all();
    let search = &[Ram, Cpus, Entries];
    table.of("an evict that says no", search, || assert!(take(Frames::new(200)).is_err()));
    // SAFETY: the cache has only single frames, and uses none.
    EVICT.set(Box::leak(Box::new(move |frame| unsafe { heap.free_frames(frame, 1) }.is_ok())));
    table.of("evicting given frames", &[Cpus, Entries], || take(Frames::new(8).at(at)).unwrap());
    table.of("evicting for a few frames", search, || take(Frames::new(16)).unwrap());
    table.of("evicting for many", search, || take(Frames::new(200)).unwrap());
    table.of("evicting for the cache", search, || take(Frames::new(16).tag(tag)).unwrap());
}

/// The life of one more named cache. A call that is given a name compares it with the others.
fn a_named_cache<const CPUS: usize>(table: &mut Table, kernel: &Kernel<CPUS>) {
    let heap = kernel.heap;
    let create = || RawCache::create(heap, "inode", layout(600, 8)).unwrap();
    let cache = table.of("create", &[Caches, Cpus], create);
    table.of("find", &[Caches], || drop(RawCache::find(heap, "inode").unwrap()));
    let object = table.of("the first object", &[], || cache.alloc().unwrap());
    let array = table.of("alloc_array", &[], || cache.alloc_array(100).unwrap());
    table.of("live", &[Cpus], || assert_ne!(cache.live(), 0));
    // SAFETY: both are live and unused.
    table.of("freeing them", &[], || unsafe {
        cache.free(object);
        cache.free_array(array, 100);
    });
    table.of("set_reserve", &[], || cache.set_reserve(100).unwrap());
    drop(cache);
    table.of("destroy", &[Caches, Cpus], || RawCache::destroy(heap, "inode").unwrap());
}

fn calls_on_a_locked_heap(size: Size) -> Table {
    let (mut table, memory) = (Table::new("LockedHeap"), Memory::new(size.ram));
    let heap = &LockedHeap::<Watched<Meter<1>>>::with_lock();
    // SAFETY: the memory is unused, and outlives the heap.
    table.of_one_hold("init", &[Ram], || unsafe { heap.lock().init(memory.at(0), size.ram) });
    let create = |index| RawCache::create(heap, &format!("cache-{index}"), layout(200, 8)).unwrap();
    let _caches: Vec<_> = (0..size.caches).map(create).collect();
    let _blocks = (holes_between_blocks(heap, size.holes), take(heap, 10, 64));
    heap.flush();

    table.of("stats", &[], || heap.stats());
    table.of("used", &[], || heap.lock().used());
    table.of("free", &[], || heap.lock().free());
    table.of_reports(heap.inspect(), Zone::Virtual);
    table.of_one_hold("validate", WALK, || assert_eq!(heap.lock().validate(), Ok(())));
    let mut block = table.of("a large block", &[], || Owned::new(heap, 3 * MIB, 8).unwrap());
    table.of("growing it", &[], || assert!(block.resize(5 * MIB)));
    let pages = table.of("alloc_pages", &[], || heap.alloc_pages(100, PAGE_SIZE).unwrap());
    // SAFETY: the run is live and unused.
    table.of("free_pages", &[], || unsafe { heap.lock().free_pages(pages, 100) }.unwrap());
    table.of("flush", &[], || heap.flush());
    table.of("a refusal", &[Ram], || assert!(Owned::new(heap, size.ram - MIB, 8).is_none()));
    table
}

/// Compares each kind of heap in the small machine with the same in the `large` one.
#[track_caller]
fn compare_both(respect: Respect, large: Size) {
    let both = |size| {
        let mut table = calls_on_a_kernel_heap::<4>(size);
        table.rows.extend(calls_on_a_locked_heap(size).rows);
        table
    };
    compare(respect, both(SMALL), both(large));
}

#[test]
fn no_call_outgrows_its_job_with_ten_times_the_ram() {
    compare_both(Ram, Size { ram: 10 * SMALL.ram, ..SMALL });
}

#[test]
fn no_call_outgrows_its_job_with_ten_times_the_holes() {
    compare_both(Holes, Size { holes: 10 * SMALL.holes, ..SMALL });
}

#[test]
fn no_call_outgrows_its_job_with_ten_times_the_named_caches() {
    compare_both(Caches, Size { caches: 10 * SMALL.caches, ..SMALL });
}

#[test]
fn no_call_outgrows_its_job_with_ten_times_the_cpus() {
    compare(Cpus, calls_on_a_kernel_heap::<16>(SMALL), calls_on_a_kernel_heap::<160>(SMALL));
}

#[test]
fn no_call_outgrows_its_job_with_ten_times_the_entries() {
    let large = Size { entries: 10 * SMALL.entries, ..SMALL };
    compare(Entries, calls_on_a_kernel_heap::<4>(SMALL), calls_on_a_kernel_heap::<4>(large));
}
