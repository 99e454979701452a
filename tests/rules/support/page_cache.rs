//! A page cache on the simulated machine, whose `evict` and hook do what a test tells them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::{Deref, Range};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use kheap::{FrameTag, Frames};
use kheap_model::machine::{holds_lock, interrupts_are_on, may_wait, without_waiting};

use super::machine::{check, note_fault};
use crate::rig::Kernel;

type Evict = Rc<dyn Fn(&PageCache, u64) -> bool>;
type Hook = Rc<dyn Fn(&PageCache) -> bool>;

thread_local! {
    static CACHE: RefCell<Option<Rc<PageCache>>> = const { RefCell::new(None) };
}

/// Each run has its own address as its word, so that `evict` can check that the word is intact.
pub struct PageCache {
    kernel: Kernel,
    pub tag: &'static FrameTag,
    /// The length of each run, and the runs in the order in which the hook drops them.
    runs: RefCell<BTreeMap<u64, usize>>,
    order: RefCell<Vec<u64>>,
    rng: RefCell<fastrand::Rng>,
    evict: RefCell<Evict>,
    hook: RefCell<Hook>,
    /// The calls of `evict` and of the hook, and the frames that the first was asked for.
    pub evictions: Cell<usize>,
    pub hook_calls: Cell<usize>,
    pub evicted: Cell<usize>,
}

impl PageCache {
    /// An empty one for this thread. Its `evict` drops the run, and its hook does nothing.
    pub fn new(ram: Range<u64>) -> Rc<Self> {
        let cache = Rc::new(Self {
            kernel: Kernel::with_ram(ram),
            tag: Box::leak(Box::new(FrameTag::new("page cache").evict_with(evict))),
            runs: RefCell::default(),
            order: RefCell::default(),
            rng: RefCell::new(fastrand::Rng::with_seed(1)),
            evict: RefCell::new(Rc::new(Self::drop_run)),
            hook: RefCell::new(Rc::new(|_| false)),
            evictions: Cell::new(0),
            hook_calls: Cell::new(0),
            evicted: Cell::new(0),
        });
        cache.set_oom_hook(|_| {
            let cache = CACHE.with_borrow(Clone::clone).expect("this thread has a cache");
            cache.hook_calls.update(|calls| calls + 1);
            let hook = Rc::clone(&cache.hook.borrow());
            hook(&cache)
        });
        CACHE.set(Some(Rc::clone(&cache)));
        cache
    }

    pub fn on_evict(&self, evict: impl Fn(&Self, u64) -> bool + 'static) {
        self.evict.replace(Rc::new(evict));
    }

    pub fn on_hook(&self, hook: impl Fn(&Self) -> bool + 'static) {
        self.hook.replace(Rc::new(hook));
    }

    /// Adds a run of `count` frames, unless that is refused.
    pub fn add(&self, count: usize) -> Option<u64> {
        self.add_at(Frames::new(count), count)
    }

    /// The same for a request that says where its `count` frames must be.
    pub fn add_at(&self, frames: Frames, count: usize) -> Option<u64> {
        let start = self.alloc_frames(frames.tag(self.tag)).ok()?;
        // SAFETY: the run is new.
        let old = unsafe { self.frame_data(start) }.unwrap().swap(start as usize, Relaxed);
        if old != 0 || self.runs.borrow_mut().insert(start, count).is_some() {
            note_fault(format!("the run at {start:#x} is not new"));
        }
        self.order.borrow_mut().push(start);
        Some(start)
    }

    /// Adds single frames for as long as any is free.
    pub fn fill(&self) {
        while self.available_frames() != 0 && without_waiting(|| self.add(1)).is_some() {}
        self.hook_calls.set(0);
    }

    pub fn runs(&self) -> Vec<u64> {
        self.runs.borrow().keys().copied().collect()
    }

    /// Frees the run at `start`, if it has one there.
    pub fn drop_run(&self, start: u64) -> bool {
        let count = self.runs.borrow_mut().remove(&start);
        // SAFETY: the run was the cache's, which keeps no pointer into it.
        count.is_some_and(|count| unsafe { self.free_frames(start, count) }.is_ok())
    }

    /// Frees a run at random, if it has any.
    pub fn drop_any(&self) -> bool {
        let next = || {
            let mut order = self.order.borrow_mut();
            let index = (!order.is_empty()).then(|| self.rng.borrow_mut().usize(..order.len()))?;
            Some(order.swap_remove(index))
        };
        std::iter::from_fn(next).any(|start| self.drop_run(start))
    }

    /// Moves the single frame at `start` to another, if there is one.
    pub fn move_run(&self, start: u64) -> bool {
        self.add(1).is_some() && self.drop_run(start)
    }

    /// Checks that the heap is sound, has kept its promises to `evict`, and agrees on the cache's frames.
    #[track_caller]
    pub fn check(&self) {
        check();
        let frames = self.runs.borrow().values().sum::<usize>();
        assert_eq!((self.validate(), self.tag.frames()), (Ok(()), frames));
        let tagged = self.inspect().pages().filter(|run| run.tag == Some(self.tag));
        assert_eq!(tagged.map(|run| run.pages).sum::<usize>(), frames);
        let stats = self.stats();
        assert!(stats.frames <= stats.live && stats.rounding < stats.total / 50, "{stats}");
    }
}

fn evict(start: u64) -> bool {
    let cache = CACHE.with_borrow(Clone::clone).expect("this thread has a cache");
    // SAFETY: the word is used during `evict`.
    let word = || unsafe { cache.frame_data(start) }.map(|word| word.load(Relaxed));
    let before = word();
    if holds_lock() || !interrupts_are_on() || !may_wait() || before != Ok(start as usize) {
        note_fault(format!(
            "evict({start:#x}) was called at a bad time, with the word {before:x?}"
        ));
    }
    cache.evictions.update(|calls| calls + 1);
    cache.evicted.update(|frames| frames + cache.runs.borrow().get(&start).unwrap_or(&0));
    let evict = Rc::clone(&cache.evict.borrow());
    let answer = evict(&cache, start);
    if word() != before {
        note_fault(format!("the word of {start:#x} changed during evict"));
    }
    answer
}

impl Deref for PageCache {
    type Target = Kernel;

    fn deref(&self) -> &Kernel {
        &self.kernel
    }
}
