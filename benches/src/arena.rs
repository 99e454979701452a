//! The memory that every heap under test is built in, lent to one heap at a time.

use std::marker::PhantomData;
use std::ptr::NonNull;

use anyhow::{Context, Result};
use memmap2::{MmapMut, MmapOptions};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const GIB: usize = 1 << 30;
pub const PAGE: usize = 4096;

/// Buddy allocators split by real address, so a fixed alignment makes runs repeatable.
const ALIGN: usize = GIB;

/// An anonymous mapping.
pub struct Arena {
    map: MmapMut,
    offset: usize,
    len: usize,
}

impl Arena {
    /// Address space that costs nothing until it is written.
    pub fn untouched(len: usize) -> Result<Self> {
        let map = MmapOptions::new().len(len + ALIGN).no_reserve_swap().map_anon();
        let map = map.with_context(|| format!("cannot map {} MiB", len / MIB))?;
        let address = map.as_ptr().addr();
        Ok(Self { offset: address.next_multiple_of(ALIGN) - address, map, len })
    }

    /// Memory whose page faults have all been taken.
    pub fn faulted(len: usize) -> Result<Self> {
        let mut arena = Self::untouched(len)?;
        arena.map[arena.offset..][..len].iter_mut().step_by(PAGE).for_each(|byte| *byte = 1);
        Ok(arena)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Lends the first `len` bytes as one region.
    pub fn lend(&mut self, len: usize) -> Memory<'_> {
        assert!(len <= self.len);
        let start = NonNull::from(&mut self.map[self.offset..][..len]).cast();
        Memory { start, len, regions: 1, loan: PhantomData }
    }

    /// Lends everything as one region.
    pub fn all(&mut self) -> Memory<'_> {
        self.lend(self.len)
    }
}

/// Sole use of some writable bytes for `'a`.
pub struct Memory<'a> {
    start: NonNull<u8>,
    len: usize,
    regions: usize,
    loan: PhantomData<&'a mut [u8]>,
}

impl Memory<'_> {
    /// Divides the memory into equal regions that do not touch.
    pub fn split(self, regions: usize) -> Self {
        assert!(regions == 1 || self.len / regions >= 2 * PAGE);
        Self { regions, ..self }
    }

    /// The start and length of each region, lowest first.
    pub fn regions(&self) -> impl Iterator<Item = (*mut u8, usize)> {
        let (stride, gap) = match self.regions {
            1 => (self.len, 0),
            regions => (self.len / regions / PAGE * PAGE, PAGE),
        };
        (0..self.regions).map(move |i| (self.start.as_ptr().wrapping_add(i * stride), stride - gap))
    }

    /// The start and length, for a heap that takes just one region.
    pub fn only_region(&self) -> (*mut u8, usize) {
        assert_eq!(self.regions, 1, "this heap takes one region");
        (self.start.as_ptr(), self.len)
    }
}
