//! The check that a piece of code has left the heap as it found it. Every test and scenario gets it.

use core::fmt;

use super::ram;

/// What was in use at one moment. Its `Display` lists what has been added since.
#[must_use]
pub struct Audit {
    bytes: usize,
    frames: usize,
    #[cfg(feature = "checked")]
    mark: kheap::checked::Mark,
}

impl Audit {
    /// Notes what is in use now. The other CPUs must be idle.
    pub fn begin() -> Self {
        Self {
            bytes: super::used(),
            frames: ram::frames_in_use(),
            #[cfg(feature = "checked")]
            mark: super::GLOBAL.mark(),
        }
    }

    /// Empties the caches, and panics if the heap is damaged or `who` has leaked.
    pub fn end(self, who: &str) {
        super::settle();
        super::validate();
        assert!(!self.has_leaked(), "{who} leaked {self}");
    }

    /// Whether more is in use than at the beginning.
    pub fn has_leaked(&self) -> bool {
        #[cfg(feature = "checked")]
        if !super::GLOBAL.leaks_since(self.mark).is_empty() {
            return true;
        }
        super::used() > self.bytes || ram::frames_in_use() > self.frames
    }
}

impl fmt::Display for Audit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", super::used().saturating_sub(self.bytes))?;
        if let frames @ 1.. = ram::frames_in_use().saturating_sub(self.frames) {
            write!(f, "\nframes not given back: {frames}")?;
        }
        #[cfg(not(any(feature = "checked", feature = "peer")))]
        for cache in super::KHEAP.inspect().caches().filter(|cache| cache.is_named) {
            if cache.active != 0 {
                write!(f, "\nobjects live in the cache {}: {}", cache.name, cache.active)?;
            }
        }
        #[cfg(feature = "checked")]
        return write!(f, "\n{}", super::GLOBAL.leaks_since(self.mark));
        #[cfg(not(feature = "checked"))]
        write!(f, "\nwith `--allocator checked`, each block is listed with the line that made it")
    }
}
