//! The memory of a flattened device tree.

mod blob;
mod error;
mod list;

use core::ops::Range;

use lock_api::RawMutex;

use self::DeviceTreeError::BadProperty;
use self::blob::{Node, Tree};
pub use self::error::DeviceTreeError;
use self::list::{Widths, number};
use super::{Visit, loaded, physical_places, span};
use crate::MemoryKind::{Reserved, Usable};
use crate::{KernelHeap, Platform, RegionError};

/// The properties of `/chosen` that name what an earlier kernel has left for this one.
const HANDED_OVER: [&str; 5] = [
    "linux,elfcorehdr",
    "linux,dmcryptkeys",
    "linux,ima-kexec-buffer",
    "linux,kho-fdt",
    "linux,kho-scratch",
];

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Adds the RAM of the device tree at `tree`, as [`add_map`](Self::add_map) does. Returns the
    /// bytes added. The physical address `p` is mapped at `offset + p`.
    ///
    /// Memory nodes list all RAM, whether it is in use or not. So this leaves out:
    ///
    /// - `image`, which is the physical range of the kernel with its `.bss`, the `reserved` physical
    ///   ranges, and the tree itself;
    /// - the reservation block's ranges, and the `reg` of each child of `/reserved-memory` and of
    ///   `/chosen`, such as a framebuffer or a module, whatever its `status` is;
    /// - the initial ramdisk, and the word at each CPU's `cpu-release-addr`;
    /// - the ranges in `/chosen`'s `linux,elfcorehdr`, `linux,dmcryptkeys`, `linux,ima-kexec-buffer`,
    ///   `linux,kho-fdt` and `linux,kho-scratch`;
    /// - memory nodes that are `hotpluggable`, or whose `status` is neither "okay" nor "disabled". A
    ///   disabled one counts for nothing, so it takes nothing from a node that it overlaps;
    /// - all that a tree for a crash kernel withholds, by `linux,usable-memory` in a memory node or by
    ///   `linux,usable-memory-range` in `/chosen`.
    ///
    /// It reads nothing outside the tree. So list in `reserved` whatever else you need: the memory
    /// that Linux's kexec handover (KHO) preserves, which its two ranges only describe, or the tables
    /// behind `smbios3-entrypoint`.
    ///
    /// A reserved-memory node that has a `size` but no `reg` asks the kernel to find it some memory.
    /// Its driver can do that with [`alloc_frames`](Self::alloc_frames).
    ///
    /// # Errors
    ///
    /// Each [`DeviceTreeError`] names its cause. `Region` holds [`RegionError::BadAddress`] if the tree
    /// has RAM beyond 56 bits of address, or if `image` or a reserved range is virtual or backward. Or
    /// else it holds the error of `add_map`.
    ///
    /// # Safety
    ///
    /// `tree` is null or can be read. A tree that starts there can be read whole, and describes this
    /// machine, which UEFI did not boot. It is read at its physical address or through `offset`, or
    /// else `image` or `reserved` covers it. The memory that is added stays mapped at `offset`, and
    /// nothing else uses it: the stack and the page tables are in `image` or `reserved`.
    pub unsafe fn add_device_tree(
        &self,
        offset: *mut u8,
        tree: *const u8,
        image: Range<u64>,
        reserved: &[Range<u64>],
    ) -> Result<usize, DeviceTreeError> {
        // SAFETY: by this function's contract.
        unsafe { self.add_blob(offset, blob::bytes(tree)?, image, reserved) }
    }

    /// As [`add_device_tree`](Self::add_device_tree), for a kernel that reads its tree with `dtoolkit`.
    ///
    /// `Fdt::new` and `Fdt::from_raw` refuse the trees of many real boards, for a name of over 31
    /// characters. This call checks the tree itself, so it also takes one from `Fdt::new_unchecked`.
    ///
    /// # Errors
    ///
    /// [`RegionError::TooSmall`] if the tree has no memory, or says that UEFI booted the machine.
    /// [`RegionError::BadAddress`] if the tree or a property cannot be read. Or else the error that
    /// `add_device_tree` gives as [`DeviceTreeError::Region`].
    ///
    /// # Safety
    ///
    /// As for `add_device_tree`.
    #[cfg(feature = "dtoolkit")]
    pub unsafe fn add_device_tree_memory(
        &self,
        offset: *mut u8,
        tree: dtoolkit::fdt::Fdt<'_>,
        image: Range<u64>,
        reserved: &[Range<u64>],
    ) -> Result<usize, RegionError> {
        // SAFETY: by this function's contract.
        unsafe { self.add_blob(offset, tree.data(), image, reserved) }.map_err(
            |error| match error {
                DeviceTreeError::Region(error) => error,
                DeviceTreeError::NoMemoryNode | DeviceTreeError::BootedByUefi => {
                    RegionError::TooSmall
                }
                _ => RegionError::BadAddress,
            },
        )
    }

    /// # Safety
    ///
    /// As for [`add_device_tree`](Self::add_device_tree), with the tree in `blob`.
    unsafe fn add_blob(
        &self,
        offset: *mut u8,
        blob: &[u8],
        image: Range<u64>,
        reserved: &[Range<u64>],
    ) -> Result<usize, DeviceTreeError> {
        let tree = Tree::new(blob).ok_or(DeviceTreeError::Damaged)?;
        let mut has_memory = false;
        read(&tree, &mut |(range, kind)| has_memory |= kind == Usable && !range.is_empty())?;
        if !has_memory {
            return Err(DeviceTreeError::NoMemoryNode);
        }
        let image = loaded(image.start, image.end).ok_or(RegionError::BadAddress);
        let [mapped, identical] = physical_places(offset, blob.as_ptr().addr(), blob.len());
        let in_use = [image.map_err(DeviceTreeError::Region)?, mapped, identical];
        let entries = |visit: Visit<'_>| {
            let again = read(&tree, visit);
            debug_assert!(again.is_ok());
            in_use.iter().cloned().for_each(visit);
        };
        // SAFETY: by this function's contract.
        unsafe { self.add_boot_map(offset, &entries, reserved) }.map_err(DeviceTreeError::Region)
    }
}

/// Visits every range that the tree names, up to the first error.
fn read(tree: &Tree<'_>, visit: Visit<'_>) -> Result<(), DeviceTreeError> {
    let widths = Widths::DEFAULT.under(tree.root)?;
    for node in tree.root.children() {
        match node.name {
            b"chosen" => chosen(node, widths, visit)?,
            b"reserved-memory" => claims(node, widths, visit)?,
            b"cpus" => release_words(node, visit),
            _ => memory(node, widths, visit)?,
        }
    }
    Widths::WIDE.ranges(tree.reservations).for_each(|range| visit((range, Reserved)));
    Ok(())
}

/// The RAM of `node`, if it is a memory node.
fn memory(node: Node<'_>, widths: Widths, visit: Visit<'_>) -> Result<(), DeviceTreeError> {
    // Some trees omit the `device_type`. Then the name decides, unless a driver is named for the node.
    let is_memory = match node.get("device_type") {
        Some(device_type) => device_type == b"memory\0",
        None => node.name == b"memory" && node.get("compatible").is_none(),
    };
    let kind = match node.get("status") {
        status if !is_memory || status == Some(b"disabled\0") => return Ok(()),
        // The heap cannot give a region up again.
        None | Some(b"okay\0" | b"ok\0") if node.get("hotpluggable").is_none() => Usable,
        _ => Reserved,
    };
    const PART: &str = "linux,usable-memory";
    widths.visit(node, if node.get(PART).is_some() { PART } else { "reg" }, kind, visit)
}

/// The ranges that the children of `parent` occupy.
fn claims(parent: Node<'_>, root: Widths, visit: Visit<'_>) -> Result<(), DeviceTreeError> {
    for node in parent.children() {
        if node.get("reg").is_some() {
            root.of_physical_children(parent)?.visit(node, "reg", Reserved, visit)?;
        }
    }
    Ok(())
}

/// A CPU that has not been started polls a word of memory. Not every tree reserves it, as it should.
fn release_words(cpus: Node<'_>, visit: Visit<'_>) {
    for address in cpus.children().filter_map(|cpu| number(cpu.get("cpu-release-addr")?)) {
        visit((span(address, 8), Reserved));
    }
}

/// What the firmware, the boot loader or an earlier kernel has left in memory, or withholds.
fn chosen(node: Node<'_>, widths: Widths, visit: Visit<'_>) -> Result<(), DeviceTreeError> {
    if node.get("linux,uefi-system-table").is_some() {
        return Err(DeviceTreeError::BootedByUefi);
    }
    for name in &HANDED_OVER {
        widths.visit(node, name, Reserved, visit)?;
    }
    ramdisk(node, visit)?;
    withheld(node, widths, visit)?;
    claims(node, widths, visit)
}

fn ramdisk(chosen: Node<'_>, visit: Visit<'_>) -> Result<(), DeviceTreeError> {
    const START: &str = "linux,initrd-start";
    const END: &str = "linux,initrd-end";
    if chosen.get(START).or(chosen.get(END)).is_some() {
        let address = |name| chosen.get(name).and_then(number).ok_or(BadProperty(name));
        visit(loaded(address(START)?, address(END)?).ok_or(BadProperty(END))?);
    }
    Ok(())
}

/// The gaps between the ranges that a crash kernel may use.
fn withheld(chosen: Node<'_>, widths: Widths, visit: Visit<'_>) -> Result<(), DeviceTreeError> {
    const ALLOWED: &str = "linux,usable-memory-range";
    let Some(pairs) = chosen.get(ALLOWED) else { return Ok(()) };
    // A gap starts at 0 or where a range ends. It is empty if another range goes on there.
    let mut gap_from = |start| {
        let later = widths.ranges(pairs).filter(|range| range.end > start);
        let end = later.map(|range| range.start.max(start)).min();
        visit((start..end.unwrap_or(u64::MAX), Reserved));
    };
    gap_from(0);
    widths.visit(chosen, ALLOWED, Usable, &mut |(range, _)| gap_from(range.end))
}
