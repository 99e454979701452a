//! The memory of a flattened device tree.

use std::ops::Range;
use std::{ptr, slice};

use kheap::DeviceTreeError::{
    self, BadProperty, BootedByUefi, Damaged, NoMemoryNode, NotATree, Region,
};
use kheap::RegionError;

use super::{BACKWARD, Machine, VIRTUAL};
use crate::Kernel;

/// Where the firmware puts the tree. It crosses into a second page.
const ADDRESS: usize = 0x20_0ff0;

/// A part of a tree, in the order in which the flattened form lists them.
#[derive(Clone, Copy, Debug)]
enum Part {
    Begin(&'static str),
    Cells(&'static str, &'static [u32]),
    Text(&'static str, &'static str),
    /// What firmware leaves in place of a part that it removes.
    Deleted,
    End,
}
use Part::{Begin, Cells, Deleted, End, Text};

/// The RAM from 1 MiB to 4 MiB, in the cells that a root node has unless it says otherwise.
const MEMORY: &[Part] = &[
    Begin("memory@100000"),
    Text("device_type", "memory"),
    Cells("reg", &[0, 0x10_0000, 0x30_0000]),
    End,
];

fn chosen(properties: &[Part]) -> Vec<Part> {
    [&[Begin("chosen")], properties, &[End]].concat()
}

fn big_endian(cells: &[u32]) -> Vec<u8> {
    cells.iter().flat_map(|cell| cell.to_be_bytes()).collect()
}

/// The flattened tree whose root holds `parts`, and whose reservation block holds `reservations`.
fn flatten(reservations: &[u32], parts: &[Part]) -> Vec<u8> {
    let (mut nodes, mut names) = (Vec::new(), String::new());
    for &part in [Begin("")].iter().chain(parts).chain(&[End]) {
        let mut property = |name: &str, value: Vec<u8>| {
            let header = big_endian(&[3, value.len() as u32, names.len() as u32]);
            names.extend([name, "\0"]);
            [header, value].concat()
        };
        nodes.extend(match part {
            Begin(name) => [big_endian(&[1]), format!("{name}\0").into()].concat(),
            Cells(name, cells) => property(name, big_endian(cells)),
            Text(name, text) => property(name, format!("{text}\0").into()),
            Deleted => big_endian(&[4]),
            End => big_endian(&[2]),
        });
        nodes.resize(nodes.len().next_multiple_of(4), 0);
    }
    nodes.extend(big_endian(&[9]));
    let block = big_endian(&[reservations, &[0; 4]].concat());
    let [block_len, nodes_len, names_len] =
        [block.len(), nodes.len(), names.len()].map(|n| n as u32);
    let (nodes_at, names_at) = (40 + block_len, 40 + block_len + nodes_len);
    let header = [
        0xd00d_feed,
        names_at + names_len,
        nodes_at,
        names_at,
        40,
        17,
        16,
        0,
        names_len,
        nodes_len,
    ];
    [big_endian(&header), block, nodes, names.into()].concat()
}

const IMAGE: Range<u64> = 0x10_0000..0x17_f123;
const RESERVED: Range<u64> = 0x3f_0000..0x40_0000;
/// What those two and the tree leave of [`MEMORY`].
const PLAIN: [Range<u64>; 2] = [0x18_0000..0x20_0000, 0x20_2000..0x3f_0000];

#[track_caller]
fn check_refused(parts: &[&[Part]], error: DeviceTreeError) {
    let (machine, added) = boot(&[], parts);
    assert_eq!(added, Err(error), "{parts:x?}");
    machine.check(&[]);
}

fn boot(reservations: &[u32], parts: &[&[Part]]) -> (Machine, Result<usize, DeviceTreeError>) {
    boot_with(&flatten(reservations, &parts.concat()), IMAGE, RESERVED)
}

fn boot_with(
    blob: &[u8],
    image: Range<u64>,
    reserved: Range<u64>,
) -> (Machine, Result<usize, DeviceTreeError>) {
    let machine = Machine::with_data(ADDRESS, blob);
    // SAFETY: the tree is at that address, and the rest of the memory is unused.
    let added = unsafe {
        let tree = machine.offset().add(ADDRESS);
        machine.heap.add_device_tree(machine.offset(), tree, image, &[reserved])
    };
    (machine, added)
}

#[test]
fn every_memory_node_is_added_less_all_that_the_tree_claims() {
    let more_memory = [
        Begin("ram@400000"),
        Text("device_type", "memory"),
        Text("status", "okay"),
        Cells("reg", &[0, 0x40_0000, 0x10_0000, 0, 0x60_0000, 0x10_0000]),
        End,
        Begin("secram@500000"),
        Text("device_type", "memory"),
        Text("status", "disabled"),
        Cells("reg", &[0, 0x50_0000, 0x10_0000]),
        End,
        Begin("memory@700000"),
        Cells("reg", &[0, 0x70_0000, 0x8_0000]),
        End,
        Begin("memory-controller@780000"),
        Cells("reg", &[0, 0x78_0000, 0x8_0000]),
        End,
    ];
    let reserved_memory = [
        Begin("reserved-memory"),
        Cells("#address-cells", &[1]),
        Cells("#size-cells", &[2]),
        Cells("ranges", &[0x20_0000, 0, 0x20_0000, 0, 0x10_0000]),
        Begin("firmware@280000"),
        Cells("reg", &[0x28_0000, 0, 0x1_0000, 0x29_0000, 0, 0x800]),
        Cells("no-map", &[]),
        End,
        Begin("pool"),
        Cells("size", &[0, 0x10_0000]),
        End,
        End,
    ];
    let chosen = [
        Begin("chosen"),
        Cells("linux,initrd-start", &[0x30_0000]),
        Cells("linux,initrd-end", &[0, 0x32_0001]),
        Begin("framebuffer@600000"),
        Cells("reg", &[0, 0x60_0000, 0x4_0000]),
        End,
        End,
    ];
    let reservations = [0, 0x44_0000, 0, 0x2000, 0, 0x77_0000, u32::MAX, u32::MAX];
    let (machine, added) = boot(&reservations, &[&chosen, MEMORY, &reserved_memory, &more_memory]);
    let ours = [
        0x18_0000..0x20_0000,
        0x20_2000..0x28_0000,
        0x29_1000..0x30_0000,
        0x32_1000..0x3f_0000,
        0x40_0000..0x44_0000,
        0x44_2000..0x50_0000,
        0x64_0000..0x77_0000,
    ];
    machine.check_added(added, &ours);
}

#[test]
fn the_root_says_how_many_cells_a_number_has() {
    for (address, size, reg) in [
        (&[1], &[1], &[0x40_0000, 0x20_0000][..]),
        (&[2], &[2], &[0, 0x40_0000, 0, 0x20_0000]),
        (&[3], &[1], &[0, 0, 0x40_0000, 0x20_0000]),
    ] {
        let root = [Cells("#address-cells", address), Cells("#size-cells", size)];
        let (machine, added) = boot(&[], &[&root, &[Begin("memory"), Cells("reg", reg), End]]);
        machine.check_added(added, slice::from_ref(&(0x40_0000..0x60_0000)));
    }
}

#[test]
fn a_tree_that_cannot_be_trusted_gives_an_error_and_adds_nothing() {
    let claim = |cells, reg| {
        vec![Begin("reserved-memory"), cells, Begin("claim"), Cells("reg", reg), End, End]
    };
    let (start, end) = ("linux,initrd-start", "linux,initrd-end");
    let short = |name| (chosen(&[Cells(name, &[0, 0x30_0000])]), name);
    let usable = "linux,usable-memory";
    for (damaged, name) in [
        (claim(Cells("#size-cells", &[1]), &[0, 0x30_0000]), "reg"),
        (claim(Cells("#size-cells", &[u32::MAX]), &[0, 0x30_0000, 0x1000]), "#size-cells"),
        (claim(Cells("#address-cells", &[0]), &[0x1000]), "#address-cells"),
        (claim(Cells("#address-cells", &[3]), &[1, 0, 0, 0x1000]), "reg"),
        (claim(Cells("ranges", &[0, 0, 0, 0x30_0000, 0x1000]), &[0, 0, 0x1000]), "ranges"),
        (claim(Cells("ranges", &[0, 0, 0]), &[0, 0x30_0000, 0x1000]), "ranges"),
        (chosen(&[Cells(start, &[0x30_0000])]), end),
        (chosen(&[Cells(end, &[0x30_0000])]), start),
        (chosen(&[Cells(start, &[0x30_0000]), Cells(end, &[0x1000])]), end),
        short("linux,usable-memory-range"),
        short("linux,elfcorehdr"),
        (vec![Begin("memory@400000"), Cells(usable, &[0, 0x40_0000]), End], usable),
    ] {
        check_refused(&[MEMORY, &damaged], BadProperty(name));
        assert!(BadProperty(name).to_string().contains(name));
    }
    let beyond = [Begin("memory@100000000000000"), Cells("reg", &[1 << 24, 0, 0x10_0000]), End];
    check_refused(&[MEMORY, &beyond], Region(RegionError::BadAddress));
    check_refused(&[MEMORY, &[Cells("#size-cells", &[2])]], Damaged);
}

/// A board's tree is like this until its firmware has measured the RAM.
#[test]
fn a_tree_that_firmware_has_not_filled_in_says_so() {
    check_refused(&[], NoMemoryNode);
    for property in [Cells("reg", &[0, 0, 0]), Text("device_type", "memory")] {
        check_refused(&[&[Begin("memory@0"), property, End]], NoMemoryNode);
    }
}

#[test]
fn names_may_break_the_specifications_rules() {
    let device = [
        Begin("regulator-with-a-name-of-over-31-characters@"),
        Cells("regulator-over-current-protection", &[]),
        Cells("reg*", &[1]),
        End,
    ];
    // Its first property only starts like the one that counts.
    let memory = [Begin("memory"), Cells("reg-names", &[1]), Deleted, MEMORY[2], End];
    let (machine, added) = boot(&[], &[&device, &[Deleted], &memory]);
    machine.check_added(added, &PLAIN);
}

#[test]
fn a_disabled_memory_node_takes_nothing_from_an_enabled_one() {
    let over = |status, reg| [Begin("memory@0"), Text("status", status), Cells("reg", reg), End];
    for reg in [&[0, 0, 0x80_0000][..], &[0]] {
        let (machine, added) = boot(&[], &[&over("disabled", reg), MEMORY]);
        machine.check_added(added, &PLAIN);
    }
    for status in ["reserved", "fail"] {
        let (machine, added) = boot(&[], &[&over(status, &[0, 0, 0x30_0000]), MEMORY]);
        machine.check_added(added, slice::from_ref(&(0x30_0000..0x3f_0000)));
    }
}

#[test]
fn what_an_earlier_kernel_or_a_waiting_cpu_still_needs_is_left_out() {
    let handed_over = ["linux,kho-fdt", "linux,kho-scratch", "linux,dmcryptkeys"]
        .map(|name| chosen(&[Cells(name, &[0, 0x30_0ff8, 0x8])]));
    let cpu = [Begin("cpu@1"), Cells("cpu-release-addr", &[0, 0x30_0ff8]), End];
    let cpus = [&[Begin("cpus"), Begin("cpu@0"), End][..], &cpu, &[End]].concat();
    for claim in handed_over.iter().chain([&cpus]) {
        let (machine, added) = boot(&[], &[MEMORY, claim]);
        let ours = [0x18_0000..0x20_0000, 0x20_2000..0x30_0000, 0x30_1000..0x3f_0000];
        machine.check_added(added, &ours);
    }
}

#[test]
fn the_blocks_may_come_in_any_order_and_have_room_behind_them() {
    let mut blob = flatten(&[0, 0x30_0000, 0, 0x10_0000], MEMORY);
    // The reservation block moves behind the strings, in a tree of version 16.
    let (block, end) = (blob[40..72].to_vec(), blob.len().next_multiple_of(8));
    blob[40..72].fill(0xff);
    blob.resize(end, 0);
    blob.extend(block.into_iter().chain([0; 0x1000]));
    for (field, value) in [(1, blob.len()), (4, end), (5, 16)] {
        blob[4 * field..][..4].copy_from_slice(&big_endian(&[value as u32]));
    }
    let (machine, added) = boot_with(&blob, IMAGE, RESERVED);
    machine.check_added(added, &[0x18_0000..0x20_0000, 0x20_3000..0x30_0000]);
}

#[test]
fn a_blob_that_is_no_whole_tree_gives_an_error() {
    let (heap, blob) = (<Kernel>::empty(), flatten(&[], MEMORY));
    // SAFETY: each tree can be read, and all memory is reserved.
    let add = |tree| unsafe { heap.add_device_tree(ptr::null_mut(), tree, 0..u64::MAX, &[]) };
    let with = |field: usize, value| {
        let mut blob = blob.clone();
        blob[4 * field..][..4].copy_from_slice(&big_endian(&[value]));
        add(blob.as_ptr())
    };
    assert_eq!(add(blob.as_ptr()), Err(Region(RegionError::TooSmall)));
    assert_eq!([add(ptr::null()), with(0, 0)], [Err(NotATree); 2]);
    assert_eq!([with(5, 15), with(6, 18)], [Err(Damaged); 2]);
    for size in 0..blob.len() as u32 {
        assert_eq!(with(1, size), Err(Damaged), "cut to {size} bytes");
    }
    // No word makes the call panic.
    for field in 2..blob.len() / 4 {
        assert!([0, 1, 2, 3, 9, u32::MAX].iter().all(|&value| with(field, value).is_err()));
    }
}

#[cfg(feature = "dtoolkit")]
#[test]
fn a_tree_of_dtoolkits_needs_no_check_and_gives_a_region_error() {
    let long = [Cells("regulator-over-current-protection", &[])];
    let uefi = chosen(&[Cells("linux,uefi-system-table", &[0, 0x30_0000])]);
    let bad = chosen(&[Cells("linux,initrd-start", &[0x30_0000])]);
    for (blob, expected) in [
        (flatten(&[], &[&long, MEMORY].concat()), Ok(super::bytes(&PLAIN))),
        (flatten(&[], &[]), Err(RegionError::TooSmall)),
        (flatten(&[], &[MEMORY, &uefi].concat()), Err(RegionError::TooSmall)),
        (flatten(&[], &[MEMORY, &bad].concat()), Err(RegionError::BadAddress)),
        (vec![0; 3], Err(RegionError::BadAddress)),
    ] {
        let machine = Machine::with_data(ADDRESS, &blob);
        // SAFETY: the tree is at that address, and the rest of the memory is unused.
        let added = unsafe {
            let blob = slice::from_raw_parts(machine.offset().add(ADDRESS), blob.len());
            let tree = dtoolkit::fdt::Fdt::new_unchecked(blob);
            machine.heap.add_device_tree_memory(machine.offset(), tree, IMAGE, &[RESERVED])
        };
        assert_eq!(added, expected);
    }
}

#[test]
fn a_crash_kernel_gets_only_what_its_tree_allows() {
    let all = [Begin("memory"), Cells("reg", &[0, 0x40_0000, 0x40_0000]), End];
    let part = [
        Begin("memory"),
        Cells("reg", &[0, 0x40_0000, 0x40_0000]),
        Cells("linux,usable-memory", &[0, 0x48_0000, 0x10_0000, 0, 0x70_0000, 0x8_0000]),
        End,
    ];
    let within = |ranges| chosen(&[Cells("linux,usable-memory-range", ranges)]);
    let handed_over = chosen(&[
        Cells("linux,elfcorehdr", &[0, 0x7f_f000, 0x800]),
        Cells("linux,ima-kexec-buffer", &[0, 0x50_0000, 0x8000]),
    ]);
    // The lower range comes last, as Linux writes it, and reaches into addresses that are not RAM.
    let two = within(&[0, 0x60_0000, 0x10_0000, 0, 0x30_0000, 0x20_0000]);
    let overlapping =
        within(&[0, 0x44_0000, 0x10_0000, 0, 0x50_0000, 0x24_0000, 0, 0x60_0000, 0x1000]);
    for (memory, chosen, ours) in [
        (&part[..], vec![], [0x48_0000..0x58_0000, 0x70_0000..0x78_0000]),
        (&all, two, [0x40_0000..0x50_0000, 0x60_0000..0x70_0000]),
        (&part, overlapping, [0x48_0000..0x58_0000, 0x70_0000..0x74_0000]),
        (&all, handed_over, [0x40_0000..0x50_0000, 0x50_8000..0x7f_f000]),
    ] {
        let (machine, added) = boot(&[], &[memory, &chosen]);
        machine.check_added(added, &ours);
    }
    for nothing in [within(&[]), within(&[0, 0x40_0000, 0])] {
        assert_eq!(boot(&[], &[&all, &nothing]).1, Err(Region(RegionError::TooSmall)));
    }
}

#[test]
fn memory_that_may_be_unplugged_or_is_a_devices_is_left_out() {
    for property in [Cells("hotpluggable", &[]), Text("compatible", "mmio-sram")] {
        let other =
            [Begin("memory@400000"), property, Cells("reg", &[0, 0x40_0000, 0x1_0000]), End];
        let (machine, added) = boot(&[], &[MEMORY, &other]);
        machine.check_added(added, &PLAIN);
    }
}

#[test]
fn the_memory_nodes_count_for_nothing_after_uefi() {
    let uefi = chosen(&[Cells("linux,uefi-system-table", &[0, 0x30_0000])]);
    check_refused(&[MEMORY, &uefi], BootedByUefi);
}

#[test]
fn a_range_that_would_protect_nothing_gives_an_error_and_adds_nothing() {
    let mistakes = [(VIRTUAL, RESERVED), (BACKWARD, RESERVED), (IMAGE, VIRTUAL), (IMAGE, BACKWARD)];
    for (image, reserved) in mistakes {
        let (machine, added) = boot_with(&flatten(&[], MEMORY), image, reserved);
        assert_eq!(added, Err(Region(RegionError::BadAddress)));
        machine.check(&[]);
    }
}
