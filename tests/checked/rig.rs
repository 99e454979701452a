//! Hooks that collect reports, and an inner heap that watches how it is called.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ptr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use kheap::checked::{CallSite, Checked, Hooks, Report};
use kheap::{KernelHeap, LockedHeap};
use kheap_model::machine::{Observer, Sim, interrupts_are_on};

thread_local! {
    static SITE: Cell<usize> = const { Cell::new(0) };
    static REPORTS: RefCell<Vec<Report>> = const { RefCell::new(Vec::new()) };
    /// Runs once, in the next report hook.
    pub static ON_REPORT: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) };
    /// Runs once, when [`Watched`] next refuses.
    pub static ON_REFUSAL: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) };
    /// Runs once, as soon as interrupts are next on again.
    pub static INTERRUPT: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) };
}

/// The hooks, and the observer that delivers [`INTERRUPT`].
pub struct Host;

/// The platform. No two threads of a test may play the same CPU.
pub type Machine = Sim<false, Host>;

impl Observer for Host {
    fn restored() {
        if interrupts_are_on()
            && let Some(handler) = INTERRUPT.take()
        {
            handler();
        }
    }
}

impl Hooks for Host {
    type Platform = Machine;

    fn call_site() -> CallSite {
        assert!(interrupts_are_on());
        site(SITE.get())
    }

    fn report(report: &Report) {
        assert!(interrupts_are_on());
        REPORTS.with_borrow_mut(|reports| reports.push(report.clone()));
        if let Some(hook) = ON_REPORT.take() {
            hook();
        }
    }
}

/// The call site with this number. 0 is the unknown one.
pub fn site(number: usize) -> CallSite {
    CallSite::new([number, 0xca11])
}

/// Makes this thread's next calls come from `site(number)`.
pub fn at(number: usize) {
    SITE.set(number);
}

/// This thread's reports since the last time.
pub fn reports() -> Vec<Report> {
    REPORTS.take()
}

#[track_caller]
pub fn only_report() -> Report {
    let mut reports = reports();
    assert_eq!(reports.len(), 1, "{reports:#?}");
    reports.remove(0)
}

pub fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

/// `full`, or a small part of it under Miri.
pub fn sized(full: usize) -> usize {
    if cfg!(miri) { (full / 500).clamp(10, 200) } else { full }
}

/// A heap with a budget. It fails on a bad free, and on a call with interrupts off.
pub struct Watched<'a> {
    heap: &'a (dyn GlobalAlloc + Sync),
    blocks: Mutex<BTreeMap<usize, Layout>>,
    used: AtomicUsize,
    pub budget: AtomicUsize,
    pub requests: AtomicUsize,
}

impl<'a> Watched<'a> {
    pub const fn new() -> Self {
        Self::around(&System)
    }

    const fn around(heap: &'a (dyn GlobalAlloc + Sync)) -> Self {
        Self {
            heap,
            blocks: Mutex::new(BTreeMap::new()),
            used: AtomicUsize::new(0),
            budget: AtomicUsize::new(1 << 30),
            requests: AtomicUsize::new(0),
        }
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn blocks(&self) -> usize {
        self.blocks.lock().unwrap().len()
    }

    /// Refuses to hand out more than `bytes` beyond what is in use.
    pub fn leave(&self, bytes: usize) {
        self.budget.store(self.used() + bytes, Relaxed);
    }
}

// SAFETY: blocks come from the heap inside, and go back to it with their own layout.
unsafe impl GlobalAlloc for &Watched<'_> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        assert!(interrupts_are_on());
        self.requests.fetch_add(1, Relaxed);
        let fits = || self.used() + layout.size() <= self.budget.load(Relaxed);
        if !fits()
            && let Some(hook) = ON_REFUSAL.take()
        {
            hook();
        }
        if !fits() {
            return ptr::null_mut();
        }
        // SAFETY: the caller passes a layout with a size.
        let block = unsafe { self.heap.alloc(layout) };
        assert!(!block.is_null());
        self.used.fetch_add(layout.size(), Relaxed);
        self.blocks.lock().unwrap().insert(block.addr(), layout);
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        assert!(interrupts_are_on());
        assert_eq!(self.blocks.lock().unwrap().remove(&block.addr()), Some(layout));
        self.used.fetch_sub(layout.size(), Relaxed);
        // SAFETY: it is a live block of this layout.
        unsafe { self.heap.dealloc(block, layout) }
    }
}

pub type Heap<'a> = Checked<&'a Watched<'a>, Host>;

/// Runs a test on a new heap. The test must free all its blocks, and take all its reports.
pub fn on_heap(test: impl FnOnce(&Heap<'_>)) {
    watching(&System, test);
}

/// As [`on_heap`], around a `LockedHeap` and then a `KernelHeap`, which must end up empty and sound.
pub fn on_both_heaps(test: impl Fn(&Heap<'_>)) {
    let mut memory = Vec::<u8>::with_capacity(if cfg!(miri) { 8 << 20 } else { 512 << 20 });
    let (start, size) = (memory.as_mut_ptr(), memory.capacity());

    // SAFETY: the memory is unused, and outlives the heap.
    let locked = unsafe { LockedHeap::new(start, size) };
    watching(&locked, &test);
    assert_eq!((locked.stats().live, locked.lock().validate()), (0, Ok(())));

    let kernel = KernelHeap::<Machine, 4>::empty();
    // SAFETY: as above, as the first heap is done with.
    unsafe { kernel.add_region(start, size) }.unwrap();
    watching(&kernel, &test);
    assert_eq!((kernel.stats().live, kernel.validate()), (0, Ok(())));
}

fn watching(inner: &(dyn GlobalAlloc + Sync), test: impl FnOnce(&Heap<'_>)) {
    let inner = Watched::around(inner);
    let heap = Checked::new(&inner);
    test(&heap);
    assert_clean(&heap);
    drop(heap);
    assert_eq!(inner.used(), 0);
}

#[track_caller]
pub fn assert_clean<A: GlobalAlloc>(heap: &Checked<A, Host>) {
    heap.check();
    assert_eq!(reports(), []);
    let leaks = heap.leaks_since(kheap::checked::Mark::START);
    assert!(leaks.is_empty(), "{leaks}");
}

/// A block, live or not. The tests commit heap bugs on purpose, and rely on the checked heap to make
/// a bad free harmless, and on its red zones and quarantine to own the bytes that they write.
#[derive(Clone, Copy, Debug)]
pub struct Held {
    pub ptr: *mut u8,
    pub layout: Layout,
}

impl Held {
    pub fn try_new(heap: &impl GlobalAlloc, layout: Layout) -> Option<Self> {
        assert_ne!(layout.size(), 0);
        // SAFETY: the layout has a size.
        let ptr = unsafe { heap.alloc(layout) };
        assert_eq!(ptr.addr() % layout.align(), 0);
        (!ptr.is_null()).then_some(Self { ptr, layout })
    }

    pub fn new(heap: &impl GlobalAlloc, size: usize) -> Self {
        Self::try_new(heap, layout(size, 8)).unwrap()
    }

    pub fn free(self, heap: &impl GlobalAlloc) {
        // SAFETY: see the type.
        unsafe { heap.dealloc(self.ptr, self.layout) }
    }

    pub fn resize(self, heap: &impl GlobalAlloc, size: usize) -> Option<Self> {
        // SAFETY: see the type.
        let ptr = unsafe { heap.realloc(self.ptr, self.layout, size) };
        (!ptr.is_null()).then(|| Self { ptr, layout: layout(size, self.layout.align()) })
    }

    /// Changes the byte at `offset`, and returns its address.
    pub fn flip(self, offset: isize, bits: u8) -> usize {
        let byte = self.ptr.wrapping_offset(offset);
        // SAFETY: see the type.
        unsafe { *byte ^= bits };
        byte.addr()
    }

    pub fn fill(self, byte: u8) -> Self {
        // SAFETY: see the type.
        unsafe { self.ptr.write_bytes(byte, self.layout.size()) };
        self
    }

    /// Whether the first `len` bytes are all `byte`.
    pub fn holds(self, len: usize, byte: u8) -> bool {
        // SAFETY: see the type. The checked heap initialises every byte.
        let bytes = unsafe { std::slice::from_raw_parts(self.ptr, len.min(self.layout.size())) };
        bytes[0] == byte && bytes[1..] == bytes[..bytes.len() - 1]
    }
}

/// Mostly small and lightly aligned, but now and then neither.
pub fn random_layout(rng: &mut fastrand::Rng) -> Layout {
    let most = 1 << rng.usize(..=if cfg!(miri) { 9 } else { 14 });
    let align = if rng.u8(..8) == 0 { 1 << rng.usize(..=12) } else { 1 << rng.usize(..=4) };
    layout(rng.usize(1..=most), align)
}
