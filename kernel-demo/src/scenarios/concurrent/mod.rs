//! The parts of the demo in which all CPUs and their interrupt handlers allocate at once. They need
//! the `KernelHeap` under `Box` and `Vec`. For the other allocators, `one_cpu.rs` takes their place.

mod fork;
mod frames;
mod hang;
mod page_cache;
mod picture;
mod smp;
mod soak;

use alloc::string::String;
use core::fmt;

use kernel_demo::heap::{self, ram};
use kernel_demo::println;
use kernel_demo::smp::count as cpu_count;
use kernel_demo::workload::{self, Count};

use super::Scenario;
use super::units::Bytes;

pub const SCENARIOS: &[Scenario] = &[
    ("smp", |_| smp::play()),
    ("fork", |_| fork::play()),
    ("hang", |_| hang::play()),
    ("page-cache", |_| page_cache::play()),
    ("picture", picture::play),
    ("soak", |_| soak::play()),
];

/// Says what the heap lives on, and shows that each CPU has its own cache.
pub fn introduce() {
    let size = Bytes(ram::HEAP.stats().total);
    println!("Box, Vec and page tables live on {}: {size} of RAM, {Cpus}.", heap::NAME);
    let fast = ram::cpus_on_fast_path();
    println!("On {fast} of {Cpus}, the common call to the KernelHeap takes no lock.");
    assert_eq!(fast, cpu_count().min(ram::CACHED_CPUS));
}

/// Takes the `table` once every CPU's timer handler has allocated a few times.
pub fn with_timer_events(table: fn() -> String) -> String {
    workload::with_timers(|| {
        while (0..cpu_count()).any(|cpu| Count::InHandler.on(cpu) < 20) {
            x86_64::instructions::hlt();
        }
        println!("   The timer events are allocated by an interrupt handler on each CPU.");
        table()
    })
}

/// Prints how many CPUs are running.
struct Cpus;

impl fmt::Display for Cpus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match cpu_count() {
            1 => f.write_str("1 CPU"),
            count => write!(f, "{count} CPUs"),
        }
    }
}
