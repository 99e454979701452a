//! Heaps that live for ever, as a `static` cache needs, and CPUs that take turns on one thread.

use std::alloc::{self, GlobalAlloc, Layout};
use std::iter;
use std::ptr::{self, NonNull};
use std::sync::Mutex;
use std::sync::atomic::AtomicPtr;

use kheap::{Cache, CacheInfo, Growth, Host, Inspect, KernelHeap, LockedHeap, MemorySource, Stats};
use kheap_model::machine::{CPUS, Sim, on_cpu};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

pub type Kernel = KernelHeap<Sim, CPUS>;

/// What the tests need of a heap.
pub trait Subject: Host + GlobalAlloc + Sync + 'static {
    /// Whether it rounds a block to a size class, and not just to 8 bytes.
    const HAS_CLASSES: bool = false;

    fn with_memory(size: usize) -> &'static Self;
    fn stats(&self) -> Stats;
    fn inspect(&self) -> Inspect<'_>;
    fn flush(&self);
    fn validate(&self);

    fn row(&self, name: &str) -> CacheInfo {
        self.inspect().caches().find(|row| row.name.as_str() == name).unwrap()
    }

    #[track_caller]
    fn assert_empty(&self) {
        self.flush();
        self.validate();
        let stats = self.stats();
        assert_eq!((stats.live, stats.rounding, stats.cached), (0, 0, 0), "{stats}");
        assert!(self.inspect().caches().all(|row| row.slabs == 0 && row.active == 0));
    }
}

impl Subject for LockedHeap {
    fn with_memory(size: usize) -> &'static Self {
        // SAFETY: the memory is new, and is never freed.
        keep(unsafe { Self::new(memory(size), size) })
    }

    fn stats(&self) -> Stats {
        self.stats()
    }

    fn inspect(&self) -> Inspect<'_> {
        self.inspect()
    }

    fn flush(&self) {
        self.lock().flush();
    }

    fn validate(&self) {
        self.lock().validate().unwrap();
    }
}

impl Subject for Kernel {
    const HAS_CLASSES: bool = true;

    fn with_memory(size: usize) -> &'static Self {
        // SAFETY: the memory is new, and is never freed.
        keep(unsafe { Self::with_early_arena(memory(size), size) })
    }

    fn stats(&self) -> Stats {
        self.stats()
    }

    fn inspect(&self) -> Inspect<'_> {
        self.inspect()
    }

    fn flush(&self) {
        self.flush_all();
    }

    fn validate(&self) {
        (0..CPUS).for_each(|cpu| on_cpu(cpu, || self.validate()).unwrap());
    }
}

/// Makes a test on each kind of heap from each of these generic functions.
macro_rules! on_both_heaps {
    ($($test:ident),* $(,)?) => {
        mod locked {
            $(#[test] fn $test() { super::$test::<kheap::LockedHeap>() })*
        }
        mod kernel {
            $(#[test] fn $test() { super::$test::<crate::rig::Kernel>() })*
        }
    };
}
pub(crate) use on_both_heaps;

/// A heap that starts empty, and maps up to `limit` bytes.
pub fn growing(limit: usize) -> &'static Kernel {
    struct Present;
    // SAFETY: all of the window is always there.
    unsafe impl MemorySource for Present {
        unsafe fn map(&self, _: NonNull<u8>, _: usize) -> bool {
            true
        }

        unsafe fn unmap(&self, start: NonNull<u8>, pages: usize) {
            // SAFETY: the heap has given these pages up.
            unsafe { start.write_bytes(0xee, pages * kheap::PAGE_SIZE) }
        }
    }

    let (heap, window) = (keep(Kernel::empty()), 8 * limit);
    let growth = Growth::new(&Present, memory(window), window).limit(limit);
    // SAFETY: the window is new, and is never freed.
    unsafe { heap.grow_from(growth) }.unwrap();
    heap
}

/// What is never freed stays in reach, so that leak checkers are content.
static KEPT: Mutex<Vec<AtomicPtr<u8>>> = Mutex::new(Vec::new());

pub fn keep<T>(value: T) -> &'static T {
    let value = &*Box::leak(Box::new(value));
    KEPT.lock().unwrap().push(ptr::from_ref(value).cast::<u8>().cast_mut().into());
    value
}

/// Its alignment makes every run of a test the same.
pub fn memory(size: usize) -> *mut u8 {
    // SAFETY: no test asks for 0 bytes.
    let start = unsafe { alloc::alloc(layout(size, size.next_power_of_two())) };
    assert!(!start.is_null());
    KEPT.lock().unwrap().push(start.into());
    start
}

pub fn cache<T, H: Host>(name: &'static str, heap: &'static H) -> &'static Cache<T, H> {
    keep(Cache::new(name, heap))
}

pub fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

/// `full`, or a small part of it under Miri.
pub fn sized(full: usize) -> usize {
    if cfg!(miri) { full.min(20 + full / 100) } else { full }
}

/// An ordinary block, which is freed when it is dropped.
pub struct Block<'h, H: GlobalAlloc>(&'h H, pub NonNull<u8>, pub Layout);

impl<'h, H: GlobalAlloc> Block<'h, H> {
    pub fn new(heap: &'h H, size: usize) -> Option<Self> {
        assert_ne!(size, 0);
        let layout = layout(size, 8);
        // SAFETY: the layout has a size.
        Some(Self(heap, NonNull::new(unsafe { heap.alloc(layout) })?, layout))
    }
}

impl<H: GlobalAlloc> Drop for Block<'_, H> {
    fn drop(&mut self) {
        // SAFETY: the block is this value's.
        unsafe { self.0.dealloc(self.1.as_ptr(), self.2) }
    }
}

/// Takes blocks until not even the smallest is served.
pub fn exhaust<H: GlobalAlloc>(heap: &H) -> Vec<Block<'_, H>> {
    let all_of = |size| iter::from_fn(move || Block::new(heap, size));
    [64 * KIB, 4 * KIB, 256, 16].into_iter().flat_map(all_of).collect()
}
