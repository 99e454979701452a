//! The bytes of one block: its red zones and its poison.
//!
//! ```text
//! base            data                    data + size      base + total
//!  | front zone    | the caller's bytes    | rear zone      |
//!    16, or the                              16 to 31, or more after a shrink in place
//!    alignment
//! ```
//!
//! While the block is live, both zones hold [`RED_ZONE`]. Once it is freed, all of it holds
//! [`FREED`]. Nothing else is stored in it, so no write to it can mislead the heap.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;
use core::{array, slice};

use super::Bug;

/// The byte that fills a new block. Eight of them are no valid address on x86_64.
pub const FRESH: u8 = 0xcd;
/// The byte that fills a freed block. Eight of them are no valid address on x86_64.
pub const FREED: u8 = 0xdd;
/// The byte that fills the red zones on both sides of a live block.
pub const RED_ZONE: u8 = 0xfd;

/// The shortest red zone. `base`, `data` and `total` are all multiples of it.
const ZONE: usize = 16;

/// A block of the inner heap, with the caller's block inside it.
///
/// The unsafe methods need it to be *held*: not yet given back to the inner heap, and not reached
/// through another copy of this value at the same time.
#[derive(Clone, Copy)]
#[repr(Rust, packed(4))]
pub(super) struct Guarded {
    base: NonNull<u8>,
    total: usize,
    size: usize,
    align_log2: u8,
}

// SAFETY: it only describes heap memory, which belongs to no thread.
unsafe impl Send for Guarded {}

impl Guarded {
    /// What to ask the inner heap for, unless that is too large to describe.
    #[inline]
    pub fn outer_layout(layout: Layout) -> Option<Layout> {
        let front = layout.align().max(ZONE);
        let total = front.checked_add(layout.size().next_multiple_of(ZONE) + ZONE)?;
        Layout::from_size_align(total, front).ok()
    }

    /// Draws the red zones, and fills the caller's bytes with `fill`.
    ///
    /// # Safety
    /// `outer` is `outer_layout(layout)`, and `base` is a new block of that layout.
    #[inline]
    pub unsafe fn new(base: NonNull<u8>, outer: Layout, layout: Layout, fill: u8) -> Self {
        let align_log2 = layout.align().trailing_zeros() as u8;
        let (front, total, size) = (outer.align(), outer.size(), layout.size());
        // SAFETY: `outer` has room for the front zone, the data, and one to two `ZONE`s more.
        unsafe {
            if front == ZONE {
                base.write_bytes(RED_ZONE, ZONE);
            } else {
                base.write_bytes(RED_ZONE, front);
            }
            base.add(front).write_bytes(fill, size);
            base.add(front + size).write_bytes(RED_ZONE, ZONE);
            base.add(total - ZONE).write_bytes(RED_ZONE, ZONE);
        }
        Self { base, total, size, align_log2 }
    }

    #[inline]
    fn front(&self) -> usize {
        (1 << self.align_log2).max(ZONE)
    }

    /// The pointer that the caller gets.
    #[inline]
    pub fn data(&self) -> *mut u8 {
        self.base.as_ptr().wrapping_add(self.front())
    }

    /// The layout that the caller has.
    #[inline]
    pub fn layout(&self) -> Layout {
        // SAFETY: these came from a `Layout`, and the size has not grown.
        unsafe { Layout::from_size_align_unchecked(self.size, 1 << self.align_log2) }
    }

    /// The pointer and the layout that the inner heap knows.
    #[inline]
    pub fn outer(&self) -> (NonNull<u8>, Layout) {
        // SAFETY: these are the two parts of the layout that `new` was given.
        (self.base, unsafe { Layout::from_size_align_unchecked(self.total, self.front()) })
    }

    /// The addresses of the block and its red zones.
    pub fn span(&self) -> Range<usize> {
        let start = self.base.addr().get();
        start..start + self.total
    }

    /// Gives the end of the caller's bytes to the rear zone, leaving at most `size`.
    ///
    /// # Safety
    /// The block is held and live, and its owner has given up those bytes.
    pub unsafe fn shrink(&mut self, size: usize) {
        let size = size.min(self.size);
        // SAFETY: the range is the end of the data.
        unsafe { self.data().add(size).write_bytes(RED_ZONE, self.size - size) };
        self.size = size;
    }

    /// Fills all of the block with [`FREED`].
    ///
    /// # Safety
    /// The block is held, and its owner has given it up.
    #[inline]
    pub unsafe fn poison(&self) {
        // SAFETY: this is the whole block.
        unsafe { self.base.write_bytes(FREED, self.total) }
    }

    /// Finds and restores one damaged red zone. Returns the bug and the lowest address changed.
    ///
    /// # Safety
    /// The block is held and live.
    #[inline]
    pub unsafe fn mend_zones(&self) -> Option<(Bug, usize)> {
        let (front, total) = (self.front(), self.total);
        let end = front + self.size;
        // SAFETY: each zone is at least `ZONE` long, so every range here lies in one of them.
        unsafe {
            let intact = |at| self.base.add(at).cast::<[u8; ZONE]>().read() == [RED_ZONE; ZONE];
            let usual = (front == ZONE) & (total - end <= 2 * ZONE);
            if usual & intact(0) & intact(end) & intact(total - ZONE) {
                return None;
            }
            let overflow = self.mend(end..total, RED_ZONE).map(|at| (Bug::Overflow, at));
            overflow.or_else(|| self.mend(0..front, RED_ZONE).map(|at| (Bug::Underflow, at)))
        }
    }

    /// Whether the poison is untouched.
    ///
    /// # Safety
    /// The block is held and poisoned.
    #[inline]
    pub unsafe fn is_poison_intact(&self) -> bool {
        // SAFETY: the block is aligned to `ZONE`, all of it was written, and nobody owns it.
        let words = unsafe { slice::from_raw_parts(self.base.cast().as_ptr(), self.total / 8) };
        // With no early exit, this compiles to vector instructions where there are any.
        const PATTERN: u64 = u64::from_ne_bytes([FREED; 8]);
        let (lines, rest) = words.as_chunks::<8>();
        let mut changed = [0; 8];
        for line in lines {
            changed = array::from_fn(|index| changed[index] | (line[index] ^ PATTERN));
        }
        let changed = changed.iter().fold(0, |all, word| all | word);
        rest.iter().fold(changed, |changed, word: &u64| changed | (word ^ PATTERN)) == 0
    }

    /// Restores the poison, and returns the lowest address that had changed.
    ///
    /// # Safety
    /// The block is held and poisoned.
    pub unsafe fn mend_poison(&self) -> Option<usize> {
        // SAFETY: all of a poisoned block was written, and nobody owns it.
        unsafe { if self.is_poison_intact() { None } else { self.mend(0..self.total, FREED) } }
    }

    /// Restores `pattern` at `offsets`, and returns the lowest address that had changed.
    ///
    /// # Safety
    /// The block is held, and `offsets` is a part of it that was written and is not the caller's.
    #[cold]
    unsafe fn mend(&self, offsets: Range<usize>, pattern: u8) -> Option<usize> {
        // SAFETY: by the caller's promise, these bytes are initialised and nobody else's.
        let bytes = unsafe {
            slice::from_raw_parts_mut(self.base.as_ptr().add(offsets.start), offsets.len())
        };
        let first = bytes.iter().position(|&byte| byte != pattern)?;
        bytes.fill(pattern);
        Some(bytes.as_ptr().addr() + first)
    }
}
