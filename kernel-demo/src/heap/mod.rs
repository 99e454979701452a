//! The global allocator, on a region of 1 MiB that the kernel maps for it.

use bootloader_api::BootInfo;
use linked_list_allocator::LockedHeap;
use x86_64::VirtAddr;

use crate::paging;

const START: VirtAddr = VirtAddr::new(0x4444_4444_0000);
const SIZE: usize = 1 << 20;

#[global_allocator]
static HEAP: LockedHeap = LockedHeap::empty();

/// Maps the region and hands it to the allocator.
///
/// # Safety
///
/// Call it once, while the usable memory in `boot` is still unused.
pub unsafe fn init(boot: &BootInfo) {
    // SAFETY: the caller leaves all usable memory to this function.
    let mut frames = unsafe { paging::boot_frames(boot) };
    paging::map_region(START, SIZE, &mut frames).expect("the heap's region can be mapped");
    // SAFETY: the region was mapped just now, for the heap alone.
    unsafe { HEAP.lock().init(START.as_mut_ptr(), SIZE) };
}

/// The bytes in live blocks.
pub fn used() -> usize {
    HEAP.lock().used()
}

/// Panics if the heap's books do not add up.
pub fn validate() {
    let heap = HEAP.lock();
    assert_eq!(heap.used() + heap.free(), heap.size());
}
