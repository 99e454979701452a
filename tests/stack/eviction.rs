//! Requests that evict, whose `evict` allocates.

use std::fmt::Write;
use std::hint::black_box;

use kheap::{FrameTag, Frames, Growth};
use kheap_model::{KIB, MIB, layout};

use super::{CALL, Kernel, MB, Premapped, Sink, Table, give_ram, leak};

/// A call, within it one that an `evict` makes, and within that one that the hook makes.
const THREE_CALLS: usize = 10 * KIB;
/// A call whose source takes frames, an `evict` for those that allocates, and the source again. Even that
/// must fit a stack of 16 KiB.
const FOUR_CALLS: usize = 14 * KIB;

/// Gives a heap RAM, and lets a page cache with this tag have all of it.
fn fill_with_cache(heap: &Kernel, tag: &'static FrameTag) {
    give_ram(heap, 4 * MB);
    (0..heap.available_frames()).for_each(|_| _ = heap.alloc_frames(Frames::new(1).tag(tag)));
}

/// An `evict` that asks for a block and for a frame to move to, and frees its frame whatever it gets.
fn allocate_and_free(heap: &Kernel, tag: &'static FrameTag, frame: u64) -> bool {
    let _ = black_box(heap.allocate(layout(3000, 8)));
    let _ = black_box(heap.alloc_frames(Frames::new(1).tag(tag)));
    // SAFETY: the cache has only single frames, and uses none.
    unsafe { heap.free_frames(frame, 1) }.is_ok()
}

#[test]
fn an_evict_that_allocates() {
    static HEAP: Kernel = Kernel::empty();
    static TAG: FrameTag =
        FrameTag::new("cache").evict_with(|it| allocate_and_free(&HEAP, &TAG, it));
    let mut table = Table::default();
    fill_with_cache(&HEAP, &TAG);
    let mut run = 0;
    table.add("frames", THREE_CALLS, || {
        HEAP.alloc_frames(Frames::new(20).below(3 * MB)).map(|start| run = start).is_ok()
    });
    table
        .add("a cached frame", THREE_CALLS, || HEAP.alloc_frames(Frames::new(1).tag(&TAG)).is_ok());
    table.add("a block", THREE_CALLS, || HEAP.allocate(layout(20_000, 8)).is_ok());
    table
        .add("inspect: frameinfo", CALL, || write!(Sink, "{}", HEAP.inspect().frameinfo()).is_ok());
    HEAP.set_oom_hook(|_| HEAP.allocate(layout(5000, 8)).is_ok());
    table.add("with a hook that allocates", THREE_CALLS, || {
        HEAP.allocate(layout(20_000, 8)).is_ok()
    });
    // SAFETY: the run is live and unused.
    table.add("free_frame_range", CALL, || unsafe { HEAP.free_frame_range(run + 4096, 5) }.is_ok());
}

#[test]
fn an_evict_that_allocates_for_a_source_that_takes_frames() {
    static HEAP: Kernel = Kernel::empty();
    static SOURCE: Premapped = Premapped(Some(&HEAP));
    static TAG: FrameTag =
        FrameTag::new("cache").evict_with(|it| allocate_and_free(&HEAP, &TAG, it));
    fill_with_cache(&HEAP, &TAG);
    // SAFETY: the window is unused, and stays mapped.
    unsafe { HEAP.grow_from(Growth::new(&SOURCE, leak(64 * MIB), 64 * MIB)) }.unwrap();
    Table::default().add("a block", FOUR_CALLS, || HEAP.allocate(layout(20_000, 8)).is_ok());
}
