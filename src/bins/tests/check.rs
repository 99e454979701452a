//! `validate` names each kind of damage.

use super::{Rig, SIZE, bin_of};
use crate::bins::extent::set_mark;
use crate::util::poison::poke;

const WORD: usize = size_of::<usize>();
/// The first extent of the bin of 1,024 bytes. The other one starts at 4,096.
const START: usize = 1024;
const END: usize = 2048;

fn write<T: Copy>(rig: &Rig, offset: usize, value: T) {
    // SAFETY: the tests write only inside the region.
    unsafe { poke(rig.ground.at(offset).cast(), value) };
}

fn mark(rig: &Rig, offset: usize, is_marked: bool) {
    // SAFETY: as above.
    unsafe { set_mark(&rig.ground.region, rig.ground.at(offset).addr().get(), is_marked) };
}

/// Checks that the damage is named, and returns the address that is blamed, as an offset.
#[track_caller]
fn finds(what: &str, damage: fn(&mut Rig)) -> usize {
    let mut rig = Rig::new(&[4096..5120, START..END]);
    assert_eq!(rig.listed().len(), 2);
    damage(&mut rig);
    let error = rig.bins.validate(&rig.ground.map).unwrap_err();
    assert_eq!(error.what, what);
    error.address.wrapping_sub(rig.ground.at(0).addr().get())
}

#[test]
fn damaged_links() {
    let damaged = "a bin's link is damaged";
    finds(damaged, |rig| write(rig, END - 2 * WORD, rig.ground.at(2 * SIZE)));
    finds(damaged, |rig| write(rig, END - 2 * WORD, rig.ground.at(5121)));
    finds(damaged, |rig| write(rig, END - 2 * WORD, rig.ground.at(16)));
    finds("a free extent's back link is wrong", |rig| write(rig, 5120 - 3 * WORD, 0_usize));
    finds("the bitmap of bins disagrees with a list", |rig| rig.bins.index.occupied.insert(9));
    finds("a free extent is in the wrong bin", |rig| {
        let index = &mut rig.bins.index;
        index.lists[9] = index.lists[bin_of(1024)];
        index.occupied.insert(9);
    });
}

#[test]
fn damaged_tags() {
    let at_end = "the tag at the end of a free extent is damaged";
    assert_eq!(finds(at_end, |rig| write(rig, END - WORD, 24_usize)), END - WORD);
    finds(at_end, |rig| write(rig, END - WORD, 1025_usize));
    finds(at_end, |rig| write(rig, END - WORD, END + 8));
    let at_start = "the tag at the start of a free extent is damaged";
    assert_eq!(finds(at_start, |rig| write(rig, START, 1032_usize)), START);
}

#[test]
fn damaged_marks() {
    finds("a free extent has lost a mark", |rig| mark(rig, START, false));
    finds("a free extent has lost a mark", |rig| mark(rig, END - 1, false));
    finds("free extents are not merged", |rig| mark(rig, START - 1, true));
    finds("free extents are not merged", |rig| mark(rig, END, true));
    let disagree = "the marks disagree with the count of free bytes";
    finds(disagree, |rig| mark(rig, 9000, true));
    finds(disagree, |rig| rig.bins.free += 8);
    finds(disagree, |rig| rig.bins.free -= 8);
    finds(disagree, |rig| {
        mark(rig, 9000, true);
        rig.bins.free += 32;
    });
}
