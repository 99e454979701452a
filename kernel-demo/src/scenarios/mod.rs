//! What the demo can show. A scenario checks what it prints, and panics if that does not hold.

#[cfg(feature = "checked")]
mod bugs;
#[cfg(not(feature = "peer"))]
mod census;
#[cfg_attr(feature = "region", path = "one_cpu.rs")]
mod concurrent;
#[cfg(feature = "checked")]
mod leak;
#[cfg(all(feature = "hardened", not(feature = "checked")))]
mod stops;
mod tour;
mod units;

use bootloader_api::BootInfo;

/// A scenario's name, and the function that plays it.
type Scenario = (&'static str, fn(&mut BootInfo));

const ON_ONE_CPU: &[Scenario] = &[
    ("tour", |_| tour::play()),
    #[cfg(feature = "checked")]
    ("bugs", |boot| bugs::play(boot)),
    #[cfg(feature = "checked")]
    ("leak", |_| leak::play()),
    #[cfg(all(feature = "hardened", not(feature = "checked")))]
    ("bugs", |_| stops::play()),
];

/// The scenarios that work on this build's allocator.
pub fn all() -> impl Iterator<Item = &'static Scenario> {
    ON_ONE_CPU.iter().chain(concurrent::SCENARIOS)
}
