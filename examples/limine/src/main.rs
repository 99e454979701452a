//! A kernel that Limine boots, with its heap and its frames on all of RAM.
//!
//! `cargo xtask run --example limine --limine FOLDER` boots it, where the folder holds a binary
//! release of Limine. It needs no linker script, since Limine moves it to the higher half.
//! In a copy, these commands boot it, with the path of your system's UEFI firmware:
//!
//! ```sh
//! cargo build
//! install -D ../limine/BOOTX64.EFI disk/EFI/BOOT/BOOTX64.EFI
//! cp target/x86_64-unknown-none/debug/kheap-limine disk/kernel
//! cp limine.conf disk
//! qemu-system-x86_64 -nic none -display none -serial stdio -device isa-debug-exit,iobase=0xf4 \
//!     -bios /usr/share/ovmf/OVMF.fd -drive if=virtio,format=raw,readonly=on,file=fat:disk
//! ```

#![no_std]
#![no_main]

mod pc;

use core::ptr;

use kheap::KernelHeap;
use kheap::x86_64::X86Platform;
use limine::BaseRevision;
use limine::request::{HhdmRequest, MemoryMapRequest, ModuleRequest};
use self_check::Kept;

#[global_allocator]
static HEAP: KernelHeap<X86Platform, 8> = KernelHeap::empty();
// For gdb's `kheap` commands.
kheap::debugger!(HEAP);

// Limine finds these in the kernel's image, and answers them before it starts the kernel. A release
// that does not know this revision of the protocol uses an older one, which serves this kernel too.
#[used]
static REVISION: BaseRevision = BaseRevision::with_revision(6);
static DIRECT_MAP: HhdmRequest = HhdmRequest::new();
static MEMORY_MAP: MemoryMapRequest = MemoryMapRequest::new();
static MODULES: ModuleRequest = ModuleRequest::new();

// The linker puts the constants and the code between these two.
unsafe extern "C" {
    static __executable_start: u8;
    static etext: u8;
}

#[unsafe(no_mangle)]
extern "C" fn _start() -> ! {
    pc::serial().init();
    let direct_map = DIRECT_MAP.get_response().expect("Limine maps physical memory");
    let map = MEMORY_MAP.get_response().expect("Limine gives a memory map");
    let module = MODULES.get_response().expect("limine.conf names a module").modules()[0];

    let (start, entries) = (&raw const __executable_start, map.entries());
    let bytes = ptr::slice_from_raw_parts;
    // SAFETY: Limine has mapped all three.
    let kept = unsafe {
        [
            Kept::new("the kernel's image", bytes(start, (&raw const etext).addr() - start.addr())),
            Kept::new("the module", bytes(module.addr(), module.size() as usize)),
            Kept::new("the memory map", bytes(entries.as_ptr().cast(), size_of_val(entries))),
        ]
    };

    // SAFETY: the responses are Limine's, and nothing else uses the memory that it calls usable.
    unsafe { HEAP.add_limine_memory(direct_map, map, &[]) }.expect("there is memory");
    // SAFETY: no other CPU has this number.
    unsafe { X86Platform::register_cpu(0) };

    // This kernel stays on Limine's stack, page tables and GDT. Once yours has its own, and has read
    // every response, `HEAP.reclaim_boot_memory()` adds the memory that they were in.
    self_check::run(&HEAP, 1, &kept, &mut pc::serial());
    pc::exit(true)
}
