//! Adding physical memory: each piece of a memory map becomes a region.

use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::slice;

use lock_api::RawMutex;

use super::memory_map::{Entries, Entry, MemoryKind, pieces, usable_range};
use super::{KernelHeap, Shared};
use crate::bins::SMALLEST;
use crate::error::RegionError;
use crate::platform::Platform;
use crate::pool::Pool;
use crate::raw::access;
use crate::raw::align::{PAGE_SHIFT, PAGE_SIZE, rounded_size};
use crate::raw::block::Block;
use crate::region::{Backing, Plan};
use crate::tuning::{BORROW_SHARE, ENTRIES_ON_STACK, FEW_PAGES};

/// The limits that the API states: the entries of a memory map, and the ranges in each of the two lists of
/// `add_physical`. Firmware gives a few hundred.
const MOST_ENTRIES: usize = 16_384;
const MOST_RANGES: usize = 4096;
/// No region may be longer than `isize::MAX`.
const LONGEST: u64 = (isize::MAX as u64 / 2) + 1;

/// The size of the largest frame.
const GIB: u64 = 1 << 30;

/// A range of whole physical pages, and where physical address 0 is mapped for it.
#[derive(Clone, Copy)]
struct Piece {
    offset: *mut u8,
    start: u64,
    end: u64,
}

/// The pieces that wait to be reclaimed: a list, in tables of the pool that are its own.
pub(super) struct Reclaimable(Option<NonNull<(Piece, Reclaimable)>>);

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Adds the usable memory of any boot protocol's map, for both frames and blocks, and remembers
    /// what is reclaimable. Returns the bytes added. It may be called again with other memory.
    ///
    /// The physical address `p` is mapped at `offset + p`. Entries may come in any order, and may
    /// touch, overlap or be empty. Where they overlap, the less usable kind wins. What is left is
    /// joined, and rounded inwards to pages. Frame 0 is left out, and nothing that is not usable is
    /// touched.
    ///
    /// Free memory also runs on into the ranges of earlier calls that it touches. Only the records at
    /// the end of a range can stand in between, and later ranges keep theirs elsewhere if they can.
    ///
    /// It takes time linear in the pages and about linear in the entries. A map of over 128 entries
    /// is sorted in its own usable memory, which is therefore written to even if the call fails.
    ///
    /// # Errors
    ///
    /// If no page is usable (or too little from 1 MiB to note what is reclaimable), a range overlaps
    /// earlier memory or does not fit in the address space, `offset` is not a multiple of a page, or
    /// there are over 16,384 entries. Nothing is added then. So a 32-bit kernel reserves all that it
    /// has not mapped, and all from 4 GiB.
    ///
    /// # Safety
    ///
    /// The usable memory is mapped at `offset`, reached by that pointer, and the heap's alone for as
    /// long as the heap or its blocks are used. Each clone of `entries` gives the same entries.
    pub unsafe fn add_map(
        &self,
        offset: *mut u8,
        entries: impl IntoIterator<Item = (Range<u64>, MemoryKind)> + Clone,
    ) -> Result<usize, RegionError> {
        let len = entries.clone().into_iter().take(MOST_ENTRIES + 1).count();
        let each = |visit: &mut dyn FnMut(_, _)| {
            for (range, kind) in entries.clone() {
                visit(range, kind);
            }
        };
        // SAFETY: by this function's contract.
        unsafe { self.add_entries(offset, &each, len) }
    }

    /// Adds the `usable` physical ranges, less the `reserved` ones, as memory for both frames and
    /// blocks. Returns the bytes added. It may be called again with other memory.
    ///
    /// The physical address `p` is mapped at `offset + p`. Ranges may come in any order, and may
    /// touch, overlap or be empty: they are joined, then rounded inwards to pages. Frame 0 is left
    /// out. Nothing reserved is touched, so reserve `limit..u64::MAX` if only memory below `limit` is
    /// mapped yet.
    ///
    /// It is [`add_map`](Self::add_map) with two kinds of entry, and costs the same.
    ///
    /// # Errors
    ///
    /// If no page is left, a range overlaps earlier memory or does not fit in the address space,
    /// `offset` is not a multiple of a page, or a list has over 4,096 ranges. Nothing is added then.
    ///
    /// # Safety
    ///
    /// The memory that is added is mapped at `offset`, reached by that pointer, and the heap's alone
    /// for as long as the heap or its blocks are used. Each clone of `usable` gives the same ranges.
    pub unsafe fn add_physical(
        &self,
        offset: *mut u8,
        usable: impl IntoIterator<Item = Range<u64>, IntoIter: Clone>,
        reserved: &[Range<u64>],
    ) -> Result<usize, RegionError> {
        let usable = usable.into_iter();
        let len = usable.clone().take(MOST_RANGES + 1).count();
        if len > MOST_RANGES || reserved.len() > MOST_RANGES {
            return Err(RegionError::TooManyRanges);
        }
        let each = |visit: &mut dyn FnMut(_, _)| {
            for range in usable.clone() {
                visit(range, MemoryKind::Usable);
            }
            for range in reserved {
                visit(range.clone(), MemoryKind::Reserved);
            }
        };
        // SAFETY: by this function's contract.
        unsafe { self.add_entries(offset, &each, len + reserved.len()) }
    }

    /// Adds the memory that earlier calls of [`add_map`](Self::add_map) found to be reclaimable, and
    /// returns the bytes. The heap has its own copy of those entries, so the map may lie in them.
    ///
    /// # Errors
    ///
    /// If a range has been added in another way since. All the others are added.
    ///
    /// # Safety
    ///
    /// Nothing uses that memory any more, and it is as the usable memory of `add_map` from now on.
    pub unsafe fn reclaim_boot_memory(&self) -> Result<usize, RegionError> {
        let (mut added, mut result) = (0, Ok(()));
        while let Some(piece) =
            self.locked(|shared, _| shared.reclaimable.pop(&mut shared.core.pool))
        {
            // SAFETY: by this function's contract.
            let one = self.locked(|shared, _| unsafe { self.add_piece(shared, piece, true) });
            result = result.and(one.map(|bytes| added += bytes));
        }
        result.map(|()| added)
    }

    /// # Safety
    ///
    /// As for [`add_map`](Self::add_map), with `len` entries.
    pub(crate) unsafe fn add_entries(
        &self,
        offset: *mut u8,
        entries: Entries<'_>,
        len: usize,
    ) -> Result<usize, RegionError> {
        if len > MOST_ENTRIES {
            return Err(RegionError::TooManyRanges);
        }
        let is_long = len > ENTRIES_ON_STACK * 8;

        let is_later = self.locked(|shared, _| shared.ram != 0);
        // The first sweep checks every piece, so that a bad map adds nothing.
        let (mut result, mut largest, mut hull) =
            (Ok(()), Piece { offset, start: 0, end: 0 }, (u64::MAX, 0));
        let mut waiting = 0;
        let scratch = if is_long { self.scratch(offset, entries, len) } else { None };
        let mut check = |piece: Piece, kind| {
            result = result.and_then(|()| self.check(piece).map(drop));
            hull = (hull.0.min(piece.start), piece.end);
            waiting += usize::from(kind == MemoryKind::Reclaimable);
            if kind == MemoryKind::Usable && piece.rank() >= largest.rank() {
                largest = piece;
            }
        };
        // SAFETY: the scratch memory is usable, and not the heap's yet.
        unsafe { sweep(offset, entries, scratch, &mut check) };
        result?;
        // The list of reclaimable pieces needs memory that the heap can use for itself.
        let room = self.locked(|shared, _| shared.pool().usable()) as u64 + largest.rank().0 / 2;
        if largest.end == 0 || room < (waiting * 2 * Reclaimable::NODE) as u64 {
            return Err(RegionError::TooSmall);
        }
        // The largest piece goes first, so that there is a heap for whatever the others need.
        let mut spare = Reclaimable::NONE;
        let (mut added, table) = self.locked(|shared, _| {
            let frame = |address: u64| (address >> PAGE_SHIFT) as usize;
            shared.pool().expect_frames(Backing::Physical, frame(hull.0)..frame(hull.1));
            // SAFETY: by this function's contract.
            let added = unsafe { self.add_piece(shared, largest, is_later) };
            // The list's nodes are set aside now, before any table can take their room.
            let _as_many_as_fit = (0..waiting).try_for_each(|_| spare.push(shared.pool(), largest));
            (added, if is_long { sorting_table(shared.pool(), len) } else { None })
        });
        let mut add = |piece: Piece, kind| {
            let one = self.locked(|shared, _| match kind {
                _ if piece.start == largest.start => Ok(0),
                // SAFETY: by this function's contract.
                MemoryKind::Usable => unsafe { self.add_piece(shared, piece, is_later) },
                _ => {
                    spare.pop(shared.pool());
                    shared.reclaimable.push(&mut shared.core.pool, piece).map(|()| 0)
                }
            });
            added = added.and_then(|added| Ok(added + one?));
        };
        // SAFETY: the table is ours until it is freed.
        unsafe {
            sweep(
                offset,
                entries,
                table.as_ref().map(|table| (table.pointer(), table.size())),
                &mut add,
            )
        };
        if let Some(table) = table {
            access::forbid(table.start(), table.size());
            // SAFETY: the pool has given it as a table.
            self.locked(|shared, _| unsafe { shared.pool().free_table(table) });
        }
        added
    }

    /// Usable memory in which to sort `len` entries, or as many as there is room for.
    fn scratch(
        &self,
        offset: *mut u8,
        entries: Entries<'_>,
        len: usize,
    ) -> Option<(NonNull<u8>, usize)> {
        let mut longest = u64::MAX;
        for _ in 0..ENTRIES_ON_STACK {
            let range;
            (range, longest) = usable_range(entries, longest);
            let piece = Piece {
                offset,
                start: range.start,
                end: range.end.min(range.start.saturating_add(LONGEST)),
            };
            if !range.is_empty()
                && let Ok(plan) = self.check(piece)
            {
                return Some((
                    NonNull::new(ptr::with_exposed_provenance_mut(plan.start))?,
                    plan.span.min((len + 1) * size_of::<Entry>()),
                ));
            }
        }
        None
    }

    /// The plan for a piece with its records inside, if the piece can be added.
    fn check(&self, piece: Piece) -> Result<Plan, RegionError> {
        let plan = piece.plan()?;
        let is_taken = self.locked(|shared, _| {
            shared.overlaps(plan.start, plan.span) || shared.pool().map.has_frames_of(&plan)
        });
        if is_taken { Err(RegionError::Overlap) } else { Ok(plan) }
    }

    /// Returns the bytes added. `is_later` says that the heap had physical memory before this map.
    ///
    /// # Safety
    ///
    /// The piece is as the usable memory of [`add_map`](Self::add_map).
    unsafe fn add_piece(
        &self,
        shared: &mut Shared,
        piece: Piece,
        is_later: bool,
    ) -> Result<usize, RegionError> {
        let mut plan = piece.plan()?;
        if shared.overlaps(plan.start, plan.span) || shared.pool().map.has_frames_of(&plan) {
            return Err(RegionError::Overlap);
        }
        // Records in the piece would take much of a small one, or break a frame of 1 GiB. A piece that
        // comes later may touch others, and they would stand in between.
        let (pool, pages, size) =
            (shared.pool(), plan.pages(), rounded_size(Plan::metadata(plan.pages())));
        if (is_later || !(FEW_PAGES * PAGE_SIZE..GIB as usize).contains(&plan.span))
            && pool.map.is_usual_offset(&plan)
            && size <= pool.available() / BORROW_SHARE
            && let Some(table) = pool.alloc_table(size)
        {
            plan = Plan::apart(plan.start, pages, table.pointer().as_ptr())
                .physical((piece.start >> PAGE_SHIFT) as usize);
        }
        // SAFETY: by this function's contract, and the table is never freed.
        unsafe { self.add_plan(shared, &plan) }?;
        shared.ram += plan.span;
        Ok(plan.span)
    }
}

impl Piece {
    fn plan(self) -> Result<Plan, RegionError> {
        let start =
            usize::try_from(self.start).ok().filter(|_| self.offset.addr() % PAGE_SIZE == 0);
        let start = start.ok_or(RegionError::BadAddress)?;
        // Not derived from `offset`: that may be null, and the compiler then drops every access.
        let first = self.offset.expose_provenance().wrapping_add(start);
        let size = (self.end - self.start) as usize;
        let plan = Plan::inside(ptr::with_exposed_provenance_mut(first), size)?;
        Ok(plan.physical(start >> PAGE_SHIFT))
    }

    /// The bytes that the heap can use for itself, and then all its bytes. The first are those from
    /// 1 MiB, less the records of the whole piece, which lie at its end.
    ///
    /// Pieces of 1 GiB or more are equals, so that the highest comes first. Its records then break the
    /// frame of 1 GiB that single frames break anyway.
    fn rank(self) -> (u64, u64) {
        let size = (self.end - self.start).min(GIB);
        let high = self.end.saturating_sub(self.start.max(1 << 20)).min(size);
        (high.saturating_sub(Plan::metadata((size >> PAGE_SHIFT) as usize) as u64), size)
    }
}

impl Reclaimable {
    pub(super) const NONE: Self = Self(None);
    /// The bins would pad a smaller table, and the statistics would call that a block's rounding.
    const NODE: usize = size_of::<(Piece, Self)>().next_multiple_of(SMALLEST);

    fn push(&mut self, pool: &mut Pool, piece: Piece) -> Result<(), RegionError> {
        let node = pool.alloc_table(Self::NODE).ok_or(RegionError::TooSmall)?;
        access::allow(node.start(), node.size());
        // SAFETY: the table is new, and fits a node.
        unsafe { node.pointer().cast().write((piece, Self(self.0))) };
        self.0 = Some(node.pointer().cast());
        Ok(())
    }

    fn pop(&mut self, pool: &mut Pool) -> Option<Piece> {
        let node = self.0?;
        // SAFETY: by the type's invariant. The list lets go of the node here.
        unsafe {
            let (piece, rest) = node.read();
            *self = rest;
            access::forbid(node.addr().get(), Self::NODE);
            pool.free_table(Block::new(node.addr().get(), Self::NODE));
            Some(piece)
        }
    }
}

/// The largest table that the pool has, up to one that sorts `len` entries in one batch.
fn sorting_table(pool: &mut Pool, len: usize) -> Option<Block> {
    let mut len = (len + 1).min(pool.available() / BORROW_SHARE / size_of::<Entry>());
    while len > ENTRIES_ON_STACK {
        if let Some(table) = pool.alloc_table(rounded_size(len * size_of::<Entry>())) {
            access::allow(table.start(), table.size());
            return Some(table);
        }
        len /= 2;
    }
    None
}

/// Calls `visit` with each piece of a map, sorted in `buffer` or else on the stack.
///
/// # Safety
///
/// The buffer's bytes are the caller's, and aligned to a granule.
unsafe fn sweep(
    offset: *mut u8,
    entries: Entries<'_>,
    buffer: Option<(NonNull<u8>, usize)>,
    visit: &mut dyn FnMut(Piece, MemoryKind),
) {
    let mut on_stack = [const { MaybeUninit::uninit() }; ENTRIES_ON_STACK];
    let buffer = match buffer {
        // SAFETY: by this function's contract.
        Some((start, size)) => unsafe {
            slice::from_raw_parts_mut(start.as_ptr().cast(), size / size_of::<Entry>())
        },
        None => &mut on_stack[..],
    };
    pieces(entries, buffer, &mut |mut range, kind| {
        while !range.is_empty() {
            let end = range.end.min(range.start.saturating_add(LONGEST));
            visit(Piece { offset, start: range.start, end }, kind);
            range.start = end;
        }
    });
}
