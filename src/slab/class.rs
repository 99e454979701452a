//! The fixed size classes: every multiple of 8 bytes from 16 to 256.

use super::Shape;
use crate::raw::align::{GRANULE, MIN_BLOCK, PAGE_SIZE};
use crate::tuning::LARGEST_CLASS;

pub(crate) const CLASSES: usize = (LARGEST_CLASS - MIN_BLOCK) / GRANULE + 1;

/// A size class. Its index is also the tag of its slabs.
#[derive(Clone, Copy)]
pub(crate) struct Class(usize);

impl Class {
    /// The class of a multiple of 8.
    #[inline]
    pub(crate) fn of(size: usize) -> Option<Self> {
        Self::at(size.wrapping_sub(MIN_BLOCK) / GRANULE)
    }

    #[inline]
    pub(crate) fn at(index: usize) -> Option<Self> {
        if index < CLASSES { Some(Self(index)) } else { None }
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..CLASSES).map(Self)
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0
    }

    #[inline]
    pub(crate) fn size(self) -> usize {
        MIN_BLOCK + self.0 * GRANULE
    }

    #[inline]
    pub(crate) fn shape(self) -> Shape {
        Shape { stride: self.size(), pages: 1, align: PAGE_SIZE }
    }
}
