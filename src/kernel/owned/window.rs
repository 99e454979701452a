//! Parts of the growth window: a stack with a guard, and address space for a device.

use core::fmt;
use core::ops::Range;
use core::ptr;

use lock_api::RawMutex;

use crate::error::AllocError;
use crate::kernel::KernelHeap;
use crate::kernel::growth::{Grower, give_addresses, give_stack};
use crate::platform::Platform;

/// A stack with an unmapped guard below it, so that an overflow faults instead of damaging memory.
///
/// ```text
///   | guard | bottom ...       <- the stack grows down | top
/// ```
///
/// It is mapped in the window of [`grow_from`](KernelHeap::grow_from), from frames that need not touch.
/// The heap keeps the last four that were dropped, so a new thread seldom has to map pages. A stack is
/// not zeroed. No CPU may be running on it when it is dropped.
///
/// ```
/// use kheap::{AllocError, KernelStack};
/// # #[cfg(feature = "spin")] {
/// # struct Cpu;
/// # unsafe impl kheap::Platform for Cpu {
/// #     fn cpu_id() -> usize { 0 }
/// #     fn without_interrupts<R>(f: impl FnOnce() -> R) -> R { f() }
/// # }
/// # static HEAP: kheap::KernelHeap<Cpu, 1> = kheap::KernelHeap::empty();
///
/// struct Thread {
///     name: &'static str,
///     stack: KernelStack<'static>,
/// }
///
/// fn spawn(name: &'static str) -> Result<Thread, AllocError> {
///     Ok(Thread { name, stack: KernelStack::new(&HEAP, 64 << 10)? })
/// }
///
/// /// The handler that calls this needs a stack of its own.
/// fn on_page_fault(running: &Thread, address: usize) {
///     if running.stack.guard().contains(&address) {
///         panic!("{} has overflowed its stack", running.name);
///     }
/// }
/// # }
/// ```
#[must_use = "the stack is freed when this is dropped"]
pub struct KernelStack<'h> {
    heap: &'h (dyn Grower + Sync),
    addresses: Range<usize>,
    guard_size: usize,
}

impl<'h> KernelStack<'h> {
    /// A stack of `size` bytes, rounded up to whole [granules](crate::Growth::granule). Before it is
    /// refused, the heap empties its caches, trims, and calls the out-of-memory hook.
    ///
    /// # Errors
    ///
    /// [`Limit`](AllocError::Limit) if the heap has no window or its limit is reached,
    /// [`OutOfMemory`](AllocError::OutOfMemory) if the source has no memory, and
    /// [`Invalid`](AllocError::Invalid) if `size` is 0 or beyond `isize::MAX`.
    pub fn new<P: Platform, const CPUS: usize, R: RawMutex + Sync>(
        heap: &'h KernelHeap<P, CPUS, R>,
        size: usize,
    ) -> Result<Self, AllocError> {
        let (addresses, guard_size) = heap.take_stack(size)?;
        Ok(Self { heap, addresses, guard_size })
    }

    /// The address after the last byte, where the stack pointer starts. It is aligned to a page.
    pub fn top(&self) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.addresses.end)
    }

    /// The lowest byte that may be used.
    pub fn bottom(&self) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.addresses.start)
    }

    /// The unmapped granule below the stack. A fault at one of these addresses is an overflow. This
    /// call takes no lock, so any handler may make it.
    pub fn guard(&self) -> Range<usize> {
        self.addresses.start - self.guard_size..self.addresses.start
    }
}

impl Drop for KernelStack<'_> {
    fn drop(&mut self) {
        // SAFETY: `new` took the stack from this heap, and this value ends here.
        unsafe { give_stack(self.heap, self.addresses.clone()) };
    }
}

impl fmt::Debug for KernelStack<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "KernelStack({:#x}..{:#x})", self.addresses.start, self.addresses.end)
    }
}

/// Unmapped addresses between two guards, at which the kernel can map a device.
///
/// They are in the window of [`grow_from`](KernelHeap::grow_from). The heap never touches them, and only
/// their records count against its limit. Whoever maps anything there must unmap
/// it on every CPU before this is dropped, since the heap then uses the addresses again.
///
/// ```
/// use kheap::{AddressRange, AllocError};
/// # #[cfg(feature = "spin")] {
/// # struct Cpu;
/// # unsafe impl kheap::Platform for Cpu {
/// #     fn cpu_id() -> usize { 0 }
/// #     fn without_interrupts<R>(f: impl FnOnce() -> R) -> R { f() }
/// # }
/// # static HEAP: kheap::KernelHeap<Cpu, 1> = kheap::KernelHeap::empty();
/// # fn map_uncached(_: *mut u8, _: u64, _: usize) {}
///
/// fn map_registers(physical: u64, size: usize) -> Result<AddressRange<'static>, AllocError> {
///     let range = AddressRange::new(&HEAP, size, 4096)?;
///     map_uncached(range.start(), physical, range.size());
///     Ok(range)
/// }
/// # }
/// ```
#[must_use = "the addresses are given back when this is dropped"]
pub struct AddressRange<'h> {
    heap: &'h (dyn Grower + Sync),
    addresses: Range<usize>,
}

impl<'h> AddressRange<'h> {
    /// `size` bytes, rounded up to whole [granules](crate::Growth::granule), at a multiple of `align`.
    ///
    /// # Errors
    ///
    /// As [`KernelStack::new`], or if `align` is not a power of two.
    pub fn new<P: Platform, const CPUS: usize, R: RawMutex + Sync>(
        heap: &'h KernelHeap<P, CPUS, R>,
        size: usize,
        align: usize,
    ) -> Result<Self, AllocError> {
        Ok(Self { heap, addresses: heap.take_addresses(size, align)? })
    }

    /// The first address.
    pub fn start(&self) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.addresses.start)
    }

    /// How many bytes it spans.
    pub fn size(&self) -> usize {
        self.addresses.len()
    }
}

impl Drop for AddressRange<'_> {
    fn drop(&mut self) {
        // SAFETY: `new` took the addresses from this heap, and this value ends here. Only unsafe code
        // can have mapped anything there, and it must have unmapped it.
        unsafe { give_addresses(self.heap, self.addresses.start) };
    }
}

impl fmt::Debug for AddressRange<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AddressRange({:#x}..{:#x})", self.addresses.start, self.addresses.end)
    }
}
