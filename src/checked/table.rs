//! An array with a hash index, in one block of the inner heap.
//!
//! ```text
//! | moat | entries | a link for each entry | two buckets for each entry, and a row | moat |
//! ```
//!
//! An entry keeps its number for good. A bucket holds the first entry of a chain, and an entry's
//! link the next. The link of an entry that is in no chain is the owner's to use. The table never
//! allocates: its owner brings a larger [`Storage`], so that no lock is held over the inner heap.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;
use core::{mem, slice};

use super::home::Home;
use crate::PAGE_SIZE;

/// The number of an entry.
pub(super) type Id = u32;
/// No entry. It is beyond the end of every table.
pub(super) const NONE: Id = Id::MAX;

/// Unused bytes at both ends, which an overflow of a neighbouring block has to cross first.
const MOAT: usize = 256;
/// At two buckets an entry, most chains hold one entry at most.
const BUCKETS_PER_ENTRY: usize = 2;
/// Keys closer than this may share a bucket. Blocks are further apart.
const KEYS_APART: usize = 32;
/// The buckets for the keys of one page lie in a row, and so share the processor's cache lines.
const ROW: usize = PAGE_SIZE / KEYS_APART;
/// The first table is about a page, so that a small heap can afford it.
pub(super) const MIN_CAPACITY: usize = 64;
/// Buckets are numbered in 32 bits.
const MAX_CAPACITY: usize = 1 << 30;

/// Something that a [`Table`] holds. It is never dropped.
pub(super) trait Entry {
    /// What it is found by, or `None` while it is in no chain.
    fn key(&self) -> Option<usize>;
}

/// The memory of a [`Table`].
pub(super) struct Storage<T> {
    entries: NonNull<T>,
    /// The links, and then the buckets.
    slots: NonNull<[Id]>,
    capacity: usize,
}

// SAFETY: it owns its memory, as a `Vec` does.
unsafe impl<T: Send> Send for Storage<T> {}

impl<T> Storage<T> {
    const EMPTY: Self = Self {
        entries: NonNull::dangling(),
        slots: NonNull::slice_from_raw_parts(NonNull::dangling(), 0),
        capacity: 0,
    };

    fn layout(capacity: usize) -> Option<Layout> {
        const { assert!(align_of::<T>() >= align_of::<Id>() && align_of::<T>() <= MOAT) };
        let each = size_of::<T>() + (1 + BUCKETS_PER_ENTRY) * size_of::<Id>();
        let size = capacity.checked_mul(each)?.checked_add(ROW * size_of::<Id>() + 2 * MOAT)?;
        let layout = Layout::from_size_align(size, align_of::<T>()).ok();
        layout.filter(|_| (MIN_CAPACITY..=MAX_CAPACITY).contains(&capacity))
    }

    /// Makes room for `capacity` entries.
    ///
    /// # Safety
    /// `allocate` returns a new block of the layout that it is given, which is never empty.
    pub unsafe fn new(
        capacity: usize,
        allocate: impl FnOnce(Layout) -> Option<NonNull<u8>>,
    ) -> Option<Self> {
        let base = allocate(Self::layout(capacity)?)?;
        // SAFETY: the layout has room for each part, and `T` is aligned at least as `Id` is.
        unsafe {
            let entries = base.add(MOAT).cast::<T>();
            let (first, count) =
                (entries.add(capacity).cast::<Id>(), (1 + BUCKETS_PER_ENTRY) * capacity + ROW);
            first.write_bytes(NONE as u8, count);
            Some(Self { entries, slots: NonNull::slice_from_raw_parts(first, count), capacity })
        }
    }

    /// Frees the memory, if there is any.
    ///
    /// # Safety
    /// It came from `heap`.
    pub unsafe fn give_back(self, heap: &impl GlobalAlloc) {
        if let Some(layout) = Self::layout(self.capacity) {
            // SAFETY: only `EMPTY` has no layout, and any other's entries start a moat into its block.
            unsafe { heap.dealloc(self.entries.cast::<u8>().sub(MOAT).as_ptr(), layout) };
        }
    }
}

/// See the module. The first `len` entries, and all links and buckets, are initialised.
pub(super) struct Table<T> {
    storage: Storage<T>,
    len: usize,
}

/// A table's arrays, borrowed apart.
pub(super) struct Parts<'a, T> {
    pub entries: &'a mut [T],
    /// The link of each entry, under the entry's number, and then the buckets.
    pub slots: &'a mut [Id],
    /// The slot of the first bucket.
    pub first_bucket: usize,
}

/// An entry in a chain, and the slot that leads to it: a bucket, or the link of the entry before.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub id: Id,
    slot: usize,
}

impl<T: Entry> Table<T> {
    pub const fn new() -> Self {
        Self { storage: Storage::EMPTY, len: 0 }
    }

    pub fn capacity(&self) -> usize {
        self.storage.capacity
    }

    /// Whether its storage has the byte at `address`.
    pub fn has_address(&self, address: usize) -> bool {
        let offset = address.wrapping_sub(self.storage.entries.addr().get()).wrapping_add(MOAT);
        Storage::<T>::layout(self.capacity()).is_some_and(|layout| offset < layout.size())
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len == self.storage.capacity
    }

    #[inline]
    pub fn entries(&self) -> &[T] {
        // SAFETY: the first `len` entries are initialised.
        unsafe { slice::from_raw_parts(self.storage.entries.as_ptr(), self.len) }
    }

    #[inline]
    pub fn parts(&mut self) -> Parts<'_, T> {
        let Storage { entries, mut slots, capacity } = self.storage;
        // SAFETY: the two ranges are initialised, apart, and inside the storage.
        unsafe {
            let entries = slice::from_raw_parts_mut(entries.as_ptr(), self.len);
            Parts { entries, slots: slots.as_mut(), first_bucket: capacity }
        }
    }

    /// Adds an entry that is in no chain yet, if there is room.
    #[inline]
    pub fn push(&mut self, entry: T) -> Option<Id> {
        if self.is_full() {
            return None;
        }
        // SAFETY: `len` is below the capacity.
        unsafe { self.storage.entries.add(self.len).write(entry) };
        self.len += 1;
        Some((self.len - 1) as Id)
    }

    /// Moves into `storage` if that is larger, and returns whichever is left over. O(n).
    pub fn grow(&mut self, storage: Storage<T>) -> Storage<T> {
        if storage.capacity <= self.storage.capacity {
            return storage;
        }
        // SAFETY: these are two different blocks, each with room for `len` entries and links.
        unsafe {
            storage.entries.copy_from_nonoverlapping(self.storage.entries, self.len);
            storage
                .slots
                .cast::<Id>()
                .copy_from_nonoverlapping(self.storage.slots.cast(), self.len);
        }
        let old = mem::replace(&mut self.storage, storage);
        self.parts().rebuild();
        old
    }

    /// Makes the pointers to the storage anew, if it lies in `home`.
    pub fn renew(&mut self, home: Home) {
        let Storage { entries, slots, .. } = &mut self.storage;
        *entries = home.renew(*entries);
        *slots = NonNull::slice_from_raw_parts(home.renew(slots.cast()), slots.len());
    }

    /// Forgets every entry, and returns the storage.
    pub fn take(&mut self) -> Storage<T> {
        mem::replace(self, Self::new()).storage
    }
}

impl<T: Entry> Parts<'_, T> {
    /// The slot of the bucket for `key`.
    #[inline]
    fn bucket(&self, key: usize) -> usize {
        // Fibonacci hashing picks where the page's row starts. A multiplication scales the hash to
        // the table's size, in place of a division.
        let hash = ((key / PAGE_SIZE) as u32).wrapping_mul(0x9e37_79b9);
        let row = (u64::from(hash) * (BUCKETS_PER_ENTRY * self.first_bucket) as u64) >> 32;
        self.first_bucket + row as usize + key % PAGE_SIZE / KEYS_APART
    }

    /// Puts an entry first in the chain for `key`.
    #[inline]
    pub fn chain(&mut self, id: Id, key: usize) {
        let bucket = self.bucket(key);
        self.slots[id as usize] = mem::replace(&mut self.slots[bucket], id);
    }

    /// The entry in the chain for `key` that is `wanted`.
    #[inline]
    pub fn find(&self, key: usize, wanted: impl Fn(&T) -> bool) -> Option<Place> {
        let mut slot = self.bucket(key);
        loop {
            let id = *self.slots.get(slot)?;
            if wanted(self.entries.get(id as usize)?) {
                return Some(Place { id, slot });
            }
            slot = id as usize;
        }
    }

    /// Takes out of its chain an entry that [`find`](Self::find) has just returned.
    #[inline]
    pub fn unchain(&mut self, Place { id, slot }: Place) {
        self.slots[slot] = mem::replace(&mut self.slots[id as usize], NONE);
    }

    /// Makes all chains anew. The links of entries with no key are left alone. O(n).
    pub fn rebuild(&mut self) {
        self.slots[self.first_bucket..].fill(NONE);
        for id in 0..self.entries.len() {
            if let Some(key) = self.entries[id].key() {
                self.chain(id as Id, key);
            }
        }
    }
}
