//! The memory of a flattened device tree, as the crate `dtoolkit` gives it.

use core::ops::Range;

use dtoolkit::fdt::{Fdt, FdtNode};
use dtoolkit::{Node, Property};
use lock_api::RawMutex;

use super::{Entry, loaded, physical_places, span, with_reserved};
use crate::{KernelHeap, MemoryKind, Platform, RegionError};

/// A tree counts in cells of this many bytes.
const CELL: usize = 4;
/// The bytes of an address and of a size, where the root node does not say.
const DEFAULT_WIDTHS: Widths = Widths { address: 2 * CELL, size: CELL };
/// The bytes of an address and of a size in the reservation block.
const BLOCK_WIDTHS: Widths = Widths { address: 8, size: 8 };
/// The field of the header that says where the reservation block starts.
const BLOCK_OFFSET: Range<usize> = 16..20;
/// The properties of `/chosen` that name what an earlier kernel has left for this one.
const HANDED_OVER: [&str; 2] = ["linux,elfcorehdr", "linux,ima-kexec-buffer"];

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Adds the RAM of a device tree's memory nodes, as [`add_map`](Self::add_map) does. Returns the
    /// bytes added. The physical address `p` is mapped at `offset + p`.
    ///
    /// Memory nodes list all RAM, whether it is in use or not. So this leaves out:
    ///
    /// - `image`, which is the physical range of the kernel with its `.bss`, the `reserved` physical
    ///   ranges, and the tree itself;
    /// - the reservation block's ranges, and the nodes under `/reserved-memory`;
    /// - what `/chosen` names: the initial ramdisk, framebuffers, modules, and what an earlier kernel
    ///   has handed over;
    /// - memory nodes that are `hotpluggable`, or whose `status` is not "okay";
    /// - all that a tree for a crash kernel withholds, by `linux,usable-memory` in a memory node or by
    ///   `linux,usable-memory-range` in `/chosen`.
    ///
    /// A reserved-memory node that has a `size` but no `reg` asks the kernel to find it some memory.
    /// Its driver can do that with [`alloc_frames`](Self::alloc_frames).
    ///
    /// # Errors
    ///
    /// [`RegionError::BadAddress`] if a property that describes memory cannot be read, if a `ranges`
    /// moves reserved addresses, if the tree has RAM beyond 56 bits of address, or if `image` or a
    /// reserved range is virtual or backward.
    /// [`RegionError::TooSmall`] if the tree says that UEFI booted the machine, since only UEFI's map
    /// knows what is free then. Or else as `add_map`.
    ///
    /// # Safety
    ///
    /// `tree` describes this machine, which UEFI did not boot, and `Fdt::new` or `Fdt::from_raw` has
    /// checked it. It is read at its physical address or through `offset`, or else `image` or
    /// `reserved` covers it. The memory that is added stays mapped at `offset`, and nothing else uses
    /// it: the stack and the page tables are in `image` or `reserved`.
    pub unsafe fn add_device_tree_memory(
        &self,
        offset: *mut u8,
        tree: Fdt<'_>,
        image: Range<u64>,
        reserved: &[Range<u64>],
    ) -> Result<usize, RegionError> {
        if chosen(tree, "linux,uefi-system-table").is_some() {
            return Err(RegionError::TooSmall);
        }
        let (Some(image), Some(ramdisk), Some(allowed)) =
            (loaded(image.start, image.end), ramdisk(tree), allowed(tree))
        else {
            return Err(RegionError::BadAddress);
        };
        let lists = lists(tree);
        if lists.clone().any(|list| list.is_none()) {
            return Err(RegionError::BadAddress);
        }
        let blob = tree.data();
        let [mapped, identical] = physical_places(offset, blob.as_ptr().addr(), blob.len());
        let in_use = allowed.gaps().chain([image, ramdisk, mapped, identical]);
        let map = lists.flatten().flat_map(List::entries).chain(in_use);
        let entries = with_reserved(map, reserved)?;
        // SAFETY: by this function's contract.
        unsafe { self.add_map(offset, entries) }
    }
}

/// Every list of ranges in the tree, or `None` in place of one that is damaged.
fn lists(tree: Fdt<'_>) -> impl Iterator<Item = Option<List<'_>>> + Clone {
    let (root, widths) = (tree.root(), Widths::of_root(tree));
    let memory = root.children().filter(is_memory).map(move |node| {
        let is_okay = matches!(value(node, "status"), None | Some(b"okay\0" | b"ok\0"));
        // The heap cannot give a region up again.
        let stays = value(node, "hotpluggable").is_none();
        let kind = if is_okay && stays { MemoryKind::Usable } else { MemoryKind::Reserved };
        List::of(value(node, "linux,usable-memory").or(value(node, "reg")), widths, kind)
    });
    let holds_claims =
        |node: &FdtNode<'_>| matches!(node.name_without_address(), "reserved-memory" | "chosen");
    let claims = root.children().filter(holds_claims).flat_map(move |parent| {
        let widths = widths.and_then(|root| root.of_physical_children(parent));
        let claim = move |node| List::of(value(node, "reg"), widths, MemoryKind::Reserved);
        parent.children().map(claim)
    });
    let handed_over =
        HANDED_OVER.map(|name| List::of(chosen(tree, name), widths, MemoryKind::Reserved));
    memory.chain(claims).chain(handed_over).chain([reservation_block(tree)])
}

/// The ranges outside which the kernel may use nothing, or `None` if they cannot be read.
fn allowed(tree: Fdt<'_>) -> Option<List<'_>> {
    const EVERYTHING: &[u8] = &(u64::MAX as u128).to_be_bytes();
    match chosen(tree, "linux,usable-memory-range") {
        Some(pairs) => List::new(pairs, Widths::of_root(tree)?, MemoryKind::Usable),
        None => List::new(EVERYTHING, BLOCK_WIDTHS, MemoryKind::Usable),
    }
}

/// Some trees omit the `device_type`. Then the name decides, unless a driver is named for the node.
fn is_memory(node: &FdtNode<'_>) -> bool {
    match value(*node, "device_type") {
        Some(device_type) => device_type == b"memory\0",
        None => node.name_without_address() == "memory" && value(*node, "compatible").is_none(),
    }
}

/// It is read as bytes because `add_map` needs an iterator that can be cloned.
fn reservation_block(tree: Fdt<'_>) -> Option<List<'_>> {
    let start = usize::try_from(number(tree.data().get(BLOCK_OFFSET)?)?).ok()?;
    let len = tree.memory_reservations().count() * BLOCK_WIDTHS.pair();
    List::new(tree.data().get(start..)?.get(..len)?, BLOCK_WIDTHS, MemoryKind::Reserved)
}

/// The initial ramdisk, which is empty if there is none, or `None` if its range cannot be read.
fn ramdisk(tree: Fdt<'_>) -> Option<Entry> {
    match (chosen(tree, "linux,initrd-start"), chosen(tree, "linux,initrd-end")) {
        (None, None) => loaded(0, 0),
        (start, end) => loaded(number(start?)?, number(end?)?),
    }
}

/// How many bytes an address and a size take in a list.
#[derive(Clone, Copy)]
struct Widths {
    address: usize,
    size: usize,
}

impl Widths {
    fn of_root(tree: Fdt<'_>) -> Option<Self> {
        DEFAULT_WIDTHS.under(tree.root())
    }

    /// The widths for the children of `parent`, where these stand in for those that it omits.
    fn under(self, parent: FdtNode<'_>) -> Option<Self> {
        let width = |name, outer| match value(parent, name) {
            Some(cells) => u8::try_from(number(cells)?).ok().map(|cells| usize::from(cells) * CELL),
            None => Some(outer),
        };
        let address = width("#address-cells", self.address).filter(|&bytes| bytes != 0)?;
        Some(Self { address, size: width("#size-cells", self.size)? })
    }

    /// As [`under`](Self::under), if the children's addresses are the root's. Each row of `ranges`
    /// has a child's address, the address that it stands for, and a size.
    fn of_physical_children(self, parent: FdtNode<'_>) -> Option<Self> {
        let inner = self.under(parent)?;
        let row_size = inner.pair() + self.address;
        let moves_nothing = |row: &[u8]| {
            row.len() == row_size
                && number(&row[..inner.address]) == number(&row[inner.address..][..self.address])
        };
        value(parent, "ranges").unwrap_or(&[]).chunks(row_size).all(moves_nothing).then_some(inner)
    }

    fn pair(self) -> usize {
        self.address + self.size
    }
}

/// Pairs of an address and a size, which are all of one kind.
#[derive(Clone, Copy)]
struct List<'a> {
    pairs: &'a [u8],
    widths: Widths,
    kind: MemoryKind,
}

impl<'a> List<'a> {
    /// The list in a property. One that is absent gives an empty list.
    fn of(property: Option<&'a [u8]>, widths: Option<Widths>, kind: MemoryKind) -> Option<Self> {
        match property {
            Some(pairs) => Self::new(pairs, widths?, kind),
            None => Self::new(&[], DEFAULT_WIDTHS, kind),
        }
    }

    /// Gives `None` unless every pair can be read.
    fn new(pairs: &'a [u8], widths: Widths, kind: MemoryKind) -> Option<Self> {
        let list = Self { pairs, widths, kind };
        let is_whole = list.entries().count() * widths.pair() == pairs.len();
        is_whole.then_some(list)
    }

    fn entries(self) -> impl Iterator<Item = Entry> + Clone {
        self.pairs.chunks_exact(self.widths.pair()).filter_map(move |pair| {
            let (address, size) = pair.split_at(self.widths.address);
            Some((span(number(address)?, number(size)?), self.kind))
        })
    }

    /// Reserved entries for every address that is in none of the ranges.
    fn gaps(self) -> impl Iterator<Item = Entry> + Clone {
        let ranges = self.entries().map(|(range, _)| range);
        // A gap starts at 0 or where a range ends. It is empty if another range goes on there.
        [0].into_iter().chain(ranges.clone().map(|range| range.end)).map(move |start| {
            let later = ranges.clone().filter(|range| range.end > start);
            let end = later.map(|range| range.start.max(start)).min();
            (start..end.unwrap_or(u64::MAX), MemoryKind::Reserved)
        })
    }
}

/// A property of the node `/chosen`.
fn chosen<'a>(tree: Fdt<'a>, name: &str) -> Option<&'a [u8]> {
    value(tree.root().child("chosen")?, name)
}

fn value<'a>(node: FdtNode<'a>, name: &str) -> Option<&'a [u8]> {
    node.property(name)?.value_as().ok()
}

/// A big-endian number of any length, if it fits in 64 bits.
fn number(bytes: &[u8]) -> Option<u64> {
    bytes.iter().try_fold(0_u64, |high, &low| Some(high.checked_mul(256)? | u64::from(low)))
}
