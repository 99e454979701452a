//! The rows of the benchmark: each has a name, and measures one thing into tables.

mod code;
mod footprint;
mod latency;
mod memory;
mod optional;
mod replay;
pub mod scaling;
mod threads;

use std::path::PathBuf;

use anyhow::Result;
use kheap_rep::{FRAME_TRACES, HEAP_TRACES};

use crate::report::table::Table;
use crate::timing::Effort;
use crate::workload::Workload;

pub struct Row {
    /// Its name for `--only`, and for its markers in `docs/benchmarks.md`.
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
    Row::new("tenth", "the tenth replay on one heap", replay::tenth).on_traces(),
    Row::new("unlocked", "Heap and the peers with no lock", replay::unlocked).on_traces(),
    Row::new("random", "talc's random actions", replay::random_actions),
    Row::new("latency", "the 99.9th percentile and the longest call", latency::latency).on_traces(),
    Row::new("one-thread", "the Linux traces on KernelHeap", replay::kernel_heap).on_traces(),
    Row::new("two-threads", "the same on two threads", threads::two_threads).on_traces(),
    Row::new("handoff", "one thread allocates, the other frees", threads::handoff).on_traces(),
    Row::new("locks", "lock acquisitions with 64 simulated CPUs", threads::locks),
    Row::new("frames", "the frame traces through alloc_pages", replay::frames),
    Row::new("huge-frames", "2 MiB frames left after each frame trace", memory::huge_frames),
    Row::new("utilisation", "the smallest heap for each trace", memory::utilisation).on_traces(),
    Row::new("efficiency", "talc's heap efficiency", memory::efficiency),
    Row::new("small", "heaps of 16 KiB, 100 KiB and 1 MiB", memory::small_heaps),
    Row::new("metadata", "metadata and set-up time at 8 and 80 GiB", footprint::metadata),
    Row::new("size", "code size and the size of an empty heap", code::size),
    Row::new("caches", "typed caches beside the general path", optional::caches),
    Row::new("checked", "the checked heap beside the plain one", optional::checked).on_traces(),
    Row::new("features", "what features cost where they are not used", code::features),
    Row::new("scaling", "instructions with ten times the blocks, holes or regions", scaling::scaling),
    Row::new("fast-paths", "instructions on the fast paths", scaling::fast_paths),
];

/// The rows that a user's trace gets unless `--only` names others.
pub const TRACE_ROWS: [&str; 2] = ["replay", "utilisation"];

/// What the rows run on.
pub struct Setup {
    pub effort: Effort,
    heap_traces: Vec<Workload>,
    /// How many of `heap_traces`, from the first, the rows of `KernelHeap` use.
    kernel_traces: usize,
    frame_traces: Vec<Workload>,
}

impl Setup {
    /// With `files`, they take the place of the bundled heap traces.
    pub fn load(effort: Effort, files: &[PathBuf]) -> Result<Self> {
        let bundled = |names: &[&str]| -> Result<_> {
            names.iter().map(|name| Workload::bundled(name)).collect()
        };
        let (heap_traces, kernel_traces) = if files.is_empty() {
            let linux = HEAP_TRACES.iter().take_while(|name| name.starts_with("linux")).count();
            (bundled(&HEAP_TRACES)?, linux)
        } else {
            (
                files.iter().map(|file| Workload::from_file(file)).collect::<Result<_>>()?,
                files.len(),
            )
        };
        Ok(Self { effort, heap_traces, kernel_traces, frame_traces: bundled(&FRAME_TRACES)? })
    }

    pub fn heap_traces(&self) -> &[Workload] {
        &self.heap_traces
    }

    fn kernel_traces(&self) -> &[Workload] {
        &self.heap_traces[..self.kernel_traces]
    }
}
