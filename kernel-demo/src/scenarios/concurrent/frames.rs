//! Where the frames of RAM are, for the scenarios that run on all of it.

use kernel_demo::heap::ram::{self, HEAP};
use kernel_demo::{heap, objects, println};
use kheap::{Owner, PAGE_SIZE};

/// The frames whose owner passes `test`.
fn count(test: impl Fn(Owner) -> bool) -> usize {
    let runs = HEAP.inspect().pages().filter(|run| run.physical.is_some() && test(run.owner));
    runs.map(|run| run.pages).sum()
}

/// The bytes of RAM that the buddy system has handed out: for live data, and also for caches, holes
/// between blocks, half-empty slabs and page tables.
pub fn held() -> usize {
    count(|owner| !matches!(owner, Owner::Free | Owner::Metadata)) * PAGE_SIZE
}

/// The bytes of the free objects in slabs, each of which serves one size alone.
pub fn slab_holes() -> usize {
    let holes = HEAP.inspect().pages().map(|run| match run.owner {
        Owner::Slab { used, capacity, .. } => run.pages * PAGE_SIZE * (capacity - used) / capacity,
        _ => 0,
    });
    holes.sum()
}

/// The free frames at one moment, to be compared with those at a later one.
pub struct FreeFrames {
    free: usize,
    in_window: usize,
}

impl FreeFrames {
    /// Empties the caches and counts. The other CPUs must be idle.
    pub fn count() -> Self {
        objects::register();
        heap::settle();
        Self { free: count(|owner| owner == Owner::Free), in_window: ram::frames_in_window() }
    }

    /// Counts again, and panics unless every frame is accounted for.
    pub fn expect_back(self) {
        let now = Self::count();
        let (before, after, kept) = (self.free, now.free, now.in_window - self.in_window);
        println!(
            "Free frames: {before} before, {after} after, and {kept} in new page tables and records."
        );
        if cfg!(feature = "checked") {
            println!("The checked heap keeps its own tables, which have grown.");
        } else {
            assert_eq!(before, after + kept, "frames were lost\n{}", HEAP.stats());
            println!("Every frame is back.");
        }
    }
}
