//! Sequences of calls on each kind of heap.
#![no_main]

use kheap_model::{Dice, scenario};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut dice = Dice::from_bytes(bytes);
    dice.pick(&[scenario::heap, scenario::locked, scenario::kernel, scenario::growing])(&mut dice);
});
