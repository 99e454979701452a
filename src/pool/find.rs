//! The pool's part in the description of an address.

use super::Pool;
use crate::bins::Found;
use crate::error::Corruption;

impl Pool {
    /// As [`Bins::find_at`](crate::bins::Bins::find_at).
    pub(crate) fn extent_at(&self, address: usize) -> Result<Found, Corruption> {
        self.bins.find_at(&self.map, address)
    }
}
