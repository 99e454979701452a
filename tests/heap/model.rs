//! Seeded runs of every heap against the shadow model.

use kheap_model::{for_seeds, scaled, scenario};

const SEEDS: usize = scaled(40, 2);
const STEPS: usize = scaled(4000, 80);

#[test]
fn heap() {
    for_seeds(SEEDS, STEPS, scenario::heap);
}

#[test]
fn locked_heap() {
    for_seeds(SEEDS, STEPS, scenario::locked);
}

#[test]
fn kernel_heap() {
    for_seeds(SEEDS, STEPS, scenario::kernel);
}

#[test]
fn growing_heap() {
    for_seeds(SEEDS, STEPS, scenario::growing);
}

#[test]
fn named_caches() {
    for_seeds(SEEDS, STEPS / 4, scenario::caches);
}

#[test]
fn frames() {
    for_seeds(SEEDS, STEPS, scenario::frames);
}

#[test]
fn page_cache() {
    for_seeds(SEEDS / 2, scaled(STEPS / 4, 200), scenario::page_cache);
}

#[test]
fn memory_maps() {
    for_seeds(scaled(5 * SEEDS, 4), scaled(30, 6), scenario::memory_map);
    for_seeds(scaled(10, 0), 200, scenario::memory_map);
}

#[test]
fn buddy() {
    for_seeds(5 * SEEDS, STEPS / 4, scenario::buddy);
}
