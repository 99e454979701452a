//! A run of frames with one owner, and a frame with several.

use core::fmt;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;

use lock_api::RawMutex;

use crate::error::{AllocError, FreeError};
use crate::kernel::{Frames, KernelHeap};
use crate::platform::Platform;
use crate::raw::align::PAGE_SIZE;
use crate::region::Owners;

/// The calls of a [`KernelHeap`] that an owner of frames needs. Each has the contract of the call that
/// it stands for.
trait Lender: Sync {
    unsafe fn split(&self, address: u64, count: usize, first: usize) -> Result<(), FreeError>;
    fn owners(&self, address: u64) -> Result<usize, FreeError>;
    fn share(&self, address: u64, change: Owners) -> Result<(), FreeError>;
    unsafe fn release(&self, address: u64, count: usize) -> Result<usize, FreeError>;
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> Lender for KernelHeap<P, CPUS, R> {
    unsafe fn split(&self, address: u64, count: usize, first: usize) -> Result<(), FreeError> {
        // SAFETY: the contract is the same.
        unsafe { self.split_frames(address, count, first) }
    }

    fn owners(&self, address: u64) -> Result<usize, FreeError> {
        self.frame_owners(address)
    }

    fn share(&self, address: u64, change: Owners) -> Result<(), FreeError> {
        self.change_owners(address, 1, change).map(drop)
    }

    unsafe fn release(&self, address: u64, count: usize) -> Result<usize, FreeError> {
        // SAFETY: the contract is the same.
        unsafe { self.release_frames(address, count) }
    }
}

/// Where a run starts, and whose it is.
#[derive(Clone, Copy)]
struct Start<'h> {
    heap: &'h dyn Lender,
    address: u64,
    pointer: NonNull<u8>,
}

// SAFETY: the heap is `Sync`, and the pointer is only handed out raw.
unsafe impl Send for Start<'_> {}
// SAFETY: as above.
unsafe impl Sync for Start<'_> {}

/// Contiguous physical frames, which are freed when this is dropped.
///
/// Take them out of every page table first. To keep them for good, [`forget`](core::mem::forget) it.
///
/// ```
/// use kheap::{Frames, OwnedFrames};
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
/// let mut head = OwnedFrames::new(&HEAP, Frames::new(4).zeroed())?;
/// let tail = head.split_off(1)?;
/// assert_eq!((tail.address(), tail.count()), (head.address() + 4096, 3));
/// drop((head, tail));
/// assert_eq!(HEAP.stats().live, 0);
/// # }
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
#[must_use = "the frames are freed when this is dropped"]
pub struct OwnedFrames<'h> {
    start: Start<'h>,
    count: usize,
}

impl<'h> OwnedFrames<'h> {
    /// Takes `frames` from `heap`.
    ///
    /// # Errors
    ///
    /// As [`KernelHeap::alloc_frames`].
    pub fn new<P: Platform, const CPUS: usize, R: RawMutex + Sync>(
        heap: &'h KernelHeap<P, CPUS, R>,
        frames: Frames,
    ) -> Result<Self, AllocError> {
        let start = heap.alloc_frames(frames)?;
        // SAFETY: the run is new.
        Ok(unsafe { Self::from_raw(heap, start, frames.count) })
    }

    /// Gives up the run without freeing it, and returns its physical address, as for a page table.
    #[must_use = "the frames are leaked if the address is lost"]
    pub fn into_raw(self) -> u64 {
        ManuallyDrop::new(self).address()
    }

    /// Takes over the run of `count` frames at the physical address `start`.
    ///
    /// # Safety
    ///
    /// It is a live run of `heap` with that length, from [`into_raw`](Self::into_raw) or
    /// [`alloc_frames`](KernelHeap::alloc_frames). The caller is an owner, and passes that on.
    pub unsafe fn from_raw<P: Platform, const CPUS: usize, R: RawMutex + Sync>(
        heap: &'h KernelHeap<P, CPUS, R>,
        start: u64,
        count: usize,
    ) -> Self {
        // Every frame of the heap has a pointer.
        let pointer = heap.frame_pointer(start).unwrap_or(NonNull::dangling());
        Self { start: Start { heap, address: start, pointer }, count }
    }

    /// The physical address of the first frame.
    pub fn address(&self) -> u64 {
        self.start.address
    }

    /// Where the frames are mapped. Unless they were [zeroed](Frames::zeroed), they start uninitialised.
    pub fn pointer(&self) -> NonNull<u8> {
        self.start.pointer
    }

    /// How many frames there are.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Keeps the `first` frames, and returns the rest as a run of their own. O(1).
    ///
    /// # Errors
    ///
    /// If one of the two runs would be empty, or the run has been given another owner by its address.
    pub fn split_off(&mut self, first: usize) -> Result<Self, FreeError> {
        let (mut rest, count) = (self.start, self.count);
        // SAFETY: the run is this value's.
        unsafe { rest.heap.split(rest.address, count, first) }?;
        rest.address += (first * PAGE_SIZE) as u64;
        // SAFETY: the split succeeded, so `first` is inside the run.
        rest.pointer = unsafe { rest.pointer.add(first * PAGE_SIZE) };
        self.count = first;
        Ok(Self { start: rest, count: count - first })
    }

    /// Lets a single frame have more owners.
    ///
    /// # Errors
    ///
    /// A run of more than one frame is given back.
    pub fn into_shared(self) -> Result<SharedFrame<'h>, Self> {
        if self.count == 1 {
            Ok(SharedFrame { start: ManuallyDrop::new(self).start })
        } else {
            Err(self)
        }
    }
}

impl Drop for OwnedFrames<'_> {
    fn drop(&mut self) {
        // SAFETY: this value is an owner, and ends here. The kernel may have given the run more owners by its
        // address, so it is released. That cannot fail on a live run.
        let _ = unsafe { self.start.heap.release(self.address(), self.count) };
    }
}

impl fmt::Debug for OwnedFrames<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "OwnedFrames({} at {:#x})", self.count, self.address())
    }
}

/// One owner of a frame, as for copy on write. A clone is another owner, and the last one frees it.
///
/// The count is in the frame's own record, so cloning allocates nothing, and on a target with
/// compare-and-swap takes no lock. It goes up to 65,535. There [`try_clone`](Self::try_clone) gives an
/// error. `clone` cannot, so it leaks the frame instead: every owner stays valid, and it is never freed.
///
/// ```
/// use kheap::{Frames, OwnedFrames};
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
/// let frame = OwnedFrames::new(&HEAP, Frames::new(1).zeroed())?;
/// let parent = frame.into_shared().expect("it is one frame");
/// let child = parent.clone();
///
/// // The first to write must copy the frame. The last owner may keep it.
/// let child = child.into_owned().expect_err("the parent has it too");
/// drop(child);
/// assert!(parent.into_owned().is_ok());
/// # }
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
#[must_use = "the frame loses an owner when this is dropped"]
pub struct SharedFrame<'h> {
    start: Start<'h>,
}

impl<'h> SharedFrame<'h> {
    /// Gives up this owner without releasing it, and returns the physical address, as for a page table.
    #[must_use = "the frame is leaked if the address is lost"]
    pub fn into_raw(self) -> u64 {
        ManuallyDrop::new(self).address()
    }

    /// Takes over one owner of the frame at the physical address `start`.
    ///
    /// # Safety
    ///
    /// As for [`OwnedFrames::from_raw`], with a run of one frame.
    pub unsafe fn from_raw<P: Platform, const CPUS: usize, R: RawMutex + Sync>(
        heap: &'h KernelHeap<P, CPUS, R>,
        start: u64,
    ) -> Self {
        // SAFETY: the contract is the same.
        Self { start: ManuallyDrop::new(unsafe { OwnedFrames::from_raw(heap, start, 1) }).start }
    }

    /// The frame's physical address.
    pub fn address(&self) -> u64 {
        self.start.address
    }

    /// Where the frame is mapped. All of its owners see the same bytes.
    pub fn pointer(&self) -> NonNull<u8> {
        self.start.pointer
    }

    /// Makes another owner.
    ///
    /// # Errors
    ///
    /// If the frame has 65,535 owners already.
    pub fn try_clone(&self) -> Result<Self, FreeError> {
        self.start.heap.share(self.address(), Owners::OneMore)?;
        Ok(Self { start: self.start })
    }

    /// Takes the frame for itself, if it has no other owner.
    ///
    /// # Errors
    ///
    /// Otherwise this owner is given back.
    pub fn into_owned(self) -> Result<OwnedFrames<'h>, Self> {
        if self.start.heap.owners(self.address()) != Ok(1) {
            return Err(self);
        }
        Ok(OwnedFrames { start: ManuallyDrop::new(self).start, count: 1 })
    }
}

impl Clone for SharedFrame<'_> {
    fn clone(&self) -> Self {
        self.try_clone().unwrap_or_else(|_| {
            // That cannot fail on a live frame.
            let _ = self.start.heap.share(self.address(), Owners::Overflow);
            Self { start: self.start }
        })
    }
}

impl Drop for SharedFrame<'_> {
    fn drop(&mut self) {
        drop(OwnedFrames { start: self.start, count: 1 });
    }
}

impl fmt::Debug for SharedFrame<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SharedFrame({:#x})", self.address())
    }
}
