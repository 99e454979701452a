//! How memory flows between the buddy system and the bins.

use super::{DMA, DMA32, KIB, Rig, block, pages, run};
use crate::buddy::Space;
use crate::raw::align::PAGE_SIZE;
use crate::region::tests::Ground;
use crate::tuning::SECTION;

impl Rig {
    /// Whether each of the first sections is the bins'.
    fn sections<const COUNT: usize>(&mut self) -> [bool; COUNT] {
        assert_eq!(self.fault(), None);
        core::array::from_fn(|index| {
            let page = self.page(index * SECTION / PAGE_SIZE);
            self.pool().is_in_bins(page)
        })
    }

    /// Allocates a block. Each try takes back some loose pages, so it goes on while there are any.
    fn alloc_patiently(&mut self, size: usize) -> Option<usize> {
        (0..1000).find_map(|_| self.alloc(size))
    }
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn the_bins_go_up_by_whole_sections_and_runs_go_down() {
    let mut rig = Rig::new(8 * SECTION);
    assert_eq!((rig.alloc(1000), rig.pool.bins.free()), (Some(0), SECTION - 1000));
    for section in [7, 6, 5] {
        let start = rig.take(run(SECTION / PAGE_SIZE, Space::Pages));
        assert_eq!(start, Some(section * SECTION));
    }
    assert_eq!(rig.take(run(1, Space::Pages)), Some(4 * SECTION));
    // The new section joins the extent that the last one ended with.
    assert_eq!(rig.alloc(SECTION), Some(1000));
    assert_eq!(rig.sections(), [true, true, false, false, false, false, false, false]);
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_long_extent_returns_its_whole_sections_and_no_single_pages() {
    let mut rig = Rig::with_holes(8 * SECTION, Some(1000..SECTION - 1000));
    assert_eq!(rig.pool().buddy.pages(), 0);
    rig.free(SECTION - 1000..7 * SECTION + 9000);
    assert_eq!(rig.sections(), [true, false, false, false, false, false, false, true]);
    assert_eq!(rig.pool().buddy.pages() * PAGE_SIZE, 6 * SECTION);
    assert!(rig.pool().loose_from().is_none());
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn loose_pages_are_all_taken_back_before_another_section() {
    let (mut rig, holes) = (Rig::new(4 * SECTION), 50);
    assert_eq!(rig.alloc(SECTION), Some(0));
    (0..holes).for_each(|index| rig.free(pages(3 * index..3 * index + 2)));
    rig.flush();
    assert_eq!(rig.pool.bins.free(), 0);
    for _ in 0..holes {
        assert!(rig.alloc_patiently(2 * PAGE_SIZE).unwrap() < SECTION);
    }
    assert_eq!(rig.sections(), [true, false, false, false]);
    assert_eq!(rig.alloc(2 * PAGE_SIZE), Some(SECTION));
}

#[test]
fn a_section_ends_where_its_frames_say_and_is_given_up_when_it_is_all_free() {
    let mut rig = Rig::on(Ground::with_memory(64 * KIB));
    rig.add_apart(0..16, Some(DMA32 + SECTION / PAGE_SIZE - 6));
    let owners =
        |rig: &mut Rig| [0, 5, 6].map(|it| rig.page(it)).map(|it| rig.pool().is_in_bins(it));
    assert_eq!((rig.alloc(1000), rig.pool.bins.free()), (Some(0), 6 * PAGE_SIZE - 1000));
    rig.flush();
    assert_eq!(owners(&mut rig), [true, true, false]);
    rig.free(0..1000);
    rig.flush();
    assert_eq!((owners(&mut rig), rig.pool().buddy.pages(), rig.fault()), ([false; 3], 16, None));
}

#[test]
fn a_pressed_pool_gives_the_bins_no_page_that_they_do_not_need() {
    let mut rig = Rig::new(64 * KIB);
    rig.pool().press();
    assert_eq!((rig.alloc(1000), rig.pool.bins.free()), (Some(0), PAGE_SIZE - 1000));
    rig.pool().relax();
    assert_eq!((rig.alloc(60 * KIB), rig.fault()), (Some(1000), None));
}

#[test]
fn a_run_that_was_cut_from_the_bins_merges_back_with_their_extents() {
    let mut rig = Rig::with_holes(64 * KIB, Some(1000..14_000));
    assert_eq!(rig.take(run(2, Space::Pages)), Some(PAGE_SIZE));
    rig.free_run(pages(1..3));
    assert_eq!((rig.pool.bins.free(), rig.alloc(13_000), rig.fault()), (13_000, Some(1000), None));
}

#[test]
fn the_bins_never_take_memory_below_1_mib() {
    let mut rig = Rig::on(Ground::with_memory(64 * KIB));
    rig.add_apart(0..16, Some(DMA - 8));
    assert_eq!(rig.alloc(1000), Some(32 * KIB));
    let mut live = rig.block(32 * KIB..32 * KIB + 1000);
    // SAFETY: the block is live.
    assert!(!unsafe { rig.pool().widen(&mut live, 32 * KIB + 8, 8) });
    rig.free(32 * KIB..32 * KIB + 1000);
    rig.flush();
    assert_eq!((rig.alloc(32 * KIB + 8), rig.search(block(32 * KIB + 8)).0), (None, None));
    assert_eq!(rig.alloc_patiently(32 * KIB), Some(32 * KIB));
    assert_eq!((rig.alloc(1000), rig.search(block(1000)).0), (None, None));
    // A low run does not go to the bins either, though it shares their section.
    assert_eq!(rig.take(run(8, Space::Frames { from: 0, below: DMA })), Some(0));
    rig.free_run(pages(0..8));
    assert_eq!(
        (rig.pool().usable(), rig.pool().available(), rig.fault()),
        (0, 8 * PAGE_SIZE, None)
    );
}

#[test]
fn the_wilderness_may_shrink_to_the_start_of_a_region_that_another_kind_touches() {
    let mut rig = Rig::on(Ground::with_memory(32 * KIB));
    rig.add_apart(0..4, None);
    rig.add_apart(4..8, Some(DMA32));
    assert_eq!(rig.alloc(16 * KIB), Some(0));
    rig.pool().press();
    assert_eq!(rig.alloc(1000), Some(16 * KIB));
    rig.pool().relax();
    rig.free(16 * KIB..16 * KIB + 1000);
    // This extent ends at the address where the wilderness will, but in the other region.
    rig.free(15_000..16 * KIB);
    rig.flush();
    assert_eq!(rig.fault(), None);
}
