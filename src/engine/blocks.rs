//! Allocating and freeing a block.
//!
//! Each call takes `live`, the change to the count of live bytes. It is the layout's size, but for
//! the two halves of a resize.

use core::alloc::Layout;

use super::{Face, Held, Need, obtain};
use crate::caching::Sizes;
use crate::error::AllocError;
use crate::pool::Want;
use crate::raw::align::MIN_BLOCK;
use crate::raw::block::Block;
use crate::raw::magazine::FreeBlock;
use crate::raw::{access, hardened, return_if_stopped};
#[cfg(feature = "hardened")]
use {super::vet, crate::raw::align::rounded_size};

/// The whole way of a request, for a face that has nothing to gain by splitting it.
#[inline]
pub(crate) fn allocate<F: Face>(face: &mut F, layout: Layout) -> Result<Block, AllocError> {
    match allocate_cached(face, layout, layout.size()) {
        Some(block) => Ok(block),
        None => allocate_missed(face, layout),
    }
}

/// The whole way of a request, once the loaded magazine has failed.
#[inline(never)]
pub(crate) fn allocate_missed<F: Face>(face: &mut F, layout: Layout) -> Result<Block, AllocError> {
    #[cfg(feature = "hardened")]
    if hardened::has_stopped() {
        let start = hardened::last_block(layout)?.as_ptr().expose_provenance();
        // SAFETY: each of the last blocks is handed out once.
        return Ok(unsafe { Block::new(start, layout.size()) });
    }
    match allocate_quickly(face, layout, layout.size()) {
        Some(block) => Ok(block),
        None => allocate_under_pressure(face, layout),
    }
}

/// The first two steps, in one copy for all callers that need no copy of their own.
#[inline(never)]
pub(crate) fn allocate_quickly<F: Face>(
    face: &mut F,
    layout: Layout,
    live: usize,
) -> Option<Block> {
    let cached = face.with_cpu(|mut cpu| {
        if F::IS_SHARED {
            let key = cpu.key(F::SIZES, layout);
            cpu.blocks().racks.get_mut(key)?.reload();
        }
        cpu.pop(F::SIZES, layout, live)
    });
    if cached.is_some() { hand_out(cached, layout) } else { allocate_uncached(face, layout, live) }
}

/// The first step: the CPU's loaded magazine.
#[cfg_attr(not(kheap_unoptimised), inline(always))]
pub(crate) fn allocate_cached<F: Face>(face: &mut F, layout: Layout, live: usize) -> Option<Block> {
    let block = face.with_cpu(
        #[cfg_attr(not(kheap_unoptimised), inline(always))]
        |mut cpu| cpu.pop(F::SIZES, layout, live),
    );
    hand_out(block, layout)
}

/// The second step: the depot and the pool.
#[cfg_attr(not(kheap_unoptimised), inline(always))]
pub(crate) fn allocate_uncached<F: Face>(
    face: &mut F,
    layout: Layout,
    live: usize,
) -> Option<Block> {
    hand_out(
        face.with_lock(
            #[inline(always)]
            |mut held| held.take_block::<F>(layout, live),
        ),
        layout,
    )
}

/// The last step.
#[cold]
#[inline(never)]
pub(crate) fn allocate_under_pressure<F: Face>(
    face: &mut F,
    layout: Layout,
) -> Result<Block, AllocError> {
    let block = obtain(face, &mut Need::block(F::SIZES, layout, layout.size()));
    #[cfg(feature = "hardened")]
    let block = block.inspect(|block| hand_over(block, layout));
    block
}

/// # Safety
///
/// A live block with this layout is at `address`, and is not used again.
#[inline]
pub(crate) unsafe fn free<F: Face>(face: &mut F, address: usize, layout: Layout, live: usize) {
    // SAFETY: by this function's contract. The first step that takes the block is the last.
    unsafe {
        if !free_cached(face, address, layout, live) {
            free_missed(face, address, layout, live);
        }
    }
}

/// One copy of [`free_uncached`], for all callers that need no copy of their own.
///
/// # Safety
///
/// As for [`free`].
#[inline(never)]
pub(crate) unsafe fn free_missed<F: Face>(
    face: &mut F,
    address: usize,
    layout: Layout,
    live: usize,
) {
    // SAFETY: by this function's contract.
    unsafe { free_uncached(face, address, layout, live) }
}

/// Returns whether the CPU's loaded magazine took the block. Unless it is hardened, it looks up no
/// region: the layout says all that a cache needs to know.
///
/// # Safety
///
/// As for [`free`], if it does.
#[cfg_attr(not(kheap_unoptimised), inline(always))]
pub(crate) unsafe fn free_cached<F: Face>(
    face: &mut F,
    address: usize,
    layout: Layout,
    live: usize,
) -> bool {
    // SAFETY: by this function's contract.
    let block = |size| unsafe {
        hardened::mark_cached(address, size, true);
        FreeBlock::at(address, size)
    };
    #[cfg(feature = "hardened")]
    let may_be_cached = vet::passes_quickly(face, address);
    #[cfg(not(feature = "hardened"))]
    let may_be_cached = face.is_ordinary(address);
    may_be_cached
        && face
            .with_cpu(
                #[cfg_attr(not(kheap_unoptimised), inline(always))]
                |mut cpu| {
                    #[cfg(feature = "hardened")]
                    if cpu.racks.blocks.has_byte_at(address) {
                        return crate::raw::rare(None);
                    }
                    cpu.push(F::SIZES, layout, live, block)
                },
            )
            .is_some()
}

/// # Safety
///
/// As for [`free`].
#[cfg_attr(not(kheap_unoptimised), inline(always))]
pub(crate) unsafe fn free_uncached<F: Face>(
    face: &mut F,
    address: usize,
    layout: Layout,
    live: usize,
) {
    // SAFETY: by this function's contract. The first step that takes the block is the last.
    let (block, item) = (
        |size| unsafe { Block::new(address, size) },
        |size| unsafe { FreeBlock::at(address, size) },
    );
    return_if_stopped!();
    // The cache has not had its turn at a block that the quick test doubted. With that turn, each block
    // goes where it would in a plain heap.
    #[cfg(feature = "hardened")]
    let was_doubted = vet::vet(face, address, layout.size(), vet::Call::Free);
    #[cfg(not(feature = "hardened"))]
    let was_doubted = false;
    // SAFETY: by this function's contract. Every block takes at least that many bytes.
    #[cfg(feature = "hardened")]
    unsafe {
        hardened::mark_free(address, rounded_size(layout.size()))
    };
    if !face.is_ordinary(address) {
        return face.free_other(block(layout.size()));
    }
    let size = F::SIZES.footprint(layout);
    let cached = (F::IS_SHARED || was_doubted).then(|| {
        face.with_cpu(|mut cpu| {
            if F::IS_SHARED {
                let key = cpu.key(F::SIZES, layout);
                cpu.blocks().racks.get_mut(key)?.stow();
            }
            cpu.push(F::SIZES, layout, live, item)
        })
    });
    if cached.flatten().is_none() {
        face.with_lock(|mut held| {
            if F::IS_SHARED && F::SIZES.has_rack(layout) {
                held.reborrow().make_room_for_block(F::SIZES, layout, size);
                if held
                    .cpu
                    .as_mut()
                    .and_then(|cpu| cpu.push(F::SIZES, layout, live, item))
                    .is_some()
                {
                    return;
                }
            }
            held.give_block(block(size), live);
        });
    }
}

#[inline]
fn hand_out(block: Option<Block>, layout: Layout) -> Option<Block> {
    if let Some(block) = &block {
        hand_over(block, layout);
    }
    block
}

/// Makes a block that was free ready for its user.
#[inline(always)]
pub(crate) fn hand_over(block: &Block, layout: Layout) {
    // SAFETY: the block is ours, and every block takes at least that many bytes.
    unsafe { hardened::mark_live(block.start(), MIN_BLOCK) };
    access::allow_block(block.start(), layout.size());
}

impl Held<'_> {
    /// Takes a block from the depot or the pool, in a bounded number of steps.
    #[cfg_attr(not(kheap_unoptimised), inline(always))]
    pub(super) fn take_block<F: Face>(&mut self, layout: Layout, live: usize) -> Option<Block> {
        let (sizes, size) = (F::SIZES, F::SIZES.footprint(layout));
        if F::IS_SHARED && layout.size() >= self.core.mapped_from {
            return None;
        }
        if let Some(cpu) = &mut self.cpu
            && sizes.has_rack(layout)
            && let key = cpu.key(sizes, layout)
            && match F::IS_SHARED {
                true => size & (layout.align() - 1) == 0,
                false => cpu.blocks().note_miss(key, size) || cpu.racks.may_get_table(),
            }
        {
            if F::IS_SHARED {
                self.reborrow().refill_blocks::<true>(sizes, layout, size);
            } else {
                self.reborrow().refill_blocks::<false>(sizes, layout, size);
            }
            if let Some(block) = self.cpu.as_mut()?.pop(sizes, layout, 0) {
                self.tally().add(live);
                return Some(block);
            }
        }
        let block = self.core.pool.alloc(size, layout.align())?;
        self.tally().add(live);
        Some(block)
    }

    /// Gives a block straight to the pool.
    #[inline]
    pub(crate) fn give_block(&mut self, block: Block, live: usize) {
        access::forbid(block.start(), block.size());
        if self.core.pool.free(block) {
            self.tally().sub(live);
        }
    }
}

impl Need<'_> {
    pub(crate) fn block(sizes: Sizes, layout: Layout, live: usize) -> Self {
        Self::new(
            Want::Block { size: sizes.footprint(layout), align: layout.align() },
            layout,
            live,
        )
    }
}
