//! Zones and physical limits.

use super::Rig;
use crate::buddy::{Request, Space, Zone};
use crate::region::{Backing, Ground};

const MIB_1: usize = 0x100;
const MIB_16: usize = 0x1000;
const GIB_4: usize = 0x10_0000;

#[test]
fn a_page_is_in_the_zone_of_its_frame() {
    let edges = [
        (MIB_1, Zone::Low, Zone::Dma),
        (MIB_16, Zone::Dma, Zone::Dma32),
        (GIB_4, Zone::Dma32, Zone::Normal),
    ];
    for (edge, below, above) in edges {
        let ground = Ground::backed(2, Backing::Physical, edge - 1);
        assert_eq!(
            [0, 1].map(|index| Zone::of(&ground.region, ground.page(index))),
            [below, above]
        );
    }
    for (backing, zone) in [(Backing::Plain, Zone::Virtual), (Backing::Mapped, Zone::Mapped)] {
        let ground = Ground::backed(2, backing, 0);
        assert_eq!(Zone::of(&ground.region, ground.page(0)), zone);
    }
}

#[test]
fn the_higher_zone_goes_first_unless_a_limit_forbids_it() {
    for edge in [MIB_16, GIB_4] {
        for space in [Space::Heap, Space::Pages, Space::ALL_FRAMES, Space::Frames(edge + 8)] {
            let mut rig = Rig::physical(edge - 1, &[0..9]);
            assert_eq!([8, 1].map(|count| rig.take(count, 1, space)), [Some(1), Some(0)]);
        }
        let mut rig = Rig::physical(edge - 1, &[0..9]);
        assert_eq!([(); 2].map(|()| rig.take(1, 1, Space::Frames(edge))), [Some(0), None]);
    }
}

#[test]
fn the_first_mib_is_only_for_those_who_ask() {
    let mut rig = Rig::physical(MIB_1 - 8, &[0..15]);
    for space in [Space::Heap, Space::Pages, Space::ALL_FRAMES, Space::Frames(MIB_1 + 7)] {
        assert_eq!(rig.take_joining(8, 1, space), None);
    }
    assert_eq!(rig.take_joining(7, 1, Space::Heap), Some(8));
    rig.release(8..15);
    assert_eq!(rig.take_stretch(4, 1), Some(8..12));
    assert_eq!(rig.take(8, 1, Space::Frames(MIB_1)), Some(0));
}

#[test]
fn a_limit_inside_a_zone_holds() {
    for first in [64, MIB_1, MIB_16, GIB_4] {
        let mut rig = Rig::physical(first, &[0..16, 32..36]);
        assert_eq!(rig.take(4, 1, Space::Frames(first + 3)), None);
        assert_eq!(rig.take(4, 1, Space::Frames(first + 4)), Some(0));
    }
}

#[test]
fn only_a_limit_inside_a_zone_costs_a_scan() {
    assert!(Space::Frames(MIB_16 - 1).cuts(Zone::Dma) && !Space::Frames(MIB_16).cuts(Zone::Dma));
    assert!(!Space::ALL_FRAMES.cuts(Zone::Normal) && !Space::Pages.cuts(Zone::Dma));
    assert_eq!(Space::Frames(MIB_16).zones(), [Zone::Dma]);
    assert_eq!(Space::Frames(GIB_4).zones(), [Zone::Dma32, Zone::Dma]);
    assert!(Space::Frames(GIB_4).is_limited());
    assert!(!Space::ALL_FRAMES.is_limited() && !Space::Heap.is_limited());
}

#[test]
fn frames_are_aligned_physically_and_pages_by_their_address() {
    let rig = || Rig::physical(MIB_16 + 1, &[1..16]);
    assert_eq!(rig().take_joining(8, 8, Space::ALL_FRAMES), Some(7));
    assert_eq!(rig().take_joining(8, 8, Space::Pages), Some(8));
}

#[test]
fn a_refusal_says_nothing_of_an_easier_request() {
    let request = |count, align, space| Request { count, align, space };
    let refused = request(4, 4, Space::Heap);
    assert!(refused.implies(&refused) && request(5, 8, Space::Heap).implies(&refused));
    let easier =
        [request(3, 8, Space::Heap), request(5, 2, Space::Heap), request(4, 4, Space::Pages)];
    assert!(!easier.iter().any(|request| request.implies(&refused)));
}
