//! The engine: what every heap does behind its caches, written once.
//!
//! A request tries three things in turn, and most end at the first:
//!
//! 1. A cache of freed blocks. That is the front end's: `heap` has lists, and `kernel` has magazines.
//! 2. The pool, under the lock, in a bounded number of steps.
//! 3. [`Face::obtain`]: empty the caches, search, and whatever else the heap has. Only then is it refused.

mod counts;
pub(crate) mod named;
pub(crate) mod pages;
mod pressure;
mod reclaim;
pub(crate) mod resize;
mod tags;
pub(crate) mod vet;

use core::alloc::Layout;
use core::ops::ControlFlow;

pub use counts::Refusal;
pub(crate) use counts::Tally;
pub(crate) use pressure::{Finding, Need, find, find_or_refuse, flush, pressed};
pub use tags::FrameTag;

use crate::buddy::Band;
use crate::error::{AllocError, Corruption};
use crate::pool::Pool;
use crate::raw::align::MIN_BLOCK;
use crate::raw::block::Block;
use crate::raw::{Hardening, access};
use named::{Descriptor, Registry};
use tags::Tags;

/// What a heap's lock guards.
#[repr(C)]
pub(crate) struct Core<Bands: ?Sized = [Band]> {
    /// The live bytes that are in no CPU's own tally.
    pub(crate) tally: Tally,
    pub(crate) refusals: usize,
    pub(crate) last_refusal: Option<Refusal>,
    pub(crate) named: Registry,
    pub(crate) tags: Tags,
    pub(crate) pool: Pool<Bands>,
}

impl<const BANDS: usize> Core<[Band; BANDS]> {
    pub(crate) const EMPTY: Self = Self {
        tally: Tally::new(),
        refusals: 0,
        last_refusal: None,
        named: Registry::EMPTY,
        tags: Tags::NONE,
        pool: Pool::EMPTY,
    };
}

impl Core {
    /// Takes a block of `size` bytes from the pool, and counts `live` more bytes. That is the size that
    /// was asked for, but in the two halves of a resize.
    #[inline]
    pub(crate) fn take(&mut self, size: usize, align: usize, live: usize) -> Option<Block> {
        let block = self.pool.alloc(size, align)?;
        self.tally.add(live);
        Some(block)
    }

    /// Gives the pool a block that its user has freed, and counts `live` fewer bytes.
    ///
    /// # Safety
    ///
    /// As for [`Pool::free`].
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) unsafe fn give(&mut self, block: Block, live: usize) {
        // SAFETY: by this function's contract.
        unsafe {
            Hardening::mark_free(block.start(), block.size());
            access::forbid(block.start(), block.size());
            if self.pool.free(block) {
                self.tally.sub(live);
            }
        }
    }

    /// Counts a refusal, and returns its reason.
    pub(crate) fn refuse(&mut self, layout: Layout, reason: AllocError) -> AllocError {
        self.refusals = self.refusals.saturating_add(1);
        self.last_refusal = Some(Refusal { size: layout.size(), align: layout.align(), reason });
        reason
    }

    pub(crate) fn last_reason(&self) -> AllocError {
        self.last_refusal.map_or(AllocError::OutOfMemory, |refusal| refusal.reason)
    }

    /// Checks every invariant of the pool and of the named caches.
    pub(crate) fn validate(&self) -> Result<(), Corruption> {
        let named_slabs = self.named.validate(&self.pool)?;
        self.pool.validate(named_slabs, &|tag| Some(self.named.by_tag(tag)?.shape.pages))
    }
}

/// Makes a block that was free ready for its user, and returns its address.
#[inline(always)]
pub(crate) fn hand_out(block: Block, layout: Layout) -> core::ptr::NonNull<u8> {
    // SAFETY: the block is ours, and every block takes at least that many bytes.
    unsafe { Hardening::mark_live(block.start(), MIN_BLOCK) };
    access::allow_block(block.start(), layout.size());
    block.pointer()
}

/// A front end's caches, as the holder of the lock sees them. The defaults are those of none.
pub(crate) trait Caches {
    /// Gives the pool a bounded part of what the caller can reach, and returns whether there was any.
    /// `is_first` is true at the start of a series of these calls, and is the caches' to change.
    fn give_back(&mut self, _core: &mut Core, _is_first: &mut bool) -> bool {
        false
    }

    /// The live bytes that CPUs have counted on their own, wrapping.
    fn live(&self) -> usize {
        0
    }

    /// The bytes of the runs in them.
    fn run_bytes(&self) -> usize {
        0
    }

    /// The objects of a named cache that CPUs hold.
    fn objects_of(&self, _cache: &Descriptor) -> usize {
        0
    }
}

impl Caches for () {}

/// A heap, as the rare and long calls see it. They are not generic, so all heaps share their code.
pub(crate) trait Face {
    /// Runs `f` under the lock.
    fn hold(&mut self, f: &mut dyn FnMut(&mut Core, &mut dyn Caches));

    /// Serves `need` if it fits, and otherwise counts a refusal.
    fn obtain(&mut self, need: &mut Need) -> Result<Block, AllocError>;
}

/// Repeats `step` under the lock until it has a result, and lets go of the lock in between.
pub(crate) fn in_steps<T>(
    face: &mut dyn Face,
    mut step: impl FnMut(&mut Core) -> ControlFlow<T>,
) -> T {
    loop {
        let mut result = None;
        face.hold(&mut |core, _| result = step(core).break_value());
        if let Some(result) = result {
            return result;
        }
    }
}
