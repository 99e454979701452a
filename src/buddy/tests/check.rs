//! `validate` names each kind of damage.

use super::Rig;
use crate::buddy::{Block, Zone, validate_interior};
use crate::region::{Kind, Record};
use crate::util::list::List;

fn record(rig: &Rig, index: usize) -> &Record {
    rig.ground.map.record(rig.ground.page(index))
}

/// Lists a block with no regard for the invariant.
fn force(rig: &mut Rig, index: usize, order: usize) {
    let block = Block { first: rig.ground.page(index), order };
    rig.blocks.list(&rig.ground.map, &rig.ground.region, block);
    rig.blocks.pages += block.pages();
}

#[track_caller]
fn finds(what: &str, damage: fn(&mut Rig)) {
    let mut rig = Rig::new(&[0..4, 8..12, 16..17]);
    assert_eq!(rig.blocks.validate(&rig.ground.map), Ok(()));
    damage(&mut rig);
    assert_eq!(rig.blocks.validate(&rig.ground.map).unwrap_err().what, what);
}

#[test]
fn damaged_lists() {
    const VIRTUAL: usize = Zone::Virtual as usize;
    finds("the bitmap of orders disagrees with a list", |rig| {
        rig.blocks.zones[VIRTUAL].occupied.insert(5)
    });
    finds("the bitmap of orders disagrees with a list", |rig| {
        rig.blocks.zones[VIRTUAL].lists[0] = List::EMPTY
    });
    finds("a block's back link is wrong", |rig| {
        record(rig, 0).set_link(0, Some(rig.ground.page(8)))
    });
    finds("a block is outside the heap", |rig| {
        record(rig, 0).set_link(0, Some(rig.ground.page(999)))
    });
    finds("the count of free pages is wrong", |rig| rig.blocks.pages += 1);
    finds("a free block is in no list", |rig| record(rig, 40).set_kind(Kind::FREE));
    finds("a block is in the wrong zone", |rig| rig.blocks.zones.swap(0, VIRTUAL));
}

#[test]
fn damaged_blocks() {
    finds("a listed block's record says otherwise", |rig| record(rig, 8).order.set(1));
    finds("a listed block's record says otherwise", |rig| record(rig, 8).set_kind(Kind::RUN));
    finds("a block is outside the heap", |rig| force(rig, 32, 6));
    finds("a block is not aligned", |rig| force(rig, 33, 1));
    finds("free buddies are not merged", |rig| force(rig, 4, 2));
    finds("a page has two owners", |rig| record(rig, 3).set_kind(Kind::SLAB));
    finds("a page has two owners", |rig| record(rig, 1).set_mark(0, true));
}

#[test]
fn a_run_of_no_pages_or_too_many() {
    let ground = Rig::new(&[]).ground;
    let check = |count| validate_interior(&ground.map, ground.page(60), count).is_ok();
    assert_eq!([0, 4, 5, usize::MAX].map(check), [false, true, false, false]);
}
