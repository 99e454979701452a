//! The feature `hardened`: the check of a pointer that is freed or resized. Without that feature, each
//! call here lets everything pass.
//!
//! The pointer must be in the heap's memory, which must be mapped there. Only then are the block's first
//! words read. If they are sealed, the block is free already. The quick test needs no lock, and a correct
//! program next to never fails it.

use super::Core;
use super::named::Descriptor;
use crate::raw::access::WORD;
use crate::raw::align::{GRANULE, MIN_BLOCK, down};
use crate::raw::{Bug, Hardening};
use crate::region::{Kind, Map, Region};
use crate::slab::Shape;

/// What the caller is about to do with a block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Call {
    Free,
    Resize,
}

/// The quick test: whether something live may be at `address`, which is probably in `region`.
#[cfg_attr(not(kheap_unoptimised), inline(always))]
pub(crate) fn looks_live(region: &Region, address: usize) -> bool {
    // SAFETY: the word is in a region, and is mapped.
    !Hardening::IS_ON
        || region.has_memory_at(address) && !unsafe { Hardening::may_be_free(address) }
}

/// As [`looks_live`], for a block.
#[cfg_attr(not(kheap_unoptimised), inline(always))]
pub(crate) fn looks_like_block(region: &Region, address: usize) -> bool {
    !Hardening::IS_ON || address % GRANULE == 0 && looks_live(region, address)
}

impl Core {
    /// The whole check: stops unless a live block of `size` bytes may be at `address`.
    #[inline]
    pub(crate) fn vet(&self, address: usize, size: usize, call: Call) {
        if Hardening::IS_ON
            && let Some(bug) = find_bug(&self.pool.map, address, size, call)
        {
            Hardening::stop(bug, address, size);
        }
    }

    /// Stops unless a live object of `cache` may be at `address`.
    #[inline]
    pub(crate) fn vet_object(&self, cache: &Descriptor, address: usize) {
        if Hardening::IS_ON
            && let Some(bug) =
                find_bug_in_slab(&self.pool.map, address, &cache.shape, cache.tag.get())
        {
            Hardening::stop(bug, address, cache.layout.size());
        }
    }
}

#[inline(never)]
fn find_bug(map: &Map, address: usize, size: usize, call: Call) -> Option<Bug> {
    let Some(region) = map.find(address).filter(|region| region.has_data_at(address)) else {
        return Some(Bug::ForeignFree);
    };
    if address % GRANULE != 0 {
        return Some(Bug::ForeignFree);
    }
    let is_mapped = region.has_memory_at(address);
    // SAFETY: the words are in a region, and are mapped.
    let is_free =
        !is_mapped || unsafe { is_sealed(address) } && !held_a_heap(map, address, size, call);
    is_free.then_some(Bug::DoubleFree)
}

/// As [`find_bug`], for an object of the named cache whose slabs have this shape and tag.
fn find_bug_in_slab(map: &Map, address: usize, shape: &Shape, tag: usize) -> Option<Bug> {
    let is_in_slab = |address: usize| {
        let slab = down(address, shape.align);
        let record = map.find(slab).and_then(|region| region.record(slab));
        record.is_some_and(|record| record.kind() == Kind::SLAB && record.tag() == tag)
    };
    let offset = address % shape.align;
    let is_in_place = offset % shape.stride == 0 && offset + shape.stride <= shape.bytes();
    if !is_in_place || !map.find(address).is_some_and(|region| region.has_data_at(address)) {
        return Some(Bug::ForeignFree);
    }
    // SAFETY: it is read only if it is in a region, and is mapped.
    let value = |word| unsafe { Hardening::sealed_value(address + word * WORD) };
    if !is_in_slab(address) {
        // Its slab is gone, unless it never was an object.
        let was_freed = !is_mapped(map, address) || value(0).is_some();
        return Some(if was_freed { Bug::DoubleFree } else { Bug::ForeignFree });
    }
    let is_free = if shape.stride < MIN_BLOCK {
        // One word proves less than two, so it must be an offset in a slab, or lead to one of them.
        value(0).is_some_and(|link| link <= usize::from(u16::MAX) || is_in_slab(link))
    } else {
        value(0).and(value(1)).is_some() && !held_a_heap(map, address, shape.stride, Call::Free)
    };
    is_free.then_some(Bug::DoubleFree)
}

/// Whether both words at `address` are sealed. Sizes, offsets and links are multiples of a granule.
///
/// # Safety
///
/// The words are in a region.
unsafe fn is_sealed(address: usize) -> bool {
    // SAFETY: by this function's contract.
    let is_sealed =
        |at| unsafe { Hardening::sealed_value(at) }.is_some_and(|value| value % GRANULE == 0);
    is_sealed(address) && is_sealed(address + WORD)
}

/// Whether the block was the memory of another heap, whose sealed words those then are. That heap's
/// header is nearly always at the very end of the block.
#[cold]
fn held_a_heap(map: &Map, start: usize, size: usize, call: Call) -> bool {
    let mut end = down(start.saturating_add(size), GRANULE);
    while end.saturating_sub(start) >= size_of::<Region>() {
        if !is_mapped(map, end - size_of::<Region>()) || !is_mapped(map, end - 1) {
            return false;
        }
        // SAFETY: the bytes are mapped. If they are a header, that heap is no longer used.
        unsafe {
            if Region::ended_at(end, start..start + MIN_BLOCK) {
                // A second free of this block must not find it again.
                if call == Call::Free {
                    Region::erase_before(end);
                }
                return true;
            }
        }
        end -= GRANULE;
    }
    false
}

fn is_mapped(map: &Map, address: usize) -> bool {
    map.find(address).is_some_and(|region| region.has_memory_at(address))
}
