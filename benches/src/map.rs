//! Memory maps: the ranges of addresses that a heap under test is given.

use std::iter;
use std::ops::Range;

use anyhow::{Context, Result};

use crate::arena::{GIB, KIB, MIB, PAGE};
use crate::workload::{HEAP_BYTES, Workload};

/// The memory of the timed rows, unless a workload needs more.
pub const RAM_BYTES: usize = 256 * MIB;

/// A PC's firmware keeps most of the first MiB.
const FIRST_ADDRESS: usize = MIB;
const GAP: usize = 8 * KIB;
/// The twelfth range has the rest.
const ELEVEN_RANGES_KIB: [usize; 11] = [636, 7168, 12, 32, 1024, 20480, 260, 3072, 64, 1500, 148];
const SMALL_ENTRIES: usize = 156;
const SMALL_ENTRY_MOST_PAGES: usize = 64;
const OVMF: &str = include_str!("../maps/ovmf.txt");
/// A tight heap is no smaller than this, so that a tiny trace leaves room for a heap's own records.
const LEAST_TIGHT_BYTES: usize = 16 * KIB;

/// Ranges in ascending order, of which there is at least one.
pub struct Map {
    ranges: Vec<Range<usize>>,
    physical: bool,
}

impl Map {
    /// One range from address 0, such as a kernel maps for its heap.
    pub fn region(bytes: usize) -> Self {
        Self::regions(bytes, 1)
    }

    /// `bytes`, divided into equal ranges that do not touch.
    pub fn regions(bytes: usize, count: usize) -> Self {
        let (stride, gap) =
            if count == 1 { (bytes, 0) } else { (bytes / count / PAGE * PAGE, PAGE) };
        assert!(stride > gap);
        let ranges = (0..count).map(|i| i * stride..(i + 1) * stride - gap).collect();
        Self { ranges, physical: false }
    }

    /// `bytes` of physical memory in one range.
    pub fn one_range(bytes: usize) -> Self {
        Self::physical([bytes])
    }

    /// The real map: `bytes` of physical memory in twelve ranges of very different sizes.
    pub fn twelve_ranges(bytes: usize) -> Self {
        let sizes = ELEVEN_RANGES_KIB.map(|kib| kib * KIB);
        Self::physical(sizes.into_iter().chain([bytes - sizes.iter().sum::<usize>()]))
    }

    fn physical(sizes: impl IntoIterator<Item = usize>) -> Self {
        let mut next = FIRST_ADDRESS;
        let place = |size| {
            let range = next..next + size;
            next = range.end + GAP;
            range
        };
        Self { ranges: sizes.into_iter().map(place).collect(), physical: true }
    }

    /// The small entries lie above the large one, where no allocator spares them for old devices.
    fn small_entries(bytes: usize) -> Self {
        let mut rng = fastrand::Rng::with_seed(0);
        let small = iter::repeat_with(|| rng.usize(1..=SMALL_ENTRY_MOST_PAGES) * PAGE);
        Self::physical(iter::once(bytes).chain(small.take(SMALL_ENTRIES)))
    }

    fn ovmf() -> Self {
        let address = |word: &str| usize::from_str_radix(word.strip_prefix("0x")?, 16).ok();
        let range = |line: &str| {
            let (start, end) = line.split_once(' ')?;
            Some(address(start)?..address(end)?)
        };
        let lines = OVMF.lines().filter(|line| !line.starts_with('#'));
        let ranges = lines.map(range).collect::<Option<_>>().expect("two addresses on each line");
        Self { ranges, physical: true }
    }

    /// The same ranges, for a `KernelHeap` to take one by one through `add_region`.
    pub fn without_physical_addresses(self) -> Self {
        Self { physical: false, ..self }
    }

    pub fn ranges(&self) -> &[Range<usize>] {
        &self.ranges
    }

    /// Whether the addresses are physical ones, which `KernelHeap` takes by `add_physical`.
    pub fn is_physical(&self) -> bool {
        self.physical
    }

    pub fn end(&self) -> usize {
        self.ranges[self.ranges.len() - 1].end
    }
}

/// A kind of map that any workload can run on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    One,
    Real,
    SmallEntries,
    Ovmf,
    Tight,
    Region,
}

impl Shape {
    pub const ALL: [Self; 6] =
        [Self::One, Self::Real, Self::SmallEntries, Self::Ovmf, Self::Tight, Self::Region];

    /// Its name on the command line, and what it is.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::One => ("one", "one range"),
            Self::Real => ("real", "twelve ranges"),
            Self::SmallEntries => ("small-entries", "156 small entries beside 1 GiB"),
            Self::Ovmf => ("ovmf", "OVMF's map"),
            Self::Region => ("region", "one region of 128 MiB, with no physical addresses"),
            Self::Tight => ("tight", "one range of 1.5 times the peak"),
        }
    }

    pub fn name(self) -> &'static str {
        self.words().0
    }

    pub fn description(self) -> &'static str {
        self.words().1
    }

    pub fn named(name: &str) -> Result<Self> {
        Self::ALL.into_iter().find(|shape| shape.name() == name).with_context(|| {
            format!("no map is named {name:?}; there are {}", Self::ALL.map(Self::name).join(", "))
        })
    }

    /// The map on which `cpus` CPUs each play `workload`.
    pub fn map(self, workload: &Workload, cpus: usize) -> Map {
        let roomy = (cpus * workload.roomy_bytes()).max(RAM_BYTES);
        if let Some(regions) = workload.regions {
            return Map::regions(HEAP_BYTES, regions);
        }
        match self {
            Self::One => Map::one_range(roomy),
            Self::Real => Map::twelve_ranges(roomy),
            Self::SmallEntries => Map::small_entries(roomy.max(GIB)),
            Self::Ovmf => Map::ovmf(),
            Self::Region => Map::region(HEAP_BYTES),
            Self::Tight => {
                let bytes = cpus * workload.script.peak_bytes() * 3 / 2;
                Map::region(bytes.next_multiple_of(8).max(LEAST_TIGHT_BYTES))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_real_map_is_256_mib_in_twelve_ranges_from_1_mib() {
        let map = Map::twelve_ranges(RAM_BYTES);
        assert_eq!((map.ranges.len(), map.ranges[0].start), (12, MIB));
        assert_eq!(map.ranges.iter().map(Range::len).sum::<usize>(), 256 * MIB);
        assert!(map.ranges.windows(2).all(|pair| pair[1].start - pair[0].end == 8 * KIB));
    }

    #[test]
    fn every_map_ascends_without_overlap() {
        let workload = Workload::named("git").unwrap();
        for shape in Shape::ALL {
            let ranges = shape.map(&workload, 1).ranges;
            assert!(ranges.iter().all(|range| !range.is_empty()), "{shape:?}");
            assert!(ranges.windows(2).all(|pair| pair[0].end <= pair[1].start), "{shape:?}");
        }
    }
}
