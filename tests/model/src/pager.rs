//! A page cache beside a [`Driver`](crate::Driver), which the heap may evict in any of that one's calls.
//!
//! `evict` has no argument but an address, so the cache is the thread's. Its runs have a shadow of their own,
//! and the driver counts them as free when it judges a refusal.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::ptr;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use kheap::{FrameTag, Frames, PAGE_SIZE};

use crate::machine::{self, SimHeap};
use crate::{Block, Dice, Kind, Shadow, layout};

thread_local! {
    static PAGER: Cell<*const Pager<'static>> = const { Cell::new(ptr::null()) };
}

/// A tag serves one heap, so each run needs new ones. They stay here, where no sanitizer calls them leaks.
static TAGS: Mutex<Vec<&'static FrameTag>> = Mutex::new(Vec::new());

pub(crate) struct Pager<'a> {
    heap: &'a SimHeap,
    /// The first can evict. The driver's own runs may have it too, and for those `evict` says no.
    pub(crate) tags: [&'static FrameTag; 2],
    /// Each run's word is its address.
    runs: RefCell<Shadow>,
    /// Its own requests that were refused.
    pub(crate) refusals: Cell<usize>,
}

impl Pager<'_> {
    /// Runs `body` with an empty cache on `heap`.
    pub(crate) fn run(heap: &SimHeap, body: impl FnOnce(&Pager<'_>)) {
        struct End;
        impl Drop for End {
            fn drop(&mut self) {
                PAGER.set(ptr::null());
            }
        }
        let tags = [FrameTag::new("page cache").evict_with(evict), FrameTag::new("pinned")];
        let tags = tags.map(|tag| &*Box::leak(Box::new(tag)));
        TAGS.lock().unwrap().extend(tags);
        let pager = Pager { heap, tags, runs: RefCell::default(), refusals: Cell::new(0) };
        let _end = End;
        PAGER.set(ptr::from_ref(&pager).cast());
        body(&pager);
    }

    /// Calls `f` with this thread's cache, if it has one.
    pub(crate) fn with<T>(f: impl FnOnce(&Pager<'_>) -> T) -> Option<T> {
        // SAFETY: the pointer is set only while `run` has the cache and its heap.
        unsafe { PAGER.get().as_ref() }.map(f)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.runs.borrow().bytes()
    }

    /// Panics if it has any of these addresses.
    pub(crate) fn assert_apart(&self, addresses: Range<usize>) {
        let clash = self.runs.borrow().overlap(addresses.clone());
        assert!(clash.is_none(), "{addresses:x?} overlaps the cached run {clash:x?}");
    }

    /// Adds a run of `count` frames, and returns its addresses, unless it is refused.
    pub(crate) fn add(&self, count: usize) -> Option<Range<usize>> {
        let Ok(address) = self.heap.alloc_frames(Frames::new(count).tag(self.tags[0])) else {
            self.refusals.update(|refusals| refusals + 1);
            return None;
        };
        let (start, layout) =
            (self.heap.frame_pointer(address), layout(count * PAGE_SIZE, PAGE_SIZE));
        // SAFETY: the run is new.
        let run = unsafe {
            assert_eq!(self.heap.frame_data(address).unwrap().swap(address as usize, Relaxed), 0);
            Block::fill(start.unwrap(), layout, Kind::Frames(address), address as usize / PAGE_SIZE)
        };
        let addresses = run.range();
        self.runs.borrow_mut().insert(run);
        Some(addresses)
    }

    /// Frees a run of the dice's choice, if it has any.
    pub(crate) fn drop_any(&self, dice: &mut Dice<'_>) {
        let live = self.runs.borrow().blocks().len();
        if live != 0 {
            let run = self.runs.borrow_mut().remove(dice.below(live));
            self.free(run);
        }
    }

    pub(crate) fn drop_all(&self) {
        let mut runs = self.runs.take();
        (0..runs.blocks().len()).for_each(|_| self.free(runs.remove(0)));
    }

    /// Frees a run that is out of the shadow, in one of the ways that there are.
    fn free(&self, run: Block) {
        let Kind::Frames(address) = run.kind else { unreachable!("the cache has only frames") };
        let (heap, count) = (self.heap, run.layout.size() / PAGE_SIZE);
        // SAFETY: the run is the cache's, which has forgotten it.
        unsafe {
            assert_eq!(heap.frame_data(address).unwrap().load(Relaxed), address as usize);
            match address as usize / PAGE_SIZE % 3 {
                0 => heap.free_frames(address, count).unwrap(),
                1 => assert_eq!(heap.release_frames(address, count), Ok(0)),
                _ => (0..count as u64).rev().for_each(|index| {
                    heap.free_frame_range(address + index * PAGE_SIZE as u64, 1).unwrap();
                }),
            }
        }
    }
}

/// Frees the run if it is the cache's. For one in five it first takes another, as if to move it.
fn evict(address: u64) -> bool {
    assert!(machine::interrupts_are_on() && machine::may_wait() && !machine::holds_lock());
    let evict = |pager: &Pager<'_>| {
        let mut runs = pager.runs.borrow_mut();
        let index = runs.blocks().iter().rposition(|run| run.kind == Kind::Frames(address))?;
        let run = runs.remove(index);
        drop(runs);
        if (address as usize / PAGE_SIZE).is_multiple_of(5) {
            pager.add(1);
        }
        pager.free(run);
        // SAFETY: this is the call of `evict` for that run.
        let word = unsafe { pager.heap.frame_data(address) }.map(|word| word.load(Relaxed));
        assert_eq!((word, pager.heap.frame_owners(address).ok()), (Ok(address as usize), None));
        Some(())
    };
    Pager::with(evict).expect("this thread has a cache").is_some()
}
