//! The workloads that are timed: recorded traces, and seeded random ones.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use kheap_rep::{Call, Trace};

use crate::arena::{GIB, MIB, PAGE};
use crate::script::{Block, Builder, Script};

/// The heap of the random workloads, and the least that a trace gets.
pub const HEAP_BYTES: usize = 128 * MIB;
/// The pool of the frame traces.
pub const FRAME_POOL_BYTES: usize = 256 * MIB;
/// The most that a user's trace may keep live; its heap is up to four times as large.
pub const MAX_PEAK_BYTES: usize = GIB;
/// The values of `max` in the random actions.
pub const RANDOM_MAX_SIZES: [usize; 5] = [200, 1000, 3000, 10_000, 30_000];

const RANDOM_ACTIONS: usize = 400_000;
const RANDOM_MIN_LIVE: usize = 300;

pub struct Workload {
    pub name: String,
    pub script: Script,
}

impl Workload {
    /// One of the traces in `benches/traces`.
    pub fn bundled(name: &str) -> Result<Self> {
        let trace = open(&kheap_rep::bundled_path(name))?;
        let script = if kheap_rep::FRAME_TRACES.contains(&name) {
            from_trace(&trace, |size| size.max(PAGE))
        } else {
            from_trace(&trace, |_| 8).touching()
        };
        Ok(Self { name: name.into(), script })
    }

    /// A user's heap trace, named after its file.
    pub fn from_file(path: &Path) -> Result<Self> {
        let trace = open(path)?;
        ensure!(
            trace.peak_bytes() <= MAX_PEAK_BYTES as u64,
            "{path:?} keeps {} bytes live at once, over the limit of {} GiB",
            trace.peak_bytes(),
            MAX_PEAK_BYTES / GIB,
        );
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        Ok(Self { name, script: from_trace(&trace, |_| 8).touching() })
    }

    /// talc's random actions: three allocations to three frees to one resize.
    pub fn random_actions(max: usize) -> Self {
        let mut mix = Mix::new(max as u64);
        for _ in 0..RANDOM_ACTIONS {
            match mix.rng.u8(0..7) {
                6 => mix.realloc(3 * max),
                3..6 if mix.live.len() > RANDOM_MIN_LIVE => mix.free(),
                _ => mix.alloc(max),
            }
        }
        Self { name: format!("random-{max}"), script: mix.builder.finish() }
    }

    /// A heap with room for this workload even where sizes are rounded to powers of two.
    pub fn heap_bytes(&self) -> usize {
        let roomy = 4 * self.script.peak_bytes() + 64 * self.script.peak_blocks();
        roomy.next_multiple_of(MIB).max(HEAP_BYTES)
    }
}

/// talc's heap efficiency workload, long enough that a heap of `heap_bytes` must refuse.
pub fn filling(seed: u64, heap_bytes: usize, max_alloc: usize, max_realloc: usize) -> Script {
    let mut mix = Mix::new(seed);
    while mix.builder.live_bytes() <= heap_bytes {
        match mix.rng.u8(0..10) {
            0..5 => mix.alloc(max_alloc),
            5 => mix.free(),
            _ => mix.realloc(max_realloc),
        }
    }
    mix.builder.finish()
}

fn open(path: &Path) -> Result<Trace> {
    Trace::open(path).with_context(|| format!("cannot read {path:?}"))
}

fn from_trace(trace: &Trace, align: fn(usize) -> usize) -> Script {
    let mut builder = Builder::default();
    let mut blocks: Vec<Option<Block>> = (0..trace.ids()).map(|_| None).collect();
    for &call in trace.calls() {
        match call {
            Call::Alloc { id, size } => blocks[id] = Some(builder.alloc(size, align(size))),
            Call::Realloc { id, size, .. } => {
                builder.realloc(blocks[id].as_ref().expect("a trace resizes live blocks"), size);
            }
            Call::Free { id, .. } => {
                builder.free(blocks[id].take().expect("a trace frees live blocks"));
            }
        }
    }
    builder.finish()
}

/// Random calls on random live blocks, with the sizes and alignments of talc's benchmarks.
pub struct Mix {
    pub builder: Builder,
    pub live: Vec<Block>,
    pub rng: Rng,
}

impl Mix {
    pub fn new(seed: u64) -> Self {
        Self { builder: Builder::default(), live: Vec::new(), rng: Rng::with_seed(seed) }
    }

    pub fn alloc(&mut self, max: usize) {
        let cap = self.rng.usize(16..max);
        let size = self.rng.usize(4..cap);
        let align = 8 << (self.rng.u16(..).trailing_zeros() / 2);
        self.live.push(self.builder.alloc(size, align));
    }

    pub fn free(&mut self) {
        if let Some(index) = self.rng.choice(0..self.live.len()) {
            self.builder.free(self.live.swap_remove(index));
        }
    }

    fn realloc(&mut self, max: usize) {
        if let Some(block) = self.rng.choice(&self.live) {
            self.builder.realloc(block, self.rng.usize(1..max));
        }
    }
}
