//! Where a region's metadata is, as seen from an address.

use core::ptr;

use super::{Plan, Region};
use crate::raw::align::PAGE_SIZE;

impl Region {
    /// Whether `address` is in this region's header, records or summary, inside the region or apart.
    pub(crate) fn has_metadata_at(&self, address: usize) -> bool {
        if self.len != self.span {
            return self.contains(address) && !self.has_data_at(address);
        }
        let size = Plan::metadata(self.span / PAGE_SIZE).max(self.own_pages as usize * PAGE_SIZE);
        address.wrapping_sub(ptr::from_ref(self).addr()) < size
    }
}
