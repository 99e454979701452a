//! The rows of the benchmark: each has a name, and measures one thing into tables.

mod ageing;
mod code;
mod footprint;
mod handoff;
mod hardened;
mod held_out;
mod holds;
mod latency;
mod locks;
mod maps;
mod memory;
mod optional;
mod race;
mod replay;
pub mod scaling;
mod stack;
mod utilisation;

use std::path::PathBuf;

use anyhow::Result;
use kheap_rep::HEAP_TRACES;

use crate::report::table::Table;
use crate::timing::Effort;
use crate::workload::{Group, Workload};

pub struct Row {
    /// Its name for `--only`, and in the pages of figures.
    pub name: &'static str,
    pub about: &'static str,
    /// It replays heap traces, so it can take a user's.
    pub takes_traces: bool,
    pub run: fn(&Setup) -> Result<Vec<Table>>,
}

impl Row {
    const fn new(
        name: &'static str,
        about: &'static str,
        run: fn(&Setup) -> Result<Vec<Table>>,
    ) -> Self {
        Self { name, about, takes_traces: false, run }
    }

    const fn on_traces(self) -> Self {
        Self { takes_traces: true, ..self }
    }
}

#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    Row::new("replay", "the heap traces on LockedHeap", replay::locked).on_traces(),
    Row::new("tight", "the heap traces in a heap of 1.5 times the peak", replay::tight).on_traces(),
    Row::new("one-range", "the heap traces in one roomy range, on both heaps", replay::one_range).on_traces(),
    Row::new("tenth", "the tenth replay on one heap", replay::tenth).on_traces(),
    Row::new("unlocked", "Heap and the peers with no lock", replay::unlocked).on_traces(),
    Row::new("random", "talc's random actions", replay::random_actions),
    Row::new("one-thread", "the heap traces on KernelHeap", replay::one_thread).on_traces(),
    Row::new("two-threads", "the heap traces on KernelHeap, on two threads", replay::two_threads).on_traces(),
    Row::new("habits", "the habits of Rust kernels, on one thread and two", replay::habits),
    Row::new("handoff", "blocks that one thread allocates and another frees", handoff::handoff).on_traces(),
    Row::new("frames", "the frame traces, on one thread and two", replay::frames),
    Row::new("maps", "scattered memory against one range", maps::maps).on_traces(),
    Row::new("latency", "the 99.9th percentile and the longest call", latency::latency).on_traces(),
    Row::new("holds", "the longest hold of a lock in a chequered heap", holds::holds),
    Row::new("locks", "lock acquisitions with 64 simulated CPUs", locks::locks),
    Row::new("huge-frames", "2 MiB frames left after the traces and after ageing, in both set-ups", memory::huge_frames),
    Row::new("utilisation", "the smallest heap for each trace", utilisation::utilisation).on_traces(),
    Row::new("ageing", "large buffers and the largest block under long, steady loads", ageing::ageing),
    Row::new("held-out", "the main comparisons on four more programs", held_out::held_out),
    Row::new("efficiency", "talc's heap efficiency", memory::efficiency),
    Row::new("small", "heaps of 16 KiB, 100 KiB and 1 MiB", memory::small_heaps),
    Row::new("metadata", "metadata and set-up time at 8 and 80 GiB", footprint::metadata),
    Row::new("size", "code size and the size of an empty heap", code::size),
    Row::new("stack", "the stack that a call takes", stack::stack),
    Row::new("caches", "typed caches beside the general path", optional::caches),
    Row::new("hardened", "the hardened heaps beside the plain ones", hardened::hardened).on_traces(),
    Row::new("checked", "the checked heap beside the plain one", optional::checked).on_traces(),
    Row::new("guards", "a KernelHeap that guards one block in 10,000, beside a plain one", optional::guards).on_traces(),
    Row::new("features", "what features cost where they are not used", code::features),
    Row::new("scaling", "instructions with ten times the blocks, holes or regions", scaling::scaling),
    Row::new("fast-paths", "instructions on the fast paths", scaling::fast_paths),
    Row::new("ceilings", "instructions of a cached call, against fixed ceilings", scaling::ceilings),
];

/// The rows that a user's trace gets unless `--only` names others.
pub const TRACE_ROWS: [&str; 2] = ["replay", "utilisation"];

/// What the rows run on.
pub struct Setup {
    pub effort: Effort,
    pub heap_traces: Vec<Workload>,
    /// How many of `heap_traces`, from the first, stand for a kernel's calls.
    kernel_traces: usize,
}

impl Setup {
    /// With `files`, they take the place of the bundled heap traces.
    pub fn load(effort: Effort, files: &[PathBuf]) -> Result<Self> {
        let (heap_traces, kernel_traces) = if files.is_empty() {
            let linux = HEAP_TRACES.iter().take_while(|name| name.starts_with("linux")).count();
            (Group::Traces.load()?, linux)
        } else {
            let traces = files.iter().map(|file| Workload::from_file(file));
            (traces.collect::<Result<_>>()?, files.len())
        };
        Ok(Self { effort, heap_traces, kernel_traces })
    }

    fn kernel_traces(&self) -> &[Workload] {
        &self.heap_traces[..self.kernel_traces]
    }
}
