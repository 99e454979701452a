//! Memory maps with usable and reserved ranges.
#![no_main]

use kheap_model::{Dice, scenario};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| scenario::memory_map(&mut Dice::from_bytes(bytes)));
