//! Shows that a kernel's heap has only the memory that is free.
//!
//! Every CPU takes frames until none is left, and overwrites each. If the heap had been given the
//! kernel's code or its boot data by mistake, they would now be gone. Run this once when you bring up
//! a kernel of your own, and then drop it.

#![no_std]

extern crate alloc;

#[cfg(feature = "call-sites")]
mod call_sites;

use alloc::vec::Vec;
use core::fmt::Write;
use core::hint::{black_box, spin_loop};
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use kheap::{Frames, KernelHeap, PAGE_SIZE, Platform};

#[cfg(feature = "call-sites")]
pub use call_sites::check_call_sites;

/// Memory that the heap must leave alone.
pub struct Kept {
    name: &'static str,
    bytes: *const [u8],
    checksum: u64,
}

impl Kept {
    /// Notes what `bytes` hold. Do that before the heap gets memory, since it writes to some at once.
    ///
    /// # Safety
    ///
    /// The bytes stay readable while the result lives.
    pub unsafe fn new(name: &'static str, bytes: *const [u8]) -> Self {
        let unread = Self { name, bytes, checksum: 0 };
        Self { checksum: unread.read(), ..unread }
    }

    /// As [`new`](Self::new), for the device tree at `start`.
    ///
    /// # Safety
    ///
    /// The tree stays readable while the result lives.
    pub unsafe fn device_tree(start: *const u8) -> Self {
        // SAFETY: by this function's contract. The second field of a tree's header is its size.
        unsafe {
            let size = u32::from_be_bytes(start.add(4).cast::<[u8; 4]>().read());
            Self::new("the device tree", core::ptr::slice_from_raw_parts(start, size as usize))
        }
    }

    fn read(&self) -> u64 {
        // SAFETY: `new` was promised that they are readable. The read is volatile so that the compiler
        // cannot assume the answer.
        let byte = |index| unsafe { self.bytes.cast::<u8>().add(index).read_volatile() };
        (0..self.bytes.len())
            .fold(0, |sum, index| sum.wrapping_mul(31).wrapping_add(byte(index).into()))
    }
}

/// How many CPUs take part, or 0 until [`run`] has said so.
static CPUS: AtomicUsize = AtomicUsize::new(0);
/// How many times a CPU has come to a meeting.
static ARRIVALS: AtomicUsize = AtomicUsize::new(0);
/// How many frames the CPUs have taken.
static FRAMES: AtomicUsize = AtomicUsize::new(0);

/// Runs the check and reports to `out`, or panics. Of the `cpus` CPUs, all others call [`join`].
pub fn run<P: Platform, const N: usize>(
    heap: &KernelHeap<P, N>,
    cpus: usize,
    kept: &[Kept],
    out: &mut dyn Write,
) {
    let total = heap.stats().total;
    _ = writeln!(out, "kheap has {} MiB", total >> 20);
    let squares: Vec<u64> = black_box((1..=1000).map(|n| n * n).collect());

    CPUS.store(cpus, SeqCst);
    join(heap);
    let frames = FRAMES.load(SeqCst);
    let plural = if cpus == 1 { "" } else { "s" };
    _ = writeln!(out, "{cpus} CPU{plural} took {frames} frames, and wrote to all of each");
    assert!(frames * PAGE_SIZE > total / 100 * 97, "too much memory could not be had as frames");

    assert_eq!(squares.iter().sum::<u64>(), 333_833_500, "a frame overlapped a Vec");
    drop(squares);
    for kept in kept {
        assert!(kept.read() == kept.checksum, "{} was overwritten", kept.name);
        _ = writeln!(out, "{} is intact: {} bytes", kept.name, kept.bytes.len());
    }

    heap.flush();
    heap.validate().expect("the heap is sound");
    let end = heap.stats();
    assert!(end.live == 0 && end.free + end.cached >= frames * PAGE_SIZE, "memory is lost\n{end}");
    _ = writeln!(out, "every byte is back");
}

/// One CPU's part: it takes all the frames that it can get, waits for the others, and frees them.
pub fn join<P: Platform, const N: usize>(heap: &KernelHeap<P, N>) {
    const WORDS: usize = PAGE_SIZE / size_of::<u64>();
    // Only a request that asks for it gets memory below 1 MiB.
    let requests = [Frames::new(1), Frames::new(1).below(1 << 20)];
    let words = |frame| heap.frame_pointer(frame).expect("it is the heap's").cast::<[u64; WORDS]>();

    meet(1);
    // The frames form a list: each is filled with the address of the one before. No frame is at 0.
    let mut last = 0;
    while let Some(frame) = requests.iter().find_map(|&request| heap.alloc_frames(request).ok()) {
        // SAFETY: the frame is this CPU's alone.
        unsafe { words(frame).write([last; WORDS]) };
        last = frame;
        FRAMES.fetch_add(1, SeqCst);
    }
    meet(2);
    while last != 0 {
        // SAFETY: the frame is still this CPU's, and was filled above.
        let content = unsafe { words(last).as_ref() };
        let before = content[0];
        assert!(content.iter().all(|&word| word == before), "something else uses frame {last:#x}");
        // SAFETY: the frame is not used again.
        unsafe { heap.free_frames(last, 1) }.expect("the frame was handed out once");
        last = before;
    }
    heap.flush();
    meet(3);
}

/// Waits until every CPU has come to its meeting of this number.
fn meet(number: usize) {
    ARRIVALS.fetch_add(1, SeqCst);
    while CPUS.load(SeqCst) == 0 || ARRIVALS.load(SeqCst) < number * CPUS.load(SeqCst) {
        spin_loop();
    }
}
