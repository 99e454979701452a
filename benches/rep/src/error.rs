//! Why a file is not a trace, in words for the person who brought it.

use std::{fmt, io};

use crate::{MAX_BLOCK_BYTES, MAX_CALLS, MAX_FILE_BYTES};

/// Why a trace could not be read.
#[derive(Debug)]
pub enum Error {
    /// The file could not be opened or read.
    Io(io::Error),
    /// The file starts as gzip but is damaged or cut short.
    Gzip(io::Error),
    /// The file, packed or unpacked, is over [`MAX_FILE_BYTES`].
    TooLarge,
    /// The file allocates nothing.
    Empty,
    /// One line is wrong.
    Line {
        /// Its number, from 1, with header and blank lines counted.
        number: usize,
        /// How it starts.
        text: String,
        /// What is wrong with it.
        problem: Problem,
    },
}

/// What is wrong with a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Problem {
    /// It has the shape of no call.
    NotACall,
    /// The id is not a whole number.
    BadId,
    /// The size is not a whole number up to [`MAX_BLOCK_BYTES`].
    BadSize,
    /// It has no size, and no earlier line has one to repeat.
    NoSize,
    /// It frees a block that was never allocated or is already free.
    NotLive,
    /// It is one call more than [`MAX_CALLS`].
    TooManyCalls,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Io(error) => error.fmt(f),
            Self::Gzip(error) => write!(f, "damaged gzip data: {error}"),
            Self::TooLarge => write!(f, "over the limit of {} MiB unpacked", MAX_FILE_BYTES >> 20),
            Self::Empty => f.write_str("no allocations: expected lines such as `a 0 64`"),
            // `{:?}` escapes control characters, so that the line cannot drive a terminal.
            Self::Line { number, text, problem } => write!(f, "line {number}: {text:?}: {problem}"),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotACall => f.write_str("expected `a ID BYTES`, `r ID BYTES` or `f ID`"),
            Self::BadId => f.write_str("the id must be a whole number from 0"),
            Self::BadSize => {
                write!(f, "the size must be a whole number from 0 to {MAX_BLOCK_BYTES}")
            }
            Self::NoSize => f.write_str("no size, and no earlier size to repeat"),
            Self::NotLive => {
                f.write_str("frees a block that was never allocated or is already free")
            }
            Self::TooManyCalls => write!(f, "over the limit of {MAX_CALLS} calls"),
        }
    }
}

impl std::error::Error for Error {}
