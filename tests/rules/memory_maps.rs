//! Whatever a memory map looks like, its usable memory is served, and no other byte is touched.

use std::cell::Cell;
use std::ops::Range;
use std::{iter, slice};

use kheap::MemoryKind::{self, Reclaimable, Reserved, Usable};
use kheap::{Frames, PAGE_SIZE, RegionError};
use kheap_model::{Dice, KIB, MIB, for_seeds, scaled};

use crate::rig::Kernel;
use crate::support::owned::fill;
use crate::support::{FRAME, MB, shuffled};

type Entry = (Range<u64>, MemoryKind);

const MOST_ENTRIES: usize = 16_384;
/// How often the heap may read each entry of a long map.
const READS_PER_ENTRY: usize = 200;
const PAINT: u8 = 0x5a;

/// An empty heap whose physical addresses below `size` are all painted.
fn painted(size: usize) -> Kernel {
    let kernel = Kernel::with_address_space(size);
    // SAFETY: the memory has that many bytes, and the heap has none of them yet.
    unsafe { kernel.memory.at(0).write_bytes(PAINT, size) };
    kernel
}

fn add(
    kernel: &Kernel,
    map: impl IntoIterator<Item = Entry> + Clone,
) -> Result<usize, RegionError> {
    // SAFETY: the tests' usable and reclaimable entries are in the memory, which outlives the heap.
    unsafe { kernel.add_map(kernel.memory.at(0), map) }
}

/// Reclaims the boot memory, and returns the bytes, which are 0 if there is none.
fn reclaim(kernel: &Kernel) -> usize {
    // SAFETY: the tests keep nothing in reclaimable memory that they read after this.
    match unsafe { kernel.reclaim_boot_memory() } {
        Err(RegionError::TooSmall) => 0,
        result => result.unwrap(),
    }
}

/// The longest ranges, in order, that an entry of `kinds` covers and no entry of another kind does.
fn ranges_of(map: &[Entry], kinds: &[MemoryKind]) -> Vec<Range<u64>> {
    let mut edges: Vec<_> = map.iter().flat_map(|(range, _)| [range.start, range.end]).collect();
    edges.sort_unstable();
    edges.dedup();
    let mut ranges: Vec<Range<u64>> = Vec::new();
    for pair in edges.windows(2) {
        let mut here = map.iter().filter(|(range, _)| range.contains(&pair[0])).peekable();
        if here.peek().is_some() && here.all(|(_, kind)| kinds.contains(kind)) {
            match ranges.last_mut() {
                Some(last) if last.end == pair[0] => last.end = pair[1],
                _ => ranges.push(pair[0]..pair[1]),
            }
        }
    }
    ranges
}

/// The whole frames of `ranges`, but for frame 0.
fn frames_in(ranges: &[Range<u64>]) -> usize {
    let whole = |range: &Range<u64>| range.start.div_ceil(FRAME).max(1)..range.end / FRAME;
    ranges.iter().map(|range| whole(range).count()).sum()
}

/// Takes every frame and writes to it. Panics if one is outside `ranges`, or is given twice.
fn take_every_frame(kernel: &Kernel, ranges: &[Range<u64>]) -> Vec<u64> {
    let mut frames = kernel.take_all(Frames::new(1));
    frames.extend(kernel.take_all(Frames::new(1).below(MB)));
    frames.sort_unstable();
    assert!(frames.is_sorted_by(|a, b| a < b), "a frame was handed out twice");
    for &frame in &frames {
        let range = ranges.get(ranges.partition_point(|range| range.end < frame + FRAME));
        let is_inside = frame != 0 && range.is_some_and(|range| range.start <= frame);
        assert!(is_inside, "the frame at {frame:#x} is not usable");
        // SAFETY: the frame is live, and is the test's.
        unsafe { kernel.frame_pointer(frame).unwrap().write_bytes(0, PAGE_SIZE) };
    }
    frames
}

/// Panics if a byte outside `ranges` has lost its paint.
fn assert_untouched_outside(kernel: &Kernel, ranges: &[Range<u64>]) {
    let starts = iter::once(0).chain(ranges.iter().map(|range| range.end as usize));
    let ends = ranges.iter().map(|range| range.start as usize).chain([kernel.memory.size()]);
    for (start, end) in iter::zip(starts, ends) {
        // SAFETY: the bytes are in the memory, have been written, and are not the heap's.
        let bytes = unsafe { slice::from_raw_parts(kernel.memory.at(start), end - start) };
        let changed = bytes.chunks(PAGE_SIZE).position(|part| part != &[PAINT; 4096][..part.len()]);
        let near = changed.map(|index| start + index * PAGE_SIZE);
        assert!(near.is_none(), "{start:#x}..{end:#x} is not usable, but changed near {near:x?}");
    }
}

/// Uses all of the heap, and checks that it is nearly all of `ranges` and nothing else.
fn assert_serves(kernel: &Kernel, ranges: &[Range<u64>]) {
    drop(fill(&**kernel, &[30 * KIB, 3000, 200]));
    let frames = take_every_frame(kernel, ranges);
    // Records may cover the holes too, and each range may lose one page to them.
    let metadata = kernel.memory.size() / PAGE_SIZE / 100 + ranges.len() + 8;
    let (served, usable) = (frames.len(), frames_in(ranges));
    assert!(served + metadata >= usable, "{served} of {usable} frames in {ranges:#x?}");
    assert_eq!(kernel.validate(), Ok(()));
    kernel.give_all(frames);
    assert_untouched_outside(kernel, ranges);
}

/// Entries that overlap, touch, repeat, are empty or backwards, and need not be aligned.
fn random_map(dice: &mut Dice<'_>, size: usize) -> Vec<Entry> {
    let mut map: Vec<Entry> = Vec::new();
    for _ in 0..dice.spread(scaled(100, 6)) {
        let edge = |dice: &mut Dice<'_>, near: usize| match dice.below(4) {
            0 if !map.is_empty() => {
                let other = &map[dice.below(map.len())].0;
                dice.pick(&[other.start, other.end]).min(size as u64)
            }
            0 | 1 => near.min(size) as u64,
            _ => near.min(size) as u64 / FRAME * FRAME,
        };
        let kind = dice.pick(&[Usable, Usable, Usable, Reclaimable, Reserved]);
        let longest = size / dice.pick(&[2, 16, 16, 256]);
        let (near, length) = (dice.below(size), dice.below(longest));
        let start = edge(dice, near);
        let end = edge(dice, near + if kind == Usable { length } else { length / 8 });
        map.push((start..end, kind));
    }
    // Firmware also reserves addresses at which nothing is mapped.
    map.extend(dice.one_in(2).then_some((size as u64..u64::MAX, Reserved)));
    shuffled(dice.below(1 << 30) as u64, map)
}

#[test]
fn a_map_with_next_to_no_memory_from_1_mib_is_added_whole_or_not_at_all() {
    // The records of the first range take all that it has from 1 MiB.
    let cramped = [(FRAME..MB + FRAME, Usable), (2 * MB..3 * MB, Reclaimable)];
    let kernel = Kernel::with_address_space(4 * MIB);
    assert_eq!(add(&kernel, cramped.clone()), Err(RegionError::TooSmall));
    assert_eq!(kernel.stats().total, 0);

    // One more page has the room, though small ranges want it for their records and the index.
    let small = (0..100).map(|index| ((2 * index + 1) * FRAME..(2 * index + 2) * FRAME, Usable));
    let map = [(201 * FRAME..MB, Usable), (MB + FRAME..MB + 2 * FRAME, Usable), cramped[1].clone()];
    assert_eq!(add(&kernel, small.chain(map)), Ok((100 + 55 + 1) * PAGE_SIZE));
    assert_eq!(reclaim(&kernel), MIB);
}

#[test]
fn a_random_map_is_served_and_nothing_else_is_touched() {
    let size = scaled(6 * MIB, 1280 * KIB);
    for_seeds(scaled(60, 1), 0, |dice| {
        let (kernel, map) = (painted(size), random_map(dice, size));
        let (usable, all) = (ranges_of(&map, &[Usable]), ranges_of(&map, &[Usable, Reclaimable]));
        let added = match add(&kernel, map.iter().cloned()) {
            Err(RegionError::TooSmall) => {
                // The list of what is reclaimable needs memory from 1 MiB up.
                let floor = if all == usable { 0 } else { MB };
                let high: Vec<_> = usable.iter().map(|it| it.start.max(floor)..it.end).collect();
                assert!(frames_in(&high) <= usable.len() + 8, "{usable:#x?} is not too small");
                return assert_untouched_outside(&kernel, &[]);
            }
            result => result.unwrap(),
        };
        assert!(added <= frames_in(&usable) * PAGE_SIZE, "{added} bytes of {usable:#x?}");
        assert_serves(&kernel, &usable);

        // A frame that is usable in part and reclaimable in part may be left out.
        let added = added + reclaim(&kernel);
        let apart = [usable, ranges_of(&map, &[Reclaimable])].concat().len();
        assert!(added <= frames_in(&all) * PAGE_SIZE, "{added} bytes of {all:#x?}");
        let frames = take_every_frame(&kernel, &all).len();
        let lost = size / PAGE_SIZE / 100 + 3 * (apart + map.len()) + 8;
        assert!(frames + lost >= frames_in(&all), "{frames} frames of {all:#x?}");
        assert!(frames * PAGE_SIZE <= added, "{frames} frames of {added} bytes");
        assert_eq!(kernel.validate(), Ok(()));
        assert_untouched_outside(&kernel, &all);
    });
}

/// 16 to 24 MiB are usable, but 1 MiB in the middle and the last 64 KiB are also something else.
const CONTRADICTORY: [Range<u64>; 3] =
    [16 * MB..24 * MB, 19 * MB..20 * MB, 24 * MB - (64 << 10)..24 * MB];

fn assert_serves_the_rest(kernel: &Kernel, added: Result<usize, RegionError>) {
    assert_eq!(added, Ok(7 * MIB - 64 * KIB));
    assert_serves(kernel, &[16 * MB..19 * MB, 20 * MB..CONTRADICTORY[2].start]);
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_reserved_entry_wins_over_a_usable_one() {
    for first in 0..3 {
        let mut map: Vec<_> = iter::zip(CONTRADICTORY, [Usable, Reserved, Reserved]).collect();
        map.rotate_left(first);
        let kernel = painted(24 * MIB);
        assert_serves_the_rest(&kernel, add(&kernel, map));
    }
}

#[test]
#[cfg(feature = "bootloader_api")]
#[cfg_attr(miri, ignore = "the offset is an integer")]
fn a_reserved_entry_of_the_bootloaders_map_wins_over_a_usable_one() {
    use bootloader_api::info::{BootInfo, MemoryRegion, MemoryRegionKind as Kind};

    let kinds = [Kind::Usable, Kind::UnknownBios(2), Kind::UnknownUefi(10)];
    let region = |(Range { start, end }, kind)| MemoryRegion { start, end, kind };
    let mut regions: Vec<_> = iter::zip(CONTRADICTORY, kinds).map(region).collect();
    // SAFETY: the information is dropped before the regions, which nothing else uses.
    let mut boot = BootInfo::new(unsafe { &mut *std::ptr::from_mut(&mut regions[..]) }.into());
    let kernel = painted(24 * MIB);
    boot.physical_memory_offset = Some(kernel.memory.at(0).expose_provenance() as u64).into();
    // SAFETY: the memory is mapped at that offset, is unused, and outlives the heap.
    assert_serves_the_rest(&kernel, unsafe { kernel.add_boot_memory(&boot, &[]) });
}

#[test]
fn reclaimable_memory_is_served_later_although_the_map_was_in_it() {
    const UNIT: u64 = scaled(MIB, 64 * KIB) as u64;
    let at = |from: u64, to: u64| MB + from * UNIT..MB + to * UNIT;
    let map = [
        (at(8, 9), Reclaimable),
        (at(0, 5), Usable),
        (at(2, 4), Reclaimable),
        (at(3, 4), Reserved),
        (at(5, 6), Reclaimable),
    ];
    let kernel = painted(at(0, 10).end as usize);
    let home = kernel.memory.at(at(2, 3).start as usize).cast::<[Entry; 5]>();
    // SAFETY: the place is aligned and in the memory, and is not the heap's until it is reclaimed.
    let added = unsafe {
        home.write(map);
        let added = add(&kernel, (*home).iter().cloned());
        // A kernel may use the map's memory for something else as soon as the call returns.
        home.write_bytes(PAINT, 1);
        added
    };
    assert_eq!(added, Ok(3 * UNIT as usize));
    assert_serves(&kernel, &[at(0, 2), at(4, 5)]);

    // Reclaiming works in a heap that has no free page left.
    let live = take_every_frame(&kernel, &[at(0, 2), at(4, 5)]);
    assert_eq!(reclaim(&kernel), 3 * UNIT as usize);
    assert_eq!(reclaim(&kernel), 0);
    kernel.give_all(live);
    assert_serves(&kernel, &[at(0, 3), at(4, 6), at(8, 9)]);
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn many_reclaimable_ranges_of_several_maps_are_all_remembered() {
    let piece = |index: u64| MB + index * 16 * FRAME..MB + (index * 16 + 15) * FRAME;
    let kernel = painted(piece(600).end as usize);
    assert_eq!(reclaim(&kernel), 0);
    for indices in [300..600, 0..300] {
        let kind = |index| if index % 3 == 0 { Usable } else { Reclaimable };
        let map = shuffled(0, indices.map(|index| (piece(index), kind(index))));
        assert_eq!(add(&kernel, map), Ok(100 * 15 * PAGE_SIZE));
    }
    assert_serves(&kernel, &(0..600).step_by(3).map(piece).collect::<Vec<_>>());
    assert_eq!(reclaim(&kernel), 400 * 15 * PAGE_SIZE);
    assert_serves(&kernel, &(0..600).map(piece).collect::<Vec<_>>());
}

/// The `items`, which panic when they have been read more than `most` times by all their clones.
fn counted<T>(
    items: impl Iterator<Item = T> + Clone,
    reads: &Cell<usize>,
    most: usize,
) -> impl Iterator<Item = T> + Clone {
    items.inspect(move |_| {
        reads.set(reads.get() + 1);
        assert!(reads.get() <= most, "the map's entries were read more than {most} times");
    })
}

/// `count` ranges of four frames, `stride` frames apart, in an order that seed 0 chooses.
fn many_ranges(count: u64, stride: u64) -> Vec<Range<u64>> {
    let starts = (0..count).map(|index| MB + index * stride * FRAME);
    shuffled(0, starts.map(|start| start..start + 4 * FRAME))
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn ten_thousand_entries_cost_work_in_proportion() {
    // The ranges overlap, touch, and lie apart, and then every other one is reserved.
    let cases = [(2, Usable, 20_002), (4, Usable, 40_000), (5, Usable, 40_000)];
    for (stride, odd_kind, frames) in cases.into_iter().chain([(4, Reserved, 20_000)]) {
        let kernel: Kernel = Kernel::with_address_space(MIB + 50_004 * PAGE_SIZE);
        let is_odd = |range: &Range<u64>| (range.start - MB) / FRAME / stride % 2 == 1;
        let entry =
            |range: &Range<u64>| (range.clone(), if is_odd(range) { odd_kind } else { Usable });
        let (ranges, reads) = (many_ranges(10_000, stride), Cell::new(0));
        let map = counted(ranges.iter().map(entry), &reads, 10_000 * READS_PER_ENTRY);
        assert_eq!(add(&kernel, map), Ok(frames * PAGE_SIZE), "a stride of {stride} frames");
        println!("stride {stride}, {odd_kind:?}: {} reads of each entry", reads.get() / 10_000);
        let served = kernel.take_all(Frames::new(1)).len();
        assert!(served >= frames / 100 * 73, "{served} of {frames} frames at a stride of {stride}");
        assert_eq!(kernel.validate(), Ok(()));
    }
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_sorted_map_is_read_a_few_times_however_long_it_is() {
    // Single frames leave next to no room to sort in. A kernel's own reserved ranges come last.
    for (count, reserved) in [(4000, 0), (16_000, 0), (16_000, 10)] {
        let kernel: Kernel = Kernel::with_address_space(MIB + 2 * count * PAGE_SIZE);
        let frame = |index| MB + 2 * index as u64 * FRAME..MB + (2 * index as u64 + 1) * FRAME;
        let usable = (0..count).map(|index| (frame(index), Usable));
        let map = usable.chain((0..reserved).rev().map(|index| (frame(7 * index + 1), Reserved)));
        let reads = Cell::new(0);
        let added = add(&kernel, counted(map, &reads, 10 * count));
        assert_eq!((added, kernel.validate()), (Ok((count - reserved) * PAGE_SIZE), Ok(())));
    }
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn thousands_of_physical_ranges_cost_work_in_proportion() {
    let kernel: Kernel = Kernel::with_address_space(MIB + 20_000 * PAGE_SIZE);
    let (ranges, reads) = (many_ranges(4000, 5), Cell::new(0));
    let usable = counted(ranges.iter().cloned(), &reads, 4000 * READS_PER_ENTRY);
    // SAFETY: the ranges are in the memory, which is unused and outlives the heap.
    let added = unsafe { kernel.add_physical(kernel.memory.at(0), usable, &[]) };
    assert_eq!((added, kernel.validate()), (Ok(16_000 * PAGE_SIZE), Ok(())));
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_map_past_the_limit_is_refused_quickly_and_changes_nothing() {
    let (kernel, first, second) = (painted(4 * MIB), MB..2 * MB, 3 * MB..4 * MB);
    add(&kernel, [(first.clone(), Usable)]).unwrap();
    let before = kernel.stats();
    let kinds = [Usable, Reclaimable].into_iter().cycle();
    let endless = [second.clone(), 2 * MB..3 * MB].into_iter().cycle().zip(kinds);
    for count in [MOST_ENTRIES + 1, usize::MAX] {
        let reads = Cell::new(0);
        let map = counted(endless.clone().take(count), &reads, 2 * (MOST_ENTRIES + 1));
        assert_eq!(add(&kernel, map), Err(RegionError::TooManyRanges), "{count} entries");
        assert_eq!((reclaim(&kernel), kernel.stats()), (0, before));
        assert_untouched_outside(&kernel, slice::from_ref(&first));
    }
    assert_eq!(add(&kernel, endless.take(MOST_ENTRIES)), Ok(MIB));
    assert_serves(&kernel, &[first, second]);
}
