//! A kernel for gdb to look into. It first sleeps with a sound heap. Once woken, it overflows one block and
//! writes to another after its free. The heap panics at that with its lock held, and the panic handler
//! waits for the lock.

#![no_std]
#![no_main]

use core::alloc::{GlobalAlloc, Layout};
use core::arch::{asm, global_asm};
use core::fmt::{self, Write};
use core::hint::black_box;
use core::panic::PanicInfo;
use core::ptr;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use kheap::checked::{CallSite, Checked, Hooks};
use kheap::riscv::RiscvPlatform;
use kheap::{Cache, FrameTag, Frames, KernelHeap};

type Heap = Checked<KernelHeap<RiscvPlatform, 1>, Debugging>;

static HEAP: Heap = Checked::new(KernelHeap::empty());
kheap::debugger!(HEAP);

static INODES: Cache<[u8; 600], Heap> = Cache::new("inode", &HEAP);
static SHARED: FrameTag = FrameTag::new("shared-memory");

/// The addresses of a live inode, a freed block and a shared frame.
#[unsafe(no_mangle)]
static SUSPECTS: [AtomicUsize; 3] = [const { AtomicUsize::new(0) }; _];

/// RAM between the kernel and the device tree.
const RAM: core::ops::Range<u64> = 0x8100_0000..0x8180_0000;

struct Debugging;

impl Hooks for Debugging {
    type Platform = RiscvPlatform;

    #[inline(always)]
    fn call_site() -> CallSite {
        // SAFETY: the kernel's image, with the stack, is ordinary memory.
        unsafe {
            CallSite::from_frame_pointers(|at| (0x8020_0000..RAM.start).contains(&(at as u64)))
        }
    }
}

global_asm!(
    ".section .start, \"ax\"",
    ".global start",
    "start: la sp, stack_top",
    "       li fp, 0",
    "       la t0, trap",
    "       csrw stvec, t0",
    "       tail {main}",
    ".balign 4",
    "trap:  tail {exception}",
    ".bss",
    ".balign 16",
    ".skip 64 << 10",
    "stack_top:",
    main = sym main,
    exception = sym exception,
);

extern "C" fn main() -> ! {
    let (small, large) = (Layout::new::<[u8; 48]>(), Layout::new::<[u8; 100 << 10]>());
    let (heap, gate) = (HEAP.inner(), Layout::new::<[u8; 70 << 10]>());
    // SAFETY: paging is off, nothing else uses that RAM, and only one hart runs. The bugs are on purpose.
    unsafe {
        RiscvPlatform::register_cpu(0);
        heap.add_physical(ptr::null_mut(), Some(RAM), &[]).unwrap();
        let inodes = [(); 7].map(|()| INODES.alloc([0; 600]).unwrap());
        let (freed, frame) =
            (HEAP.alloc(small), HEAP.alloc_frames(Frames::new(1).tag(&SHARED)).unwrap());
        HEAP.dealloc(freed, small);
        HEAP.share_frame(frame).unwrap();
        let suspects = [inodes[0].as_ptr().addr(), freed.addr(), frame as usize];
        SUSPECTS.iter().zip(suspects).for_each(|(slot, address)| slot.store(address, SeqCst));
        // The second block keeps the first from merging with the rest of the heap.
        let (victim, _gate) = (heap.alloc(large), heap.alloc(gate));
        heap.dealloc(victim, large);

        _ = writeln!(Serial, "{}", heap.stats());
        // No interrupt is on, so only gdb's command can end this.
        asm!("wfi");

        ptr::with_exposed_provenance_mut::<u8>(inodes[0].as_ptr().expose_provenance() + 600)
            .write(0);
        victim.add(large.size() - 24).write_bytes(0x10, 24);
        black_box(heap.alloc(large));
    }
    panic!("the heap did not notice")
}

extern "C" fn exception() -> ! {
    panic!("CPU exception")
}

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    _ = writeln!(Serial, "{info}\n{}", HEAP.describe(0));
    hang()
}

/// It has a plain name, so that a breakpoint can wait for the hang.
#[unsafe(no_mangle)]
fn hang() -> ! {
    loop {
        black_box(HEAP.inner().stats());
    }
}

struct Serial;

impl Write for Serial {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let port = ptr::with_exposed_provenance_mut::<u8>(0x1000_0000);
        // SAFETY: this is the transmit register of the board's UART.
        text.bytes().for_each(|byte| unsafe { port.write_volatile(byte) });
        Ok(())
    }
}
