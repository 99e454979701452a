//! From a memory map's entries, in any order, to the longest pieces of each kind, in order.
//!
//! It is a sweep line over the entries, sorted by their start. There is no heap to sort them in, only
//! whatever buffer the caller has. Most maps are in order but for a few *strays*, which start below an
//! earlier entry. If the strays fit in the buffer, one pass over the map sorts them, and a second
//! merges them with the rest. Any other map is sorted a batch at a time: each batch is one pass that
//! selects the next lowest entries with a binary heap.

use core::mem::MaybeUninit;
use core::ops::Range;

use crate::raw::align::PAGE_SIZE;

const PAGE: u64 = PAGE_SIZE as u64;

/// What an entry of a memory map says about its range. Where entries overlap, the less usable wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MemoryKind {
    /// It is free now.
    Usable,
    /// It is in use until [`KernelHeap::reclaim_boot_memory`](crate::KernelHeap::reclaim_boot_memory).
    Reclaimable,
    /// It is never the heap's.
    Reserved,
}

/// A memory map: something that calls a function with each entry, the same ones each time.
pub(super) type Entries<'a> = &'a dyn Fn(&mut dyn FnMut(Range<u64>, MemoryKind));

#[derive(Clone, Copy)]
pub(super) struct Entry {
    /// Its start, and its place in the map, which tells entries with one start apart.
    key: (u64, u32),
    end: u64,
    kind: MemoryKind,
}

/// Calls `visit` with each longest range of whole pages that is all usable or all reclaimable, from
/// the lowest up. Frame 0 is left out.
pub(super) fn pieces(
    entries: Entries<'_>,
    buffer: &mut [MaybeUninit<Entry>],
    visit: &mut dyn FnMut(Range<u64>, MemoryKind),
) {
    buffer.fill(MaybeUninit::new(Entry { key: (0, 0), end: 0, kind: MemoryKind::Reserved }));
    // SAFETY: every element was written just now.
    let buffer = unsafe { &mut *(core::ptr::from_mut(buffer) as *mut [Entry]) };
    let mut sweep = Sweep { at: PAGE, reach: [0; 3], piece: (0..0, MemoryKind::Usable), visit };
    let len = lowest(entries, buffer, &|_, is_stray| is_stray);
    if len < buffer.len() {
        // Each stray is below some entry that is in order, so none is left over.
        let mut strays = buffer[..len].iter().peekable();
        each_entry(entries, &mut |entry, is_stray| {
            if !is_stray {
                while let Some(stray) = strays.next_if(|stray| stray.key < entry.key) {
                    sweep.enter(stray);
                }
                sweep.enter(&entry);
            }
        });
    } else {
        let mut last = None;
        while let len @ 1.. = lowest(entries, buffer, &|entry, _| Some(entry.key) > last) {
            buffer[..len].iter().for_each(|entry| sweep.enter(entry));
            last = Some(buffer[len - 1].key);
        }
    }
    sweep.advance(u64::MAX);
    sweep.finish_piece();
}

/// A range that is all usable: the longest usable entry under `shorter_than` bytes, less every other
/// kind of entry. Returns that entry's length too.
pub(super) fn usable_range(entries: Entries<'_>, shorter_than: u64) -> (Range<u64>, u64) {
    let len = |range: &Range<u64>| range.end.saturating_sub(range.start);
    let mut best = 0..0;
    entries(&mut |range, kind| {
        if kind == MemoryKind::Usable && (len(&best) + 1..shorter_than).contains(&len(&range)) {
            best = range;
        }
    });
    let longest = len(&best);
    entries(&mut |range, kind| {
        if kind != MemoryKind::Usable && range.start.max(best.start) < range.end.min(best.end) {
            let (below, above) = (best.start..range.start, range.end..best.end);
            best = if len(&below) > len(&above) { below } else { above };
        }
    });
    (whole_pages(&best), longest)
}

fn whole_pages(range: &Range<u64>) -> Range<u64> {
    range.start.max(PAGE).checked_next_multiple_of(PAGE).unwrap_or(u64::MAX)
        ..range.end / PAGE * PAGE
}

struct Sweep<'a> {
    /// Everything below this address is done.
    at: u64,
    /// For each kind, the furthest end of the entries that start at or below `at`.
    reach: [u64; 3],
    /// The piece that may still go on.
    piece: (Range<u64>, MemoryKind),
    visit: &'a mut dyn FnMut(Range<u64>, MemoryKind),
}

impl Sweep<'_> {
    /// Takes in an entry that starts at or above all those before it.
    fn enter(&mut self, entry: &Entry) {
        self.advance(entry.key.0);
        self.reach[entry.kind as usize] = self.reach[entry.kind as usize].max(entry.end);
    }

    /// Moves up to `to`, before which no further entry starts.
    fn advance(&mut self, to: u64) {
        let [usable, reclaimable, reserved] = self.reach;
        let from = self.at.max(reserved);
        self.add(from..to.min(reclaimable), MemoryKind::Reclaimable);
        self.add(from.max(reclaimable)..to.min(usable), MemoryKind::Usable);
        self.at = self.at.max(to);
    }

    fn add(&mut self, range: Range<u64>, kind: MemoryKind) {
        if range.is_empty() {
            return;
        } else if (range.start, kind) != (self.piece.0.end, self.piece.1) {
            self.finish_piece();
            self.piece = (range.clone(), kind);
        }
        self.piece.0.end = range.end;
    }

    fn finish_piece(&mut self) {
        let pages = whole_pages(&self.piece.0);
        if !pages.is_empty() {
            (self.visit)(pages, self.piece.1);
        }
    }
}

/// Calls `visit` with each entry that is not empty, and with whether it is a stray.
fn each_entry(entries: Entries<'_>, visit: &mut dyn FnMut(Entry, bool)) {
    let (mut index, mut highest) = (0, 0);
    entries(&mut |range, kind| {
        if !range.is_empty() {
            (index, highest) = (index + 1, highest.max(range.start));
            visit(Entry { key: (range.start, index), end: range.end, kind }, range.start < highest);
        }
    });
}

/// Fills `batch` with the lowest entries that are wanted, in order. Returns how many.
fn lowest(
    entries: Entries<'_>,
    batch: &mut [Entry],
    is_wanted: &dyn Fn(&Entry, bool) -> bool,
) -> usize {
    let mut len = 0;
    // The batch is a heap with its highest entry on top, which a lower one replaces.
    each_entry(entries, &mut |entry, is_stray| {
        if !is_wanted(&entry, is_stray) {
        } else if len < batch.len() {
            let mut at = len;
            while at != 0 && batch[(at - 1) / 2].key < entry.key {
                (batch[at], at) = (batch[(at - 1) / 2], (at - 1) / 2);
            }
            (batch[at], len) = (entry, len + 1);
        } else if len != 0 && entry.key < batch[0].key {
            replace_top(batch, entry);
        }
    });
    for end in (1..len).rev() {
        let (top, moved) = (batch[0], batch[end]);
        replace_top(&mut batch[..end], moved);
        batch[end] = top;
    }
    len
}

fn replace_top(heap: &mut [Entry], entry: Entry) {
    let mut at = 0;
    loop {
        let mut child = 2 * at + 1;
        if child + 1 < heap.len() && heap[child + 1].key > heap[child].key {
            child += 1;
        }
        if child >= heap.len() || heap[child].key < entry.key {
            return heap[at] = entry;
        }
        (heap[at], at) = (heap[child], child);
    }
}
