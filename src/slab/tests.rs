//! Slabs alone. Objects are named by their offset in the region.

extern crate std;

use std::vec::Vec;

use super::{CLASSES, Class, LARGEST_CLASS, NO_HOLE, Shape, Slabs};
use crate::region::{Ground, Kind, Record};
use crate::util::align::PAGE_SIZE;
use crate::util::poison::poke;

const TAG: u16 = 77;
const PAGES: usize = 64;

struct Rig {
    ground: Ground,
    shape: Shape,
    slabs: Slabs,
    /// The first pages of the slabs that could be opened.
    spare: Vec<usize>,
}

impl Rig {
    fn new(stride: usize) -> Self {
        let shape = Shape::fitting(stride, 8);
        let spare = (0..PAGES / shape.pages).rev().map(|index| index * shape.pages).collect();
        Self { ground: Ground::new(PAGES + 2), shape, slabs: Slabs::EMPTY, spare }
    }

    fn take(&mut self) -> Option<usize> {
        let Self { ground, shape, slabs, spare } = self;
        let object = slabs.take(&ground.map, *shape).or_else(|| {
            // SAFETY: the pages are spare.
            Some(unsafe { slabs.open(&ground.map, *shape, ground.page(spare.pop()?), TAG) })
        });
        object.map(|object| ground.offset(object))
    }

    /// Returns whether the slab went back.
    fn give(&mut self, offset: usize) -> bool {
        let Self { ground, shape, slabs, spare } = self;
        // SAFETY: the tests give back only what they took.
        let emptied = unsafe { slabs.give(&ground.map, *shape, ground.at(offset).addr()) };
        spare.extend(emptied.map(|page| ground.index(page)));
        emptied.is_some()
    }

    fn record(&self, index: usize) -> &Record {
        self.ground.map.record(self.ground.page(index))
    }

    fn link_hole(&self, hole: usize, next: u16) {
        // SAFETY: the hole is free.
        unsafe { poke(self.ground.at(hole).cast(), next) };
    }

    fn make_only_hole(&self, hole: u16) {
        self.record(0).free.set(hole);
        self.link_hole(hole.into(), NO_HOLE);
    }

    fn validate(&self) -> Result<(), &'static str> {
        self.slabs.validate(&self.ground.map, self.shape, TAG).map_err(|error| error.what)
    }
}

#[test]
fn each_nominal_size_up_to_the_largest_has_its_class() {
    assert!(Class::all().map(Class::size).eq((16..=LARGEST_CLASS).step_by(8)));
    for (index, class) in Class::all().enumerate() {
        assert_eq!(Class::of(class.size()).map(Class::index), Some(index));
        assert_eq!((class.shape().stride, class.shape().pages), (class.size(), 1));
    }
    assert!(Class::of(LARGEST_CLASS + 8).is_none() && Class::at(CLASSES).is_none());
    let class = Class::of(48).unwrap();
    assert_eq!(
        [1, 8, 16, 32, 64].map(|align| class.is_aligned(align)),
        [true, true, true, false, false]
    );
}

#[test]
fn a_shape_is_the_smallest_that_loses_at_most_an_eighth() {
    let shapes = [(64, 1), (3584, 1), (3576, 8), (2056, 4), (5000, 4), (60_000, 16), (40_000, 10)];
    for (stride, pages) in shapes {
        let shape = Shape::fitting(stride, 8);
        let align = if pages == 10 { PAGE_SIZE } else { pages * PAGE_SIZE };
        assert_eq!((shape.stride, shape.pages, shape.align), (stride, pages, align));
    }
    let huge = Shape::fitting(1 << 17, 1 << 17);
    assert_eq!((huge.pages, huge.align, huge.capacity()), (32, 1 << 17, 1));
}

#[test]
fn a_fresh_slab_is_handed_out_in_order_and_the_latest_hole_first() {
    let mut rig = Rig::new(1000);
    assert!(!rig.slabs.has_room());
    assert_eq!([(); 3].map(|()| rig.take().unwrap()), [0, 1000, 2000]);
    assert!(!rig.give(0) && !rig.give(2000) && rig.slabs.has_room());
    assert_eq!([(); 3].map(|()| rig.take().unwrap()), [2000, 0, 3000]);
    assert!(!rig.slabs.has_room());
    assert_eq!(rig.take(), Some(PAGE_SIZE));
    assert_eq!(rig.slabs.slack(rig.shape), (3000, 2 * 96));
}

#[test]
fn a_row_is_of_objects_that_were_never_used() {
    let mut rig = Rig::new(400);
    assert_eq!([(); 2].map(|()| rig.take().unwrap()), [0, 400]);
    rig.give(0);
    let rows = [5, 0, 2, 99, 1].map(|most| {
        let (first, count) = rig.slabs.take_row(&rig.ground.map, rig.shape, most)?;
        Some((rig.ground.offset(first), count))
    });
    assert_eq!(rows, [Some((0, 1)), Some((800, 1)), Some((1200, 2)), Some((2000, 5)), None]);
    assert_eq!((rig.validate(), rig.slabs.objects), (Ok(()), 10));
}

#[test]
fn the_last_free_returns_the_pages() {
    let mut rig = Rig::new(5000);
    let objects = [(); 7].map(|()| rig.take().unwrap());
    assert_eq!(rig.slabs.slack(rig.shape), (2 * 5000, 3 * 1384));
    assert!(rig.record(4).kind() == Kind::SLAB && rig.record(4).tag.get() == TAG);
    assert_eq!(
        objects.map(|object| rig.give(object)),
        [false, false, true, false, false, true, true]
    );
    assert!(rig.record(4).kind() == Kind::PLAIN && rig.record(4).marks() == 0);
    assert_eq!((rig.slabs.slabs, rig.slabs.has_room()), (0, false));
}

#[test]
fn random_calls_hand_no_object_out_twice() {
    for stride in [16, 24, 256, 2048, 4096, 5000, 21_000, 40_000] {
        let (mut rig, mut live) = (Rig::new(stride), Vec::new());
        let mut rng = fastrand::Rng::with_seed(stride as u64);
        let (rounds, slab) = (if cfg!(miri) { 30 } else { 2000 }, rig.shape.pages * PAGE_SIZE);
        for round in 0..rounds {
            if !live.is_empty() && rng.usize(..rounds) < round {
                rig.give(live.swap_remove(rng.usize(..live.len())));
            } else if let Some(object) = rig.take() {
                assert!((object % slab).is_multiple_of(stride) && object % slab + stride <= slab);
                assert!(!live.contains(&object));
                live.push(object);
            } else {
                assert_eq!(live.len(), PAGES / rig.shape.pages * (slab / stride));
            }
            assert_eq!((rig.validate(), rig.slabs.objects), (Ok(()), live.len()));
        }
        live.into_iter().for_each(|object| _ = rig.give(object));
        assert_eq!((rig.slabs.slabs, rig.spare.len()), (0, PAGES / rig.shape.pages));
    }
}

/// Damages two slabs of three objects in four pages. The first is listed first, with two holes.
#[track_caller]
fn finds(what: &str, damage: fn(&mut Rig)) {
    let mut rig = Rig::new(5000);
    (0..5).for_each(|_| _ = rig.take());
    assert!(!rig.give(0) && !rig.give(5000) && rig.validate().is_ok());
    damage(&mut rig);
    assert_eq!(rig.validate(), Err(what));
}

#[test]
fn validate_names_a_damaged_list() {
    let outside = "a slab is outside the heap";
    finds(outside, |rig| rig.record(4).set_link(0, Some(rig.ground.page(999))));
    finds(outside, |rig| rig.record(4).set_link(0, Some(rig.ground.page(PAGES))));
    finds(outside, |rig| rig.record(4).set_link(0, Some(rig.ground.page(9))));
    finds("a listed slab's record says otherwise", |rig| rig.record(4).tag.set(TAG + 1));
    finds("a listed slab's record says otherwise", |rig| rig.record(4).set_kind(Kind::RUN));
    finds("a slab's back link is wrong", |rig| rig.record(4).set_link(1, None));
    finds("a listed slab is empty or full", |rig| rig.record(4).used.set(0));
    finds("a listed slab is empty or full", |rig| rig.record(4).used.set(3));
    finds("the count of a slab's objects is wrong", |rig| rig.slabs.objects += 1);
}

#[test]
fn validate_names_damaged_holes() {
    let damaged = "a slab's holes are damaged";
    finds(damaged, |rig| rig.make_only_hole(8));
    finds(damaged, |rig| rig.make_only_hole(15_000));
    finds(damaged, |rig| rig.link_hole(0, 5000));
    finds("a slab has a hole that was never used", |rig| rig.make_only_hole(10_000));
}
