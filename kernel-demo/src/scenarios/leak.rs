//! A server with two slow leaks, one of blocks and one of frames, beside a healthy cache.
//!
//! The cache holds more than both leaks, so it heads a list of all that is new. But it replaces its
//! entries as it runs, and a leak does not. A list between two marks therefore has the leaks alone.

use alloc::alloc::dealloc;
use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::hint::black_box;
use core::ops::Range;
use core::{mem, ptr};

use kernel_demo::heap::GLOBAL;
use kernel_demo::objects::{INODES, Inode, Object};
use kernel_demo::println;
use kheap::checked::{Leak, Mark, Unit};
use x86_64::structures::paging::{FrameAllocator, FrameDeallocator, PhysFrame};

use super::units::Bytes;

const CACHED_INODES: usize = 500;
/// The requests between two marks. They are enough to replace every inode in the cache.
const ROUND: u64 = 1000;
/// One connection in so many is reset, and one program in so many cannot be loaded.
const RESET_ONE_IN: u64 = 25;
const BAD_PROGRAM_ONE_IN: u64 = 100;
const BUFFER_SIZE: usize = 768;

pub fn play() {
    let mut inodes = VecDeque::with_capacity(CACHED_INODES);
    let first = GLOBAL.mark();
    serve(&mut inodes, 0..ROUND);
    let second = GLOBAL.mark();
    serve(&mut inodes, ROUND..2 * ROUND);

    println!("1. After {} requests, most of the new memory is in a healthy cache.", 2 * ROUND);
    let new = GLOBAL.leaks_since(first).by_cache();
    println!("{new}\n");
    assert!(new.take(1).all(|leak| leak.cache.is_some_and(|name| name.as_str() == "inode")));

    println!(
        "2. What the first {ROUND} requests took, and the next {ROUND} did not free, has leaked."
    );
    let leaks = GLOBAL.leaks_since(first).until(second);
    println!("{leaks}\n");
    let (resets, bad_programs) = (ROUND / RESET_ONE_IN, ROUND / BAD_PROGRAM_ONE_IN);
    let planted = [(Unit::Frame, bad_programs), (Unit::Block, resets), (Unit::Block, resets)];
    let found = leaks.clone().map(|leak| (leak.unit, leak.blocks as u64));
    assert!(found.eq(planted), "the list is not the two leaks");

    println!("3. The same list as folded stacks, which --flamegraph draws.");
    println!("{}\n", leaks.folded());

    let bytes = Bytes(leaks.map(|leak| leak.bytes).sum());
    println!("Both leaks are found: {bytes} in {ROUND} requests.");
    drop(inodes);
    free_all_since(first);
}

#[inline(never)]
fn serve(inodes: &mut VecDeque<Object<Inode>>, requests: Range<u64>) {
    for request in requests {
        look_up(inodes, request);
        answer(request);
        run_program(request);
    }
}

/// The healthy cache, which drops its oldest inode for each new one.
#[inline(never)]
fn look_up(inodes: &mut VecDeque<Object<Inode>>, id: u64) {
    if inodes.len() == CACHED_INODES {
        inodes.pop_front();
    }
    inodes.push_back(INODES.alloc(Inode::new(id)).expect("memory for an inode"));
}

struct Connection {
    _state: [u64; 64],
    _buffer: Vec<u8>,
}

#[inline(never)]
fn accept() -> Box<Connection> {
    let buffer = Vec::with_capacity(BUFFER_SIZE);
    Box::new(Connection { _state: [0; _], _buffer: buffer })
}

/// The leak of blocks: a connection that is reset is never closed.
#[inline(never)]
fn answer(request: u64) {
    let connection = black_box(accept());
    if request.is_multiple_of(RESET_ONE_IN) {
        mem::forget(connection);
    }
}

#[inline(never)]
fn new_page_table() -> PhysFrame {
    { GLOBAL }.allocate_frame().expect("a frame for a page table")
}

/// The leak of frames: an early return skips the free.
#[inline(never)]
fn run_program(request: u64) {
    let table = new_page_table();
    if request.is_multiple_of(BAD_PROGRAM_ONE_IN) {
        return;
    }
    // SAFETY: the frame was never used.
    unsafe { { GLOBAL }.deallocate_frame(table) };
}

/// Frees what the list names. The audit after the scenario then shows that it has missed nothing.
fn free_all_since(mark: Mark) {
    for block in GLOBAL.leaks_since(mark).blocks() {
        // SAFETY: the block has leaked, so nothing uses it.
        unsafe { dealloc(ptr::with_exposed_provenance_mut(block.address), block.layout) };
    }
    while let Some(Leak { address, .. }) = GLOBAL.leaks_since(mark).next() {
        let frame = GLOBAL.physical_address(ptr::without_provenance(address)).expect("a frame");
        // SAFETY: only frames are left, and nothing uses them either.
        unsafe { GLOBAL.free_frames(frame, 1) }.expect("the frame is live");
    }
}
