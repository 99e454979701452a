//! The two ways in which a list of leaks prints: for a reader, and as folded stacks for a flame graph.

use core::fmt;

use super::leaks::{Totals, UNITS};
use super::report::{Cache, Count};
use super::{Leak, Leaks, Unit};
use crate::CacheName;

impl Unit {
    fn noun(self) -> &'static str {
        match self {
            Self::Block => "block",
            Self::Page => "page",
            Self::Frame => "frame",
        }
    }
}

/// A line of totals and then the call site, all indented by the format's width.
impl fmt::Display for Leak {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let indent = f.width().unwrap_or(0);
        let (bytes, count) = (Count(self.bytes, "byte"), Count(self.blocks, self.unit.noun()));
        let oldest = if self.blocks == 1 { "" } else { ", the oldest" };
        write!(f, "{:indent$}{bytes} in {count}{oldest} at {:#x}", "", self.address)?;
        match (self.unit, self.cache) {
            (Unit::Frame, Some(tag)) => write!(f, ", with tag {tag:?}")?,
            (_, cache) => Cache(cache).fmt(f)?,
        }
        if self.site.is_unknown() { Ok(()) } else { write!(f, "\n{:1$}", self.site, indent + 2) }
    }
}

impl fmt::Display for Leaks<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Totals { counts, bytes, unrecorded } = self.totals();
        let units = UNITS.into_iter().zip(counts).filter(|&(_, count)| count != 0);
        let mut counts = units.map(|(unit, count)| Count(count, unit.noun()));
        write!(f, "{}", counts.next().unwrap_or(Count(0, "block")))?;
        counts.try_for_each(|count| write!(f, " and {count}"))?;
        write!(f, " leaked, {} in all", Count(bytes, "byte"))?;
        if unrecorded != 0 {
            write!(f, " (the records had no room for {})", Count(unrecorded, "page"))?;
        }
        self.restarted().try_for_each(|leak| write!(f, "\n{leak:2}"))
    }
}

impl<'a> Leaks<'a> {
    /// The whole list as folded stacks, which `cargo xtask symbolize` draws as a flame graph.
    ///
    /// Each group is a line: its unit, its return addresses from the outermost, its cache or tag if it
    /// has one, and its bytes. The first and last lines let a reader of a log tell that none is lost.
    ///
    /// ```text
    /// # kheap: folded stacks
    /// kheap;frames;0x8000014a10 8192
    /// kheap;blocks;0x8000013071;0x8000012f4c;cache:task 1536
    /// # kheap: end of 2 stacks, 9728 bytes
    /// ```
    pub fn folded(&self) -> impl fmt::Display + use<'a> {
        Folded(self.restarted())
    }
}

struct Folded<'a>(Leaks<'a>);

impl fmt::Display for Folded<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "# kheap: folded stacks")?;
        let (mut stacks, mut bytes) = (0, 0);
        for leak in self.0.clone() {
            write!(f, "kheap;{}s", leak.unit.noun())?;
            leak.site
                .addresses()
                .iter()
                .rev()
                .try_for_each(|address| write!(f, ";{address:#x}"))?;
            if let Some(name) = leak.cache {
                // A name prints as one word, but a semicolon in it would start another function.
                let mut before = if leak.unit == Unit::Frame { ";tag:" } else { ";cache:" };
                for part in name.as_str().split(';') {
                    write!(f, "{before}{}", CacheName::new(part))?;
                    before = "\\u{3b}";
                }
            }
            writeln!(f, " {}", leak.bytes)?;
            stacks += 1;
            bytes += leak.bytes;
        }
        write!(f, "# kheap: end of {stacks} stacks, {bytes} bytes")
    }
}
