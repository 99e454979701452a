//! A cache's name, held by value so that it can be read with no lock held.

use core::fmt::{self, Write};

const LONGEST: usize = 64;

/// The name of a named cache, or `size-N` for a size class.
///
/// `Display` writes it as one word that cannot break a row of a table: a space, a control character
/// or the like becomes an escape such as `\u{20}`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CacheName {
    /// Zeros follow the name, so the derived order is that of the text.
    bytes: [u8; LONGEST],
    len: u8,
}

impl CacheName {
    const EMPTY: Self = Self { len: 0, bytes: [0; LONGEST] };

    /// A name that is too long becomes the empty one, which no cache may have.
    pub(crate) const fn new(name: &str) -> Self {
        let mut new = Self::EMPTY;
        if name.len() <= LONGEST {
            new.bytes.split_at_mut(name.len()).0.copy_from_slice(name.as_bytes());
            new.len = name.len() as u8;
        }
        new
    }

    /// As much of `name` as fits, for a report. An empty one becomes a dash, so that it is still a word.
    pub(crate) fn cut(name: &str) -> Self {
        let end = (0..=LONGEST).rfind(|&end| name.is_char_boundary(end)).unwrap_or(0);
        Self::new(if name.is_empty() { "-" } else { &name[..end] })
    }

    /// The name of the class of `size` bytes, which is under 1,000.
    pub(crate) fn of_class(size: usize) -> Self {
        let mut name = Self::new("size-");
        for unit in [100, 10, 1].into_iter().filter(|&unit| size >= unit) {
            name.bytes[usize::from(name.len)] = b'0' + (size / unit % 10) as u8;
            name.len += 1;
        }
        name
    }

    /// The name as it was given.
    pub fn as_str(&self) -> &str {
        core::str::from_utf8(self.as_bytes()).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

impl fmt::Display for CacheName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut width = 0;
        for (at, c) in self.as_str().char_indices() {
            // Readers of slabinfo skip a line that starts with `#`.
            let is_special = c == '\\' || (c == '#' && at == 0);
            if (c.is_ascii_graphic() || c.is_alphanumeric()) && !is_special {
                f.write_char(c)?;
                width += 1;
            } else {
                write!(f, "{}", c.escape_unicode())?;
                width += c.escape_unicode().len();
            }
        }
        (width..f.width().unwrap_or(0)).try_for_each(|_| f.write_char(' '))
    }
}

impl fmt::Debug for CacheName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}
