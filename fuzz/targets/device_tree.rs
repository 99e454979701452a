//! Device trees with any nodes and any values, some of them damaged. The heap adds nothing, or only
//! memory that it was allowed to have.
#![no_main]

use std::ops::Range;

use kheap::PAGE_SIZE;
use kheap_model::machine::SimHeap;
use kheap_model::{Dice, Memory};

/// The machine's RAM ends here, and the kernel reserves all above it.
const TOP: u64 = 16 << 20;
const IMAGE: Range<u64> = 0x20_0000..0x28_0000;

const NODES: [&str; 6] = ["memory", "memory@100000", "reserved-memory", "chosen", "cpus", "other"];
const PROPERTIES: [&str; 12] = [
    "reg",
    "ranges",
    "cpu-release-addr",
    "linux,kho-fdt",
    "linux,usable-memory",
    "linux,usable-memory-range",
    "#address-cells",
    "#size-cells",
    "linux,initrd-start",
    "linux,initrd-end",
    "status",
    "device_type",
];
const TEXTS: [&str; 4] = ["memory\0", "okay\0", "disabled\0", ""];

const BEGIN_NODE: u32 = 1;
const END_NODE: u32 = 2;
const PROPERTY: u32 = 3;
const END: u32 = 9;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut dice = Dice::from_bytes(bytes);
    let damage = (dice.below(4) == 0).then(|| (dice.below(1 << 16), dice.below(256) as u8));
    let mut blob = flatten(&mut dice);
    if let Some((place, byte)) = damage {
        // The call has to trust the size, which is in the first eight bytes.
        let rest = &mut blob[8..];
        rest[place % rest.len()] = byte;
    }
    let (memory, heap) = (Memory::new(TOP as usize), SimHeap::<true>::empty());
    memory.forbid(IMAGE.start as usize..IMAGE.end as usize);
    let above = TOP..u64::MAX;
    // SAFETY: the memory outlives the heap, and the tree is outside it.
    let added = unsafe { heap.add_device_tree(memory.at(0), blob.as_ptr(), IMAGE, &[above]) };
    assert_eq!((heap.stats().total, heap.validate()), (added.unwrap_or(0), Ok(())));
    for run in heap.inspect().pages() {
        let start = run.physical.expect("a physical address");
        let end = start + (run.pages * PAGE_SIZE) as u64;
        assert!(end <= IMAGE.start || IMAGE.end <= start && end <= TOP, "{run:?}");
    }
});

fn big_endian(cells: &[u32]) -> Vec<u8> {
    cells.iter().flat_map(|cell| cell.to_be_bytes()).collect()
}

/// Mostly counts of cells, or addresses in the RAM.
fn cells(dice: &mut Dice<'_>, count: usize) -> Vec<u8> {
    let cell = |_| {
        let bound = dice.pick(&[1, 1, 4, TOP as usize, TOP as usize, u32::MAX as usize]);
        dice.below(bound) as u32
    };
    big_endian(&(0..count).map(cell).collect::<Vec<_>>())
}

fn flatten(dice: &mut Dice<'_>) -> Vec<u8> {
    let reservations = dice.below(3);
    let block = [cells(dice, 4 * reservations), vec![0; 16]].concat();
    let (mut nodes, mut names, mut depth) = (big_endian(&[BEGIN_NODE, 0]), String::new(), 1);
    while dice.next_step() {
        match dice.below(4) {
            0 => {
                nodes.extend(big_endian(&[BEGIN_NODE]));
                nodes.extend(dice.pick(&NODES).bytes().chain([0]));
                depth += 1;
            }
            1 if depth > 1 => {
                nodes.extend(big_endian(&[END_NODE]));
                depth -= 1;
            }
            _ => {
                let value = match dice.below(14) {
                    13 => dice.pick(&TEXTS).into(),
                    count => cells(dice, count),
                };
                nodes.extend(big_endian(&[PROPERTY, value.len() as u32, names.len() as u32]));
                nodes.extend(value);
                names.extend([dice.pick(&PROPERTIES), "\0"]);
            }
        }
        nodes.resize(nodes.len().next_multiple_of(4), 0);
    }
    nodes.extend(big_endian(&[vec![END_NODE; depth], vec![END]].concat()));
    let (nodes_len, names_len) = (nodes.len() as u32, names.len() as u32);
    let nodes_at = 40 + block.len() as u32;
    let (names_at, total) = (nodes_at + nodes_len, nodes_at + nodes_len + names_len);
    let header = [0xd00d_feed, total, nodes_at, names_at, 40, 17, 16, 0, names_len, nodes_len];
    [big_endian(&header), block, nodes, names.into()].concat()
}
