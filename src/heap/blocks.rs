//! The way of a block through a [`Heap`]: its list, and else the pool.
//!
//! Each call takes `live`, the change to the count of live bytes. It is the layout's size, but for
//! the two halves of a resize.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::Heap;
use crate::engine::resize::Resize;
use crate::engine::vet::{Call, looks_like_block};
use crate::engine::{Core, Face, Need, hand_out};
use crate::error::AllocError;
use crate::raw::Hardening;
use crate::raw::align::rounded_size;
use crate::raw::block::Block;
use crate::tuning::LARGEST_LISTED;

impl Heap {
    /// Takes a block in a bounded number of steps.
    #[inline]
    pub(super) fn take(&mut self, layout: Layout, live: usize) -> Option<NonNull<u8>> {
        match self.take_listed(layout, live) {
            None => self.take_unlisted(layout, live),
            block => block,
        }
    }

    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(super) fn take_listed(&mut self, layout: Layout, live: usize) -> Option<NonNull<u8>> {
        let block = self.lists.pop(rounded_size(layout.size()), layout.align())?;
        self.core.tally.add(live);
        Some(hand_out(block, layout))
    }

    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(super) fn take_unlisted(&mut self, layout: Layout, live: usize) -> Option<NonNull<u8>> {
        if Hardening::has_stopped() {
            return None;
        }
        let core: &mut Core = &mut self.core;
        self.lists.miss(core);
        let block = core.take(rounded_size(layout.size()), layout.align(), live)?;
        Some(hand_out(block, layout))
    }

    /// # Safety
    ///
    /// A live block with this layout is at `address`, and is not used again.
    #[inline]
    pub(super) unsafe fn give(&mut self, address: usize, layout: Layout, live: usize) {
        // SAFETY: by this function's contract. The first step that takes the block is the last.
        unsafe {
            if !self.give_listed(address, layout, live) {
                self.give_unlisted(address, layout, live);
            }
        }
    }

    /// Returns whether a list took the block. The layout says all that a list needs to know.
    ///
    /// # Safety
    ///
    /// As for [`give`](Self::give), if it does.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(super) unsafe fn give_listed(
        &mut self,
        address: usize,
        layout: Layout,
        live: usize,
    ) -> bool {
        // SAFETY: by this function's contract.
        let is_listed = self.is_plainly_ours(address)
            && unsafe { self.lists.push(address, rounded_size(layout.size())) };
        if is_listed {
            self.core.tally.sub(live);
        }
        is_listed
    }

    /// # Safety
    ///
    /// As for [`give`](Self::give).
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(super) unsafe fn give_unlisted(&mut self, address: usize, layout: Layout, live: usize) {
        let was_doubted = self.vet(address, layout.size(), Call::Free);
        // The pool leaves a block of another heap alone by itself, but a seal would be written first.
        if Hardening::has_stopped() || Hardening::IS_ON && !self.is_ordinary(address) {
            return;
        }
        let (core, size): (&mut Core, _) = (&mut self.core, rounded_size(layout.size()));
        // SAFETY: by this function's contract. With its turn at a block that was doubted, the list makes
        // each block go where it would in a plain heap.
        unsafe {
            if was_doubted && self.lists.push(address, size) {
                return core.tally.sub(live);
            }
            core.give(Block::new(address, size), live);
        }
        if size <= LARGEST_LISTED {
            self.lists.tick(core);
        }
    }

    /// Finds the place for a resized block, in a bounded number of steps. A shrink stays where it is.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(super) fn place(&mut self, resize: &Resize) -> Option<NonNull<u8>> {
        let Resize { old, new, .. } = *resize;
        self.vet(resize.address(), old.size(), Call::Resize);
        if !self.is_ordinary(resize.address()) {
            return self.take(new, new.size());
        }
        resize.give_up_tail();
        // SAFETY: the block is live, so the pool has lent it with its rounded size.
        if unsafe {
            resize.in_pool(&mut self.core, rounded_size(old.size()), rounded_size(new.size()))
        } {
            return Some(resize.stayed());
        }
        self.take(new, resize.growth())
    }

    /// Any other block is of a heap whose place this one has taken, and is left alone.
    #[inline(always)]
    pub(super) fn is_ordinary(&self, address: usize) -> bool {
        self.core.pool.map.encloses(address)
    }

    /// Whether a block is ordinary, and passes a hardened heap's quick test.
    #[inline(always)]
    fn is_plainly_ours(&self, address: usize) -> bool {
        match Hardening::IS_ON {
            true => looks_like_block(self.core.pool.map.last_found(), address),
            false => self.is_ordinary(address),
        }
    }

    /// Stops a hardened heap unless the block may be live. Returns whether the quick test doubted that.
    #[inline(always)]
    fn vet(&self, address: usize, size: usize, call: Call) -> bool {
        let is_doubted = Hardening::IS_ON && !self.is_plainly_ours(address);
        let is_foreign = self.first.has_replaced_another && !self.is_ordinary(address);
        if is_doubted && !is_foreign && !Hardening::has_stopped() {
            Core::vet(&self.core, address, size, call);
        }
        is_doubted
    }
}

/// The last step of a request, through either face of a [`Heap`].
#[cold]
#[inline(never)]
pub(super) fn allocate_under_pressure(
    face: &mut dyn Face,
    layout: Layout,
) -> Result<NonNull<u8>, AllocError> {
    if Hardening::has_stopped() {
        return Hardening::last_block(layout);
    }
    Ok(hand_out(face.obtain(&mut Need::block(rounded_size(layout.size()), layout))?, layout))
}

/// The last step of a resize, as [`Resize::under_pressure`].
///
/// # Safety
///
/// `is_ordinary` says whether the block is the heap's own.
pub(super) unsafe fn resize_under_pressure(
    face: &mut dyn Face,
    resize: &Resize,
    is_ordinary: bool,
) -> Result<(NonNull<u8>, bool), AllocError> {
    let had = is_ordinary.then(|| rounded_size(resize.old.size()));
    // SAFETY: by this function's contract.
    unsafe { resize.under_pressure(face, had, rounded_size(resize.new.size())) }
}
