//! The nodes and properties of a flattened device tree.
//!
//! ```text
//!  | header | reservation block | structure block | strings block |
//!                                 Begin("") Property .. Begin("memory") Property .. End .. End
//! ```
//!
//! It asks only that the tokens nest, and lie in the blob. The specification also limits the length
//! and the characters of a name, but the trees of two real boards in five break that rule.

use core::{iter, slice};

use super::DeviceTreeError;

/// A tree counts in cells of this many bytes.
pub const CELL: usize = 4;
const MAGIC: u32 = 0xd00d_feed;

/// A tree whose every token can be read.
#[derive(Clone, Copy)]
pub struct Tree<'a> {
    pub root: Node<'a>,
    /// The reservation block's pairs of an address and a size, without the pair of zeros at its end.
    pub reservations: &'a [u8],
}

/// All bytes of the tree at `start`.
///
/// # Safety
///
/// `start` is null, or eight bytes can be read there. If they start a tree, all of it can be read,
/// and does not change for `'a`.
pub unsafe fn bytes<'a>(start: *const u8) -> Result<&'a [u8], DeviceTreeError> {
    // SAFETY: by this function's contract.
    let header = unsafe { start.cast::<[[u8; CELL]; 2]>().as_ref() };
    match header.map(|cells| cells.map(u32::from_be_bytes)) {
        // SAFETY: as above.
        Some([MAGIC, size]) if isize::try_from(size).is_ok() => unsafe {
            Ok(slice::from_raw_parts(start, size as usize))
        },
        _ => Err(DeviceTreeError::NotATree),
    }
}

impl<'a> Tree<'a> {
    /// Gives `None` if the blob is damaged.
    pub fn new(blob: &'a [u8]) -> Option<Self> {
        let field = |index: usize| take_cell(&mut blob.get(index * CELL..)?);
        let block = |index| blob.get(field(index)? as usize..);
        let (version, oldest_compatible) = (field(5)?, field(6)?);
        if field(0)? != MAGIC || version < 16 || oldest_compatible > 17 {
            return None;
        }
        let mut tokens = Tokens { rest: block(2)?, strings: block(3)?.get(..field(8)? as usize)? };
        let root = tokens.take_node()?;
        let pairs = block(4)?.chunks_exact(16).position(|pair| pair == [0; 16])?;
        Some(Self { root, reservations: &block(4)?[..pairs * 16] })
    }
}

#[derive(Clone, Copy)]
pub struct Node<'a> {
    /// Its name without the unit address: `memory` for `memory@80000000`.
    pub name: &'a [u8],
    /// Its properties, and then its children.
    body: Tokens<'a>,
}

impl<'a> Node<'a> {
    /// The value of a property.
    pub fn get(mut self, wanted: &str) -> Option<&'a [u8]> {
        while let Token::Property { name, value } = self.body.take()? {
            if matches!(name.strip_prefix(wanted.as_bytes()), Some([0, ..])) {
                return Some(value);
            }
        }
        None
    }

    pub fn children(self) -> impl Iterator<Item = Self> {
        let mut body = self.body;
        iter::from_fn(move || body.take_node())
    }
}

enum Token<'a> {
    Begin(&'a [u8]),
    /// The name runs on to the end of the strings, since most are never looked at.
    Property {
        name: &'a [u8],
        value: &'a [u8],
    },
    End,
}

/// A place in the structure block. Each method gives `None` at damage.
#[derive(Clone, Copy)]
struct Tokens<'a> {
    rest: &'a [u8],
    strings: &'a [u8],
}

impl<'a> Tokens<'a> {
    fn take(&mut self) -> Option<Token<'a>> {
        loop {
            match take_cell(&mut self.rest)? {
                1 => {
                    let len = self.rest.iter().position(|&byte| byte == 0)?;
                    return Some(Token::Begin(&self.take_padded(len + 1)?[..len]));
                }
                2 => return Some(Token::End),
                3 => {
                    let (len, name) = (take_cell(&mut self.rest)?, take_cell(&mut self.rest)?);
                    let name = self.strings.get(name as usize..)?;
                    return Some(Token::Property { name, value: self.take_padded(len as usize)? });
                }
                4 => {} // Firmware overwrites what it deletes with this token.
                _ => return None,
            }
        }
    }

    fn take_padded(&mut self, len: usize) -> Option<&'a [u8]> {
        Some(&self.rest.split_off(..len.checked_next_multiple_of(CELL)?)?[..len])
    }

    /// Moves past the next node with all that is in it. Gives `None` at the end of its parent too.
    fn take_node(&mut self) -> Option<Node<'a>> {
        let name = loop {
            match self.take()? {
                Token::Begin(name) => break name.split(|&byte| byte == b'@').next()?,
                Token::Property { .. } => {}
                Token::End => return None,
            }
        };
        let node = Node { name, body: *self };
        let (mut depth, mut follows_child) = (1, false);
        while depth > 0 {
            match self.take()? {
                Token::Begin(_) => (depth, follows_child) = (depth + 1, false),
                Token::End => (depth, follows_child) = (depth - 1, true),
                // `get` would miss it, and it may reserve memory.
                Token::Property { .. } if follows_child => return None,
                Token::Property { .. } => {}
            }
        }
        Some(node)
    }
}

fn take_cell(bytes: &mut &[u8]) -> Option<u32> {
    bytes.split_off(..CELL)?.try_into().ok().map(u32::from_be_bytes)
}
