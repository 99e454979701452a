//! The loads. In each, a few slots change all the time and the others seldom, so blocks with
//! long lives keep landing among blocks with short ones.

use fastrand::Rng;

use crate::{Load, Request};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// Every load, in the order of the tables.
pub const LOADS: [Load; 6] = [CONNECTIONS, SLOTS, INODES, PROCESSES, TIDES, FAMINES];

/// A small device that keeps some state for each of its connections.
pub const CONNECTIONS: Load = Load {
    name: "connections",
    heap_bytes: 160 * KIB,
    steps: 500_000,
    object_sizes: &[],
    slots: 400,
    buffer_bytes: 32 * KIB,
    flush_period: None,
    has_famines: false,
    choose: |rng, _| {
        let slot = mostly_low(rng, CONNECTIONS.slots);
        let end = 24 << rng.usize(0..6);
        (slot, Some(Request::Block(rng.usize(8..end))))
    },
};

/// Blocks of every magnitude from one byte to 16 KiB, of which most die young.
pub const SLOTS: Load = Load {
    name: "slots",
    heap_bytes: 16 * MIB,
    steps: 40_000_000,
    object_sizes: &[],
    slots: 4096,
    buffer_bytes: 256 * KIB,
    flush_period: None,
    has_famines: false,
    choose: |rng, _| {
        let among = if rng.u8(0..8) == 0 { SLOTS.slots } else { 64 };
        (rng.usize(0..among), Some(any_magnitude(rng, 0..14)))
    },
};

/// A file system's objects in named caches, and their names in blocks. The cache that is most in
/// demand changes, and each leaves some objects behind when its turn is over.
pub const INODES: Load = Load {
    name: "inodes",
    heap_bytes: 8 * MIB,
    steps: 4_000_000,
    object_sizes: &[40, 104, 192, 320, 600, 1080],
    slots: 4096,
    buffer_bytes: MIB,
    flush_period: None,
    has_famines: false,
    choose: |rng, step| {
        const TURN: usize = 30_000;
        let sizes = INODES.object_sizes;
        let object = |cache| Request::Object { cache, size: sizes[cache] };
        let request = match rng.u8(0..4) {
            0 => Request::Block(rng.usize(8..256)),
            1 => object(rng.usize(0..sizes.len())),
            _ => object(step / TURN % sizes.len()),
        };
        (mostly_low(rng, INODES.slots), Some(request))
    },
};

/// Page tables and stacks as frames, among the blocks of the processes that own them.
pub const PROCESSES: Load = Load {
    name: "processes",
    heap_bytes: 32 * MIB,
    steps: 4_000_000,
    object_sizes: &[],
    slots: 6144,
    buffer_bytes: 2 * MIB,
    flush_period: None,
    has_famines: false,
    choose: |rng, _| {
        let request = match rng.u8(0..16) {
            0 => Request::Frames(4),
            1..5 => Request::Frames(1),
            _ => any_magnitude(rng, 4..12),
        };
        let among = PROCESSES.slots >> rng.usize(0..8);
        (rng.usize(0..among), Some(request))
    },
};

/// A load that floods and ebbs, on a machine that flushes its heap whenever it goes idle. At the ebb
/// nine slots in ten stay empty.
pub const TIDES: Load = Load {
    name: "tides",
    heap_bytes: 2 * MIB,
    steps: 2_000_000,
    object_sizes: &[],
    slots: 2048,
    buffer_bytes: 256 * KIB,
    flush_period: Some(1700),
    has_famines: false,
    choose: |rng, step| {
        const TIDE: usize = 20_000;
        let is_filled = (step / TIDE).is_multiple_of(2) || rng.u8(0..10) == 0;
        (mostly_low(rng, TIDES.slots), is_filled.then(|| any_magnitude(rng, 4..11)))
    },
};

/// Blocks and frames on a machine whose page cache keeps taking all of RAM. Each time, blocks must go
/// where frames have been freed.
pub const FAMINES: Load = Load {
    name: "famines",
    heap_bytes: 32 * MIB,
    steps: 1_000_000,
    object_sizes: &[],
    slots: 3072,
    buffer_bytes: 4 * MIB,
    flush_period: None,
    has_famines: true,
    choose: |rng, _| {
        let request =
            if rng.u8(0..5) == 0 { Request::Frames(1) } else { any_magnitude(rng, 4..13) };
        (mostly_low(rng, FAMINES.slots), Some(request))
    },
};

/// One of `slots`. The higher a slot is, the less often it is chosen.
fn mostly_low(rng: &mut Rng, slots: usize) -> usize {
    let among = rng.usize(1..=slots);
    rng.usize(0..among)
}

/// A block whose size lies between two powers of two, of which the lower has one of `exponents`.
fn any_magnitude(rng: &mut Rng, exponents: std::ops::Range<u32>) -> Request {
    let low = 1 << rng.u32(exponents);
    Request::Block(low + rng.usize(0..low))
}
