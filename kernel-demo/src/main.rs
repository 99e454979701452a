//! The demo: boots, then plays the scenario that the boot options name.

#![no_std]
#![no_main]

extern crate alloc;

mod scenarios;

use bootloader_api::{BootInfo, entry_point};
use kernel_demo::{BOOT_CONFIG, exit, heap, options, println};

entry_point!(main, config = &BOOT_CONFIG);

// gdb's `kheap` commands ask the global allocator, or under another crate's the heap that has the frames.
#[cfg(not(feature = "peer"))]
kheap::debugger!(heap::GLOBAL);
#[cfg(feature = "peer")]
kheap::debugger!(heap::ram::HEAP);

fn main(boot: &'static mut BootInfo) -> ! {
    // SAFETY: this is the entry point, and it was declared with `BOOT_CONFIG`.
    unsafe { kernel_demo::init(boot) };

    let name = options::get("scenario").unwrap_or("tour");
    let Some((_, play)) = scenarios::all().find(|(known, _)| *known == name) else {
        println!("There is no scenario {name:?} on {}. The choices are:", heap::NAME);
        scenarios::all().for_each(|(name, _)| println!("  {name}"));
        exit::exit(false)
    };
    let audit = heap::Audit::begin();
    play(boot);
    audit.end("the scenario");
    exit::screenshot();
    exit::finish()
}
