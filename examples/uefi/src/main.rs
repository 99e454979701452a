//! A UEFI application that leaves the boot services, and puts its heap and its frames on all of RAM.
//! It then lets the heap map pages, for which it needs a top page table of its own.
//!
//! `cargo xtask run --example uefi` boots it. In a copy, these commands do, with the path of your
//! system's UEFI firmware:
//!
//! ```sh
//! cargo build
//! install -D target/x86_64-unknown-uefi/debug/kheap-uefi.efi disk/EFI/BOOT/BOOTX64.EFI
//! qemu-system-x86_64 -nic none -display none -serial stdio -device isa-debug-exit,iobase=0xf4 \
//!     -bios /usr/share/ovmf/OVMF.fd -drive if=virtio,format=raw,readonly=on,file=fat:disk
//! ```

#![no_std]
#![no_main]

extern crate alloc;

mod growth;
mod pc;

use core::ptr;

use kheap::KernelHeap;
use kheap::x86_64::X86Platform;
use self_check::Kept;
use uefi::mem::memory_map::MemoryMap;
use uefi::proto::loaded_image::LoadedImage;
use uefi::{Status, boot};

#[global_allocator]
static HEAP: KernelHeap<X86Platform, 8> = KernelHeap::empty();

#[uefi::entry]
fn main() -> Status {
    let code = own_code();
    // SAFETY: no protocol is still open, and no boot service is called after this.
    let map = unsafe { boot::exit_boot_services(None) };
    // The firmware's interrupt handlers are of no use from here on.
    x86_64::instructions::interrupts::disable();
    pc::serial().init();

    // SAFETY: the firmware's page tables, which stay in use, map both.
    let kept = unsafe {
        [Kept::new("the application's image", code), Kept::new("the memory map", map.buffer())]
    };

    // Those tables map each physical address at the same virtual one. Firmware with strict memory
    // protection leaves free memory out of them, and there a kernel must first make its own.
    let offset = ptr::null_mut();
    // SAFETY: QEMU's firmware maps all conventional memory, and its boot services have ended.
    unsafe { HEAP.add_uefi_memory(offset, &map, &[]) }.expect("there is memory");
    // SAFETY: no other CPU has this number.
    unsafe { X86Platform::register_cpu(0) };

    // This kernel stays on the firmware's stack, page tables, GDT and IDT. Once yours has its own,
    // `HEAP.reclaim_boot_memory()` adds the memory of the boot services too.
    self_check::run(&HEAP, 1, &kept, &mut pc::serial());

    // SAFETY: the firmware's tables are active, and no other CPU runs.
    unsafe { growth::start() };
    growth::check(&mut pc::serial());
    pc::exit(true)
}

/// The application's image, from its headers to the end of its code. Only the check needs this.
fn own_code() -> *const [u8] {
    let image = boot::open_protocol_exclusive::<LoadedImage>(boot::image_handle());
    let start = image.expect("an application has an image").info().0.cast::<u8>();
    // SAFETY: the image starts with the headers of a PE file, which have these fields.
    let field = |at: usize| unsafe { start.add(at).cast::<u32>().read_unaligned() } as usize;
    let (code_size, code_start) = (field(field(0x3c) + 28), field(field(0x3c) + 44));
    ptr::slice_from_raw_parts(start, code_start + code_size)
}
