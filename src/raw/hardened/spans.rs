//! Which values a sealed word can really have. That tells a link from garbage without following it.
//!
//! An *area* is an aligned 4 GiB of address space, and a *span* is a row of areas. The spans cover all
//! memory that any heap of this program was given. They only grow. A 32-bit target has one area, and
//! needs none of this.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::update;
use crate::tuning::SPANS;

/// Each has its first area in the upper half, and its last in the lower. Unused ones are 0, as the
/// last always is.
static KNOWN: [AtomicUsize; SPANS] = [const { AtomicUsize::new(0) }; SPANS];
/// No real value has a larger [`fold`].
static REACH: AtomicUsize = AtomicUsize::new((u64::MAX >> 31) as usize);

const IS_WIDE: bool = usize::BITS == u64::BITS;

/// Notes that a heap has the `size` bytes at `start`, before any link leads there.
#[cold]
pub(super) fn note_memory(start: usize, size: usize) {
    // A link to an extent is its end.
    let (first, last) = (start as u64 >> 32, start.saturating_add(size) as u64 >> 32);
    if !IS_WIDE || last == 0 {
        return;
    }
    let reach = u64::MAX >> (fold(first << 32) | fold(last << 32) | 1 << 32).leading_zeros();
    update(&REACH, |old| (old < reach as usize).then_some(reach as usize));
    for (index, span) in KNOWN.iter().enumerate() {
        let widen = |old| {
            let (low, high) = if old == 0 { (first, last) } else { unpack(old) };
            let is_near = first <= high + 1 && low <= last + 1;
            (is_near || index == SPANS - 2)
                .then(|| (low.min(first) << 32 | high.max(last)) as usize)
        };
        if update(span, widen).is_some() {
            return;
        }
    }
}

/// A quick test that every real value passes.
#[inline]
pub(super) fn is_within_reach(value: u64) -> bool {
    if IS_WIDE { fold(value) <= REACH.load(Relaxed) as u64 } else { value >> 32 == 0 }
}

/// Whether `value` is an address in a span. It is part of the common request, and is written to need
/// few registers: no index, and no end to compare with.
#[cfg_attr(not(kheap_unoptimised), inline(always))]
pub(super) fn is_address(value: u64) -> bool {
    let (area, mut next) = ((value >> 32) as u32, KNOWN.as_ptr());
    // SAFETY: the last entry is always 0, so the loop stays in the array.
    while let span @ 1.. = unsafe { &*next }.load(Relaxed) {
        if area <= span as u32 && super::rare(span as u64 >> 32) as u32 <= area {
            return true;
        }
        next = next.wrapping_add(1);
    }
    false
}

/// Whether `value` is an address in a span, or no more than the size of them all.
pub(super) fn may_be_real(value: u64) -> bool {
    let spans = KNOWN.iter().map(|span| span.load(Relaxed)).take_while(|&span| span != 0);
    let areas = || spans.map(unpack).map(|(first, last)| last - first + 1).sum();
    value >> 32 == 0 || is_address(value) || value >> 32 <= areas()
}

/// Turns the leading ones of an address in the upper half into zeros.
#[inline(always)]
fn fold(value: u64) -> u64 {
    value ^ (value << 1)
}

#[inline(always)]
fn unpack(span: usize) -> (u64, u64) {
    (span as u64 >> 32, span as u32 as u64)
}
