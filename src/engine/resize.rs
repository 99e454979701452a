//! Changing a block's size: first a place is found, and then the contents move, with no lock needed.

use core::alloc::Layout;
use core::ptr::{self, NonNull};

use super::{Core, Face, Need, hand_out};
use crate::error::AllocError;
use crate::raw::align::{GRANULE, MIN_BLOCK, up};
use crate::raw::block::Block;
use crate::raw::{Hardening, access};

/// A live block that its holder has given up for one of another size.
pub(crate) struct Resize {
    block: NonNull<u8>,
    pub(crate) old: Layout,
    pub(crate) new: Layout,
}

impl Resize {
    /// # Safety
    ///
    /// A live block with the layout `old` is at `block`. At most one of the calls that place it succeeds,
    /// and after that it is not used again.
    #[inline]
    pub(crate) unsafe fn new(
        block: NonNull<u8>,
        old: Layout,
        size: usize,
    ) -> Result<Self, AllocError> {
        block.as_ptr().expose_provenance();
        match Layout::from_size_align(size, old.align()) {
            Ok(new) => Ok(Self { block, old, new }),
            Err(_) => Err(AllocError::Invalid),
        }
    }

    #[inline(always)]
    pub(crate) fn address(&self) -> usize {
        self.block.addr().get()
    }

    /// The change to the count of live bytes, wrapping.
    #[inline(always)]
    pub(crate) fn growth(&self) -> usize {
        self.new.size().wrapping_sub(self.old.size())
    }

    /// Gives up the tail of a block that is sure to shrink. It may have a new owner right afterwards.
    #[inline]
    pub(crate) fn give_up_tail(&self) {
        if self.new.size() < self.old.size() {
            // SAFETY: by the type's invariant.
            unsafe {
                Hardening::wipe(self.address() + self.new.size(), self.old.size() - self.new.size())
            };
            // A tiny block that ends at a guard has no more than this.
            access::forbid(self.address(), up(self.old.size(), GRANULE));
        }
    }

    /// Lets the pool change what the block takes from `had` bytes to `takes`, where it is.
    ///
    /// # Safety
    ///
    /// If the block is in a region, this pool has lent it with `had` bytes.
    #[inline]
    pub(crate) unsafe fn in_pool(&self, core: &mut Core, had: usize, takes: usize) -> bool {
        // SAFETY: by this function's contract.
        let stays = had == takes
            || unsafe { core.pool.resize(&mut Block::new(self.address(), had), takes) };
        core.tally.add(if stays { self.growth() } else { 0 });
        stays
    }

    /// The result, for a block that has stayed where it was.
    #[inline]
    pub(crate) fn stayed(&self) -> NonNull<u8> {
        access::allow_block(self.address(), self.new.size());
        // SAFETY: the block is the caller's, and has the new size.
        unsafe { Block::new(self.address(), self.new.size()) }.pointer()
    }

    /// Copies the contents to a new block. The caller goes on to free the old one.
    ///
    /// # Safety
    ///
    /// A block with the new layout was handed out at `to`.
    #[inline]
    pub(crate) unsafe fn copy_to(&self, to: NonNull<u8>) {
        // SAFETY: by the type's invariant. Two live blocks do not overlap.
        unsafe { to.copy_from_nonoverlapping(self.block, self.old.size().min(self.new.size())) };
    }

    /// Places a block that will take `takes` bytes with all that the heap tries before a refusal. If the
    /// pool has lent it with `had` bytes, that includes the free space on both sides of it.
    ///
    /// It moves the contents, and returns the result and whether the old block is still to be freed.
    ///
    /// # Safety
    ///
    /// `had` is as for [`in_pool`](Self::in_pool), or `None` if the block is not ordinary.
    #[cold]
    #[inline(never)]
    pub(crate) unsafe fn under_pressure(
        &self,
        face: &mut dyn Face,
        had: Option<usize>,
        takes: usize,
    ) -> Result<(NonNull<u8>, bool), AllocError> {
        let mut need = Need { is_resize: true, ..Need::block(takes, self.new) };
        if let Some(had) = had {
            // SAFETY: by this function's contract. It is given up only if the call succeeds.
            need.growing = (had < takes).then(|| unsafe { Block::new(self.address(), had) });
            need.live = self.growth();
        }
        let may_widen = need.growing.is_some();
        let mut found = face.obtain(&mut need)?;
        // SAFETY: a widened block has both the old contents and the place for them. It is the pool's.
        unsafe {
            if !may_widen || need.growing.is_some() {
                let to = hand_out(found, self.new);
                self.copy_to(to);
                return Ok((to, true));
            }
            self.slide_down(&found, takes);
            face.hold(&mut |core, _| _ = core.pool.resize(&mut found, takes));
        }
        Ok((found.pointer(), false))
    }

    /// Moves the contents to the start of `whole`, of which the block will keep `kept` bytes.
    ///
    /// # Safety
    ///
    /// It has the block, and nothing else in it is used.
    unsafe fn slide_down(&self, whole: &Block, kept: usize) {
        let (to, moved, size) = (whole.pointer(), self.old.size(), self.new.size());
        access::allow(whole.start(), size.max(MIN_BLOCK));
        // SAFETY: by this function's contract. Both blocks have at least the smallest size.
        unsafe {
            ptr::copy(to.as_ptr().with_addr(self.address()), to.as_ptr(), moved);
            if Hardening::IS_ON {
                to.add(moved).write_bytes(0, MIN_BLOCK.saturating_sub(moved));
            }
            Hardening::wipe(whole.start() + size, whole.size() - size);
            if self.address() >= whole.start() + kept {
                Hardening::mark_free(self.address(), MIN_BLOCK);
            }
        }
        access::forbid(whole.start() + size, whole.size() - size);
    }

    /// The result after a hardened heap has stopped.
    #[cold]
    pub(crate) fn after_stop(&self) -> Result<NonNull<u8>, AllocError> {
        if self.new.size() <= self.old.size() {
            return Ok(self.block);
        }
        // SAFETY: each of the last blocks is handed out once.
        Hardening::last_block(self.new).inspect(|&to| unsafe { self.copy_to(to) })
    }
}
