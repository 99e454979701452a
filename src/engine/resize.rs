//! Changing a block's size. Contents are copied with no lock held.

use core::alloc::Layout;
use core::ptr::{self, NonNull};

use super::blocks::{allocate_quickly, free, free_missed, hand_over};
use super::{Face, Need, obtain};
use crate::error::AllocError;
use crate::raw::access;
use crate::raw::block::Block;
use crate::tuning::{BATCH_SHARE, CHEAP_COPY, SMALL_COPY};
#[cfg(feature = "hardened")]
use {super::vet, crate::raw::align::MIN_BLOCK, crate::raw::hardened};

/// The whole way of a resize.
///
/// # Safety
///
/// A live block with the layout `old` is at `block`. After a success it is not used again.
#[inline]
pub(crate) unsafe fn resize<F: Face>(
    face: &mut F,
    block: NonNull<u8>,
    old: Layout,
    size: usize,
) -> Result<NonNull<u8>, AllocError> {
    let Ok(new) = Layout::from_size_align(size, old.align()) else {
        return Err(AllocError::Invalid);
    };
    // SAFETY: by this function's contract.
    unsafe {
        match place(face, block, old, new) {
            Some(placed) => Ok(placed.finish(face)),
            None => resize_under_pressure(face, block, old, new),
        }
    }
}

/// Finds the place for a resized block, in a bounded number of steps. A shrink stays where it is.
///
/// # Safety
///
/// As for [`resize`]. Both layouts have one alignment.
#[cfg_attr(not(kheap_unoptimised), inline(always))]
pub(crate) unsafe fn place<F: Face>(
    face: &mut F,
    block: NonNull<u8>,
    old: Layout,
    new: Layout,
) -> Option<Placed> {
    let address = block.as_ptr().expose_provenance();
    #[cfg(feature = "hardened")]
    vet::vet(face, address, old.size(), vet::Call::Resize);
    // A shrink of a block of this heap never fails, and its tail may have a new owner right afterwards.
    #[cfg(any(feature = "zero-on-free", kheap_asan))]
    if new.size() < old.size() && (F::IS_SHARED || face.is_ordinary(address)) {
        // SAFETY: the caller gives up those bytes.
        #[cfg(feature = "zero-on-free")]
        unsafe {
            hardened::wipe(address + new.size(), old.size() - new.size())
        };
        access::forbid(address, crate::raw::align::rounded_size(old.size()));
    }
    let to = if face.is_ordinary(address) {
        let live = new.size().wrapping_sub(old.size());
        let cached = face.with_cpu(|mut cpu| {
            if F::SIZES.have_one_footprint(old, new) {
                cpu.counts.tally.add_quickly(live, !F::IS_SHARED);
                return Some(address);
            }
            if would_rather_move::<F>(old, new) {
                let block = cpu.pop(F::SIZES, new, live)?;
                hand_over(&block, new);
                Some(block.start())
            } else {
                None
            }
        });
        match cached {
            Some(to) => to,
            // SAFETY: by this function's contract.
            None => unsafe { place_uncached(face, address, old, new)?.start() },
        }
    } else {
        // SAFETY: by this function's contract.
        unsafe { place_other(face, address, old, new)?.start() }
    };
    access::allow_block(to, new.size());
    // SAFETY: the block at `to` is the caller's, and has the new size.
    Some(Placed { from: block, to: unsafe { Block::new(to, new.size()) }, old })
}

/// Whether a cached block is quicker to get than more room where the block is.
#[inline]
fn would_rather_move<F: Face>(old: Layout, new: Layout) -> bool {
    old.size() < new.size()
        && if F::IS_SHARED { new.size() <= CHEAP_COPY } else { old.size() <= SMALL_COPY }
}

/// # Safety
///
/// As for [`place`], of an ordinary block.
#[inline(never)]
unsafe fn place_uncached<F: Face>(
    face: &mut F,
    address: usize,
    old: Layout,
    new: Layout,
) -> Option<Block> {
    let live = new.size().wrapping_sub(old.size());
    // SAFETY: by this function's contract. It is given up only if the call succeeds.
    let mut own = unsafe { Block::new(address, F::SIZES.footprint(old)) };
    let stays = face.with_lock(|held| {
        // Moving refills the rack, so that the next such call needs no lock.
        let (pool, size) = (&mut held.core.pool, F::SIZES.footprint(new));
        let moves = F::IS_SHARED
            && would_rather_move::<F>(old, new)
            && size != own.size()
            && pool.available() >= pool.total() / BATCH_SHARE;
        let stays = !moves && pool.resize(&mut own, size);
        held.tally().add(if stays { live } else { 0 });
        stays
    });
    if stays { Some(own) } else { allocate_quickly(face, new, live) }
}

/// # Safety
///
/// As for [`place`], of a block that is not ordinary.
#[cold]
#[inline(never)]
unsafe fn place_other<F: Face>(
    face: &mut F,
    address: usize,
    old: Layout,
    new: Layout,
) -> Option<Block> {
    // SAFETY: by this function's contract. It is given up only if the call succeeds.
    let own = unsafe { Block::new(address, old.size()) };
    if face.resize_other(&own, new.size()) {
        Some(own)
    } else {
        allocate_quickly(face, new, new.size())
    }
}

/// As [`place`], with all that [`obtain`] tries. It also tries the block's own bytes together
/// with the free space on both sides.
///
/// # Safety
///
/// As for [`place`], which has just failed.
#[cold]
#[inline(never)]
pub(crate) unsafe fn resize_under_pressure<F: Face>(
    face: &mut F,
    block: NonNull<u8>,
    old: Layout,
    new: Layout,
) -> Result<NonNull<u8>, AllocError> {
    let (address, is_ordinary) = (block.addr().get(), face.is_ordinary(block.addr().get()));
    let mut need = Need::block(F::SIZES, new, new.size());
    let may_widen = is_ordinary && new.size() > old.size();
    if is_ordinary {
        need.live = new.size().wrapping_sub(old.size());
    }
    if may_widen {
        // SAFETY: by this function's contract. It is given up only if the call succeeds.
        need.growing = Some(unsafe { Block::new(address, F::SIZES.footprint(old)) });
    }
    let mut found = obtain(face, &mut need)?;
    if !may_widen || need.growing.is_some() {
        hand_over(&found, new);
        let _rounding = found.split_off(new.size());
        return Ok(Placed { from: block, to: found, old }.finish_slowly(face));
    }
    // SAFETY: the widened block has both the old contents and the place for them.
    unsafe {
        ptr::copy(found.pointer().as_ptr().with_addr(address), found.pointer().as_ptr(), old.size())
    };
    // SAFETY: as above, and the old block has no contents any more.
    #[cfg(feature = "hardened")]
    unsafe {
        mark_widened(&found, address, old.size(), new.size(), need.want.size())
    };
    access::forbid(found.start() + new.size(), found.size() - new.size());
    face.hold(&mut |held| _ = held.core.pool.resize(&mut found, need.want.size()));
    Ok(found.pointer())
}

/// Marks both ends of a move within `whole`: `moved` bytes went from `address` to its start. The new
/// block has `size` bytes, and will take `kept`.
///
/// # Safety
///
/// Nothing else in it is used.
#[cfg(feature = "hardened")]
unsafe fn mark_widened(whole: &Block, address: usize, moved: usize, size: usize, kept: usize) {
    access::allow(whole.start(), MIN_BLOCK);
    // SAFETY: by this function's contract. Both blocks have at least the smallest size.
    unsafe {
        whole.pointer().add(moved).write_bytes(0, MIN_BLOCK.saturating_sub(moved));
        hardened::wipe(whole.start() + size, whole.size() - size);
        if address >= whole.start() + kept {
            hardened::mark_free(address, MIN_BLOCK);
        }
    }
}

/// A live block of the layout `old` that its holder has given up, and its place for the new size.
/// That is a new block, or else the same one. The count of live bytes has the new size already.
pub(crate) struct Placed {
    from: NonNull<u8>,
    to: Block,
    old: Layout,
}

impl Placed {
    /// As [`finish`](Self::finish), with one copy of the code for the calls that are rare.
    #[inline(never)]
    pub(crate) fn finish_slowly<F: Face>(self, face: &mut F) -> NonNull<u8> {
        // SAFETY: `finish_with` passes the old block, which is no longer used.
        self.finish_with(|address, old| unsafe { free_missed(face, address, old, 0) })
    }

    /// Moves the contents and frees the old block, if it is not the same one.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(crate) fn finish<F: Face>(self, face: &mut F) -> NonNull<u8> {
        // SAFETY: `finish_with` passes the old block, which is no longer used.
        self.finish_with(|address, old| unsafe { free(face, address, old, 0) })
    }

    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    fn finish_with(self, free: impl FnOnce(usize, Layout)) -> NonNull<u8> {
        let (from, to, old) = (self.from, self.to.pointer(), self.old);
        if from != to {
            // SAFETY: by the type's invariant. Two live blocks do not overlap.
            unsafe {
                ptr::copy_nonoverlapping(from.as_ptr(), to.as_ptr(), old.size().min(self.to.size()))
            };
            free(from.addr().get(), old);
        }
        to
    }
}
