//! The boot information of Multiboot2.

use std::ops::Range;
use std::slice;

use kheap::RegionError;
use multiboot2::{BootInformation, TagType};

use super::{BACKWARD, Machine, VIRTUAL};

/// Where the boot loader puts the information. It crosses into a second page.
const ADDRESS: usize = 0x20_0ff0;

/// A tag's type, and its body in words of 32 bits.
type Tag = (TagType, Vec<u32>);

/// A map whose entries are `extra` words longer than those of today's boot loaders.
fn map(extra: usize) -> Tag {
    let entries = [
        [0, 0, 0x9_fc00, 0, 1, 0],
        [0x10_0000, 0, 0x70_0000, 0, 1, 0],
        [0x70_0000, 0, 0x1_0000, 0, 3, 0],
        [0x71_0000, 0, 0x1_0000, 0, 5, 0],
        [0x7f_0000, 0, u32::MAX, u32::MAX, 2, 0],
    ];
    let entries = entries.iter().flat_map(|entry| [&entry[..], &vec![1; extra]].concat());
    (TagType::Mmap, [24 + 4 * extra as u32, 0].into_iter().chain(entries).collect())
}

/// Three sections: the kernel's code, its symbols, and one that the boot loader did not copy.
fn sections(is_64_bit: bool) -> Tag {
    let header = |(flags, address, size)| match is_64_bit {
        true => vec![0, 1, flags, 0, address, 0, 0, 0, size, 0, 0, 0, 0, 0, 0, 0],
        false => vec![0, 1, flags, address, 0, size, 0, 0, 0, 0],
    };
    // The code's address is a virtual one, so it says nothing about physical memory.
    let headers = [(6, 0x60_0000, 0x1_0000), (0, 0x18_0000, 0x2800), (0, 0, 0x8000)].map(header);
    (TagType::ElfSections, [vec![3, if is_64_bit { 64 } else { 40 }, 0], headers.concat()].concat())
}

const IMAGE: Range<u64> = 0x10_0000..0x17_f123;
const RESERVED: Range<u64> = 0x50_0000..0x51_0000;

fn boot(tags: &[Tag]) -> (Machine, Result<usize, RegionError>) {
    boot_with(tags, IMAGE, RESERVED)
}

fn boot_with(
    tags: &[Tag],
    image: Range<u64>,
    reserved: Range<u64>,
) -> (Machine, Result<usize, RegionError>) {
    let mut words = vec![0, 0];
    for (tag, body) in tags.iter().chain([&(TagType::End, vec![])]) {
        words.extend([tag.val(), 8 + 4 * body.len() as u32].iter().chain(body));
        words.resize(words.len().next_multiple_of(2), 0);
    }
    words[0] = 4 * words.len() as u32;
    let bytes: Vec<_> = words.iter().flat_map(|word| word.to_ne_bytes()).collect();
    let machine = Machine::with_data(ADDRESS, &bytes);
    // SAFETY: the information is at that address, and the rest of the memory is unused.
    let added = unsafe {
        let boot = BootInformation::load(machine.offset().add(ADDRESS).cast()).unwrap();
        machine.heap.add_multiboot2_memory(machine.offset(), &boot, image, &[reserved])
    };
    (machine, added)
}

#[test]
fn whatever_the_boot_loader_put_in_available_memory_is_left_out() {
    for (extra, is_64_bit) in [(0, true), (2, false)] {
        let (machine, added) = boot(&[
            (TagType::Cmdline, vec![0]),
            (TagType::Module, vec![0x30_0000, 0x30_4001, 0]),
            map(extra),
            (TagType::Module, vec![0x30_5000, 0x32_0000, 0]),
            (TagType::Framebuffer, vec![0x40_0000, 0, 1024, 256, 128, 0x120]),
            sections(is_64_bit),
        ]);
        let ours = [
            0x1000..0x9_f000,
            0x18_3000..0x20_0000,
            0x20_2000..0x30_0000,
            0x32_0000..0x40_0000,
            0x42_0000..0x50_0000,
            0x51_0000..0x70_0000,
            0x72_0000..0x7f_0000,
        ];
        machine.check_added(added, &ours);
    }
}

#[test]
fn information_that_cannot_be_trusted_gives_an_error_and_adds_nothing() {
    let with_map = |tag, body: &[u32]| vec![map(0), (tag, body.to_vec())];
    for (tags, error) in [
        (vec![], RegionError::TooSmall),
        (with_map(TagType::EfiBs, &[]), RegionError::TooSmall),
        (with_map(TagType::Mmap, &[]), RegionError::BadAddress),
        (with_map(TagType::Mmap, &[0, 0, 1, 2]), RegionError::BadAddress),
        (with_map(TagType::Mmap, &[24, 0, 0x30_0000, 0, 0x1000]), RegionError::BadAddress),
        (
            with_map(TagType::Mmap, &[24, 0, 0, 1 << 24, 0x10_0000, 0, 1, 0]),
            RegionError::BadAddress,
        ),
        (with_map(TagType::EfiMmap, &[0, 1]), RegionError::BadAddress),
        (with_map(TagType::EfiMmap, &[48, 1, 7, 0, 0x30_0000, 0]), RegionError::BadAddress),
        (with_map(TagType::Module, &[]), RegionError::BadAddress),
        (with_map(TagType::Module, &[0x30_0000]), RegionError::BadAddress),
        (with_map(TagType::Module, &[0x30_0000, 0x4000, 0]), RegionError::BadAddress),
        (with_map(TagType::ElfSections, &[1, 0, 0]), RegionError::BadAddress),
        (with_map(TagType::Framebuffer, &[0x40_0000, 0]), RegionError::BadAddress),
        (with_map(TagType::ElfSections, &[1, 8, 0, 0, 0]), RegionError::BadAddress),
    ] {
        let (machine, added) = boot(&tags);
        assert_eq!(added, Err(error), "{tags:x?}");
        machine.check(&[]);
    }
}

/// GRUB calls all of these available in its own map.
#[test]
fn the_firmwares_map_holds_back_what_the_boot_loaders_does_not() {
    const WRITE_BACK: u32 = 8;
    const SPECIFIC_PURPOSE: u32 = 1 << 18;
    let descriptors = [
        (2, 0x10_0000, 0x180, WRITE_BACK), // the loader's data
        (1, 0x28_0000, 0x80, WRITE_BACK),  // the loader's code
        (3, 0x30_0000, 0x80, WRITE_BACK),  // the boot services' code
        (4, 0x38_0000, 0x80, WRITE_BACK),  // the boot services' data
        (7, 0x40_0000, 0x100, WRITE_BACK | SPECIFIC_PURPOSE),
        (7, 0x50_0000, 0x200, WRITE_BACK),
    ];
    let words = descriptors.map(|(ty, start, pages, attributes)| {
        [ty, 0, start, 0, 0, 0, pages, 0, attributes, 0, !0, !0]
    });
    let firmwares = (TagType::EfiMmap, [&[48, 1], words.as_flattened()].concat());
    let grubs = (TagType::Mmap, vec![24, 0, 0x10_0000, 0, 0x60_0000, 0, 1, 0]);
    let module = (TagType::Module, vec![0x3f_0000, 0x40_0000, 0]);
    for tags in [&[grubs, firmwares.clone(), module.clone()][..], &[module, firmwares]] {
        let (machine, added) = boot(tags);
        let ours = [0x18_0000..0x20_0000, 0x20_2000..0x30_0000, 0x51_0000..0x70_0000];
        machine.check_added(added, &ours);
        machine.check_reclaims(&ours, slice::from_ref(&(0x30_0000..0x3f_0000)));
    }
}

#[test]
fn a_kernel_needs_no_section_headers() {
    let (machine, added) = boot(&[map(0), (TagType::ElfSections, vec![0, 0, 0])]);
    let ours = [
        0x1000..0x9_f000,
        0x18_0000..0x20_0000,
        0x20_2000..0x50_0000,
        0x51_0000..0x70_0000,
        0x72_0000..0x7f_0000,
    ];
    machine.check_added(added, &ours);
}

#[test]
fn a_range_that_would_protect_nothing_gives_an_error_and_adds_nothing() {
    let mistakes = [(VIRTUAL, RESERVED), (BACKWARD, RESERVED), (IMAGE, VIRTUAL), (IMAGE, BACKWARD)];
    for (image, reserved) in mistakes {
        let (machine, added) = boot_with(&[map(0)], image, reserved);
        assert_eq!(added, Err(RegionError::BadAddress));
        machine.check(&[]);
    }
}
