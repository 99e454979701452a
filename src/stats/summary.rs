//! The summary, in which every byte is counted once, and the counters behind it.

use core::fmt;

use crate::AllocError;

/// Where a heap's memory is, in bytes. `Display` prints it as a small table.
///
/// `live + rounding + cached + free + metadata` is always `total`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// All the heap's memory. Pages mapped on demand count while they are mapped.
    pub total: usize,
    /// What live blocks, objects and pages were asked for with.
    pub live: usize,
    /// What blocks take beyond that.
    pub rounding: usize,
    /// Freed blocks and frames that wait in caches, and the reserves of named caches.
    pub cached: usize,
    /// Free pages, free extents, and the free objects of slabs.
    pub free: usize,
    /// The pages' records, the caches' tables, and the tails of slabs.
    pub metadata: usize,
    /// The most that was ever live. It is exact to within what the caches of CPUs and the named
    /// caches may hold.
    pub peak: usize,
    /// The size of a block that would be served now, at an alignment of up to 8, without growth.
    /// Cached blocks split free space, so flush the heap first to see the most.
    pub largest: usize,
    /// How many requests were refused.
    pub refusals: usize,
    /// The latest of them.
    pub last_refusal: Option<Refusal>,
}

/// A request that was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// Its size in bytes.
    pub size: usize,
    /// Its alignment in bytes.
    pub align: usize,
    /// Why.
    pub reason: AllocError,
}

impl Stats {
    /// The bytes that live blocks take: `live + rounding`.
    ///
    /// A cached block may be larger than its size says, and the difference counts as rounding until
    /// a flush. So look for leaks with `live`.
    pub fn used(&self) -> usize {
        self.live + self.rounding
    }

    /// The share of the used bytes that is lost to rounding, in thousandths.
    pub fn internal_fragmentation(&self) -> usize {
        permille(self.rounding, self.used())
    }

    /// The share of the free bytes that is not in the largest block, in thousandths.
    pub fn external_fragmentation(&self) -> usize {
        permille(self.free.saturating_sub(self.largest), self.free)
    }
}

/// Kernels often have no floating point.
fn permille(part: usize, whole: usize) -> usize {
    (part as u64).saturating_mul(1000).checked_div(whole as u64).unwrap_or(0) as usize
}

/// Thousandths, shown as a percentage.
struct Percent(usize);

impl fmt::Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = f.width().unwrap_or(0);
        write!(f, "{:>width$}.{}%", self.0 / 10, self.0 % 10)
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self.total.checked_ilog10().unwrap_or(0) as usize + 1;
        for (name, bytes) in [
            ("live", self.live),
            ("rounding", self.rounding),
            ("cached", self.cached),
            ("free", self.free),
            ("metadata", self.metadata),
            ("total", self.total),
        ] {
            writeln!(f, "{name:<9}{bytes:>width$} B {:3}", Percent(permille(bytes, self.total)))?;
        }
        writeln!(f, "peak {} B, largest free block {} B", self.peak, self.largest)?;
        let internal = Percent(self.internal_fragmentation());
        let external = Percent(self.external_fragmentation());
        writeln!(f, "fragmentation: {internal} internal, {external} external")?;
        write!(f, "refusals: {}", self.refusals)?;
        self.last_refusal.map_or(Ok(()), |refusal| write!(f, "; the last, {refusal}"))
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} B aligned to {}: {}", self.size, self.align, self.reason)
    }
}

/// The counters that the heaps keep as they go.
#[repr(C)]
pub(crate) struct Usage {
    /// How far the live bytes are below the peak, so that the common call keeps both with one
    /// subtraction.
    headroom: isize,
    pub(crate) peak: usize,
    pub(crate) refusals: usize,
    pub(crate) last_refusal: Option<Refusal>,
}

impl Usage {
    pub(crate) const NONE: Self = Self { headroom: 0, peak: 0, refusals: 0, last_refusal: None };

    /// It wraps: one CPU may report its frees before another reports the allocations.
    pub(crate) fn live(&self) -> usize {
        self.peak.wrapping_sub(self.headroom.cast_unsigned())
    }

    #[inline(always)]
    pub(crate) fn grow(&mut self, bytes: usize) {
        self.headroom = self.headroom.wrapping_sub(bytes.cast_signed());
        if self.headroom < 0 {
            self.peak = self.live();
            self.headroom = 0;
        }
    }

    #[inline(always)]
    pub(crate) fn shrink(&mut self, bytes: usize) {
        self.headroom = self.headroom.wrapping_add(bytes.cast_signed());
    }

    pub(crate) fn refuse(&mut self, size: usize, align: usize, reason: AllocError) -> AllocError {
        self.refusals = self.refusals.saturating_add(1);
        self.last_refusal = Some(Refusal { size, align, reason });
        reason
    }

    pub(crate) fn last_reason(&self) -> AllocError {
        self.last_refusal.map_or(AllocError::OutOfMemory, |refusal| refusal.reason)
    }
}
