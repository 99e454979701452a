//! Ordinary programs are not stopped.

use kheap_model::scenario::{caches, frames, growing, heap, kernel, locked, memory_map};
use kheap_model::{for_seeds, scaled};

#[test]
fn the_shadow_model_agrees_with_every_heap() {
    let (seeds, steps) = (scaled(12, 1), scaled(4000, 80));
    for scenario in [heap, locked, kernel, growing, frames] {
        for_seeds(seeds, steps, scenario);
    }
    for_seeds(seeds, steps / 4, caches);
    for_seeds(scaled(40, 1), scaled(30, 6), memory_map);
}
