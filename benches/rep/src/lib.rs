//! Reads allocation traces in the `.rep` format of the CS:APP malloc lab, plain or gzipped.
//!
//! Whatever form the file has, a [`Trace`] can be replayed with no further checks: no size is
//! zero, every resize and free names a live block, and ids index an array of [`Trace::ids`] slots.
//!
//! ```
//! use kheap_rep::{Call, Trace};
//!
//! let trace = Trace::read("a 70 16\nr 70 48\nf 70\n".as_bytes())?;
//! assert_eq!(trace.calls()[1], Call::Realloc { id: 0, old_size: 16, size: 48 });
//! assert_eq!(trace.peak_bytes(), 48);
//! # Ok::<(), kheap_rep::Error>(())
//! ```
//!
//! | In the file | Read as |
//! |---|---|
//! | up to four leading lines of one number each | a header, ignored: its meaning varies |
//! | `a ID BYTES`, `r ID BYTES`, `f ID` | allocate, resize, free |
//! | `a ID` | allocate the last size that the file gave |
//! | `a ID 0` | allocate one byte |
//! | `a` of a live id | a new block; the old one stays live to the end |
//! | `r` of an id that is not live | allocate |
//! | `r ID 0` | free; the id then holds a null pointer, which may be freed |
//! | `f -1`, blank lines, lines that start with `#` | nothing |
//! | `f` of any other id that is not live | an error |
//!
//! Lines end in LF, CRLF or CR. The text is UTF-8, or UTF-16 with a byte-order mark.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod error;
mod parse;
mod text;

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

pub use error::{Error, Problem};

/// The most bytes in a file, both before and after it is unpacked.
pub const MAX_FILE_BYTES: usize = 128 << 20;
/// The most calls in a trace.
pub const MAX_CALLS: usize = 8_000_000;
/// The largest block; a `Layout` can describe it on a 32-bit host too.
pub const MAX_BLOCK_BYTES: usize = 1 << 30;

/// The heap traces in `benches/traces`. The first three are from Linux.
pub const HEAP_TRACES: [&str; 7] =
    ["linux-boot", "linux-spawn", "linux-tmpfs", "sqlite", "perl", "cargo", "git"];
/// Heap traces that are kept out of the main rows, to show how kheap does on other programs.
pub const HELD_OUT_TRACES: [&str; 4] = ["gcc", "qemu", "python", "vim"];
/// The page allocator traces in `benches/traces`. Every size is `4096 << order`.
pub const FRAME_TRACES: [&str; 4] = ["frames-boot", "frames-spawn", "frames-tmpfs", "frames-net"];

/// The file of one of [`HEAP_TRACES`], [`HELD_OUT_TRACES`] or [`FRAME_TRACES`] in this source tree.
pub fn bundled_path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../traces/{name}.rep.gz"))
}

/// One call to an allocator. An id is used again once its block has been freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// Allocate a block.
    Alloc {
        /// A slot that holds no block.
        id: usize,
        /// The bytes asked for.
        size: usize,
    },
    /// Resize a block.
    Realloc {
        /// The slot that holds it.
        id: usize,
        /// Its size before the call.
        old_size: usize,
        /// Its size after the call.
        size: usize,
    },
    /// Free a block.
    Free {
        /// The slot that holds it.
        id: usize,
        /// Its size.
        size: usize,
    },
}

/// The calls of one recording, checked and normalised.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trace {
    calls: Vec<Call>,
    leftovers: Vec<Call>,
    ids: usize,
    peak_bytes: u64,
}

impl Trace {
    /// Reads the file at `path`. Gzip is recognised by its content, not by the name.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::read(File::open(path).map_err(Error::Io)?)
    }

    /// Reads a trace from a stream or a byte slice.
    pub fn read(source: impl Read) -> Result<Self, Error> {
        parse::parse(&text::decode(source)?)
    }

    /// The recorded calls, in order. There is at least one.
    pub fn calls(&self) -> &[Call] {
        &self.calls
    }

    /// A [`Call::Free`] for each block that is live after the last call, oldest first.
    pub fn leftovers(&self) -> &[Call] {
        &self.leftovers
    }

    /// The bound on ids, which is also the most blocks live at once.
    pub fn ids(&self) -> usize {
        self.ids
    }

    /// The most bytes live at once.
    pub fn peak_bytes(&self) -> u64 {
        self.peak_bytes
    }
}
