//! A page cache fills RAM, and no request fails for it.

use kernel_demo::workload::full_ram;
use kernel_demo::{heap, println};

use super::Cpus;
use super::frames::FreeFrames;

/// The cache gets this much of a larger machine, since an emulator fills pages slowly.
const MOST_RAM: usize = 256 << 20;

pub fn play() {
    let (free, used) = (FreeFrames::count(), heap::used());
    println!("On {Cpus}: a page cache whose frames the heap may evict.");
    full_ram::run(MOST_RAM);
    println!();
    free.expect_back();
    assert_eq!(heap::used(), used, "bytes were lost");
    println!("every byte is back");
}
