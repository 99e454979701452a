//! rlsf behind a spin lock.

#![no_std]
#![no_main]

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

struct Locked(spin::Mutex<rlsf::Tlsf<'static, u32, u64, 28, 64>>);

// SAFETY: every call goes to its namesake in rlsf.
unsafe impl GlobalAlloc for Locked {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.lock().allocate(layout).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller passes a live block and its layout.
        unsafe { self.0.lock().deallocate(NonNull::new_unchecked(block), layout.align()) }
    }

    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above, and the caller's size is valid at the old alignment.
        let moved = unsafe {
            let new = Layout::from_size_align_unchecked(size, old.align());
            self.0.lock().reallocate(NonNull::new_unchecked(block), new)
        };
        moved.map_or(ptr::null_mut(), NonNull::as_ptr)
    }
}

kheap_size::program!(Locked = Locked(spin::Mutex::new(rlsf::Tlsf::new())), |heap, start, len| {
    let region = NonNull::slice_from_raw_parts(NonNull::new_unchecked(start), len);
    heap.0.lock().insert_free_block_ptr(region)
});
