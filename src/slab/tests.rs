//! The slabs alone. Objects are named by their offset in the memory.

extern crate std;

use core::iter;
use core::ops::Range;
use std::vec::Vec;

use super::{CLASSES, Class, Shape, Slabs};
use crate::raw::access::poke;
use crate::raw::align::{GRANULE, PAGE_SIZE};
use crate::region::tests::Ground;
use crate::region::{Kind, Page, Record};
use crate::tuning::LARGEST_CLASS;

/// The least that a survivor of a dissolved slab takes.
const SMALLEST: usize = 32;

/// One slab of a class.
struct Rig {
    ground: Ground,
    slabs: Slabs,
    class: Class,
}

impl Rig {
    /// A slab whose first `used` objects of `size` bytes are live.
    fn new(size: usize, used: usize) -> Self {
        let (ground, class) = (Ground::new(&[1]), Class::of(size).unwrap());
        let mut rig = Self { ground, slabs: Slabs::EMPTY, class };
        // SAFETY: the page is new.
        let page = unsafe { rig.ground.block(0, PAGE_SIZE) };
        rig.slabs.open(&rig.ground.map, &class.shape(), page, class.index());
        (0..used).for_each(|index| assert_eq!(rig.take(1), Some(index * size..(index + 1) * size)));
        rig
    }

    /// A slab of which `used` objects were handed out, and those at these indices are still live.
    fn sparse(size: usize, used: usize, live: &[usize]) -> Self {
        let mut rig = Self::new(size, used);
        (0..used)
            .filter(|index| !live.contains(index))
            .for_each(|it| assert!(!rig.give(it * size)));
        rig
    }

    fn take(&mut self, most: usize) -> Option<Range<usize>> {
        let row = self.slabs.take(&self.ground.map, &self.class.shape(), most)?;
        Some(row.start() - self.ground.start..row.end() - self.ground.start)
    }

    /// Frees a live object, and returns whether the page came back.
    fn give(&mut self, offset: usize) -> bool {
        let (map, record) = (&self.ground.map, self.ground.record(0));
        // SAFETY: each test frees only live objects of this slab, and never uses them.
        let page = unsafe {
            let object = self.ground.block(offset, self.class.size());
            self.slabs.give(map, &self.class.shape(), record, object)
        };
        assert_eq!(self.fault(), None);
        page.inspect(|page| assert_eq!((page.start(), page.size()), (self.ground.start, PAGE_SIZE)))
            .is_some()
    }

    /// The free parts of the page, if the slab can be given up for a block of `wanted` bytes.
    fn dissolve(&mut self, wanted: usize) -> Option<Vec<Range<usize>>> {
        let (map, start) = (&self.ground.map, self.ground.start);
        let holes = self.slabs.dissolve(map, self.class, Page::containing(start), SMALLEST, wanted);
        assert_eq!(self.fault(), None);
        assert!(
            self.ground.record(0).kind() == if holes.is_some() { Kind::PLAIN } else { Kind::SLAB }
        );
        let mut holes = holes?;
        Some(
            iter::from_fn(|| holes.next()).map(|it| it.start() - start..it.end() - start).collect(),
        )
    }

    fn fault(&self) -> Option<&'static str> {
        let checked =
            self.slabs.validate(&self.ground.map, &self.class.shape(), self.class.index());
        checked.err().map(|error| error.what)
    }
}

#[test]
fn each_multiple_of_8_from_16_to_the_largest_has_its_class() {
    let sizes: Vec<_> =
        (0..2 * LARGEST_CLASS).step_by(GRANULE).filter_map(Class::of).map(Class::size).collect();
    assert!(
        sizes.iter().copied().eq((16..=LARGEST_CLASS).step_by(GRANULE)) && sizes.len() == CLASSES
    );
}

#[test]
fn a_shape_is_the_smallest_that_loses_at_most_an_eighth() {
    for stride in (GRANULE..100_000).step_by(if cfg!(miri) { 1000 } else { GRANULE }) {
        let shape = Shape::fitting(stride, GRANULE);
        let is_good = |pages: usize| pages * PAGE_SIZE % stride <= pages * PAGE_SIZE / 8;
        let smallest = [1, 2, 4, 8, 16].into_iter().find(|&pages| is_good(pages));
        assert_eq!(shape.pages, smallest.unwrap_or(stride.div_ceil(PAGE_SIZE)), "{stride}");
        assert!(shape.capacity() >= 1 && (shape.capacity() - 1) * stride < shape.align, "{stride}");
    }
}

#[test]
fn the_latest_hole_goes_first_and_a_row_is_of_objects_that_were_never_used() {
    let mut rig = Rig::sparse(200, 5, &[0, 2, 4]);
    let taken = [9, 9, 3, 99, 1].map(|most| rig.take(most));
    assert_eq!(taken, [Some(600..800), Some(200..400), Some(1000..1600), Some(1600..4000), None]);
    assert_eq!((rig.fault(), rig.slabs.slack(&rig.class.shape())), (None, (0, 96)));
}

#[test]
fn a_full_slab_has_room_after_a_free_and_the_last_free_returns_its_page() {
    let mut rig = Rig::new(256, 16);
    assert!(!rig.slabs.has_room());
    (1..16).for_each(|index| assert!(!rig.give(index * 256) && rig.slabs.has_room()));
    assert!(rig.give(0) && !rig.slabs.has_room());
    assert_eq!((rig.slabs.slabs(), rig.slabs.objects(), rig.ground.marks()), (0, 0, 0));
    assert!(rig.ground.record(0).kind() == Kind::PLAIN);
}

#[test]
fn the_mark_of_an_extent_that_ends_at_a_slab_outlives_the_slab() {
    for is_dissolved in [false, true] {
        let mut rig = Rig::new(256, 16);
        rig.ground.record(0).mark(rig.ground.start).set(true);
        (1..16).for_each(|index| assert!(!rig.give(index * 256)));
        assert!(if is_dissolved { rig.dissolve(0).is_some() } else { rig.give(0) });
        assert!(rig.ground.record(0).mark(rig.ground.start).get() && rig.ground.marks() == 1);
    }
}

#[test]
fn a_dissolved_slab_gives_its_holes_its_unused_objects_and_its_tail() {
    let mut rig = Rig::sparse(200, 10, &[1, 2, 6]);
    assert_eq!(rig.dissolve(0).unwrap(), [0..200, 600..1200, 1400..PAGE_SIZE]);
    assert_eq!((rig.slabs.slabs(), rig.slabs.objects()), (0, 0));
    assert_eq!(rig.ground.marks(), 0);
    assert_eq!(Rig::sparse(256, 16, &[0, 7, 15]).dissolve(0).unwrap(), [256..1792, 2048..3840]);
}

#[test]
fn a_tiny_survivor_is_widened_to_the_smallest_block() {
    assert_eq!(Rig::sparse(16, 256, &[0, 2, 5, 254]).dissolve(0).unwrap(), [64..80, 112..4064]);
    assert_eq!(Rig::sparse(24, 9, &[0, 2]).dissolve(0).unwrap(), [32..48, 80..PAGE_SIZE]);
}

#[test]
fn a_slab_stays_if_a_survivor_has_no_room_to_widen_or_has_shrunk() {
    let mixed = Rig::sparse(64, 4, &[1]);
    Slabs::mix(mixed.ground.record(0));
    for mut rig in [Rig::sparse(16, 9, &[3, 4]), Rig::sparse(16, 256, &[255]), mixed] {
        let before = rig.slabs.objects();
        assert_eq!(rig.dissolve(0), None);
        assert_eq!(rig.slabs.objects(), before);
        assert!(rig.take(1).is_some());
    }
}

#[test]
fn a_slab_is_given_up_only_for_a_hole_that_may_serve() {
    // A hole at an edge of the page counts twice.
    for (live, best) in [([0, 15], 14 * 256), ([6, 12], 2 * 6 * 256), ([3, 8], 2 * 7 * 256)] {
        let mut rig = Rig::sparse(256, 16, &live);
        assert_eq!(rig.dissolve(best + 8), None, "{live:?}");
        assert!(rig.dissolve(best).is_some(), "{live:?}");
    }
}

#[test]
fn validate_names_damaged_holes() {
    // The links are to the hole itself, into an object, past the page, and to an unused object.
    for link in [64, 8, PAGE_SIZE, 640] {
        let rig = Rig::sparse(64, 3, &[0, 2]);
        // SAFETY: both words are in objects of the page that are not live.
        unsafe {
            poke(rig.ground.start + 640, super::NO_HOLE.into());
            poke(rig.ground.start + 64, link);
        }
        assert!(rig.fault().is_some_and(|what| what.contains("hole")), "{link}");
    }
}

#[test]
fn validate_names_a_damaged_record() {
    type Fault = fn(&Record);
    let faults: [(Fault, &str); 4] = [
        (|record| record.set_state(Kind::RUN, 0, record.tag()), "says otherwise"),
        (|record| record.set_state(Kind::SLAB, 0, record.tag() + 1), "says otherwise"),
        (|record| record.used.set(0), "empty or full"),
        (|record| record.used.set(16), "empty or full"),
    ];
    for (fault, expected) in faults {
        let rig = Rig::new(256, 3);
        fault(rig.ground.record(0));
        assert!(rig.fault().is_some_and(|what| what.ends_with(expected)), "{:?}", rig.fault());
    }
}

#[test]
fn validate_does_not_follow_a_link_out_of_the_heap_or_into_an_object() {
    let rig = Rig::new(256, 3);
    rig.ground.record(0).set_link(0, Some(Page::containing(rig.ground.start).plus(1)));
    assert_eq!(rig.fault(), Some("a slab is outside the heap"));

    let rig = Rig::sparse(64, 3, &[0, 2]);
    rig.ground.record(0).free.set(72);
    // SAFETY: the word is in an object that is not live.
    unsafe { poke(rig.ground.start + 72, super::NO_HOLE.into()) };
    assert_eq!(rig.fault(), Some("a slab's holes are damaged"));
}
