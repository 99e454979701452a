//! Giving up a sparse slab, so that its holes can serve other sizes.
//!
//! ```text
//!  slab     | live | hole | hole | hole | live | hole | never used ... |
//!  bins     | live |     free extent    | live |      free extent      |
//! ```
//!
//! The survivors stay where they are. When one is freed, its page's record sends it to the bins.

use super::{Class, NO_HOLE, Slabs};
use crate::raw::access::peek_in;
use crate::raw::align::{MIN_BLOCK, PAGE_SIZE};
use crate::raw::bitmap::Bitmap;
use crate::raw::block::Block;
use crate::region::{Kind, Map, Page, Record};

/// The detail of a slab with an object that is booked as less than its class.
const MIXED: usize = 1;

/// The free parts of what was a slab, from the lowest up.
pub(crate) struct Holes {
    /// The indices of the live objects.
    live: Bitmap<{ PAGE_SIZE / MIN_BLOCK / usize::BITS as usize }>,
    page: usize,
    stride: usize,
    /// What a live object takes from now on.
    footprint: usize,
    /// The offset up to which the holes have been handed out.
    done: usize,
}

impl Slabs {
    /// Notes that an object of the slab of `record` has shrunk. The bins would not know its size.
    pub(crate) fn mix(record: &Record) {
        record.set_state(Kind::SLAB, MIXED, record.tag());
    }

    /// Makes the slab at `page`, which has room, `Plain`, if each of its live objects can become a
    /// block of at least `smallest` bytes, and if a hole then has `wanted` bytes. A hole at an edge
    /// needs only half, since it may merge with what lies beyond.
    pub(crate) fn dissolve(
        &mut self,
        map: &Map,
        class: Class,
        page: Page,
        smallest: usize,
        wanted: usize,
    ) -> Option<Holes> {
        let (record, stride) = (map.record(page), class.size());
        let (used, footprint) = (record.used.get() as usize, stride.max(smallest));
        if record.detail() == MIXED {
            return None;
        }
        let mut holes =
            Holes { live: Bitmap::EMPTY, page: page.address(), stride, footprint, done: 0 };
        let (mut free, mut hole, mut touched) = (holes.live, record.free.get(), used);
        while hole != NO_HOLE {
            free.insert((hole as usize).checked_div(stride)?);
            // SAFETY: a hole is free, and holds the next offset.
            (hole, touched) =
                (unsafe { peek_in(holes.page + hole as usize, stride) } as u16, touched + 1);
        }
        let (mut taken_until, mut best) = (0, 0);
        for index in 0..touched {
            if free.contains(index) {
                continue;
            } else if index * stride < taken_until || index * stride + footprint > PAGE_SIZE {
                return None;
            }
            holes.live.insert(index);
            best = best.max((index * stride - taken_until) << usize::from(taken_until == 0));
            taken_until = index * stride + footprint;
        }
        if best.max(2 * (PAGE_SIZE - taken_until)) < wanted {
            return None;
        }
        self.close(map, record);
        self.counts -= used as u64;
        Some(holes)
    }
}

impl Holes {
    pub(crate) fn next(&mut self) -> Option<Block> {
        while self.done < PAGE_SIZE {
            let start = self.done;
            let live = self.live.first_from(start.div_ceil(self.stride.max(1)));
            let end = if let Some(index) = live { index * self.stride } else { PAGE_SIZE };
            self.done = end + self.footprint;
            if end != start {
                // SAFETY: the slab had no live object there, and each part is handed out once.
                return Some(unsafe { Block::new(self.page + start, end - start) });
            }
        }
        None
    }
}
