//! Long, steady loads that show whether a heap keeps its free memory in large pieces.
//!
//! A [`Load`] has a fixed number of slots. Each step frees what one slot holds and allocates its
//! successor, so the live bytes stay level while their places change. Now and then a large buffer is
//! needed for a short while. A heap that ages refuses it, although most of its memory is free.
//!
//! The benchmarks' `ageing` row and `tests/ageing` both play these loads.

mod loads;
mod subject;

use std::alloc::Layout;
use std::iter;
use std::ops::Range;
use std::ptr::NonNull;

use fastrand::Rng;
use kheap::PAGE_SIZE;

pub use loads::{CONNECTIONS, FAMINES, INODES, LOADS, PROCESSES, SLOTS, TIDES};
pub use subject::Subject;

/// The steps from one large buffer to the next.
const BUFFER_PERIOD: usize = 500;
/// The steps for which a large buffer lives.
const BUFFER_LIFE: usize = 50;
/// The steps from one famine to the next, and those among them in which it lasts.
const FAMINE_PERIOD: usize = 10_000;
const FAMINE: Range<usize> = 6_100..7_900;
/// The largest block is found to one part in this many of the bytes that are not live.
const PROBES: usize = 500;
const ALIGN: usize = 8;

/// What a slot can hold.
#[derive(Clone, Copy, Debug)]
pub enum Request {
    /// A block of this many bytes.
    Block(usize),
    /// An object of a named cache.
    Object {
        /// The cache's place in [`Load::object_sizes`].
        cache: usize,
        /// The size that stands there.
        size: usize,
    },
    /// A run of this many page frames, aligned to its length, which is a power of two.
    Frames(usize),
}

impl Request {
    /// The ordinary block that would serve the request.
    pub fn layout(self) -> Layout {
        let (size, align) = match self {
            Self::Block(size) | Self::Object { size, .. } => (size, ALIGN),
            Self::Frames(count) => (count * PAGE_SIZE, count * PAGE_SIZE),
        };
        Layout::from_size_align(size, align).expect("a valid layout")
    }
}

/// A seeded sequence of steps, and the heap that it is meant for.
#[derive(Clone, Copy)]
pub struct Load {
    /// Its name in tables and messages.
    pub name: &'static str,
    /// The memory that the heap is given, or the limit of one that grows.
    pub heap_bytes: usize,
    /// How many steps are played.
    pub steps: usize,
    /// The size of the objects in each named cache.
    pub object_sizes: &'static [usize],
    slots: usize,
    buffer_bytes: usize,
    /// The steps between two calls of [`Subject::flush`], if there are any.
    flush_period: Option<usize>,
    /// Whether a page cache takes all free pages now and then. Until it gives them back, the slots live on
    /// what they free themselves, no buffer is asked for, and no refusal counts.
    has_famines: bool,
    /// Chooses the slot of a step, and its successor. With none, the slot stays empty.
    choose: fn(rng: &mut Rng, step: usize) -> (usize, Option<Request>),
}

/// How a heap stood up to a load.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    /// The large buffers that were asked for.
    pub buffers: usize,
    /// Those of them that were refused.
    pub buffers_refused: usize,
    /// The refusals of anything else. Each leaves its slot empty.
    pub others_refused: usize,
    /// The largest block that is served at the end, as a share of the bytes that are not live.
    pub largest_share: f64,
}

/// Something that is live, and the request that it answers.
type Held = Option<(NonNull<u8>, Request)>;

impl Load {
    /// The same load, cut short if it has more than `steps`.
    pub fn at_most(self, steps: usize) -> Self {
        Self { steps: self.steps.min(steps), ..self }
    }

    /// Plays the load on a fresh heap, and then frees all that is live.
    pub fn play(&self, heap: &(impl Subject + ?Sized), seed: u64) -> Outcome {
        let take = |request| Some((heap.take(request)?, request));
        let empty = |held: &mut Held| {
            if let Some((block, request)) = held.take() {
                // SAFETY: the heap gave the block for this request, and its one holder is now empty.
                unsafe { heap.give(block, request) };
            }
        };
        let (mut rng, mut outcome) = (Rng::with_seed(seed), Outcome::default());
        let (mut slots, mut buffer, mut hoard) = (vec![None; self.slots], None, Vec::new());
        for step in 1..=self.steps {
            let is_starving = self.has_famines && FAMINE.contains(&(step % FAMINE_PERIOD));
            if !is_starving {
                hoard.drain(..).for_each(|mut held| empty(&mut held));
            } else if step % FAMINE_PERIOD == FAMINE.start {
                for order in (0..=(self.heap_bytes / PAGE_SIZE).ilog2()).rev() {
                    hoard.extend(iter::from_fn(|| take(Request::Frames(1 << order))).map(Some));
                }
            }
            let (slot, successor) = (self.choose)(&mut rng, step);
            empty(&mut slots[slot]);
            if let Some(request) = successor {
                slots[slot] = take(request);
                outcome.others_refused += usize::from(slots[slot].is_none() && !is_starving);
            }
            if step % BUFFER_PERIOD == 0 && !is_starving {
                buffer = take(Request::Block(self.buffer_bytes));
                outcome.buffers += 1;
                outcome.buffers_refused += usize::from(buffer.is_none());
            } else if step % BUFFER_PERIOD == BUFFER_LIFE {
                empty(&mut buffer);
            }
            if self.flush_period.is_some_and(|period| step % period == 0) {
                heap.flush();
            }
        }
        hoard.iter_mut().chain([&mut buffer]).for_each(empty);

        let live: usize = slots.iter().flatten().map(|(_, request)| request.layout().size()).sum();
        let not_live = self.heap_bytes - live;
        // The sizes go down, because a block that is served can make a heap grow, and so change
        // the answer for the next.
        let mut sizes = (1..=PROBES).rev().map(|parts| not_live / PROBES * parts);
        let mut largest = sizes.find_map(|size| take(Request::Block(size.max(1))));
        let largest_bytes = largest.map_or(0, |(_, request)| request.layout().size());
        outcome.largest_share = largest_bytes as f64 / not_live as f64;
        empty(&mut largest);
        slots.iter_mut().for_each(empty);
        outcome
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// Counts what is live, and refuses any request of over `most` bytes.
    struct Capped {
        most: usize,
        live: Cell<usize>,
    }

    impl Subject for Capped {
        fn take(&self, request: Request) -> Option<NonNull<u8>> {
            let size = Some(request.layout().size()).filter(|&size| size <= self.most)?;
            self.live.set(self.live.get() + size);
            Some(NonNull::dangling())
        }

        unsafe fn give(&self, _: NonNull<u8>, request: Request) {
            self.live.set(self.live.get() - request.layout().size());
        }
    }

    #[test]
    fn a_heap_with_only_small_holes_refuses_every_buffer() {
        for load in LOADS.map(|load| load.at_most(10 * BUFFER_PERIOD)) {
            let [roomy, aged] = [usize::MAX, load.buffer_bytes - 1].map(|most| {
                let heap = Capped { most, live: Cell::new(0) };
                let outcome = load.play(&heap, 1);
                assert_eq!((heap.live.get(), outcome.buffers, outcome.others_refused), (0, 10, 0));
                outcome
            });
            assert_eq!((roomy.buffers_refused, aged.buffers_refused), (0, 10), "{}", load.name);
            assert!(roomy.largest_share > 0.99 && aged.largest_share < 0.4, "{}", load.name);
        }
    }
}
