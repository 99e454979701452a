//! Choices, from a seed or from a fuzzer's bytes.

use std::{env, thread};

/// A source of choices that ends.
pub struct Dice<'a>(Source<'a>);

enum Source<'a> {
    Seed { rng: fastrand::Rng, steps: usize },
    Bytes(&'a [u8]),
}

impl<'a> Dice<'a> {
    /// Random choices for `steps` steps.
    pub fn seeded(seed: u64, steps: usize) -> Self {
        Self(Source::Seed { rng: fastrand::Rng::with_seed(seed), steps })
    }

    /// The choices that `bytes` spell out. After them, every choice is the first.
    pub fn from_bytes(bytes: &'a [u8]) -> Self {
        Self(Source::Bytes(bytes))
    }

    /// Whether there is another step.
    pub fn next_step(&mut self) -> bool {
        match &mut self.0 {
            Source::Seed { steps, .. } => steps.checked_sub(1).map(|left| *steps = left).is_some(),
            Source::Bytes(bytes) => !bytes.is_empty(),
        }
    }

    /// A number below `bound`, or 0.
    pub fn below(&mut self, bound: usize) -> usize {
        match &mut self.0 {
            _ if bound <= 1 => 0,
            Source::Seed { rng, .. } => rng.usize(..bound),
            Source::Bytes(bytes) => {
                let length = ((bound - 1).ilog2() as usize / 8 + 1).min(bytes.len());
                let taken;
                (taken, *bytes) = bytes.split_at(length);
                taken.iter().fold(0, |number, &byte| number << 8 | usize::from(byte)) % bound
            }
        }
    }

    /// True once in `times`.
    pub fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == times - 1
    }

    /// One of `options`.
    pub fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())]
    }

    /// A number from 1 to `most`. Each doubling is as likely as any other, and so are its edges.
    pub fn spread(&mut self, most: usize) -> usize {
        let low = 1 << self.below(most.max(1).ilog2() as usize + 1);
        let number = match self.below(8) {
            0 => low + self.below(3) - 1,
            _ => low + self.below(low),
        };
        number.clamp(1, most.max(1))
    }
}

/// Runs `scenario` for `steps` steps on each of `count` seeds, and names the seed that fails.
///
/// The seeds start at `KHEAP_SEED`, and `KHEAP_SEEDS` replaces `count`.
pub fn for_seeds(count: usize, steps: usize, scenario: impl Fn(&mut Dice<'_>)) {
    struct Named(u64);
    impl Drop for Named {
        fn drop(&mut self) {
            if thread::panicking() {
                eprintln!("to repeat this: KHEAP_SEED={} KHEAP_SEEDS=1", self.0);
            }
        }
    }
    let number = |name| env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let first = number("KHEAP_SEED").unwrap_or(0);
    for index in 0..number("KHEAP_SEEDS").unwrap_or(count as u64) {
        let seed = Named(first.wrapping_add(index));
        scenario(&mut Dice::seeded(seed.0, steps));
    }
}
