//! The demo: boots, then plays the scenario that the boot options name.

#![no_std]
#![no_main]

extern crate alloc;

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use bootloader_api::{BootInfo, entry_point};
use kernel_demo::{BOOT_CONFIG, exit, heap, options, println};

entry_point!(main, config = &BOOT_CONFIG);

fn main(boot: &'static mut BootInfo) -> ! {
    // SAFETY: this is the entry point, and it was declared with `BOOT_CONFIG`.
    unsafe { kernel_demo::init(boot) };

    match options::get("scenario").unwrap_or("tour") {
        "tour" => collections(),
        other => {
            println!("There is no scenario {other:?}. The choices are: tour.");
            exit::exit(false)
        }
    }
    exit::screenshot();
    exit::finish()
}

fn collections() {
    let before = heap::used();
    let answer = Box::new(42);
    let numbers: Vec<u64> = (1..=1000).collect();
    let squares: BTreeMap<u64, u64> = numbers.iter().map(|&n| (n, n * n)).collect();
    println!(
        "Box at {answer:p}, Vec of {}, BTreeMap with 12 -> {}",
        numbers.len(),
        squares[&12]
    );
    println!("{} bytes in use", heap::used());
    drop((answer, numbers, squares));
    println!("{} bytes in use after dropping them", heap::used());
    assert_eq!(heap::used(), before);
}
