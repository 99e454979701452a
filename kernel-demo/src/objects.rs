//! The kernel's own kinds of object. Each has a named cache, under which statistics list it.

use kheap::Cache;

use crate::heap::{GLOBAL, Global};

/// A `T` in its cache, as a `Box` is one in the heap.
pub type Object<T> = kheap::Object<T, Global>;

/// A thread of execution.
pub struct Task {
    /// Its number.
    pub id: u64,
    /// What a context switch saves.
    pub registers: [u64; 24],
}

/// A file.
pub struct Inode {
    /// Its number.
    pub id: u64,
    /// Where its contents are on the disk.
    pub blocks: [u64; 74],
}

/// What a timer's handler leaves for others to read.
pub struct Event {
    /// Its number.
    pub id: u64,
    /// What happened.
    pub details: [u64; 4],
}

/// The cache of tasks.
pub static TASKS: Cache<Task, Global> = Cache::new("task", GLOBAL);
/// The cache of inodes.
pub static INODES: Cache<Inode, Global> = Cache::new("inode", GLOBAL);
/// The cache of events.
pub static EVENTS: Cache<Event, Global> = Cache::new("timer-event", GLOBAL);

/// Registers the caches, which their first use would do too. Statistics list them from then on.
pub fn register() {
    for registered in [TASKS.register(), INODES.register(), EVENTS.register()] {
        registered.expect("the names differ");
    }
}

impl Task {
    /// A task whose every word follows from `id`.
    pub fn new(id: u64) -> Self {
        Self { id, registers: [!id; _] }
    }
}

impl Inode {
    /// An inode whose every word follows from `id`.
    pub fn new(id: u64) -> Self {
        Self { id, blocks: [!id; _] }
    }
}

impl Event {
    /// An event whose every word follows from `id`.
    pub fn new(id: u64) -> Self {
        Self { id, details: [!id; _] }
    }
}
