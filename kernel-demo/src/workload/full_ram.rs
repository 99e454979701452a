//! A page cache fills RAM, and then requests for contiguous memory come while the other CPUs read it.

use alloc::vec::Vec;
use core::hint::black_box;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use fastrand::Rng;
use kheap::{DmaBuffer, DmaLimits, FrameTag, Frames, OwnedFrames, PAGE_SIZE};

use crate::heap::Hoard;
use crate::heap::ram::HEAP;
use crate::lock::Lock;
use crate::page_cache::{File, PAGE_CACHE};
use crate::{println, smp};

static SOCKETS: FrameTag = FrameTag::new("socket-buffers");
static HUGE_PAGES: FrameTag = FrameTag::new("huge-pages");

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const HUGE: usize = 2 * MIB;
/// An ISA device reaches only the memory below this address.
const ISA_LIMIT: u64 = 16 << 20;

/// One page in this many is read through the mapping. Each move of one interrupts all other CPUs.
const MAPPED_ONE_IN: usize = 128;
/// For this many pages of the file, the kernel takes one frame that cannot move.
const PAGES_PER_SOCKET: usize = 25;
/// What a new owner writes over its memory, so that a reader who could still reach it would notice.
const SCRIBBLE: u8 = 0x5a;

/// Plays all of it in at most `bytes` of the free RAM, and prints what happens. It panics if a page changes,
/// a request is refused, or the heap has more than twice the pages evicted that were asked for.
pub fn run(bytes: usize) {
    let mut rest = Hoard::default();
    while HEAP.available_frames() * PAGE_SIZE > bytes && rest.take(HUGE / PAGE_SIZE) {}
    let (frames, refusals) = (HEAP.available_frames(), HEAP.stats().refusals);
    let pages = frames + frames / 32;
    let file = File::open(pages).expect("frames for page tables");
    println!("A file of {} MiB is read into {} MiB of free RAM.", mib(pages), mib(frames));

    let sockets = fill(&file, pages);
    let (cached, free) = (PAGE_CACHE.frames(), HEAP.available_frames());
    println!(
        "The cache has {cached} frames, sockets have {}, and {free} are free.\n",
        sockets.len()
    );
    assert!(free < frames / 100, "RAM is not full");

    let reads = while_others_read(&file, pages, || take_contiguous_memory(&file, frames));
    (0..pages).step_by(MAPPED_ONE_IN).for_each(|index| file.read_mapped(index));
    println!("No word had changed. Other CPUs read {reads} pages meanwhile.");
    assert_eq!(HEAP.stats().refusals, refusals, "a request was refused\n{}", HEAP.stats());
    crate::heap::validate();
}

fn mib(pages: usize) -> usize {
    pages * PAGE_SIZE / MIB
}

/// Reads the whole file, on all CPUs, and returns the frames that were taken in between.
fn fill(file: &File, pages: usize) -> Vec<OwnedFrames<'static>> {
    let sockets = Lock::new(Vec::with_capacity(pages.div_ceil(PAGES_PER_SOCKET)));
    let next = AtomicUsize::new(0);
    smp::run_on_all(|_| {
        while let index = next.fetch_add(1, Relaxed)
            && index < pages
        {
            read(file, index);
            if index.is_multiple_of(PAGES_PER_SOCKET) {
                let frame = OwnedFrames::new(HEAP, Frames::new(1).tag(&SOCKETS));
                sockets.with(|sockets| sockets.push(frame.expect("a frame for a socket")));
            }
        }
    });
    sockets.with(core::mem::take)
}

fn read(file: &File, index: usize) {
    if index.is_multiple_of(MAPPED_ONE_IN) { file.read_mapped(index) } else { file.read(index) }
}

/// Runs `body` on the first CPU. The others read the file meanwhile, mostly through its mapping. Returns
/// how many pages they read.
fn while_others_read(file: &File, pages: usize, body: impl Fn() + Sync) -> usize {
    let (started, reads, is_over) =
        (AtomicUsize::new(1), AtomicUsize::new(0), AtomicBool::new(false));
    smp::run_on_all(|cpu| {
        if cpu == 0 {
            smp::wait_until(|| started.load(Relaxed) == smp::count());
            body();
            return is_over.store(true, Relaxed);
        }
        let mut rng = Rng::with_seed(cpu as u64);
        started.fetch_add(1, Relaxed);
        while !is_over.load(Relaxed) {
            for index in (0..pages).step_by(MAPPED_ONE_IN).chain([rng.usize(..pages)]) {
                read(file, index);
                reads.fetch_add(1, Relaxed);
            }
        }
    });
    reads.into_inner()
}

/// Takes buffers and huge frames out of the cache, which had `frames` to fill, and prints what each cost it.
fn take_contiguous_memory(file: &File, frames: usize) {
    println!("Request                     pages  dropped  moved");
    let (mut all_asked, mut all_evicted) = (0, 0);
    let mut take = |what: &str, size: usize, times: usize, request: &mut dyn FnMut()| {
        let before = file.evicted();
        (0..times).for_each(|_| request());
        let (after, asked) = (file.evicted(), times * size / PAGE_SIZE);
        let (dropped, moved) = (after.dropped - before.dropped, after.moved - before.moved);
        println!("{times} x {:>4} KiB {what:<14} {asked:>5} {dropped:>8} {moved:>6}", size / KIB);
        (all_asked, all_evicted) = (all_asked + asked, all_evicted + dropped + moved);
    };
    let (mut buffers, mut blocks, mut huge) =
        (Vec::with_capacity(12), Vec::with_capacity(4), Vec::with_capacity(8));
    for size in [8 * KIB, 64 * KIB, 512 * KIB] {
        take("below 16 MiB", size, 4, &mut || {
            let buffer = DmaBuffer::<[u8]>::new_slice(HEAP, size, DmaLimits::NONE.below(ISA_LIMIT));
            let mut buffer = buffer.expect("a buffer for a device");
            assert!(buffer.address() + size as u64 <= ISA_LIMIT);
            buffer.fill(SCRIBBLE);
            buffers.push(buffer);
        });
    }
    take("in a Vec", 256 * KIB, 4, &mut || {
        blocks.push(black_box(alloc::vec![SCRIBBLE; 256 * KIB]))
    });
    take("as one frame", HUGE, (frames * PAGE_SIZE / HUGE / 6).min(8), &mut || {
        let request = Frames::new(HUGE / PAGE_SIZE).aligned(HUGE).tag(&HUGE_PAGES);
        let frame = OwnedFrames::new(HEAP, request).expect("a huge frame");
        // SAFETY: the frames are new.
        unsafe { frame.pointer().write_bytes(SCRIBBLE, HUGE) };
        huge.push(frame);
    });
    assert!(all_evicted <= 2 * all_asked, "far more was evicted than was needed");
    assert!(file.evicted().moved != 0, "no mapped page was in the way");
    println!("\n{}", HEAP.inspect().frameinfo());
}
