//! What the picture shows: a kernel whose tasks, files and buffers come and go in waves.

use alloc::vec::Vec;

use fastrand::Rng;
use kernel_demo::heap::Hoard;
use kernel_demo::heap::ram::HEAP;
use kernel_demo::objects::{INODES, Inode, Object, TASKS, Task};
use kernel_demo::page_cache::File;
use kheap::{FrameTag, Frames, OwnedFrames};

static NETWORK: FrameTag = FrameTag::new("network");

/// The length of the file, of which some pages are cached.
const FILE_PAGES: usize = 2048;

pub struct Work {
    rng: Rng,
    tasks: Vec<Object<Task>>,
    inodes: Vec<Object<Inode>>,
    names: Vec<Vec<u8>>,
    buffers: Vec<Vec<u8>>,
    stacks: Vec<Hoard>,
    packets: Vec<OwnedFrames<'static>>,
    file: File,
}

impl Work {
    pub fn new() -> Self {
        let (tasks, inodes, names, buffers, stacks, packets) = Default::default();
        let file = File::open(FILE_PAGES).expect("frames for page tables");
        Self { rng: Rng::with_seed(1), tasks, inodes, names, buffers, stacks, packets, file }
    }

    /// Brings each population to its size at this `step`.
    pub fn step(&mut self, step: usize) {
        // From a quarter of `most` up to all of it and back, once in each `period`.
        let wave = |most: usize, period: usize| {
            let rise = (step % period).min(period - step % period);
            (most / 4 + most * 3 * rise / (2 * period)).min(most * step / 20)
        };
        let rng = &mut self.rng;
        adjust(&mut self.tasks, wave(9000, 76), rng, |rng| {
            TASKS.alloc(Task::new(rng.u64(..))).expect("memory for a task")
        });
        adjust(&mut self.inodes, wave(4000, 110), rng, |rng| {
            INODES.alloc(Inode::new(rng.u64(..))).expect("memory for an inode")
        });
        adjust(&mut self.names, wave(20_000, 70), rng, |rng| Vec::with_capacity(16 << rng.u8(..5)));
        adjust(&mut self.buffers, wave(500, 66), rng, |rng| {
            Vec::with_capacity(rng.usize(300..16_000))
        });
        adjust(&mut self.stacks, wave(200, 72), rng, |rng| {
            let mut stack = Hoard::default();
            assert!(stack.take(1 << rng.u8(..3)), "no memory for a stack");
            stack
        });
        adjust(&mut self.packets, wave(160, 50), rng, |rng| {
            let request = Frames::new(rng.usize(1..=2)).tag(&NETWORK);
            OwnedFrames::new(HEAP, request).expect("frames for a packet")
        });
        // The file is read from its start on, and now and then some of its pages are dropped.
        (0..8).for_each(|page| self.file.read((step * 8 + page) % FILE_PAGES));
        if step.is_multiple_of(60) {
            (0..FILE_PAGES / 16).for_each(|_| self.file.forget(rng.usize(..FILE_PAGES)));
        }
    }
}

/// Replaces a few `items` at random, and leaves `len` of them.
fn adjust<T>(items: &mut Vec<T>, len: usize, rng: &mut Rng, make: impl Fn(&mut Rng) -> T) {
    while items.len() > len - len / 50 {
        // The young die first, as in most programs.
        let age = rng.usize(..items.len()) * rng.usize(..items.len()) / items.len();
        items.swap_remove(items.len() - 1 - age);
    }
    items.resize_with(len, || make(rng));
}
