//! A kernel that GRUB boots by Multiboot2, with its heap and its frames on the RAM below 4 GiB.
//!
//! `cargo xtask run --example multiboot2` boots it. In a copy, these commands do:
//!
//! ```sh
//! cargo build
//! install -D target/x86_64-unknown-none/debug/kheap-multiboot2 disk/kernel
//! install -D grub.cfg disk/boot/grub/grub.cfg
//! grub-mkrescue --output grub.iso disk
//! qemu-system-x86_64 -nic none -display none -serial stdio -device isa-debug-exit,iobase=0xf4 \
//!     -cdrom grub.iso
//! ```

#![no_std]
#![no_main]

mod pc;

use core::ptr;

use kheap::KernelHeap;
use kheap::x86_64::X86Platform;
use multiboot2::BootInformation;
use self_check::Kept;

#[global_allocator]
static HEAP: KernelHeap<X86Platform, 8> = KernelHeap::empty();
// For gdb's `kheap` commands.
kheap::debugger!(HEAP);

core::arch::global_asm!(include_str!("start.s"), options(att_syntax));

// From `kernel.ld`. The stack and the page tables are part of the image.
unsafe extern "C" {
    static image_start: u8;
    static constants_end: u8;
    static image_end: u8;
}

#[unsafe(no_mangle)]
extern "C" fn main(magic: u32, information: u32) -> ! {
    pc::serial().init();
    assert_eq!(magic, multiboot2::MAGIC, "the boot loader does not speak Multiboot2");
    // `start.s` maps each physical address at the same virtual one, but only up to 4 GiB.
    let (offset, unmapped) = (ptr::null_mut(), 4 << 30..u64::MAX);
    // Each pointer is made from its address. The compiler drops an access through null plus a number.
    let at = ptr::with_exposed_provenance::<u8>;
    // SAFETY: the magic number says that the boot information is at this address.
    let boot = unsafe { BootInformation::load(at(information as usize).cast()) };
    let boot = boot.expect("the boot information can be read");
    let module = boot.module_tags().next().expect("grub.cfg names a module");
    let [start, constants, end] =
        [&raw const image_start, &raw const constants_end, &raw const image_end]
            .map(|symbol| symbol.addr());

    let bytes = |address, len| ptr::slice_from_raw_parts(at(address), len);
    // SAFETY: all three are below 4 GiB, and so are mapped.
    let kept = unsafe {
        [
            Kept::new("the kernel's image", bytes(start, constants - start)),
            Kept::new("the boot information", bytes(boot.start_address(), boot.total_size())),
            Kept::new("the module", bytes(module.start_address() as _, module.module_size() as _)),
        ]
    };

    // SAFETY: the information is GRUB's, and all else that this kernel uses is in its image.
    unsafe { HEAP.add_multiboot2_memory(offset, &boot, start as u64..end as u64, &[unmapped]) }
        .expect("there is memory");
    // SAFETY: no other CPU has this number.
    unsafe { X86Platform::register_cpu(0) };

    self_check::run(&HEAP, 1, &kept, &mut pc::serial());
    pc::exit(true)
}
