//! The way from an address to its region and record, and the memory for the other layers' tests.

extern crate std;

use std::alloc::{self, Layout};
use std::vec::Vec;

use super::index::Slot;
use super::{Map, Page, Plan, Record, SharedIndex, Side};
use crate::error::RegionError;
use crate::raw::align::PAGE_SIZE;
use crate::raw::block::Block;
use crate::tuning::SECTION;

/// A map, with the host's memory that it uses.
pub(crate) struct Ground {
    pub(crate) map: Map,
    /// The address of the memory of [`new`](Self::new).
    pub(crate) start: usize,
    owned: Vec<(*mut u8, Layout)>,
}

impl Ground {
    pub(crate) fn empty() -> Self {
        Self { map: Map::EMPTY, start: 0, owned: Vec::new() }
    }

    /// Regions with these numbers of pages, which touch and have memory behind them.
    pub(crate) fn new(regions: &[usize]) -> Self {
        let mut ground = Self::empty();
        let size = regions.iter().sum::<usize>() * PAGE_SIZE;
        ground.start = ground.storage(size, size.next_power_of_two()).addr();
        let mut next = ground.start;
        for &pages in regions {
            ground.add(next, pages).unwrap();
            next += pages * PAGE_SIZE;
        }
        ground
    }

    /// Adds address space with no memory behind it.
    pub(crate) fn add(&mut self, start: usize, pages: usize) -> Result<(), RegionError> {
        self.add_as(start, pages, |plan| plan)
    }

    /// As [`add`](Self::add), for physical memory that starts with the frame of this number.
    pub(crate) fn add_physical(&mut self, start: usize, pages: usize, frame: usize) {
        self.add_as(start, pages, |plan| plan.physical(frame)).unwrap();
    }

    /// # Safety
    ///
    /// These bytes of the memory have no other owner.
    pub(crate) unsafe fn block(&self, offset: usize, size: usize) -> Block {
        // SAFETY: by this function's contract.
        unsafe { Block::new(self.start + offset, size) }
    }

    /// The record of the page that has this byte of the memory.
    pub(crate) fn record(&self, offset: usize) -> &Record {
        self.map.record(Page::containing(self.start + offset))
    }

    pub(crate) fn marks(&self) -> usize {
        self.map.regions().flat_map(|region| region.records()).map(|page| page.1.marks()).sum()
    }

    fn add_as(
        &mut self,
        start: usize,
        pages: usize,
        adjust: impl FnOnce(Plan) -> Plan,
    ) -> Result<(), RegionError> {
        let plan = adjust(Plan::apart(start, pages, self.storage(Plan::metadata(pages), 8)));
        crate::raw::hardened::note_memory(plan.start, plan.len);
        // SAFETY: the storage is new, and lives as long as the map.
        unsafe { self.map.add(&plan) }
    }

    fn move_index(&mut self, slots: usize) {
        let size = slots * size_of::<Slot>();
        let storage = self.storage(size, 8);
        // SAFETY: the storage is new, and lives as long as the map.
        unsafe { self.map.move_index(storage, size) };
    }

    /// New bytes that are not zeros, and whose provenance is exposed.
    fn storage(&mut self, size: usize, align: usize) -> *mut u8 {
        let layout = Layout::from_size_align(size, align).unwrap();
        assert_ne!(size, 0);
        // SAFETY: the layout has a size.
        let start = unsafe { alloc::alloc(layout) };
        assert_ne!(start.expose_provenance(), 0);
        // SAFETY: the bytes are new.
        unsafe { start.write_bytes(0xa5, size) };
        self.owned.push((start, layout));
        start
    }
}

impl Drop for Ground {
    fn drop(&mut self) {
        for &(start, layout) in &self.owned {
            // SAFETY: `storage` allocated it so, and the map is not used again.
            unsafe { alloc::dealloc(start, layout) };
        }
    }
}

/// Adds regions of `pages` pages at `starts`, with an index of `slots` that is made half way. The map
/// must find them all. Returns how many the index finds by itself.
fn indexed(starts: &[usize], pages: usize, slots: usize) -> usize {
    let (mut ground, shared, size) = (Ground::empty(), SharedIndex::new(), pages * PAGE_SIZE);
    for (count, &start) in starts.iter().enumerate() {
        if count == starts.len() / 2 {
            ground.move_index(slots);
        }
        ground.add(start, pages).unwrap();
    }
    assert_eq!(ground.map.validate(), Ok(()));
    assert!(ground.map.regions().map(|region| region.start()).is_sorted());
    // SAFETY: it is the only map, and the shared index is not used after it.
    unsafe { shared.publish(&ground.map) };
    let is_indexed = |&&start: &&usize| {
        let edges = [start - 1, start, start + size / 2, start + size - 1, start + size];
        let agrees = edges.map(|address| {
            let owner = starts.iter().copied().find(|&at| (at..at + size).contains(&address));
            assert_eq!(ground.map.find(address).map(|region| region.start()), owner);
            let found = shared.find(address).map(|region| region.start());
            assert!(found.is_none() || found == owner, "{address:#x}");
            found == owner
        });
        !agrees.contains(&false)
    };
    starts.iter().filter(is_indexed).count()
}

#[test]
fn regions_whose_sections_all_have_one_first_slot_are_indexed() {
    let starts: Vec<_> = (1..=32).map(|index| (index * 13 % 32 + 1) * 64 * SECTION).collect();
    assert_eq!(indexed(&starts, 1, 64), 32);
}

#[test]
fn a_section_may_have_a_region_in_each_of_its_pages() {
    let starts: Vec<_> = (SECTION..2 * SECTION).step_by(PAGE_SIZE).rev().collect();
    assert_eq!(indexed(&starts, 1, 2 * starts.len()), starts.len());
}

#[test]
fn regions_of_several_sections_may_collide_and_share_their_ends() {
    let pages = 2 * SECTION / PAGE_SIZE;
    let pair =
        |index: usize| [0, pages + 1].map(|page| index * 64 * SECTION + (page + 3) * PAGE_SIZE);
    let starts: Vec<_> = (1..=5).flat_map(pair).collect();
    assert_eq!(indexed(&starts, pages, 64), 10);
}

#[test]
fn the_directory_finds_what_a_full_index_has_no_slot_for() {
    let starts: Vec<_> = (1..=40).map(|index| index * 3 * SECTION).collect();
    assert_eq!(indexed(&starts, 1, 8), 8);
}

#[test]
fn the_wanted_index_is_at_most_half_full_and_is_asked_for_once() {
    let mut ground = Ground::empty();
    assert_eq!(ground.map.wanted_index(SECTION), 0, "one region is its own index");
    ground.add(SECTION, 3 * SECTION / PAGE_SIZE).unwrap();
    let slots = ground.map.wanted_index(SECTION) / size_of::<Slot>();
    assert!((8..=16).contains(&slots), "{slots}");
    ground.move_index(slots);
    assert_eq!(ground.map.wanted_index(SECTION), 0);
}

#[test]
fn free_memory_runs_on_only_into_a_region_of_the_same_kind_and_offset() {
    let (mut ground, at) = (Ground::empty(), |page| SECTION + page * PAGE_SIZE);
    for (page, frame) in [(0, None), (1, None), (2, Some(500)), (3, Some(501)), (4, Some(900))] {
        ground.add_as(at(page), 1, |plan| frame.map_or(plan, |it| plan.physical(it))).unwrap();
    }
    let map = &ground.map;
    let runs_on = |page| map.neighbour(map.region(at(page)), at(page + 1)).is_some();
    assert_eq!([0, 1, 2, 3, 4].map(runs_on), [true, false, true, false, false]);
    let pages = [501, 900, 502].map(|frame| map.page_of(frame).map(Page::address));
    assert_eq!(pages, [Some(at(3)), Some(at(4)), None]);
}

#[test]
fn the_edges_of_a_page_have_marks_of_their_own() {
    let ground = Ground::new(&[1]);
    let record = ground.record(0);
    let places = [(0, Side::Start), (8, Side::Start), (4088, Side::End), (4096, Side::End)];
    for (offset, side) in places {
        record.set_mark(ground.start + offset, side, true);
        let seen = places.map(|(other, side)| record.is_marked(ground.start + other, side));
        assert_eq!((seen, record.marks()), (places.map(|place| place.0 == offset), 1));
        record.set_mark(ground.start + offset, side, false);
    }
    assert_eq!(record.marks(), 0);
}

#[test]
fn a_page_that_is_not_plain_has_no_marks_at_its_edges() {
    let ground = Ground::new(&[1]);
    let record = ground.record(0);
    // The order of a free block is where those marks would be.
    record.set_kind(super::Kind::FREE, 3);
    assert!(!record.is_marked(ground.start, Side::Start));
    assert!(!record.is_marked(ground.start + PAGE_SIZE, Side::End));
}
