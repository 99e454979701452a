//! Plants 2,500 bugs of each kind among other blocks, on each heap.
//!
//! Each must give exactly one report, with the
//! right address, layout and call sites, and leave the other blocks as they were.

use std::ptr;

use fastrand::Rng;
use kheap::checked::{Bug, Report};

use crate::rig::{
    Heap, Held, at, layout, on_both_heaps, only_report, random_layout, reports, site, sized,
};

const ALLOCATED: usize = 0x1000;
const FREED: usize = 0x2000;
const FOUND: usize = 0x3000;
const ELSEWHERE: usize = 0x4000;

/// One bug in the making.
struct Plot<'a, 'h> {
    heap: &'a Heap<'h>,
    rng: &'a mut Rng,
    others: &'a mut Vec<(Held, u8)>,
    victim: Held,
    /// Added to the site numbers, so that a site from another round cannot pass.
    round: usize,
}

impl Plot<'_, '_> {
    /// Makes fewer other calls than would push a block out of the quarantine.
    fn bustle(&mut self) {
        at(ELSEWHERE);
        for _ in 0..self.rng.usize(..7) {
            if self.rng.usize(..400) < self.others.len() {
                let (block, byte) = self.others.swap_remove(self.rng.usize(..self.others.len()));
                assert!(block.holds(usize::MAX, byte));
                block.free(self.heap);
            } else {
                let byte = self.rng.u8(..);
                self.others.push((
                    Held::try_new(self.heap, random_layout(self.rng)).unwrap().fill(byte),
                    byte,
                ));
            }
        }
        assert_eq!(reports(), []);
        at(FOUND + self.round);
    }

    fn free_victim(&mut self) {
        at(FREED + self.round);
        self.victim.free(self.heap);
        self.bustle();
    }

    /// Frees `block`, which is not live, directly or by resizing it.
    fn free_badly(&mut self, block: Held) {
        if self.rng.bool() {
            block.free(self.heap);
        } else {
            assert!(block.resize(self.heap, self.rng.usize(1..500)).is_none());
        }
    }

    /// Frees the victim as `block`, directly or after resizing it.
    fn free_as(&mut self, block: Held) {
        let last = if self.rng.bool() {
            block
        } else {
            block.resize(self.heap, self.rng.usize(1..500)).unwrap()
        };
        last.free(self.heap);
    }

    fn damage_zone(&mut self, offset: isize, bug: Bug) {
        let address = self.victim.flip(offset, self.rng.u8(1..));
        self.bustle();
        if self.rng.u8(..8) == 0 {
            assert_eq!(self.heap.check(), 1);
        }
        self.free_as(self.victim);
        self.expect(bug, address, false);
    }

    /// 1 half of the time, and otherwise anything up to the shortest red zone.
    fn distance(&mut self) -> isize {
        if self.rng.bool() { 1 } else { self.rng.isize(1..=16) }
    }

    #[track_caller]
    fn expect(&self, bug: Bug, address: usize, was_freed: bool) -> Report {
        let report = only_report();
        assert_eq!(
            (report.bug, report.address, report.found),
            (bug, address, site(FOUND + self.round))
        );
        let block = report.block.unwrap();
        assert_eq!((block.address, block.layout), (self.victim.ptr.addr(), self.victim.layout));
        assert_eq!(block.allocated, site(ALLOCATED + self.round));
        assert_eq!(block.freed, was_freed.then(|| site(FREED + self.round)));
        report
    }
}

fn plant(seed: u64, bug: impl Fn(&mut Plot<'_, '_>)) {
    on_both_heaps(|heap| {
        let (mut rng, mut others) = (Rng::with_seed(seed), Vec::new());
        for round in 0..sized(2_500) {
            let round = round % 0x100;
            at(ALLOCATED + round);
            let victim = Held::try_new(heap, random_layout(&mut rng)).unwrap().fill(rng.u8(..));
            let mut plot = Plot { heap, rng: &mut rng, others: &mut others, victim, round };
            plot.bustle();
            bug(&mut plot);
        }
        for (block, byte) in others {
            assert!(block.holds(usize::MAX, byte));
            block.free(heap);
        }
    });
}

#[test]
fn double_frees() {
    plant(1, |plot| {
        plot.free_victim();
        if plot.rng.u8(..8) == 0 {
            plot.heap.flush_quarantine();
        }
        plot.free_badly(plot.victim);
        plot.expect(Bug::DoubleFree, plot.victim.ptr.addr(), true);
    });
}

#[test]
fn frees_of_unknown_pointers() {
    static IMAGE: [u8; 4096] = [0; 4096];
    plant(2, |plot| {
        let local = [0_u8; 64];
        // None of these is in a heap, and the last three are not even mapped.
        let address = match plot.rng.u8(..5) {
            0 => (&raw const IMAGE).addr() + plot.rng.usize(..IMAGE.len()),
            1 => (&raw const local).addr() + plot.rng.usize(..local.len()),
            2 => 0,
            3 => plot.rng.usize(..4096),
            _ => usize::MAX - plot.rng.usize(..4096),
        };
        plot.free_badly(Held { ptr: ptr::without_provenance_mut(address), ..plot.victim });
        let report = only_report();
        assert_eq!(
            (report.bug, report.address, report.block),
            (Bug::UnknownPointer, address, None)
        );
        assert_eq!(
            (report.given, report.found),
            (Some(plot.victim.layout), site(FOUND + plot.round))
        );
        plot.free_victim();
    });
}

#[test]
fn frees_into_the_middle() {
    plant(3, |plot| {
        let ptr = plot.victim.ptr.wrapping_add(plot.rng.usize(1..plot.victim.layout.size().max(2)));
        // No block has this size: an earlier one at `ptr` with the same layout makes it a double free.
        plot.free_badly(Held { ptr, layout: layout(100_000, 1) });
        plot.expect(Bug::InteriorPointer, ptr.addr(), false);
        plot.free_victim();
    });
}

#[test]
fn frees_with_the_wrong_layout() {
    plant(4, |plot| {
        let (size, align) = (plot.victim.layout.size(), plot.victim.layout.align());
        let wrong = match plot.rng.u8(..5) {
            0 if size > 1 => layout(size - 1, align),
            1 if align > 1 => layout(size, align / 2),
            2 => layout(size, align * 2),
            3 => layout(size + plot.rng.usize(1..100_000), align),
            _ => layout(size + 1, align),
        };
        plot.free_as(Held { layout: wrong, ..plot.victim });
        assert_eq!(plot.expect(Bug::WrongLayout, plot.victim.ptr.addr(), false).given, Some(wrong));
    });
}

#[test]
fn overflows() {
    plant(5, |plot| {
        let offset = plot.victim.layout.size() as isize - 1 + plot.distance();
        plot.damage_zone(offset, Bug::Overflow);
    });
}

#[test]
fn underflows() {
    plant(6, |plot| {
        let far = plot.rng.isize(1..=plot.victim.layout.align() as isize);
        let offset = if plot.rng.bool() { plot.distance() } else { far };
        plot.damage_zone(-offset, Bug::Underflow);
    });
}

#[test]
fn writes_after_free() {
    plant(7, |plot| {
        plot.free_victim();
        let address = plot
            .victim
            .flip(plot.rng.isize(0..plot.victim.layout.size() as isize), plot.rng.u8(1..));
        match plot.rng.u8(..8) {
            0 => assert_eq!(plot.heap.check(), 1),
            1 => plot.heap.flush_quarantine(),
            // Ordinary frees push it out.
            _ => (0..9).for_each(|_| Held::new(plot.heap, 8192).free(plot.heap)),
        }
        plot.expect(Bug::WriteAfterFree, address, true);
    });
}

#[test]
fn leaks() {
    plant(8, |plot| {
        let mark = plot.heap.mark();
        at(ALLOCATED + plot.round);
        let leaked = Held::try_new(plot.heap, random_layout(plot.rng)).unwrap();
        Held::new(plot.heap, 40).free(plot.heap);
        let listed = plot
            .heap
            .leaks_since(mark)
            .map(|leak| (leak.site, leak.blocks, leak.bytes, leak.address));
        assert!(listed.eq([(
            site(ALLOCATED + plot.round),
            1,
            leaked.layout.size(),
            leaked.ptr.addr()
        )]));
        leaked.free(plot.heap);
        plot.free_victim();
    });
}
