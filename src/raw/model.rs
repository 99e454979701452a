//! The types of [`sync`](super::sync) under `--cfg loom`.
//!
//! loom's own have no `const` constructors, and cannot lie in zeroed memory as records do. So these
//! keep the layout of `core`'s, and during [`watch`] each address borrows a loom object as its twin.
//! The twins are all made beforehand, since loom counts making one as a write to it.

extern crate std;

use core::cell::{self, RefCell};
use core::ptr;
use core::sync::atomic::{self, Ordering};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::vec::Vec;

/// The most addresses that one run may touch.
const CELLS: usize = 768;
const ATOMICS: usize = 640;

struct Twins {
    cells: Pool<loom::cell::UnsafeCell<()>>,
    /// Each holds the difference from the value at the first use, as an exclusive or.
    atomics: Pool<loom::sync::atomic::AtomicUsize>,
}

struct Pool<T> {
    twins: Vec<T>,
    /// For each address, its twin's index and its value at the first use.
    places: RefCell<BTreeMap<usize, (usize, usize)>>,
}

impl<T: Default> Pool<T> {
    fn new(len: usize) -> Self {
        Self { twins: (0..len).map(|_| T::default()).collect(), places: RefCell::default() }
    }

    fn twin(&self, address: usize, value: usize) -> (&T, usize) {
        let mut places = self.places.borrow_mut();
        let next = places.len();
        let (index, first) = *places.entry(address).or_insert((next, value));
        (self.twins.get(index).expect("the model touches too many addresses"), first)
    }
}

// All of a model's threads run on one thread of the host.
std::thread_local!(static TWINS: RefCell<Option<Rc<Twins>>> = const { RefCell::new(None) });

fn twins() -> Option<Rc<Twins>> {
    TWINS.with_borrow(Option::clone).filter(|_| !std::thread::panicking())
}

/// Shows loom what the heap does during `f`, which starts and joins all other threads.
pub fn watch<T>(f: impl FnOnce() -> T) -> T {
    TWINS.set(Some(Rc::new(Twins { cells: Pool::new(CELLS), atomics: Pool::new(ATOMICS) })));
    let result = f();
    TWINS.set(None);
    result
}

/// Fails the model if a read of the value at `address` would be a data race.
pub fn read(address: usize) {
    twins().inspect(|twins| twins.cells.twin(address, 0).0.with(drop));
}

/// Fails the model if a write to the value at `address` would be a data race.
pub fn write(address: usize) {
    twins().inspect(|twins| twins.cells.twin(address, 0).0.with_mut(drop));
}

fn address<T>(value: &T) -> usize {
    ptr::from_ref(value).addr()
}

#[repr(transparent)]
pub(crate) struct Cell<T>(cell::Cell<T>);

impl<T: Copy> Cell<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(cell::Cell::new(value))
    }

    pub(crate) fn get(&self) -> T {
        read(address(self));
        self.0.get()
    }

    pub(crate) fn set(&self, value: T) {
        self.replace(value);
    }

    pub(crate) fn replace(&self, value: T) -> T {
        write(address(self));
        self.0.replace(value)
    }

    pub(crate) fn as_ptr(&self) -> *mut T {
        self.0.as_ptr()
    }
}

/// What a load may see at `address`, whose latest value is `latest`.
fn load(address: usize, latest: usize, order: Ordering) -> usize {
    twins().map_or(latest, |twins| {
        let (twin, first) = twins.atomics.twin(address, latest);
        twin.load(order) ^ first
    })
}

fn store(address: usize, latest: usize, value: usize, order: Ordering) {
    if let Some(twins) = twins() {
        let (twin, first) = twins.atomics.twin(address, latest);
        twin.store(value ^ first, order);
    }
}

macro_rules! integer {
    ($name:ident, $int:ty) => {
        #[repr(transparent)]
        pub(crate) struct $name(atomic::$name);

        impl $name {
            pub(crate) fn load(&self, order: Ordering) -> $int {
                load(address(self), self.0.load(Ordering::Relaxed) as usize, order) as $int
            }

            pub(crate) fn store(&self, value: $int, order: Ordering) {
                store(
                    address(self),
                    self.0.load(Ordering::Relaxed) as usize,
                    value as usize,
                    order,
                );
                self.0.store(value, Ordering::Relaxed);
            }
        }
    };
}

integer!(AtomicU32, u32);
integer!(AtomicUsize, usize);

impl AtomicU32 {
    pub(crate) const fn new(value: u32) -> Self {
        Self(atomic::AtomicU32::new(value))
    }

    pub(crate) fn compare_exchange(
        &self,
        old: u32,
        new: u32,
        success: Ordering,
        failure: Ordering,
    ) -> Result<u32, u32> {
        let Some(twins) = twins() else {
            return self.0.compare_exchange(old, new, success, failure);
        };
        let (twin, first) =
            twins.atomics.twin(address(self), self.0.load(Ordering::Relaxed) as usize);
        let [expected, wanted] = [old, new].map(|value| value as usize ^ first);
        let swapped = twin.compare_exchange(expected, wanted, success, failure);
        swapped.map_err(|seen| (seen ^ first) as u32)?;
        self.0.store(new, Ordering::Relaxed);
        Ok(old)
    }
}

impl AtomicUsize {
    pub(crate) const fn new(value: usize) -> Self {
        Self(atomic::AtomicUsize::new(value))
    }
}

/// A pointer stands for what it leads to: a load reads that, and whoever stores a pointer that no
/// thread has seen yet has just written it.
#[repr(transparent)]
pub(crate) struct AtomicPtr<T>(atomic::AtomicPtr<T>);

impl<T> AtomicPtr<T> {
    pub(crate) const fn new(pointer: *mut T) -> Self {
        Self(atomic::AtomicPtr::new(pointer))
    }

    pub(crate) fn load(&self, order: Ordering) -> *mut T {
        let seen = load(address(self), self.latest(), order);
        read(seen);
        ptr::with_exposed_provenance_mut(seen)
    }

    pub(crate) fn store(&self, pointer: *mut T, order: Ordering) {
        let value = pointer.expose_provenance();
        let is_new = twins().is_some_and(|twins| !twins.cells.places.borrow().contains_key(&value));
        if is_new && value != self.latest() {
            write(value);
        }
        store(address(self), self.latest(), value, order);
        self.0.store(pointer, Ordering::Relaxed);
    }

    fn latest(&self) -> usize {
        self.0.load(Ordering::Relaxed).expose_provenance()
    }
}
