//! A trace as `cargo xtask bench --kernel` packs it, and the loop that plays it.
//!
//! Each call is two little-endian `u32`s: a slot, and the size that the slot's block has after the
//! call. So a size of 0 frees, and any other size allocates or resizes.

use core::alloc::{GlobalAlloc, Layout};
use core::arch::x86_64::_rdtsc;
use core::hint::black_box;
use core::ptr;

/// The alignment of every block, as in the replay on the host.
const ALIGN: usize = 8;

/// A live block, or a null pointer.
#[derive(Clone, Copy)]
pub struct Slot {
    block: *mut u8,
    layout: Layout,
}

impl Slot {
    pub const EMPTY: Self = Self { block: ptr::null_mut(), layout: Layout::new::<()>() };
}

/// Calls that free every block that they allocate.
pub struct Trace(&'static [[[u8; 4]; 2]]);

impl Trace {
    pub fn new(bytes: &'static [u8]) -> Self {
        Self(bytes.as_chunks().0.as_chunks().0)
    }

    fn calls(&self) -> impl Iterator<Item = [usize; 2]> {
        self.0.iter().map(|call| call.map(|word| u32::from_le_bytes(word) as usize))
    }

    /// How many slots the trace uses.
    pub fn slots(&self) -> usize {
        self.calls().map(|[slot, _]| slot + 1).max().unwrap_or(0)
    }

    /// Makes every call on `heap`, and returns how far the time-stamp counter advanced.
    // One copy of the loop serves every allocator, so that its own cost is the same for each.
    #[inline(never)]
    pub fn play(&self, heap: &dyn GlobalAlloc, slots: &mut [Slot]) -> u64 {
        let heap = black_box(heap);
        let start = now();
        for [slot, size] in self.calls() {
            let Slot { block, layout: old } = slots[slot];
            let layout = Layout::from_size_align(size, ALIGN).expect("a size fits 32 bits");
            // SAFETY: a slot is empty or holds a block of this heap with its layout, since each
            // play ends with all slots empty. No request is for zero bytes.
            let block = unsafe {
                match (block.is_null(), size) {
                    (true, 0) => panic!("the trace frees an empty slot"),
                    (true, _) => heap.alloc(layout),
                    (false, 0) => {
                        heap.dealloc(block, old);
                        slots[slot] = Slot::EMPTY;
                        continue;
                    }
                    (false, _) => heap.realloc(block, old, size),
                }
            };
            assert!(!block.is_null(), "an allocator refused {size} bytes");
            // SAFETY: the block has at least one byte.
            unsafe { block.write_volatile(1) };
            slots[slot] = Slot { block, layout };
        }
        let end = now();
        assert!(slots.iter().all(|slot| slot.block.is_null()), "the trace leaves blocks live");
        end - start
    }
}

fn now() -> u64 {
    // SAFETY: every x86_64 CPU has the counter, and the kernel may read it.
    unsafe { _rdtsc() }
}
