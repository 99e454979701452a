//! Memory. Frames always come from the `KernelHeap` in [`ram`]. A Cargo feature picks what is under
//! `Box` and `Vec`:
//!
//! | Feature | Global allocator | Module |
//! |---|---|---|
//! | none | that same `KernelHeap` | `ram` |
//! | `checked` | the same, inside kheap's checked heap | `checked` |
//! | `locked`, `linked-list`, `talc` | a heap behind a spin lock, on one mapped region | `region` |

mod audit;
#[cfg(feature = "checked")]
pub mod checked;
#[cfg(not(feature = "peer"))]
mod hoard;
pub mod ram;
#[cfg(feature = "region")]
pub mod region;
pub mod supply;

use bootloader_api::BootInfo;

pub use audit::Audit;
#[cfg(not(feature = "peer"))]
pub use hoard::Hoard;

#[cfg(feature = "checked")]
pub use checked::{Checked as Global, NAME, settle, used, validate};
#[cfg(not(any(feature = "checked", feature = "region")))]
pub use ram::{Heap as Global, NAME, settle, used, validate};
#[cfg(feature = "region")]
pub use region::{Heap as Global, NAME, settle, used, validate};

// What only kheap's heaps offer: pages, statistics and tables.
#[cfg(not(feature = "region"))]
pub use ram::{HEAP as KHEAP, alloc_pages, free_pages};
#[cfg(feature = "locked")]
pub use region::{HEAP as KHEAP, alloc_pages, free_pages};

/// The global allocator, for named caches and arenas to live on.
#[cfg(feature = "checked")]
pub static GLOBAL: &Global = &checked::CHECKED;
/// The global allocator, for named caches and arenas to live on.
#[cfg(not(any(feature = "checked", feature = "region")))]
pub static GLOBAL: &Global = ram::HEAP;
/// The global allocator, for named caches and arenas to live on.
#[cfg(feature = "region")]
pub static GLOBAL: &Global = &region::HEAP;

#[cfg(all(feature = "checked", feature = "region"))]
compile_error!("pick one allocator");

/// Gives the allocators their memory.
///
/// # Safety
///
/// Call it once, after `paging::init`, while the usable memory in `boot` is still unused.
pub unsafe fn init(boot: &BootInfo) {
    // SAFETY: by this function's contract.
    unsafe {
        ram::init(boot);
        #[cfg(feature = "region")]
        region::init();
    }
}
