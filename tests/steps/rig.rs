//! Heaps whose holds are measured.

use std::iter;
use std::ops::{Deref, Range};

use kheap::{Frames, KernelHeap, MemoryKind, PAGE_SIZE};
use kheap_model::machine::{Sim, Watched};
use kheap_model::{MIB, Memory};

use crate::meter::Meter;

/// The bytes of a frame.
pub const FRAME: u64 = PAGE_SIZE as u64;
/// The physical address at which RAM begins.
pub const BASE: u64 = 16 * MIB as u64;

type Metered<const CPUS: usize> = KernelHeap<Sim<true, Meter<CPUS>>, CPUS, Watched<Meter<CPUS>>>;

/// A heap with the memory that it uses. The heap is leaked, as a typed cache needs, but no test uses it
/// once the memory is gone.
pub struct Kernel<const CPUS: usize = 4> {
    pub heap: &'static Metered<CPUS>,
    memory: Memory,
}

impl<const CPUS: usize> Kernel<CPUS> {
    /// An empty heap, which may be given physical memory below `end`.
    pub fn below(end: u64) -> Self {
        Self { heap: Box::leak(Box::default()), memory: Memory::new(end as usize) }
    }

    /// A heap with `size` bytes of RAM.
    pub fn with_ram(size: usize) -> Self {
        let ram = BASE..BASE + size as u64;
        let kernel = Self::below(ram.end);
        kernel.add(&[(ram, MemoryKind::Usable)]);
        kernel
    }

    /// Adds a memory map, and returns the bytes that are usable now.
    pub fn add(&self, map: &[(Range<u64>, MemoryKind)]) -> usize {
        // SAFETY: the tests' entries are in the memory, which is unused and outlives the heap.
        unsafe { self.add_map(self.memory.at(0), map.iter().cloned()) }.unwrap()
    }

    /// Frees a run of frames.
    pub fn give(&self, start: u64, count: usize) {
        // SAFETY: the tests free only live runs, which they do not use.
        unsafe { self.free_frames(start, count) }.unwrap();
    }

    /// Takes every frame, frees those whose number `is_freed`, and empties the caches.
    pub fn chequer(&self, is_freed: impl Fn(u64) -> bool) {
        let all: Vec<_> = iter::from_fn(|| self.alloc_frames(Frames::new(1)).ok()).collect();
        let freed = all.into_iter().filter(|frame| is_freed(frame / FRAME));
        freed.for_each(|frame| self.give(frame, 1));
        self.flush_all();
    }
}

impl<const CPUS: usize> Deref for Kernel<CPUS> {
    type Target = Metered<CPUS>;

    fn deref(&self) -> &Metered<CPUS> {
        self.heap
    }
}
