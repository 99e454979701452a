//! A typed buffer that a device reads and writes by its physical address.

use core::alloc::Layout;
use core::fmt;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use lock_api::RawMutex;

use super::OwnedFrames;
use crate::error::AllocError;
use crate::kernel::{Frames, KernelHeap};
use crate::platform::Platform;
use crate::raw::align::PAGE_SIZE;

/// A type that may be put in a [`DmaBuffer`]: an integer, an array of such types, or a `#[repr(C)]`
/// struct of them, for which you implement it.
///
/// # Safety
///
/// Any bytes are a valid value, since the buffer starts as zeros and a device may write anything.
///
/// ```compile_fail,E0277
/// fn is_data<T: kheap::DmaData>() {}
/// is_data::<&'static u8>();
/// ```
pub unsafe trait DmaData: Copy {}

macro_rules! integers {
    ($($integer:ty)*) => {$(
        // SAFETY: any bytes are an integer.
        unsafe impl DmaData for $integer {}
    )*};
}
integers!(u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize);

// SAFETY: an array has no bytes but those of its elements.
unsafe impl<T: DmaData, const N: usize> DmaData for [T; N] {}

/// Where a device needs a [`DmaBuffer`], or the blocks of a [`DmaAllocator`](super::DmaAllocator), to be in physical memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct DmaLimits {
    below: u64,
    align: usize,
    boundary: Option<u64>,
}

impl DmaLimits {
    /// Anywhere, at the start of a frame.
    pub const NONE: Self = Self { below: u64::MAX, align: PAGE_SIZE, boundary: None };

    /// Keeps every byte below the physical address `limit`, as [`Frames::below`] does.
    pub const fn below(self, limit: u64) -> Self {
        Self { below: limit, ..self }
    }

    /// Aligns the physical address to `align` bytes, a power of two.
    pub const fn aligned(self, align: usize) -> Self {
        Self { align, ..self }
    }

    /// Keeps the buffer from crossing a multiple of `bytes`, a power of two. To that end, it is aligned
    /// to the next power of two from its size.
    pub const fn boundary(self, bytes: u64) -> Self {
        Self { boundary: Some(bytes), ..self }
    }

    /// The request for a buffer of `layout`, if it makes sense.
    pub(super) fn frames(self, layout: Layout) -> Option<Frames> {
        let align = match self.boundary {
            None => 1,
            Some(bytes) if bytes.is_power_of_two() && layout.size() as u64 <= bytes => {
                layout.size().checked_next_power_of_two()?
            }
            Some(_) => return None,
        };
        let frames = Frames::new(layout.size().div_ceil(PAGE_SIZE)).below(self.below).zeroed();
        // The mapping of physical memory keeps no greater alignment than a page's.
        let is_valid = self.align.is_power_of_two() && layout.align() <= PAGE_SIZE;
        is_valid.then_some(frames.aligned(align.max(self.align)))
    }
}

/// A `T` in zeroed, contiguous frames, which are freed when this is dropped.
///
/// **Cache maintenance and the IOMMU are the driver's job.** The buffer is ordinary cached memory, and
/// [`address`](Self::address) is physical. Where devices do not see the CPU's caches, clean them before
/// the device reads, the first zeros included, and invalidate them after it writes. Behind an IOMMU,
/// map the address there. Memory barriers are the driver's too.
///
/// While the device may write, hold no reference to the contents: use volatile accesses through
/// [`pointer`](Self::pointer). Stop the device before the buffer is dropped.
///
/// ```
/// use kheap::{DmaBuffer, DmaData, DmaLimits};
/// # #[cfg(feature = "spin")] {
/// # struct Cpu;
/// # unsafe impl kheap::Platform for Cpu {
/// #     fn cpu_id() -> usize { 0 }
/// #     fn without_interrupts<R>(f: impl FnOnce() -> R) -> R { f() }
/// # }
/// # static HEAP: kheap::KernelHeap<Cpu, 1> = kheap::KernelHeap::empty();
/// # #[repr(align(4096))]
/// # struct Ram([u8; 1 << 20]);
/// # static mut RAM: Ram = Ram([0; 1 << 20]);
/// # let offset = (&raw mut RAM).cast::<u8>().wrapping_sub(1 << 20);
/// # unsafe { HEAP.add_physical(offset, [1 << 20..2 << 20], &[]) }?;
///
/// #[derive(Clone, Copy)]
/// #[repr(C)]
/// struct Descriptor {
///     address: u64,
///     length: u64,
/// }
/// // SAFETY: it has only integers.
/// unsafe impl DmaData for Descriptor {}
///
/// let limits = DmaLimits::NONE.below(4 << 30).boundary(64 << 10);
/// let packet = DmaBuffer::<[u8; 1514]>::new(&HEAP, limits)?;
/// let mut ring = DmaBuffer::<[Descriptor]>::new_slice(&HEAP, 256, limits)?;
/// ring[0] = Descriptor { address: packet.address(), length: 1514 };
/// assert_eq!(ring[1].length, 0);
/// # }
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
#[must_use = "the buffer is freed when this is dropped"]
pub struct DmaBuffer<'h, T: ?Sized> {
    frames: OwnedFrames<'h>,
    contents: NonNull<T>,
    owns: PhantomData<T>,
}

// SAFETY: it owns its `T`, as a `Box` does.
unsafe impl<T: ?Sized + Send> Send for DmaBuffer<'_, T> {}
// SAFETY: as above.
unsafe impl<T: ?Sized + Sync> Sync for DmaBuffer<'_, T> {}

impl<'h, T: DmaData> DmaBuffer<'h, T> {
    /// A `T` of zeros, in frames of `heap`.
    ///
    /// # Errors
    ///
    /// As [`KernelHeap::alloc_frames`]. It is [`Invalid`](AllocError::Invalid) if the buffer is empty,
    /// is larger than its boundary, or has a type that is aligned to more than 4 KiB, or if the
    /// boundary is not a power of two.
    pub fn new<P: Platform, const CPUS: usize, R: RawMutex + Sync>(
        heap: &'h KernelHeap<P, CPUS, R>,
        limits: DmaLimits,
    ) -> Result<Self, AllocError> {
        let DmaBuffer { frames, contents, .. } = DmaBuffer::<[T]>::new_slice(heap, 1, limits)?;
        Ok(Self { frames, contents: contents.cast(), owns: PhantomData })
    }
}

impl<'h, T: DmaData> DmaBuffer<'h, [T]> {
    /// `len` elements of zeros, in frames of `heap`.
    ///
    /// # Errors
    ///
    /// As [`new`](DmaBuffer::new).
    pub fn new_slice<P: Platform, const CPUS: usize, R: RawMutex + Sync>(
        heap: &'h KernelHeap<P, CPUS, R>,
        len: usize,
        limits: DmaLimits,
    ) -> Result<Self, AllocError> {
        let request = Layout::array::<T>(len).ok().and_then(|layout| limits.frames(layout));
        let frames = OwnedFrames::new(heap, request.ok_or(AllocError::Invalid)?)?;
        let contents = NonNull::slice_from_raw_parts(frames.pointer().cast(), len);
        Ok(Self { frames, contents, owns: PhantomData })
    }
}

impl<T: ?Sized> DmaBuffer<'_, T> {
    /// The physical address, for the device.
    pub fn address(&self) -> u64 {
        self.frames.address()
    }

    /// The virtual address, for the CPU.
    pub fn pointer(&self) -> NonNull<T> {
        self.contents
    }
}

impl<T: ?Sized> Deref for DmaBuffer<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the frames are this buffer's, large enough and aligned. They were zeroed, and any
        // bytes are valid `DmaData`.
        unsafe { self.contents.as_ref() }
    }
}

impl<T: ?Sized> DerefMut for DmaBuffer<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and the borrow is exclusive.
        unsafe { self.contents.as_mut() }
    }
}

/// It leaves out the contents, which the device may be writing.
impl<T: ?Sized> fmt::Debug for DmaBuffer<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DmaBuffer").field("frames", &self.frames).finish_non_exhaustive()
    }
}
