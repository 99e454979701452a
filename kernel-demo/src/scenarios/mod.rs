//! What the demo can show. A scenario checks what it prints, and panics if that does not hold.

#[cfg(feature = "checked")]
mod bugs;
#[cfg(not(feature = "peer"))]
mod census;
#[cfg(not(feature = "region"))]
mod frames;
#[cfg(not(feature = "region"))]
mod picture;
#[cfg(not(feature = "region"))]
mod smp;
#[cfg(not(feature = "region"))]
mod soak;
mod tour;
mod units;

use bootloader_api::BootInfo;

type Play = fn(&mut BootInfo);

/// The scenarios that work on this build's allocator.
pub const ALL: &[(&str, Play)] = &[
    ("tour", |_| tour::play()),
    #[cfg(not(feature = "region"))]
    ("smp", |_| smp::play()),
    #[cfg(feature = "checked")]
    ("bugs", |boot| bugs::play(boot)),
    #[cfg(not(feature = "region"))]
    ("picture", picture::play),
    #[cfg(not(feature = "region"))]
    ("soak", |_| soak::play()),
];
