//! The boot information of Multiboot2.
//!
//! The crate `multiboot2` checks the list of tags and finds each. Their fields are read here, since
//! its own readers panic on a short tag, and on the longer map entries that the specification allows.

use core::ops::Range;

use lock_api::RawMutex;
use multiboot2::{BootInformation, TagType};

use super::{Entry, Visit, efi, loaded, physical_places, span};
use crate::{KernelHeap, MemoryKind, Platform, RegionError};

/// The type of a map entry that is RAM.
const AVAILABLE: u64 = 1;
/// The flag of an ELF section that is part of the running program.
const SHF_ALLOC: u64 = 2;
/// The size of a section header in a 32-bit ELF file.
const ELF32_SECTION: usize = 40;

impl<P: Platform, const CPUS: usize, R: RawMutex + Sync> KernelHeap<P, CPUS, R> {
    /// Adds the available memory of a Multiboot2 map, as [`add_map`](Self::add_map) does. Returns
    /// the bytes added. The physical address `p` is mapped at `offset + p`.
    ///
    /// The map calls memory available even where the boot loader has put something. So this leaves
    /// out the boot information itself, the modules, the framebuffer, and the ELF sections that were
    /// loaded beside the kernel, such as its symbols. It also leaves out `image`, which is the
    /// physical range of the kernel with its `.bss`, and the `reserved` physical ranges.
    ///
    /// On UEFI, the boot loader also passes the firmware's map, which tells more. What
    /// `add_uefi_memory` would leave out is then left out, such as specific-purpose memory, and the
    /// boot services' memory waits for [`reclaim_boot_memory`](Self::reclaim_boot_memory). Only the boot
    /// loader's own code and data are added at once, since it has ended.
    ///
    /// # Errors
    ///
    /// [`RegionError::BadAddress`] if a tag that describes memory cannot be read, if the map has RAM
    /// beyond 56 bits of address, or if `image` or a reserved range is virtual or backward.
    /// [`RegionError::TooSmall`] if there is no map, or if UEFI's boot services still run, since all
    /// memory is theirs until they end. Or else as `add_map`.
    ///
    /// # Safety
    ///
    /// `boot` is what the boot loader gave. It was loaded from its physical address or through
    /// `offset`, or else `reserved` covers it. The memory that is added stays mapped at `offset`, and
    /// nothing else uses it: the stack and the page tables are in `image` or `reserved`. On UEFI
    /// with a device tree, `reserved` also covers the nodes under its `/reserved-memory`.
    pub unsafe fn add_multiboot2_memory(
        &self,
        offset: *mut u8,
        boot: &BootInformation<'_>,
        image: Range<u64>,
        reserved: &[Range<u64>],
    ) -> Result<usize, RegionError> {
        if boot.tags().any(|tag| tag.header().typ == TagType::EfiBs) {
            return Err(RegionError::TooSmall);
        }
        let tables = boot.tags().map(|tag| Table::of(tag.header().typ.into(), tag.payload()));
        if tables.clone().any(|table| table.is_none()) {
            return Err(RegionError::BadAddress);
        }
        let image = loaded(image.start, image.end).ok_or(RegionError::BadAddress)?;
        let [mapped, identical] = physical_places(offset, boot.start_address(), boot.total_size());
        let in_use = [image, mapped, identical];
        let entries = |visit: Visit<'_>| {
            for table in tables.clone().flatten() {
                table.entries().for_each(&mut *visit);
            }
            in_use.iter().cloned().for_each(visit);
        };
        // SAFETY: by this function's contract.
        unsafe { self.add_boot_map(offset, &entries, reserved) }
    }
}

/// The rows of a tag, each of which may describe a range of memory.
#[derive(Clone, Copy)]
struct Table<'a> {
    rows: &'a [u8],
    row_size: usize,
    read: fn(&[u8]) -> Option<Entry>,
}

impl<'a> Table<'a> {
    /// The table in a tag's `body`, or `None` if the tag is damaged. Most tags have an empty one.
    fn of(tag: TagType, body: &'a [u8]) -> Option<Self> {
        let size_at = |at| usize::try_from(field(body, at, 4)?).ok();
        let (rows, row_size, read): (_, _, fn(&[u8]) -> _) = match tag {
            TagType::Mmap => (body.get(8..)?, size_at(0)?, map_entry),
            TagType::EfiMmap => (body.get(8..)?, size_at(0)?, efi_descriptor),
            // The specification gives the count, the size and the index of the names 16 bits each, but
            // boot loaders write 32. For a kernel with no section headers, GRUB writes three zeros.
            TagType::ElfSections if size_at(0)? != 0 => (body.get(12..)?, size_at(4)?, section),
            TagType::Module => (body, body.len(), module),
            TagType::Framebuffer => (body, body.len(), framebuffer),
            _ => (&[], 1, |_| None),
        };
        let is_whole = row_size != 0 && rows.chunks(row_size).all(|row| read(row).is_some());
        is_whole.then_some(Self { rows, row_size, read })
    }

    fn entries(self) -> impl Iterator<Item = Entry> {
        self.rows.chunks(self.row_size).filter_map(self.read)
    }
}

fn map_entry(row: &[u8]) -> Option<Entry> {
    let kind = match field(row, 16, 4)? {
        AVAILABLE => MemoryKind::Usable,
        _ => MemoryKind::Reserved,
    };
    Some((span(field(row, 0, 8)?, field(row, 8, 8)?), kind))
}

fn efi_descriptor(row: &[u8]) -> Option<Entry> {
    let (start, pages, attributes) = (field(row, 8, 8)?, field(row, 24, 8)?, field(row, 32, 8)?);
    // GRUB's own heap may be a quarter of RAM. What it has left there for the kernel has other tags.
    Some(efi::entry(field(row, 0, 4)?, start, pages, attributes, MemoryKind::Usable))
}

fn module(row: &[u8]) -> Option<Entry> {
    loaded(field(row, 0, 4)?, field(row, 4, 4)?)
}

fn framebuffer(row: &[u8]) -> Option<Entry> {
    let (address, pitch, height) = (field(row, 0, 8)?, field(row, 8, 4)?, field(row, 16, 4)?);
    Some((span(address, pitch * height), MemoryKind::Reserved))
}

/// A section that is no part of the program has the physical address to which the boot loader
/// copied it, or 0. The others have virtual addresses and lie in the image, so their entry is empty.
fn section(row: &[u8]) -> Option<Entry> {
    // After the name and the type come words: the flags, the address, the offset and the size.
    let width = if row.len() == ELF32_SECTION { 4 } else { 8 };
    let word = |index| field(row, 8 + index * width, width);
    let (flags, address, size) = (word(0)?, word(1)?, word(3)?);
    let was_copied = flags & SHF_ALLOC == 0 && address != 0;
    Some((span(address, if was_copied { size } else { 0 }), MemoryKind::Reserved))
}

/// The number of 4 or 8 bytes at `at`, in the processor's own byte order.
fn field(bytes: &[u8], at: usize, width: usize) -> Option<u64> {
    let bytes = bytes.get(at..)?;
    match width {
        4 => bytes.first_chunk().map(|&bytes| u32::from_ne_bytes(bytes).into()),
        _ => bytes.first_chunk().map(|&bytes| u64::from_ne_bytes(bytes)),
    }
}
