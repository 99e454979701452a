//! Reading the tags of extents that may be damaged, for statistics that must not fault.
//!
//! A tag is believed only if the extent that it describes lies in the heap's memory.

use super::Bins;
use super::extent::{Extent, Tail};
use crate::raw::access::{WORD, is_intact, peek};
use crate::raw::align::GRANULE;
use crate::region::{Map, Region};

impl Bins {
    /// As [`largest`](Self::largest), less any that is damaged.
    pub(crate) fn sound_largest(&self, map: &Map) -> [Option<Extent>; 2] {
        self.index.largest_tails().map(|tail| ending_at(map, tail?))
    }

    /// As [`before`](Self::before), unless that extent is damaged.
    pub(crate) fn sound_before(map: &Map, region: &Region, address: usize) -> Option<Extent> {
        let tail = Tail::from_link(address).filter(|_| map.mark(region, address).get())?;
        ending_at(map, tail)
    }

    /// As [`after`](Self::after), unless that extent is damaged.
    pub(crate) fn sound_after(map: &Map, region: &Region, address: usize) -> Option<Extent> {
        let size = map.mark(region, address).get().then(|| size_at(map, address))??;
        let tail = Tail::from_link(address.checked_add(size)?)?;
        map.holds(address, size).then_some(Extent { tail, size })
    }
}

fn ending_at(map: &Map, tail: Tail) -> Option<Extent> {
    let size = size_at(map, tail.0.get().wrapping_sub(WORD))?;
    map.holds(tail.0.get().checked_sub(size)?, size).then_some(Extent { tail, size })
}

/// The tag at `address`, if it could be a size.
fn size_at(map: &Map, address: usize) -> Option<usize> {
    // SAFETY: the word lies in the heap's memory.
    let size = unsafe { (map.holds(address, WORD) && is_intact(address)).then(|| peek(address))? };
    (size != 0 && size % GRANULE == 0).then_some(size)
}
