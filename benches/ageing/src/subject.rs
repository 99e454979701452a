//! How each kind of heap serves a load's requests.

use std::alloc::GlobalAlloc;
use std::ptr::NonNull;

use kheap::lock_api::RawMutex;
use kheap::{Host, KernelHeap, LockedHeap, PAGE_SIZE, Platform, RawCache};

use crate::{Load, Outcome, Request};

/// A heap that a load can be played on.
pub trait Subject {
    /// Serves a request, which is never for zero bytes, or refuses it.
    fn take(&self, request: Request) -> Option<NonNull<u8>>;

    /// Frees a block.
    ///
    /// # Safety
    /// `take` must have given the block for this request, and it must be freed only once.
    unsafe fn give(&self, block: NonNull<u8>, request: Request);

    /// Tells the heap that the machine is idle. Most heaps have no use for that.
    fn flush(&self) {}
}

/// Any allocator can serve objects and frames as ordinary aligned blocks.
impl Subject for dyn GlobalAlloc + '_ {
    fn take(&self, request: Request) -> Option<NonNull<u8>> {
        let layout = request.layout();
        assert_ne!(layout.size(), 0);
        // SAFETY: the size is not zero.
        NonNull::new(unsafe { self.alloc(layout) })
    }

    unsafe fn give(&self, block: NonNull<u8>, request: Request) {
        // SAFETY: `take` allocated the block with this layout.
        unsafe { self.dealloc(block.as_ptr(), request.layout()) }
    }
}

fn blocks(heap: &impl GlobalAlloc) -> &dyn GlobalAlloc {
    heap
}

impl<R: RawMutex> Subject for LockedHeap<R> {
    fn take(&self, request: Request) -> Option<NonNull<u8>> {
        match request {
            Request::Frames(count) => self.alloc_pages(count, count * PAGE_SIZE).ok(),
            _ => blocks(self).take(request),
        }
    }

    unsafe fn give(&self, block: NonNull<u8>, request: Request) {
        // SAFETY: each kind goes back by the counterpart of the call that `take` made for it.
        unsafe {
            match request {
                Request::Frames(count) => self.lock().free_pages(block, count).expect("a live run"),
                _ => blocks(self).give(block, request),
            }
        }
    }

    fn flush(&self) {
        LockedHeap::flush(self);
    }
}

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> Subject for KernelHeap<P, CPUS, R> {
    fn take(&self, request: Request) -> Option<NonNull<u8>> {
        match request {
            Request::Frames(count) => self.alloc_pages(count, count * PAGE_SIZE).ok(),
            _ => blocks(self).take(request),
        }
    }

    unsafe fn give(&self, block: NonNull<u8>, request: Request) {
        // SAFETY: each kind goes back by the counterpart of the call that `take` made for it.
        unsafe {
            match request {
                Request::Frames(count) => self.free_pages(block, count).expect("a live run"),
                _ => blocks(self).give(block, request),
            }
        }
    }

    fn flush(&self) {
        KernelHeap::flush(self);
    }
}

/// A heap that starts with no memory. A request for pages does not make a heap grow,
/// so it serves frames as aligned blocks. When the machine is idle, it is trimmed.
struct Growing<'h, P, const CPUS: usize, R>(&'h KernelHeap<P, CPUS, R>);

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> Subject for Growing<'_, P, CPUS, R> {
    fn take(&self, request: Request) -> Option<NonNull<u8>> {
        blocks(self.0).take(request)
    }

    unsafe fn give(&self, block: NonNull<u8>, request: Request) {
        // SAFETY: `take` served the request as a block of this heap.
        unsafe { blocks(self.0).give(block, request) }
    }

    fn flush(&self) {
        self.0.trim();
    }
}

/// Serves objects from named caches, and passes every other request on.
struct WithCaches<'h, H: Host> {
    caches: Vec<RawCache<'h, H>>,
    rest: &'h dyn Subject,
}

impl<H: Host> Subject for WithCaches<'_, H> {
    fn take(&self, request: Request) -> Option<NonNull<u8>> {
        match request {
            Request::Object { cache, .. } => self.caches[cache].alloc().ok(),
            _ => self.rest.take(request),
        }
    }

    unsafe fn give(&self, block: NonNull<u8>, request: Request) {
        // SAFETY: the block goes back to where `take` had it from.
        unsafe {
            match request {
                Request::Object { cache, .. } => self.caches[cache].free(block),
                _ => self.rest.give(block, request),
            }
        }
    }

    fn flush(&self) {
        self.rest.flush();
    }
}

impl Load {
    /// Plays the load on one of kheap's heaps, with its calls for named caches and for frames.
    pub fn play_on_kheap(&self, heap: &(impl Host + Subject), seed: u64) -> Outcome {
        self.play(&self.with_caches(heap, heap), seed)
    }

    /// Plays the load on a heap that takes all its memory from a source.
    pub fn play_on_growing<P: Platform, const CPUS: usize, R: RawMutex + Sync>(
        &self,
        heap: &KernelHeap<P, CPUS, R>,
        seed: u64,
    ) -> Outcome {
        self.play(&self.with_caches(heap, &Growing(heap)), seed)
    }

    fn with_caches<'h, H: Host>(&self, host: &'h H, rest: &'h dyn Subject) -> WithCaches<'h, H> {
        let create = |(cache, &size)| {
            let layout = Request::Object { cache, size }.layout();
            RawCache::create(host, &format!("object-{cache}"), layout).expect("room for a cache")
        };
        WithCaches { caches: self.object_sizes.iter().enumerate().map(create).collect(), rest }
    }
}
