//! The memory of a flattened device tree.

use std::ops::Range;
use std::slice;

use dtoolkit::fdt::Fdt;
use kheap::RegionError;

use super::{BACKWARD, Machine, VIRTUAL};

/// Where the firmware puts the tree. It crosses into a second page.
const ADDRESS: usize = 0x20_0ff0;

/// A part of a tree, in the order in which the flattened form lists them.
#[derive(Clone, Copy, Debug)]
enum Part {
    Begin(&'static str),
    Cells(&'static str, &'static [u32]),
    Text(&'static str, &'static str),
    End,
}
use Part::{Begin, Cells, End, Text};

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

fn boot(reservations: &[u32], parts: &[&[Part]]) -> (Machine, Result<usize, RegionError>) {
    boot_with(&flatten(reservations, &parts.concat()), IMAGE, RESERVED)
}

fn boot_with(
    blob: &[u8],
    image: Range<u64>,
    reserved: Range<u64>,
) -> (Machine, Result<usize, RegionError>) {
    let machine = Machine::with_data(ADDRESS, blob);
    // SAFETY: the tree is at that address, and the rest of the memory is unused.
    let added = unsafe {
        let blob = slice::from_raw_parts(machine.offset().add(ADDRESS), blob.len());
        let tree = Fdt::new(blob).unwrap();
        machine.heap.add_device_tree_memory(machine.offset(), tree, image, &[reserved])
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
    for damaged in [
        claim(Cells("#size-cells", &[1]), &[0, 0x30_0000]),
        claim(Cells("#size-cells", &[u32::MAX]), &[0, 0x30_0000, 0x1000]),
        claim(Cells("#address-cells", &[0]), &[0x1000]),
        claim(Cells("#address-cells", &[3]), &[1, 0, 0, 0x1000]),
        claim(Cells("ranges", &[0, 0, 0, 0x30_0000, 0x1000]), &[0, 0, 0x1000]),
        claim(Cells("ranges", &[0, 0, 0]), &[0, 0x30_0000, 0x1000]),
        chosen(&[Cells("linux,initrd-start", &[0x30_0000])]),
        chosen(&[Cells("linux,initrd-start", &[0x30_0000]), Cells("linux,initrd-end", &[0x1000])]),
        chosen(&[Cells("linux,usable-memory-range", &[0, 0x30_0000])]),
        chosen(&[Cells("linux,elfcorehdr", &[0, 0x30_0000])]),
        vec![Begin("memory@400000"), Cells("linux,usable-memory", &[0, 0x40_0000]), End],
        vec![Begin("memory@100000000000000"), Cells("reg", &[1 << 24, 0, 0x10_0000]), End],
    ] {
        let (machine, added) = boot(&[], &[MEMORY, &damaged]);
        assert_eq!(added, Err(RegionError::BadAddress), "{damaged:x?}");
        machine.check(&[]);
    }
    assert_eq!(boot(&[], &[]).1, Err(RegionError::TooSmall));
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
        assert_eq!(boot(&[], &[&all, &nothing]).1, Err(RegionError::TooSmall));
    }
}

#[test]
fn memory_that_may_be_unplugged_or_is_a_devices_is_left_out() {
    for property in [Cells("hotpluggable", &[]), Text("compatible", "mmio-sram")] {
        let other =
            [Begin("memory@400000"), property, Cells("reg", &[0, 0x40_0000, 0x1_0000]), End];
        let (machine, added) = boot(&[], &[MEMORY, &other]);
        machine.check_added(added, &[0x18_0000..0x20_0000, 0x20_2000..0x3f_0000]);
    }
}

#[test]
fn the_memory_nodes_count_for_nothing_after_uefi() {
    let uefi = chosen(&[Cells("linux,uefi-system-table", &[0, 0x30_0000])]);
    let (machine, added) = boot(&[], &[MEMORY, &uefi]);
    assert_eq!(added, Err(RegionError::TooSmall));
    machine.check(&[]);
}

#[test]
fn a_range_that_would_protect_nothing_gives_an_error_and_adds_nothing() {
    let mistakes = [(VIRTUAL, RESERVED), (BACKWARD, RESERVED), (IMAGE, VIRTUAL), (IMAGE, BACKWARD)];
    for (image, reserved) in mistakes {
        let (machine, added) = boot_with(&flatten(&[], MEMORY), image, reserved);
        assert_eq!(added, Err(RegionError::BadAddress));
        machine.check(&[]);
    }
}
