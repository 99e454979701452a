//! The way from an address to its region, record and summary, and the memory for the other layers' tests.

extern crate std;

use core::ops::Range;
use std::alloc::{self, Layout};
use std::vec::Vec;

use super::{CELL, Kind, Map, Page, Plan, Plane, Record, Row, WORD_PAGES};
use crate::error::RegionError;
use crate::raw::Hardening;
use crate::raw::align::{GRANULE, PAGE_SIZE};
use crate::raw::block::Block;

/// An address for regions that have no memory behind them. It is aligned to the largest buddy block.
pub(crate) const NOWHERE: usize = 1 << 30;

/// `full`, or `small` under Miri, which is thousands of times slower.
pub(crate) const fn scaled(full: usize, small: usize) -> usize {
    if cfg!(miri) { small } else { full }
}

/// A map, with the host's memory that it uses.
pub(crate) struct Ground {
    pub(crate) map: Map,
    /// The address of its memory.
    pub(crate) start: usize,
    owned: Vec<(*mut u8, Layout)>,
}

impl Ground {
    pub(crate) fn empty() -> Self {
        Self { map: Map::EMPTY, start: 0, owned: Vec::new() }
    }

    /// Memory that is in no region yet. It is aligned to its size, so buddy blocks lie alike in each run.
    pub(crate) fn with_memory(size: usize) -> Self {
        let mut ground = Self::empty();
        ground.start = ground.storage(size, size.next_power_of_two()).addr();
        ground
    }

    /// Regions with these numbers of pages, which touch and have memory behind them.
    pub(crate) fn new(regions: &[usize]) -> Self {
        let size = regions.iter().sum::<usize>() * PAGE_SIZE;
        let mut ground = Self::with_memory(size);
        // SAFETY: the memory is new, and the block is dropped at once.
        Hardening::note_memory(&unsafe { ground.block(0, size) });
        let mut next = ground.start;
        for &pages in regions {
            ground.add(next, pages).unwrap();
            next += pages * PAGE_SIZE;
        }
        ground
    }

    /// The plan of a region whose metadata is apart, in new storage that lives as long as this.
    pub(crate) fn apart(&mut self, start: usize, pages: usize) -> Plan {
        Plan::apart(start, pages, self.storage(Plan::metadata(pages), GRANULE))
    }

    /// The plan of a region that has these bytes of the memory, with its metadata.
    pub(crate) fn inside(&self, bytes: Range<usize>) -> Plan {
        let (memory, layout) = self.owned[0];
        assert!(memory.addr() == self.start && bytes.end <= layout.size());
        Plan::inside(memory.wrapping_add(bytes.start), bytes.len()).unwrap()
    }

    /// Adds a region whose metadata is apart. Its pages are not touched.
    pub(crate) fn add(&mut self, start: usize, pages: usize) -> Result<(), RegionError> {
        let plan = self.apart(start, pages);
        // SAFETY: the storage is new, and lives as long as the map.
        unsafe { self.map.add(&plan) }
    }

    /// As [`add`](Self::add), for physical memory that starts with the frame of this number.
    pub(crate) fn add_physical(&mut self, start: usize, pages: usize, frame: usize) {
        let plan = self.apart(start, pages).physical(frame);
        // SAFETY: the storage is new, and lives as long as the map.
        unsafe { self.map.add(&plan) }.unwrap();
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

    /// The number of marks in all regions.
    pub(crate) fn marks(&self) -> usize {
        let records = self.map.iter().flat_map(|region| region.records());
        records.map(|(_, record)| record.marks()).sum::<usize>() + self.map.outer_marks()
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

fn page(index: usize) -> Page {
    Page::containing(NOWHERE).plus(index)
}

/// Regions that touch, between these pages.
fn touching(edges: &[usize]) -> Ground {
    let mut ground = Ground::empty();
    for pair in edges.windows(2) {
        ground.add(page(pair[0]).address(), pair[1] - pair[0]).unwrap();
    }
    ground
}

#[test]
fn the_map_refuses_overlaps_and_finds_what_a_list_of_ranges_has() {
    // The second base puts the regions just under the last page of the address space.
    let pages = scaled(600, 40);
    for base in [NOWHERE, 0usize.wrapping_sub((pages + 10) * PAGE_SIZE)] {
        let (mut ground, mut rng) = (Ground::empty(), fastrand::Rng::with_seed(1));
        let mut ranges = Vec::<Range<usize>>::new();
        for _ in 0..pages / 3 {
            let (start, count) = (base + rng.usize(..=pages) * PAGE_SIZE, rng.usize(1..10));
            let new = start..start + count * PAGE_SIZE;
            let overlaps = ranges.iter().any(|old| old.start < new.end && new.start < old.end);
            assert_eq!(ground.add(start, count).err(), overlaps.then_some(RegionError::Overlap));
            ranges.extend((!overlaps).then_some(new));
        }
        ranges.sort_by_key(|range| range.start);
        let map = &ground.map;
        assert_eq!(map.validate(), Ok(()));
        assert!(map.iter().map(|it| it.start()..it.data_end()).eq(ranges.iter().cloned()));
        for address in ranges.iter().flat_map(|it| [it.start - 1, it.start, it.end - 1, it.end]) {
            let next = ranges.iter().find(|it| address < it.end).map(|it| it.start);
            assert_eq!(map.at_or_after(address).map(|it| it.start()), next);
            assert_eq!(map.find(address).map(|it| it.start()), next.filter(|&it| it <= address));
        }
    }
}

#[test]
fn a_region_at_any_offset_has_a_record_and_a_bit_for_each_page_of_its_data() {
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..scaled(300, 4) {
        let mut ground = Ground::with_memory(80 * PAGE_SIZE);
        let start = rng.usize(..70 * PAGE_SIZE);
        let end = start + rng.usize(400..10 * PAGE_SIZE);
        let plan = ground.inside(start..end);
        // SAFETY: the memory is new, and lives as long as the map.
        unsafe { ground.map.add(&plan) }.unwrap();
        let region = ground.map.region(plan.start);
        assert!(ground.start + start <= plan.start && plan.start + plan.span <= ground.start + end);
        assert_eq!((plan.start | plan.len) % GRANULE, 0);
        let Range { start: first, end: last } = region.data_pages();
        // If the summary lay over the records or the header, this would damage them.
        for plane in [Plane::Free, Plane::Bins, Plane::Absent] {
            assert!(region.first_with(plane, first..last, true).is_none());
            region.fill(plane, first..last, true);
            assert!(region.first_with(plane, first..last, false).is_none());
        }
        let is_blank = |record: &Record| record.kind() == Kind::PLAIN && record.marks() == 0;
        assert_eq!(region.records().filter(|it| is_blank(it.1)).count(), last.since(first));
        assert_eq!(ground.map.validate(), Ok(()));
    }
}

#[test]
fn free_memory_runs_on_only_into_a_region_of_the_same_kind_and_offset() {
    let (mut ground, at) = (touching(&[0, 1, 2]), |index| page(index).address());
    for (index, frame) in [(2, 500), (3, 501), (4, 900)] {
        ground.add_physical(at(index), 1, frame);
    }
    let map = &ground.map;
    let runs_on = |page| map.neighbour(map.region(at(page)), at(page + 1)).is_some();
    assert_eq!([0, 1, 2, 3, 4].map(runs_on), [true, false, true, false, false]);
    let pages = [501, 900, 502].map(|frame| map.page_of(frame).map(Page::address));
    assert_eq!(pages, [Some(at(3)), Some(at(4)), None]);
}

#[test]
fn each_cell_has_a_mark_of_its_own_and_so_has_the_end_of_a_region() {
    let ground = touching(&[0, 1, 2]);
    let mark = |offset| ground.map.mark(ground.map.region(NOWHERE), NOWHERE + offset);
    for offset in (0..=2 * PAGE_SIZE).step_by(scaled(CELL, 32 * CELL)) {
        assert!(!mark(offset).flip());
        assert!(mark(offset).get() && ground.marks() == 1, "{offset}");
        assert!(offset == 2 * PAGE_SIZE || mark(offset + CELL - GRANULE).get());
        mark(offset).set(false);
    }
    assert_eq!(ground.marks(), 0);
}

#[test]
fn a_new_region_takes_over_the_mark_at_its_start_only_if_it_continues_the_last() {
    for continues in [true, false] {
        let (mut ground, edge) = (touching(&[0, 1]), page(1).address());
        ground.map.mark(ground.map.region(NOWHERE), edge).set(true);
        match continues {
            true => ground.add(edge, 1).unwrap(),
            false => ground.add_physical(edge, 1, 500),
        }
        let seen = [NOWHERE, edge].map(|from| ground.map.mark(ground.map.region(from), edge).get());
        assert_eq!((seen, ground.marks()), ([true, continues], 1));
    }
}

#[test]
fn the_mark_at_the_start_of_a_page_outlives_all_else_in_its_record() {
    let ground = touching(&[0, 1]);
    let (record, last) = (ground.map.record(page(0)), Page::containing(usize::MAX));
    for is_marked in [true, false] {
        record.mark(NOWHERE).set(is_marked);
        record.set_kind(Kind::FREE, 3);
        for link in [Some(Page::new(0)), None, Some(last)] {
            record.set_link(0, link);
            record.set_link(1, link);
            assert!(record.link(0) == link && record.link(1) == link);
            assert_eq!(record.marks(), is_marked.into());
        }
        record.set_label(usize::MAX - 1);
        assert_eq!((record.label(), record.marks()), (usize::MAX - 1, is_marked.into()));
        record.clear();
        assert_eq!((record.mark(NOWHERE).get(), record.marks()), (is_marked, is_marked.into()));
    }
}

#[test]
fn filling_a_plane_across_regions_changes_those_bits_and_no_others() {
    const EDGES: [usize; 6] = [5, 20, 21, 64, 130, 200];
    const PLANES: [Plane; 3] = [Plane::Free, Plane::Bins, Plane::Absent];
    let (ground, mut rng) = (touching(&EDGES), fastrand::Rng::with_seed(3));
    let mut model = [[false; 200]; 3];
    for _ in 0..scaled(500, 3) {
        let (which, first, value) = (rng.usize(..3), rng.usize(5..200), rng.bool());
        let end = rng.usize(first..=200);
        ground.map.fill(PLANES[which], page(first), end - first, value);
        model[which][first..end].fill(value);
        for (region, edges) in ground.map.iter().zip(EDGES.windows(2)) {
            let own = edges[0]..edges[1];
            for (plane, bits) in PLANES.into_iter().zip(&model) {
                // Regions that share a word's pages each have a word of their own.
                for index in (0..200).step_by(scaled(1, 9)) {
                    let expected = own.contains(&index) && bits[index];
                    assert_eq!(region.has(plane, page(index)), expected, "{index}");
                }
                let from = rng.usize(own.clone());
                let expected = (from..own.end).find(|&index| bits[index] == value).map(page);
                assert!(region.first_with(plane, page(from)..page(own.end), value) == expected);
            }
        }
    }
}

#[test]
fn a_row_may_start_wherever_a_word_of_its_pages_is_free_or_beyond_the_region() {
    let mut rng = fastrand::Rng::with_seed(4);
    for _ in 0..scaled(3000, 6) {
        let first = rng.usize(..70);
        let end = first + rng.usize(1..200);
        let ground = touching(&[first, end]);
        let (region, mut is_free) = (ground.map.region(page(first).address()), [true; 400]);
        is_free[..first].fill(false);
        region.fill(Plane::Free, page(first)..page(end), true);
        for _ in 0..rng.usize(..8) {
            let taken = rng.usize(first..end);
            is_free[taken] = false;
            region.fill(Plane::Free, page(taken)..page(taken + 1), false);
        }
        let most = 1 << rng.usize(..8);
        let (count, align, skew) = (rng.usize(1..=most), 1 << rng.usize(..8), rng.usize(..));
        let row = Row { plane: Plane::Free, count, align, skew };
        for word in 0..=end / WORD_PAGES {
            let starts = region.starts(&row, page(0).number() / WORD_PAGES + word);
            for (bit, index) in (word * WORD_PAGES..).take(WORD_PAGES).enumerate() {
                let expected = index < end
                    && page(index).number().wrapping_add(skew) % align == 0
                    && !is_free[index..index + count.min(WORD_PAGES)].contains(&false);
                assert_eq!(starts >> bit & 1 != 0, expected, "{count} by {align} at {index}");
            }
        }
    }
}
