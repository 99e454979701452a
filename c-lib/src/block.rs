//! A block that knows its own layout. Rust passes one on `dealloc`; C's `free` has only a pointer.
//!
//! ```text
//! allocation                         data
//! | padding, above alignment 16 | header | size bytes, a multiple of 16 |
//! |<------------- alignment ------------>|
//! ```

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;

use crate::fatal::fatal;
use crate::{HEAP, hardened};

/// The alignment of `max_align_t`, and so the least that any block has.
pub(crate) const MIN_ALIGN: usize = 16;

#[repr(C)]
struct Header {
    /// It has 64 bits on every CPU, so that the header has no padding that could change unseen.
    size: u64,
    align_log2: u32,
    /// [`Block::seal`] while the block is live.
    seal: u32,
}

const _: () = assert!(size_of::<Header>() == MIN_ALIGN);

/// A live block, by the address of its data.
pub struct Block(NonNull<u8>);

impl Block {
    /// Allocates `size` bytes at a multiple of `align`.
    pub fn new(size: usize, align: usize) -> Option<Self> {
        let layout = layout(size, align)?;
        // SAFETY: the layout is not empty, and what comes back is an allocation that has it.
        unsafe { Some(Self::mark(NonNull::new(HEAP.alloc(layout))?, layout)) }
    }

    /// The block that C names by `data`, or nothing for a null pointer. Ends in the `fatal` hook if
    /// the header shows that it is not a live block.
    ///
    /// # Safety
    ///
    /// `data` must be null or come from [`Self::data`] of a live block.
    pub unsafe fn from_data(data: *mut u8) -> Option<Self> {
        let block = Self(NonNull::new(data)?);
        if hardened::is_foreign(block.header().addr()) || hardened::is_foreign(data.addr()) {
            fatal(format_args!("kheap: foreign free at {data:p}"));
        }
        // SAFETY: a live block has a header.
        let header = unsafe { block.header().read_unaligned() };
        if header.seal != block.seal(header.size, header.align_log2) {
            fatal(format_args!("kheap: double free at {data:p}, or a bad pointer or header"));
        }
        Some(block)
    }

    pub fn data(&self) -> *mut u8 {
        self.0.as_ptr()
    }

    /// How many bytes the data may take.
    pub fn size(&self) -> usize {
        let (_, layout) = self.allocation();
        layout.size() - layout.align()
    }

    /// Changes the size, and keeps the alignment. On a refusal, the old block stays as it was.
    pub fn resize(self, size: usize) -> Option<Self> {
        let (start, old) = self.allocation();
        let new = layout(size, old.align())?;
        // SAFETY: `start` is a live allocation with the layout `old`, and `new` is a valid layout.
        // The seal is broken first, since a block that moves leaves its old header behind.
        unsafe {
            self.unseal();
            let resized = NonNull::new(HEAP.realloc(start.as_ptr(), old, new.size()));
            if resized.is_none() {
                Self::mark(start, old);
            }
            Some(Self::mark(resized?, new))
        }
    }

    pub fn free(self) {
        let (start, layout) = self.allocation();
        self.unseal();
        // SAFETY: `start` is a live allocation with this layout.
        unsafe { HEAP.dealloc(start.as_ptr(), layout) }
    }

    /// Makes a block of an allocation, by writing its header.
    ///
    /// # Safety
    ///
    /// `start` must be a live allocation with `layout`, which must come from [`layout`].
    unsafe fn mark(start: NonNull<u8>, layout: Layout) -> Self {
        // SAFETY: the allocation is longer than its alignment.
        let block = Self(unsafe { start.add(layout.align()) });
        hardened::note_block(start.addr().get(), layout.size());
        let (size, align_log2) = (layout.size() as u64, layout.align().ilog2());
        // SAFETY: the header fits in front of the data, since the alignment is at least its size.
        unsafe {
            block.header().write(Header { size, align_log2, seal: block.seal(size, align_log2) })
        };
        block
    }

    fn header(&self) -> *mut Header {
        self.0.as_ptr().cast::<Header>().wrapping_sub(1)
    }

    fn allocation(&self) -> (NonNull<u8>, Layout) {
        // SAFETY: the block is live, so its header holds what `mark` took from a valid layout, and
        // the allocation starts one alignment before the data.
        unsafe {
            let Header { size, align_log2, .. } = self.header().read();
            let align = 1 << align_log2;
            (self.0.sub(align), Layout::from_size_align_unchecked(size as usize, align))
        }
    }

    /// A hash of the block's address and layout, and of the secret. It is never 0.
    fn seal(&self, size: u64, align_log2: u32) -> u32 {
        /// 2^64 divided by the golden ratio, which spreads every bit into the upper half.
        const MIX: u64 = 0x9e37_79b9_7f4a_7c15;
        let word = self.0.addr().get() as u64 ^ size.rotate_left(24) ^ u64::from(align_log2);
        ((word ^ hardened::secret()).wrapping_mul(MIX) >> 32) as u32 | 1
    }

    fn unseal(&self) {
        // SAFETY: the block is live, so it has a header.
        unsafe { (*self.header()).seal = 0 };
    }
}

/// The allocation for `size` bytes of data at a multiple of `align`, if there can be one.
fn layout(size: usize, align: usize) -> Option<Layout> {
    let align = align.is_power_of_two().then_some(align.max(MIN_ALIGN))?;
    // Even an empty block gets data, so that its address is inside its own allocation.
    let size = size.max(1).checked_next_multiple_of(MIN_ALIGN)?;
    Layout::from_size_align(size.checked_add(align)?, align).ok()
}

/// The most data that fits in `bytes` free bytes at any address.
pub fn largest_within(bytes: usize) -> usize {
    (bytes / MIN_ALIGN * MIN_ALIGN).saturating_sub(size_of::<Header>() + MIN_ALIGN)
}
