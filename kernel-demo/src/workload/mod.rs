//! A workload in which all CPUs and their timer handlers allocate, and free each other's memory.
//!
//! They share one shelf. Each step fills a new parcel, puts it in a random place, and checks and
//! frees the parcel that was there, which most likely came from another CPU.

pub mod family;
pub mod full_ram;
mod parcel;
pub mod standoff;

use core::alloc::Layout;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fastrand::Rng;
use kheap::PAGE_SIZE;
use spin::Mutex;

pub use parcel::{fill, verify};

use crate::objects::EVENTS;
use crate::smp::{self, MAX_CPUS};
use crate::timer;
use parcel::Parcel;

const PLACES: usize = 4096;
/// Timer interrupts a second, on each CPU.
pub const HERTZ: u32 = 500;
/// The events that are set aside for handlers.
const RESERVE: usize = 16;

/// Nobody waits for a place that is locked, so handlers can use them too.
static SHELF: [Mutex<Option<Parcel>>; PLACES] = [const { Mutex::new(None) }; PLACES];
static COUNTS: [Counts; MAX_CPUS] = [const { Counts([const { AtomicU64::new(0) }; _]) }; MAX_CPUS];

/// What is counted for each CPU.
#[derive(Clone, Copy)]
pub enum Count {
    /// Parcels made, in handlers too.
    Allocated,
    /// Parcels made in a handler.
    InHandler,
    /// Timer interrupts.
    Interrupts,
    /// Parcels freed that another CPU had made.
    Foreign,
    /// Requests that the heap refused.
    Refused,
    /// Parcels freed by the out-of-memory hook.
    Evicted,
    /// Bytes found unchanged.
    Checked,
}

#[repr(align(64))]
struct Counts([AtomicU64; Count::Checked as usize + 1]);

impl Count {
    /// The count of one CPU, since [`with_timers`] last began.
    pub fn on(self, cpu: usize) -> u64 {
        COUNTS[cpu].0[self as usize].load(Relaxed)
    }

    /// The count of all CPUs.
    pub fn total(self) -> u64 {
        (0..smp::count()).map(|cpu| self.on(cpu)).sum()
    }

    fn add(self, amount: usize) {
        COUNTS[smp::current()].0[self as usize].fetch_add(amount as u64, Relaxed);
    }
}

/// Runs `body` while every CPU's timer handler allocates, and then clears the shelf.
pub fn with_timers<R>(body: impl FnOnce() -> R) -> R {
    COUNTS.iter().flat_map(|counts| &counts.0).for_each(|count| count.store(0, Relaxed));
    EVENTS.set_reserve(RESERVE).expect("memory for the reserve");
    let result = timer::ticking(HERTZ, tick, body);
    SHELF.iter().filter_map(|place| place.lock().take()).for_each(discard);
    EVENTS.set_reserve(0).expect("a smaller reserve needs no memory");
    result
}

/// One step: makes a parcel, or resizes one.
pub fn step(rng: &mut Rng) {
    if rng.u8(..8) != 0 {
        shelve(Parcel::random(rng), rng);
    } else if let Some(mut parcel) = take(rng.usize(..PLACES)) {
        Count::Checked.add(parcel.check());
        Count::Refused.add((!parcel.resize(rng)).into());
        put(parcel, rng);
    }
}

/// An out-of-memory hook that frees a few parcels, as a kernel would drop its disk cache.
pub fn evict(request: Layout) -> bool {
    // They would not make room for this.
    if request.size() > 16 * PAGE_SIZE {
        return false;
    }
    let first = Rng::with_seed(Count::Allocated.total() + Count::Evicted.total()).usize(..PLACES);
    let parcels = (first..first + 2).filter_map(|place| take(place % PLACES));
    let freed = parcels.map(discard).count();
    Count::Evicted.add(freed);
    freed != 0
}

fn tick() {
    Count::Interrupts.add(1);
    let cpu = smp::current();
    let rng = &mut Rng::with_seed(Count::Interrupts.on(cpu) * MAX_CPUS as u64 + cpu as u64);
    let parcel = Parcel::for_handler(rng);
    Count::InHandler.add(parcel.is_some().into());
    shelve(parcel, rng);
}

fn shelve(parcel: Option<Parcel>, rng: &mut Rng) {
    let Some(parcel) = parcel else { return Count::Refused.add(1) };
    Count::Allocated.add(1);
    put(parcel, rng);
}

fn put(parcel: Parcel, rng: &mut Rng) {
    let old = match SHELF[rng.usize(..PLACES)].try_lock() {
        Some(mut place) => place.replace(parcel),
        None => Some(parcel),
    };
    old.into_iter().for_each(discard);
}

fn take(place: usize) -> Option<Parcel> {
    SHELF[place].try_lock()?.take()
}

fn discard(mut parcel: Parcel) {
    Count::Checked.add(parcel.check());
    Count::Foreign.add((parcel.cpu != smp::current()).into());
}
