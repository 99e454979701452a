//! One allocation of any kind, filled so that a change to any of its bytes is noticed.

use alloc::vec::Vec;
use core::alloc::Layout;
use core::ptr::NonNull;
use core::slice;

use fastrand::Rng;
use kheap::{Frames, PAGE_SIZE};

use crate::heap::ram::{HEAP, LARGE};
use crate::objects::{EVENTS, Event, INODES, Inode, Object, TASKS, Task};
use crate::smp;

/// Some memory, and what it must hold.
pub struct Parcel {
    /// The CPU that allocated it.
    pub cpu: usize,
    id: u64,
    memory: Memory,
}

enum Memory {
    Bytes(Vec<u8>),
    Aligned(Aligned),
    Frames(Run),
    Task(Object<Task>),
    Inode(Object<Inode>),
    Event(Object<Event>),
}

impl Parcel {
    /// A parcel of a random kind and size, unless the heap refuses.
    pub fn random(rng: &mut Rng) -> Option<Self> {
        let id = rng.u64(..);
        let memory = match rng.u32(..4000) {
            0 => bytes(rng.usize(LARGE..LARGE + LARGE / 4))?,
            1..20 => bytes(rng.usize(8192..100_000))?,
            20..500 => bytes(rng.usize(257..8192))?,
            500..700 => Memory::Aligned(Aligned::new(rng.usize(1..1000), 1 << rng.u32(4..=13))?),
            700..720 => Memory::Frames(Run::new(rng.usize(2..=9))?),
            720..900 => Memory::Frames(Run::new(1)?),
            900..1300 => Memory::Task(TASKS.alloc(Task::new(id)).ok()?),
            1300..1600 => Memory::Inode(INODES.alloc(Inode::new(id)).ok()?),
            _ => bytes(rng.usize(1..=256))?,
        };
        Some(Self::filled(id, memory))
    }

    /// What a handler allocates: an event, from the reserve if need be, or an ordinary block.
    pub fn for_handler(rng: &mut Rng) -> Option<Self> {
        let id = rng.u64(..);
        let memory = match rng.bool() {
            true => Memory::Event(EVENTS.alloc_reserved(Event::new(id)).ok()?),
            false => bytes(rng.usize(1..2000))?,
        };
        Some(Self::filled(id, memory))
    }

    fn filled(id: u64, memory: Memory) -> Self {
        let mut parcel = Self { cpu: smp::current(), id, memory };
        fill(parcel.bytes(), id);
        parcel
    }

    /// Gives a `Vec` another size, through `realloc`. Returns false if the heap refuses.
    pub fn resize(&mut self, rng: &mut Rng) -> bool {
        let Memory::Bytes(bytes) = &mut self.memory else { return true };
        // Shrinking cannot fail, and sizes do not creep upwards.
        let (old, new) = (bytes.len(), rng.usize(1..=bytes.len() * 3 / 2 + 8));
        if bytes.try_reserve_exact(new.saturating_sub(old)).is_err() {
            return false;
        }
        bytes.truncate(new);
        bytes.shrink_to(new);
        verify(bytes, self.id);
        bytes.resize(new, 0);
        fill(bytes, self.id);
        true
    }

    /// Panics if any byte has changed. Returns how many there are.
    pub fn check(&mut self) -> usize {
        let id = self.id;
        let (own, words): (u64, &[u64]) = match &self.memory {
            Memory::Task(task) => (task.id, &task.registers),
            Memory::Inode(inode) => (inode.id, &inode.blocks),
            Memory::Event(event) => (event.id, &event.details),
            _ => return verify(self.bytes(), id),
        };
        let is_whole = own == id && words.iter().all(|&word| word == !id);
        assert!(is_whole, "the object near {words:p} has changed");
        size_of_val(&own) + size_of_val(words)
    }

    /// Its memory, unless it is a typed object.
    fn bytes(&mut self) -> &mut [u8] {
        let (start, len) = match &mut self.memory {
            Memory::Bytes(bytes) => return bytes,
            Memory::Aligned(block) => (block.start, block.layout.size()),
            Memory::Frames(run) => (run.start, run.count * PAGE_SIZE),
            _ => return &mut [],
        };
        // SAFETY: the parcel owns these bytes, which were zeroed when it got them.
        unsafe { slice::from_raw_parts_mut(start.as_ptr(), len) }
    }
}

fn bytes(len: usize) -> Option<Memory> {
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(len).ok()?;
    bytes.resize(len, 0);
    Some(Memory::Bytes(bytes))
}

/// Eight bytes of the pattern, which differs with both the `id` and the place.
fn pattern(id: u64, index: usize) -> [u8; 8] {
    id.wrapping_add(index as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes()
}

/// Fills `bytes` with a pattern that follows from `id`.
pub fn fill(bytes: &mut [u8], id: u64) {
    let (words, tail) = bytes.as_chunks_mut();
    words.iter_mut().enumerate().for_each(|(index, word)| *word = pattern(id, index));
    tail.copy_from_slice(&pattern(id, words.len())[..tail.len()]);
}

/// Panics unless `bytes` start what [`fill`] wrote with `id`. Returns how many there are.
pub fn verify(bytes: &[u8], id: u64) -> usize {
    let (words, tail) = bytes.as_chunks();
    let is_whole = words.iter().enumerate().all(|(index, word)| *word == pattern(id, index))
        && pattern(id, words.len()).starts_with(tail);
    assert!(is_whole, "the {} bytes at {:p} have changed", bytes.len(), bytes.as_ptr());
    bytes.len()
}

/// A block with an alignment that is chosen at run time.
struct Aligned {
    start: NonNull<u8>,
    layout: Layout,
}

// SAFETY: it owns its block, which any CPU may free.
unsafe impl Send for Aligned {}

impl Aligned {
    fn new(size: usize, align: usize) -> Option<Self> {
        let layout = Layout::from_size_align(size.max(1), align).ok()?;
        // SAFETY: the size is not 0.
        let start = NonNull::new(unsafe { alloc::alloc::alloc_zeroed(layout) })?;
        // The compiler takes the alignment on trust.
        let address = core::hint::black_box(start.addr().get());
        assert!(address.is_multiple_of(align), "{start:p} is not aligned to {align}");
        Some(Self { start, layout })
    }
}

impl Drop for Aligned {
    fn drop(&mut self) {
        // SAFETY: `new` allocated the block with this layout.
        unsafe { alloc::alloc::dealloc(self.start.as_ptr(), self.layout) }
    }
}

/// Physical frames.
struct Run {
    physical: u64,
    start: NonNull<u8>,
    count: usize,
}

// SAFETY: it owns its frames, which any CPU may free.
unsafe impl Send for Run {}

impl Run {
    fn new(count: usize) -> Option<Self> {
        let physical = HEAP.alloc_frames(Frames::new(count).zeroed()).ok()?;
        Some(Self { physical, start: HEAP.frame_pointer(physical).expect("its own frame"), count })
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        // SAFETY: `new` allocated the frames.
        unsafe { HEAP.free_frames(self.physical, self.count) }.expect("the run is live");
    }
}
