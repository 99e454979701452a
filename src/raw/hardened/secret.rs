//! The secret, and the key that words are sealed with. All heaps of a program share them.
//!
//! The key changes at most once, from the default to that of the secret. Giving a heap memory already
//! seals a few words, and the secret may come after that. So until the key is *fixed*, each sealed word
//! is also noted in a short list of *early words*, which stay good under the new key. Nothing else
//! that is sealed with the default key does.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed};

use super::update;
use crate::tuning::EARLY_WORDS;

// The flags of `STATE`, in the order in which they are set. The bits below count the early words.
/// A call of `set_secret` has the right to write `SECRET`.
const CLAIMED: usize = 1 << 12;
/// It has done so in time.
const CHOSEN: usize = 1 << 13;
/// No more secret and no more early word is taken.
const CLOSED: usize = 1 << 14;
/// `KEY` has its last value.
const FIXED: usize = 1 << 15;
const _: () = assert!(EARLY_WORDS < CLAIMED);

const DEFAULT: Key = Key::from_secret(0x6b68_6561_7000_0000);

static STATE: AtomicUsize = AtomicUsize::new(0);
static SECRET: Wide = Wide::new(0);
static KEY: Key<Wide> = Key {
    mask: Wide::new(DEFAULT.mask),
    multiplier: Wide::new(DEFAULT.multiplier),
    inverse: Wide::new(DEFAULT.inverse),
};
/// The address and the value of each early word.
static EARLY: [[AtomicUsize; 2]; EARLY_WORDS] =
    [const { [AtomicUsize::new(0), AtomicUsize::new(0)] }; EARLY_WORDS];

/// Gives the hardened heaps of this program their secret, which should be 64 random bits.
///
/// Call it once, before the first request to any heap. If the heaps get over 15 ranges of memory, call
/// it before they get those. A call that comes too late, and any second call, does nothing, and
/// [`has_secret`] tells whether one was in time.
///
/// Without a secret, accidents are caught all the same, but whoever knows the address of a free block
/// can forge a link in it.
///
/// ```
/// # let entropy = 0x243f_6a88_85a3_08d3;
/// kheap::set_secret(entropy);
/// assert!(kheap::has_secret());
/// ```
#[cfg(feature = "hardened")]
pub fn set_secret(secret: u64) {
    if update(&STATE, |state| (state & (CLAIMED | CLOSED) == 0).then_some(state | CLAIMED))
        .is_some()
    {
        SECRET.set(secret);
        update(&STATE, |state| (state & CLOSED == 0).then_some(state | CHOSEN));
        fix_secret();
    }
}

/// Whether a call of [`set_secret`] came in time.
pub fn has_secret() -> bool {
    STATE.load(Acquire) & CHOSEN != 0
}

/// Makes the key final. It never waits: CPUs that get here together all write the same key.
#[inline]
pub(super) fn fix_secret() {
    #[cold]
    #[inline(never)]
    fn fix() {
        update(&STATE, |state| Some(state | CLOSED));
        if has_secret() {
            let key = Key::from_secret(SECRET.get());
            KEY.mask.set(key.mask);
            KEY.multiplier.set(key.multiplier);
            KEY.inverse.set(key.inverse);
        }
        update(&STATE, |state| Some(state | FIXED));
    }
    if !is_fixed() {
        fix();
    }
}

#[inline(always)]
pub(super) fn is_fixed() -> bool {
    STATE.load(Acquire) & FIXED != 0
}

/// As [`seal`], whether or not the key is fixed.
#[cfg_attr(not(kheap_unoptimised), inline(always))]
pub(super) fn seal_any_time(address: usize, value: usize) -> u64 {
    if !is_fixed() {
        return seal_early(address, value);
    }
    seal(address, value)
}

#[cold]
#[inline(never)]
extern "C" fn seal_early(address: usize, value: usize) -> u64 {
    let take_next =
        |state| (state & CLOSED == 0 && state % CLAIMED < EARLY_WORDS).then(|| state + 1);
    let next = || EARLY.get(update(&STATE, take_next)? % CLAIMED);
    let Some(entry) = early_entry(address).or_else(next) else {
        fix_secret();
        return seal(address, value);
    };
    // Only the owner of the word at `address` uses this entry.
    entry[0].store(address, Relaxed);
    entry[1].store(value, Relaxed);
    (value as u64).wrapping_mul(DEFAULT.multiplier) ^ DEFAULT.mask ^ address as u64
}

/// The value of `word`, if it is the early word that was last written at `address`.
pub(super) fn early_value(address: usize, word: u64) -> Option<usize> {
    let value = (word ^ address as u64 ^ DEFAULT.mask).wrapping_mul(DEFAULT.inverse);
    let is_early = super::spans::may_be_real(value)
        && early_entry(address).is_some_and(|entry| entry[1].load(Relaxed) as u64 == value);
    is_early.then_some(value as usize)
}

fn early_entry(address: usize) -> Option<&'static [AtomicUsize; 2]> {
    EARLY.iter().take(STATE.load(Acquire) % CLAIMED).find(|entry| entry[0].load(Relaxed) == address)
}

/// Seals `value` for `address`. The key is fixed.
#[cfg_attr(not(kheap_unoptimised), inline(always))]
pub(super) fn seal(address: usize, value: usize) -> u64 {
    (value as u64).wrapping_mul(KEY.multiplier.get()) ^ KEY.mask.get() ^ address as u64
}

/// The value of the sealed `word` at `address`.
#[cfg_attr(not(kheap_unoptimised), inline(always))]
pub(super) fn unseal(address: usize, word: u64) -> u64 {
    (word ^ address as u64 ^ KEY.mask.get()).wrapping_mul(KEY.inverse.get())
}

struct Key<T = u64> {
    mask: T,
    multiplier: T,
    /// Its product with the multiplier is 1.
    inverse: T,
}

impl Key {
    /// Even a poor secret, such as 0 or 1, gives a key that spreads changes.
    const fn from_secret(secret: u64) -> Self {
        let mask = scramble(secret);
        let multiplier = scramble(mask) | 1;
        // Newton's iteration starts with three good bits, and doubles them in each round.
        let (mut inverse, mut rounds) = (multiplier, 5);
        while rounds != 0 {
            inverse = inverse.wrapping_mul(2u64.wrapping_sub(multiplier.wrapping_mul(inverse)));
            rounds -= 1;
        }
        Self { mask, multiplier, inverse }
    }
}

/// One step of the generator SplitMix64.
const fn scramble(seed: u64) -> u64 {
    let mut bits = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// 64 bits that CPUs share, on a target that may have no atomic of that size. The second half is used
/// only there.
struct Wide([AtomicUsize; 2]);

impl Wide {
    const fn new(value: u64) -> Self {
        Self([AtomicUsize::new(value as usize), AtomicUsize::new((value >> 32) as usize)])
    }

    #[inline]
    fn get(&self) -> u64 {
        let high = if usize::BITS < u64::BITS { self.0[1].load(Relaxed) as u64 } else { 0 };
        self.0[0].load(Relaxed) as u64 | high << 32
    }

    fn set(&self, value: u64) {
        self.0[0].store(value as usize, Relaxed);
        self.0[1].store((value >> 32) as usize, Relaxed);
    }
}
