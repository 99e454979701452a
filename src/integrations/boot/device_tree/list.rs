//! The lists of ranges in a device tree's properties.

use core::ops::Range;

use super::DeviceTreeError::{self, BadProperty};
use super::blob::{CELL, Node};
use crate::MemoryKind;
use crate::integrations::boot::{Visit, span};

/// How many bytes an address and a size take in a list of such pairs.
#[derive(Clone, Copy)]
pub struct Widths {
    address: usize,
    size: usize,
}

impl Widths {
    /// Those of the root's children, unless the root says otherwise.
    pub const DEFAULT: Self = Self { address: 8, size: 4 };
    /// Those of the reservation block.
    pub const WIDE: Self = Self { address: 8, size: 8 };

    /// The widths for the children of `parent`, where these stand in for those that it omits.
    pub fn under(self, parent: Node<'_>) -> Result<Self, DeviceTreeError> {
        let width = |name, outer, least| match parent.get(name).map(number) {
            None => Ok(outer),
            Some(Some(cells @ ..256)) if cells >= least => Ok(cells as usize * CELL),
            Some(_) => Err(BadProperty(name)),
        };
        let address = width("#address-cells", self.address, 1)?;
        Ok(Self { address, size: width("#size-cells", self.size, 0)? })
    }

    /// As [`under`](Self::under), if the children's addresses are the root's. Each row of `ranges`
    /// has a child's address, the address that it stands for, and a size.
    pub fn of_physical_children(self, parent: Node<'_>) -> Result<Self, DeviceTreeError> {
        let inner = self.under(parent)?;
        let (child, root) = (inner.address, self.address);
        let row_size = inner.pair() + root;
        let moves_nothing = |row: &[u8]| {
            row.len() == row_size && number(&row[..child]) == number(&row[child..][..root])
        };
        let mut rows = parent.get("ranges").unwrap_or(&[]).chunks(row_size);
        if rows.all(moves_nothing) { Ok(inner) } else { Err(BadProperty("ranges")) }
    }

    /// Visits the ranges in a property of `node`, if it has that one, as entries of one kind.
    pub fn visit(
        self,
        node: Node<'_>,
        name: &'static str,
        kind: MemoryKind,
        visit: Visit<'_>,
    ) -> Result<(), DeviceTreeError> {
        for pair in node.get(name).unwrap_or(&[]).chunks(self.pair()) {
            visit((self.range(pair).ok_or(BadProperty(name))?, kind));
        }
        Ok(())
    }

    /// The ranges in a list that can be read.
    pub fn ranges(self, pairs: &[u8]) -> impl Iterator<Item = Range<u64>> {
        pairs.chunks(self.pair()).filter_map(move |pair| self.range(pair))
    }

    fn range(self, pair: &[u8]) -> Option<Range<u64>> {
        let (address, size) = pair.split_at_checked(self.address)?;
        (size.len() == self.size).then_some(span(number(address)?, number(size)?))
    }

    fn pair(self) -> usize {
        self.address + self.size
    }
}

/// A big-endian number of any length, if it fits in 64 bits.
pub fn number(bytes: &[u8]) -> Option<u64> {
    bytes.iter().try_fold(0_u64, |high, &low| Some(high.checked_mul(256)? | u64::from(low)))
}
