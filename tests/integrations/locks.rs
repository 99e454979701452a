//! Heaps behind other locks than the default one.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::{slice, thread};

use kheap::lock_api::{GuardSend, RawMutex};
use kheap::{Host, LockedHeap, RawCache};

use crate::{Kernel, MIB, Memory};

/// A lock that serves in order, and that lets other threads run while one waits.
struct Ticket {
    next: AtomicUsize,
    serving: AtomicUsize,
}

// SAFETY: each ticket is drawn once, and is served only after the one before has been unlocked.
unsafe impl RawMutex for Ticket {
    const INIT: Self = Self { next: AtomicUsize::new(0), serving: AtomicUsize::new(0) };
    type GuardMarker = GuardSend;

    fn lock(&self) {
        let ticket = self.next.fetch_add(1, Ordering::Relaxed);
        while self.serving.load(Ordering::Acquire) != ticket {
            thread::yield_now();
        }
    }

    fn try_lock(&self) -> bool {
        let ticket = self.serving.load(Ordering::Acquire);
        self.next.compare_exchange(ticket, ticket + 1, Ordering::Relaxed, Ordering::Relaxed).is_ok()
    }

    unsafe fn unlock(&self) {
        self.serving.fetch_add(1, Ordering::Release);
    }
}

/// One thread allocates blocks, and another checks and frees them. Both use one named cache.
fn share(heap: &(impl Host + GlobalAlloc + Sync)) {
    let layout = |n: usize| Layout::from_size_align(1 + n * 37 % 900, 8).unwrap();
    let cache = &RawCache::create(heap, "shared", layout(1)).unwrap();
    // SAFETY: the object is new.
    let use_cache = || unsafe { cache.free(cache.alloc_zeroed().unwrap()) };
    let (sender, receiver) = mpsc::sync_channel(100);
    thread::scope(|scope| {
        scope.spawn(move || {
            for n in 0..if cfg!(miri) { 30 } else { 1000 } {
                // SAFETY: the layout has a size, and the block is checked and then filled.
                let block = unsafe {
                    let block = heap.alloc(layout(n));
                    assert!(!block.is_null());
                    block.write_bytes(n as u8, layout(n).size());
                    block
                };
                sender.send(std::sync::atomic::AtomicPtr::new(block)).unwrap();
                use_cache();
            }
        });
        for (n, block) in receiver.iter().map(|block| block.into_inner()).enumerate() {
            // SAFETY: the other thread has filled the block, and given it up.
            unsafe {
                assert!(
                    slice::from_raw_parts(block, layout(n).size()).iter().all(|&b| b == n as u8)
                );
                heap.dealloc(block, layout(n));
            }
            use_cache();
        }
    });
}

fn share_a_locked_heap<R: RawMutex + Sync>() {
    let (memory, heap) = (Memory::new(MIB), LockedHeap::<R>::with_lock());
    // SAFETY: the memory is unused.
    unsafe { heap.lock().init(memory.0, MIB) };
    share(&heap);
    let held = heap.try_lock().unwrap();
    assert!(heap.try_lock().is_none());
    assert_eq!((held.used(), held.validate()), (0, Ok(())));
}

fn share_both_heaps<R: RawMutex + Sync>() {
    share_a_locked_heap::<R>();

    let memory = Memory::new(MIB);
    // SAFETY: the memory is unused.
    let heap = unsafe { Kernel::<R>::with_early_arena(memory.0, MIB) };
    share(&heap);
    assert_eq!((heap.stats().live, heap.validate()), (0, Ok(())));
}

#[test]
fn any_lock_api_mutex_guards_a_heap() {
    share_both_heaps::<Ticket>();
}

#[cfg(feature = "lock_api-05")]
#[test]
fn a_mutex_of_lock_api_05_guards_a_heap_and_gets_its_state_back() {
    /// A lock whose holder keeps the number of its turn, which a `Box` makes hard to forge.
    struct Numbered(Ticket);

    // SAFETY: the lock is held exactly while the ticket lock is.
    unsafe impl lock_api_05::RawMutex for Numbered {
        const INIT: Self = Self(Ticket::INIT);
        type Guard = Box<usize>;

        fn lock(&self) -> Box<usize> {
            self.0.lock();
            Box::new(self.0.serving.load(Ordering::Relaxed))
        }

        fn try_lock(&self) -> Option<Box<usize>> {
            self.0.try_lock().then(|| Box::new(self.0.serving.load(Ordering::Relaxed)))
        }

        unsafe fn unlock(&self, turn: Box<usize>) {
            assert_eq!(*turn, self.0.serving.load(Ordering::Relaxed));
            // SAFETY: the caller holds the lock.
            unsafe { self.0.unlock() }
        }

        fn is_locked(&self) -> bool {
            self.0.is_locked()
        }
    }

    share_both_heaps::<kheap::LockApi05<Numbered>>();
    share_both_heaps::<kheap::LockApi05<spinning_top::RawSpinlock>>();
}

#[cfg(feature = "critical-section")]
#[test]
fn critical_sections_guard_a_heap_with_one_cache_or_none() {
    use kheap::critical_section::{Lock, SingleCache};

    fn cached_after_sharing<const CPUS: usize>() -> usize {
        let memory = Memory::new(MIB);
        // SAFETY: the memory is unused.
        let heap = unsafe {
            kheap::KernelHeap::<SingleCache, CPUS, Lock>::with_early_arena(memory.0, MIB)
        };
        share(&heap);
        // Critical sections nest.
        let stats = critical_section::with(|_| heap.stats());
        assert_eq!((stats.live, heap.validate()), (0, Ok(())));
        stats.cached
    }

    assert_eq!(cached_after_sharing::<0>(), 0);
    assert_ne!(cached_after_sharing::<1>(), 0);
    share_a_locked_heap::<Lock>();
}

/// Code that named `spinning_top`'s types behind `linked_list_allocator`'s heap names these instead.
#[test]
fn the_default_mutex_and_its_guard_can_be_named() {
    use kheap::lock_api::{Mutex, MutexGuard};

    let heap = LockedHeap::empty();
    let mutex: &Mutex<kheap::DefaultLock, kheap::Heap> = &heap;
    let _guard: MutexGuard<'_, kheap::DefaultLock, kheap::Heap> = heap.lock();
    assert!(mutex.is_locked());
}
