//! The map alone, on frames that are never touched.

extern crate std;

use core::ptr::NonNull;
use std::vec::Vec;

use super::{Map, Page, Plan};
use crate::RegionError;
use crate::util::align::PAGE_SIZE;

#[test]
fn every_address_leads_to_its_own_region_or_to_none() {
    const SLOT: usize = 4;
    let slots = if cfg!(miri) { 12 } else { 3000 };
    let mut rng = fastrand::Rng::with_seed(1);
    let mut regions: Vec<_> = (0..slots).map(|slot| (slot * SLOT, rng.usize(1..=SLOT))).collect();
    rng.shuffle(&mut regions);
    let each = Plan::storage_for(SLOT);
    let mut storage = std::vec![0_u8; (slots + 1) * each];
    let storage = NonNull::new(storage.as_mut_ptr()).unwrap();
    let mut map = Map::new();
    let mut add = |index: usize, first, count| {
        // SAFETY: each region has its own part of the storage, which outlives the map.
        unsafe {
            let part = NonNull::slice_from_raw_parts(storage.add(index * each), each);
            map.add(&Plan::outside(first, count, part).unwrap())
        }
    };
    for (index, &(first, count)) in regions.iter().enumerate() {
        assert_eq!(add(index, first, count), Ok(()));
        assert_eq!(add(slots, first + count - 1, 2), Err(RegionError::Overlap));
    }
    assert_eq!((map.validate(), map.regions().count()), (Ok(()), slots));
    for &(first, count) in &regions {
        let (start, size) = (first * PAGE_SIZE, count * PAGE_SIZE);
        for offset in [0, size - 1, size, SLOT * PAGE_SIZE - 1] {
            let found = map.find(start + offset).map(|region| region.start());
            assert_eq!(found == Some(start), offset < size);
            assert!(offset < size || offset == SLOT * PAGE_SIZE || found.is_none());
        }
        map.record(Page::new(first + count - 1)).tag.set(first as u16);
    }
    let is_kept =
        |&(first, count)| map.record(Page::new(first + count - 1)).tag.get() == first as u16;
    assert!(regions.iter().all(is_kept));
}
