//! A free extent, and the tags and marks by which its neighbours find it.
//!
//! ```text
//!  start                                    end
//!  | size | ...             | prev | next | size |
//!  ^ marked cell                   marked cell ^
//! ```
//!
//! The links are at the end, so an extent that loses its front stays in its list. An extent under
//! 32 bytes has only the sizes, and is in no list: it waits for a neighbour to be freed.

use core::ptr::NonNull;

use crate::region::Region;
use crate::util::list::Links;
use crate::util::poison::{peek, poke};

const SIZE: usize = 1;
const NEXT: usize = 2;
const PREV: usize = 3;

/// The end of a free extent whose tags are written. It must not be used once the extent is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Extent(NonNull<u8>);

impl Extent {
    /// Writes the tags and marks of the `size` bytes at `start`. Links stay as they are.
    ///
    /// # Safety
    ///
    /// The bytes are the bins', free, and in `region`, from whose pointer `start` is derived. Both
    /// ends are multiples of a granule, and `size` is not 0.
    #[inline(always)]
    pub(super) unsafe fn write(region: &Region, start: NonNull<u8>, size: usize) -> Self {
        // SAFETY: by this function's contract. A granule holds a word.
        unsafe {
            let extent = Self(start.add(size));
            poke(start.cast(), size);
            poke(extent.word(SIZE), size);
            set_mark(region, start.addr().get(), true);
            set_mark(region, extent.end() - 1, true);
            extent
        }
    }

    /// Makes the extent start later, at `start`, and `size` bytes long. The old mark stays.
    ///
    /// # Safety
    ///
    /// The extent is in `region`, and `start` is that far before its end.
    #[inline(always)]
    pub(super) unsafe fn shorten(self, region: &Region, start: NonNull<u8>, size: usize) {
        // SAFETY: by this function's contract.
        unsafe {
            poke(start.cast(), size);
            poke(self.word(SIZE), size);
            set_mark(region, start.addr().get(), true);
        }
    }

    /// The extent that ends where a live block starts.
    ///
    /// # Safety
    ///
    /// At least a cell of the bins' memory that is not free starts at `start`, which is derived
    /// from the pointer of `region`.
    #[inline(always)]
    pub(super) unsafe fn before(region: &Region, start: NonNull<u8>) -> Option<Self> {
        let address = start.addr().get() - 1;
        // SAFETY: the address is in the data, or just before it.
        unsafe { region.record_at(address) }.is_marked(address).then_some(Self(start))
    }

    /// The extent that starts where a live block ends, and its size.
    ///
    /// # Safety
    ///
    /// As for [`before`](Self::before), but the memory ends at `end`.
    #[inline(always)]
    pub(super) unsafe fn after(region: &Region, end: NonNull<u8>) -> Option<(Self, usize)> {
        let address = end.addr().get();
        // SAFETY: the address is in the data, or just after it. By the invariant of the bins, a
        // mark there means that an extent starts at `end`, with its size.
        unsafe {
            region.record_at(address).is_marked(address).then(|| {
                let size = peek(end.cast());
                (Self(end.add(size)), size)
            })
        }
    }

    /// The address after the last byte.
    #[inline(always)]
    pub(crate) fn end(self) -> usize {
        self.0.addr().get()
    }

    #[inline(always)]
    pub(crate) fn size(self) -> usize {
        // SAFETY: by the type's invariant, the last word is the size.
        unsafe { peek(self.word(SIZE)) }
    }

    #[inline(always)]
    pub(crate) fn start(self) -> NonNull<u8> {
        // SAFETY: the extent has that many bytes.
        unsafe { self.0.sub(self.size()) }
    }

    /// # Safety
    ///
    /// The extent has `from_end` words.
    #[inline(always)]
    unsafe fn word<T>(self, from_end: usize) -> NonNull<T> {
        // SAFETY: by this function's contract.
        unsafe { self.0.cast::<usize>().sub(from_end).cast() }
    }
}

/// # Safety
///
/// `address` is in the bins' part of `region`.
#[inline(always)]
pub(super) unsafe fn set_mark(region: &Region, address: usize, marked: bool) {
    // SAFETY: by this function's contract.
    unsafe { region.record_at(address) }.set_mark(address, marked);
}

/// The links in extents. Only those of 32 bytes or more are ever put in a list.
pub(super) struct InExtents;

impl Links<Extent> for InExtents {
    #[inline(always)]
    fn next(&self, extent: Extent) -> Option<Extent> {
        // SAFETY: a listed extent has its links.
        unsafe { peek(extent.word(NEXT)) }
    }

    #[inline(always)]
    fn prev(&self, extent: Extent) -> Option<Extent> {
        // SAFETY: a listed extent has its links.
        unsafe { peek(extent.word(PREV)) }
    }

    #[inline(always)]
    fn set_next(&self, extent: Extent, next: Option<Extent>) {
        // SAFETY: the extent is free, and large enough for links.
        unsafe { poke(extent.word(NEXT), next) }
    }

    #[inline(always)]
    fn set_prev(&self, extent: Extent, prev: Option<Extent>) {
        // SAFETY: the extent is free, and large enough for links.
        unsafe { poke(extent.word(PREV), prev) }
    }
}
