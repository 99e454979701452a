//! Sequences of frame calls, on a heap with a memory map and on the buddy system alone.
#![no_main]

use kheap_model::{Dice, scenario};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut dice = Dice::from_bytes(bytes);
    dice.pick(&[scenario::frames, scenario::buddy, scenario::page_cache])(&mut dice);
});
