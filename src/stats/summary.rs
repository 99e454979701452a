//! The summary, in which every byte is counted once.

use core::fmt;

use crate::engine::{Core, Refusal, Tally};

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
    /// The part of `live` that is runs of frames or pages.
    pub frames: usize,
    /// The part of `free` that lies below 1 MiB, which only a request for such frames gets.
    pub free_low: usize,
    /// The most that was ever live. It is exact to within what the caches of CPUs may hold.
    pub peak: usize,
    /// The size of a block that would be served now, at an alignment of up to 8, without growth.
    /// Cached blocks split free space, so flush the heap first to see the most.
    pub largest: usize,
    /// How many requests were refused.
    pub refusals: usize,
    /// The latest of them.
    pub last_refusal: Option<Refusal>,
}

impl Stats {
    /// Adds up a heap's figures. Its caches hold `cached` bytes, its CPUs have these `tallies`, and
    /// `mapped` bytes are mapped on their own.
    pub(crate) fn of(
        core: &Core,
        cached: usize,
        tallies: &mut dyn Iterator<Item = &Tally>,
        mapped: usize,
    ) -> Self {
        let (named, total) = (&core.named, core.pool.total() + mapped);
        let (free, metadata) = core.pool.free_and_metadata();
        let (free, metadata) =
            (free + named.room.saturating_sub(named.object_bytes), metadata + named.tails);
        let (mut live, mut peak) = (core.tally.live(), core.tally.peak());
        for tally in tallies {
            live = live.wrapping_add(tally.live());
            peak = peak.max(core.tally.peak_with(tally));
        }
        // Other CPUs go on while their counts are read, and a debugger may have stopped a call halfway,
        // so the sums may be off for a moment.
        let lent = total.saturating_sub(free + metadata);
        let cached = cached.saturating_add(named.reserved).min(lent);
        let is_below_zero = live > total + (usize::MAX - total) / 2;
        let live = if is_below_zero { 0 } else { live.min(lent - cached) };
        Self {
            total,
            live,
            rounding: lent - cached - live,
            cached,
            free,
            metadata,
            frames: core.pool.run_bytes(),
            free_low: core.pool.available() - core.pool.usable(),
            peak: peak.max(live),
            largest: core.pool.largest(cached),
            refusals: core.refusals,
            last_refusal: core.last_refusal,
        }
    }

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

    /// The share of the free bytes that is neither in the largest block nor below 1 MiB, in thousandths.
    pub fn external_fragmentation(&self) -> usize {
        permille(self.free.saturating_sub(self.largest + self.free_low), self.free)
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
        if self.frames != 0 {
            writeln!(f, "{} B of what is live are frames or pages", self.frames)?;
        }
        if self.free_low != 0 {
            writeln!(f, "{} B of what is free are below 1 MiB", self.free_low)?;
        }
        writeln!(f, "peak {} B, largest free block {} B", self.peak, self.largest)?;
        let internal = Percent(self.internal_fragmentation());
        let external = Percent(self.external_fragmentation());
        writeln!(f, "fragmentation: {internal} internal, {external} external")?;
        write!(f, "refusals: {}", self.refusals)?;
        self.last_refusal.map_or(Ok(()), |refusal| write!(f, "; the last, {refusal}"))
    }
}
