//! talc behind a spin lock.

#![no_std]
#![no_main]

use talc::{TalcLock, source::Manual};

kheap_size::program!(TalcLock<spin::Mutex<()>, Manual> = TalcLock::new(Manual), |heap, start, len| heap.lock().claim(start, len));
