//! What many blocks share: a call site, and perhaps a named cache.

use core::cell::Cell;
use core::panic::RefUnwindSafe;

use super::leaks::UNITS;
use super::table::Entry;
use super::{CallSite, Unit};
use crate::CacheName;

/// Where calls come from. Each is stored once, however many blocks share it.
pub(super) struct Origin {
    pub site: CallSite,
    pub cache: Option<CacheName>,
    weights: [Cell<usize>; UNITS.len()],
}

/// A checked heap may cross `catch_unwind`, since no code that could panic runs while weights change.
impl RefUnwindSafe for Origin {}

impl Origin {
    pub const fn new(site: CallSite, cache: Option<CacheName>) -> Self {
        Self { site, cache, weights: [const { Cell::new(0) }; UNITS.len()] }
    }

    /// Its bytes of one unit, in the list of leaks that was weighed last.
    pub fn weight(&self, unit: Unit) -> &Cell<usize> {
        &self.weights[unit as usize]
    }

    #[inline]
    pub fn key_of(site: &CallSite, cache: Option<&CacheName>) -> usize {
        let name = cache.map_or(&[][..], CacheName::as_bytes);
        let key = name.iter().fold(site.digest(), |key, &byte| key.rotate_left(7) ^ byte as usize);
        // A table hashes only the 32 bits above the lowest 12.
        (key ^ (key >> (usize::BITS / 2))).rotate_left(12)
    }
}

impl Entry for Origin {
    #[inline]
    fn key(&self) -> Option<usize> {
        Some(Self::key_of(&self.site, self.cache.as_ref()))
    }
}
