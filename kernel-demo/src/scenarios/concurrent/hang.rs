//! Hangs with the heap's lock held, for gdb to look into.
//!
//! The bug is one that kernels really have: an NMI handler prints the heap's statistics. When the NMI
//! strikes inside the heap, the handler waits for a lock that its own CPU holds.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::hint::black_box;
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use kernel_demo::heap::ram::HEAP;
use kernel_demo::objects::{INODES, Inode};
use kernel_demo::{apic, exit, interrupts, println, smp};
use kheap::{FrameTag, Frames};

/// The addresses of a live inode, a freed block and a shared frame, for `kheap whois`.
#[unsafe(no_mangle)]
static SUSPECTS: [AtomicUsize; 3] = [const { AtomicUsize::new(0) }; _];
static SHARED: FrameTag = FrameTag::new("shared-memory");
static IS_DUE: AtomicBool = AtomicBool::new(false);
static HAS_HUNG: AtomicBool = AtomicBool::new(false);

pub fn play() {
    assert!(smp::count() >= 2, "one CPU must send the NMIs to another, so use --cpus 2 or more");
    let inodes: Vec<_> = (0..7).map(|id| INODES.alloc(Inode::new(id)).unwrap()).collect();
    let frame = HEAP.alloc_frames(Frames::new(1).tag(&SHARED)).unwrap();
    HEAP.share_frame(frame).unwrap();
    let suspects = [
        ("a live inode", ptr::from_ref::<Inode>(&inodes[0]).addr()),
        ("a freed block", ptr::from_ref(&*black_box(Box::new([0_u8; 48]))).addr()),
        ("a shared frame", HEAP.frame_pointer(frame).unwrap().addr().get()),
    ];
    for (slot, (what, address)) in SUSPECTS.iter().zip(suspects) {
        slot.store(address, SeqCst);
        println!("There is {what} at {address:#x}.");
    }

    println!("{}\nAn NMI handler now asks for the same, until the kernel hangs.", HEAP.stats());
    interrupts::set_nmi_handler(on_nmi);
    smp::run_on_all(|cpu| match cpu {
        0 => loop {
            IS_DUE.store(true, SeqCst);
            black_box(HEAP.stats());
        },
        1 => {
            while !HAS_HUNG.load(SeqCst) {
                // Each NMI waits for a round of the other loop, so that it strikes at a new place.
                if IS_DUE.swap(false, SeqCst) {
                    apic::send_nmi(smp::apic_id(0));
                }
            }
            exit::halt()
        }
        _ => {}
    });
}

fn on_nmi() {
    // A correct handler would use this result, and say that the heap is busy if there is none.
    if HEAP.try_stats().is_none() {
        HAS_HUNG.store(true, SeqCst);
        println!("It hangs. Under --gdb, press Ctrl-C and try `help kheap`.");
        hang();
    }
}

/// It has a plain name, so that a breakpoint can wait for the hang.
#[unsafe(no_mangle)]
#[inline(never)]
fn hang() {
    black_box(HEAP.stats());
}
