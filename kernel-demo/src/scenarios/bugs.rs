//! Commits each kind of heap bug on purpose, and shows what the checked heap says about it.
//!
//! The bugs call the heap directly. Through `Box`, the compiler could assume that they never happen
//! and remove them. The checked heap reads nothing through a pointer that is freed, and each stray
//! write lands in memory that it holds, so the kernel survives them all.
//!
//! No check can see a read. Those bugs are repeated on the heap inside, until one meets a guard.

use alloc::rc::Rc;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::alloc::{GlobalAlloc, Layout};
use core::cell::RefCell;
use core::fmt::Display;
use core::hint::black_box;
use core::ptr;

use bootloader_api::BootInfo;
use kernel_demo::heap::{self, GLOBAL, ram};
use kernel_demo::interrupts::can_read;
use kernel_demo::lock::Lock;
use kernel_demo::objects::{Object, TASKS, Task};
use kernel_demo::println;
use kheap::checked::{Block, Bug, CallSite, FRESH, Leak, Report, with_stack};
use x86_64::VirtAddr;

const BLOCK: Layout = Layout::new::<[u64; 3]>();

/// What each function does wrong.
const BUGS: [(Bug, unsafe fn()); 7] = [
    (Bug::DoubleFree, free_twice),
    (Bug::UnknownPointer, free_a_local),
    (Bug::InteriorPointer, free_the_middle),
    (Bug::WrongLayout, free_with_another_size),
    (Bug::Overflow, write_one_past_the_end),
    (Bug::Underflow, write_one_before_the_start),
    (Bug::WriteAfterFree, write_after_free),
];

/// How many reports came since it was last emptied, and the latest.
static SEEN: Lock<Option<(usize, Report)>> = Lock::new(None);

pub fn play(boot: &BootInfo) {
    let (mut tried, mut caught) = (0, 0);
    let mut attempt = |title: &dyn Display, is_caught: &dyn Fn() -> bool| {
        tried += 1;
        println!("{tried}. {title}");
        let is_caught = is_caught();
        println!("{}\n", if is_caught { "caught" } else { "MISSED" });
        caught += usize::from(is_caught);
    };

    for (bug, commit) in BUGS {
        attempt(&bug, &|| {
            // SAFETY: the heap is a checked one; see the top of the file.
            heap::logging(log, || unsafe { commit() });
            SEEN.with(Option::take).is_some_and(|(reports, last)| {
                let has_origin =
                    last.block.is_none_or(|block| !block.allocated.addresses().is_empty());
                reports == 1 && last.bug == bug && has_origin && !last.found.addresses().is_empty()
            })
        });
    }
    attempt(&"read after free", &|| until_a_fault(read_after_free));
    attempt(&"read past the end", &|| until_a_fault(read_past_the_end));
    attempt(&"read before write", &read_before_write);
    attempt(&"an allocation that is made to fail", &fail_the_third);
    attempt(&"a leak, found by a mark", &leak_tasks);
    let stack_top = (boot.kernel_stack_bottom + boot.kernel_stack_len) as usize;
    attempt(&"a cycle of Rcs, found by a scan", &|| find_a_cycle(stack_top));

    heap::validate();
    println!("{caught} of {tried} caught, and the heap is still sound.");
    assert_eq!(caught, tried, "a bug was missed");
}

fn log(report: &Report) {
    // Each bug is in the function that calls the heap, so its callers would only be in the way.
    let shorten = |site: &mut CallSite| *site = CallSite::new(site.addresses().first().copied());
    let mut short = report.clone();
    shorten(&mut short.found);
    if let Some(block) = &mut short.block {
        shorten(&mut block.allocated);
        block.freed.iter_mut().for_each(shorten);
    }
    println!("{short}");
    SEEN.with(|seen| *seen = Some((seen.as_ref().map_or(1, |seen| seen.0 + 1), report.clone())));
}

#[inline(never)]
unsafe fn free_twice() {
    // SAFETY: see the top of the file.
    unsafe {
        let block = GLOBAL.alloc(BLOCK);
        GLOBAL.dealloc(block, BLOCK);
        GLOBAL.dealloc(block, BLOCK);
        // Here and below, this keeps the last call from becoming a jump, which has no line.
        black_box(());
    }
}

#[inline(never)]
unsafe fn free_a_local() {
    let mut local = [0_u64; 3];
    // SAFETY: see the top of the file.
    unsafe { GLOBAL.dealloc(local.as_mut_ptr().cast(), BLOCK) };
    black_box(());
}

#[inline(never)]
unsafe fn free_the_middle() {
    // SAFETY: see the top of the file.
    unsafe {
        let block = GLOBAL.alloc(BLOCK);
        GLOBAL.dealloc(block.add(8), BLOCK);
        GLOBAL.dealloc(block, BLOCK);
    }
}

#[inline(never)]
unsafe fn free_with_another_size() {
    // SAFETY: see the top of the file.
    unsafe {
        let block = GLOBAL.alloc(BLOCK);
        GLOBAL.dealloc(block, Layout::new::<[u64; 4]>());
        black_box(());
    }
}

#[inline(never)]
unsafe fn write_one_past_the_end() {
    // SAFETY: see the top of the file.
    unsafe {
        let block = GLOBAL.alloc(BLOCK);
        block.add(BLOCK.size()).write_volatile(0);
        GLOBAL.dealloc(block, BLOCK);
        black_box(());
    }
}

#[inline(never)]
unsafe fn write_one_before_the_start() {
    // SAFETY: see the top of the file.
    unsafe {
        let block = GLOBAL.alloc(BLOCK);
        block.sub(1).write_volatile(0);
        GLOBAL.dealloc(block, BLOCK);
        black_box(());
    }
}

#[inline(never)]
unsafe fn write_after_free() {
    // SAFETY: see the top of the file.
    unsafe {
        let block = GLOBAL.alloc(BLOCK);
        GLOBAL.dealloc(block, BLOCK);
        block.add(5).write_volatile(0);
    }
    // Otherwise it is found later, when the block leaves the quarantine.
    black_box(GLOBAL.check());
}

/// Commits a bad read until it faults, as it must within twice the distance between guarded blocks.
fn until_a_fault(commit: fn() -> bool) -> bool {
    let one_in = ram::guard_one_in();
    let faulted = (1..=2 * one_in).find(|_| commit());
    faulted
        .inspect(|tries| println!("that was try {tries}, with one block in {one_in} guarded"))
        .is_some()
}

fn read_after_free() -> bool {
    let block = ram::HEAP.allocate(BLOCK).expect("memory for a block");
    // SAFETY: the block is live, and is only probed afterwards.
    unsafe { ram::HEAP.deallocate(block, BLOCK) };
    faults(block.addr().get() + 8, "8 bytes into a freed guarded block of 24 bytes")
}

fn read_past_the_end() -> bool {
    let block = ram::HEAP.allocate(BLOCK).expect("memory for a block");
    let is_caught = faults(
        block.addr().get() + BLOCK.size(),
        "past the end of a live guarded block of 24 bytes",
    );
    // SAFETY: the block is live, and is not used again.
    unsafe { ram::HEAP.deallocate(block, BLOCK) };
    is_caught
}

/// Reads the byte at `address`. If that faults, it prints what the handler would panic with, which must
/// have these `words`.
fn faults(address: usize, words: &str) -> bool {
    // SAFETY: the address is in a block of the heap or next to one, where there is no device.
    let faults = !unsafe { can_read(VirtAddr::new(address as u64)) };
    if faults {
        let what = ram::HEAP.describe(address);
        println!("page fault: {what}");
        assert!(what.to_string().contains(words), "the heap does not name the block");
    }
    faults
}

fn read_before_write() -> bool {
    // SAFETY: the checked heap has filled the block.
    let word = unsafe {
        let block = GLOBAL.alloc(BLOCK);
        let word = block.cast::<u64>().read_volatile();
        GLOBAL.dealloc(block, BLOCK);
        word
    };
    println!("fresh memory reads {word:#x}, which is no pointer and no likely count");
    word.to_le_bytes() == [FRESH; 8]
}

fn fail_the_third() -> bool {
    GLOBAL.fail_nth(3);
    let served = [(); 4].map(|()| {
        let mut buffer = Vec::<u8>::new();
        black_box(&mut buffer).try_reserve(100).is_ok()
    });
    println!("after fail_nth(3), four requests are served: {served:?}");
    served == [true, true, false, true]
}

#[inline(never)]
fn leak_tasks() -> bool {
    let mark = GLOBAL.mark();
    let mut forgotten = [None; 3];
    for (id, task) in (0..).zip(black_box(&mut forgotten[..])) {
        *task = TASKS.alloc(Task::new(id)).ok().map(Object::into_raw);
    }
    let leaks = GLOBAL.leaks_since(mark);
    println!("{leaks}");
    let is_listed = |leak: Leak| leak.cache.is_some_and(|name| name.as_str() == "task");
    let is_caught = leaks.blocks().count() == forgotten.len() && leaks.clone().all(is_listed);
    // SAFETY: each pointer came from `into_raw`, and is used once.
    forgotten
        .into_iter()
        .flatten()
        .for_each(|task| drop(unsafe { Object::from_raw(&TASKS, task) }));
    is_caught
}

struct Node(RefCell<Option<Rc<Node>>>);

/// Two nodes that own each other, as the address of one with its bits flipped, which no scan takes
/// for a pointer.
#[inline(never)]
fn make_a_cycle() -> usize {
    let first = Rc::new(Node(RefCell::new(None)));
    let second = Rc::new(Node(RefCell::new(Some(first.clone()))));
    first.0.replace(Some(second));
    !Rc::as_ptr(&first).expose_provenance()
}

#[inline(never)]
fn find_a_cycle(stack_top: usize) -> bool {
    let mark = GLOBAL.mark();
    let reachable = Rc::new(Node(RefCell::new(Some(Rc::new(Node(RefCell::new(None)))))));
    let hidden = black_box(make_a_cycle());
    wipe_dead_frames();

    // SAFETY: the stack is mapped, and the other CPUs sleep with their timers off.
    let lost = with_stack(stack_top, |stack| unsafe { GLOBAL.scan(&[stack]) }).since(mark);
    println!(
        "of {} new blocks, nothing points to these:",
        GLOBAL.leaks_since(mark).blocks().count()
    );
    println!("{lost}");
    let node = ptr::with_exposed_provenance::<Node>(!black_box(hidden));
    let holds_node =
        |block: Block| (block.address..block.address + block.layout.size()).contains(&node.addr());
    let is_caught = lost.blocks().count() == 2 && lost.blocks().any(holds_node);

    // SAFETY: the other node keeps this one alive until `take` has returned.
    drop(unsafe { &*node }.0.take());
    drop(black_box(reachable));
    is_caught
}

/// Returned functions leave pointers on the stack, which the scan's own frames might then cover.
#[inline(never)]
fn wipe_dead_frames() {
    black_box(&mut [0_u8; 4096]);
}
