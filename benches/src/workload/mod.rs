//! The workloads, by name: recorded traces, and seeded ones.

mod habits;
pub mod probes;
pub mod random;

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use kheap_rep::{Call, FRAME_TRACES, HEAP_TRACES, HELD_OUT_TRACES, Trace, bundled_path};

use crate::arena::{GIB, MIB, PAGE};
use crate::map::RAM_BYTES;
use crate::script::{Block, Builder, Script};
use habits::HABITS;

/// The heap of the efficiency row, and the one that `regions-N` divides.
pub const HEAP_BYTES: usize = 128 * MIB;
/// The most that a user's trace may keep live; its heap is up to four times as large.
pub const MAX_PEAK_BYTES: usize = GIB;
/// The name of the workload that ages a pool of frames.
pub const AGEING: &str = "frames-aged";

/// Workloads that a table shows together.
#[derive(Clone, Copy)]
pub enum Group {
    Traces,
    HeldOut,
    Habits,
    Random,
    Frames,
}

impl Group {
    pub const ALL: [Self; 5] =
        [Self::Traces, Self::HeldOut, Self::Habits, Self::Random, Self::Frames];

    pub fn name(self) -> &'static str {
        match self {
            Self::Traces => "traces",
            Self::HeldOut => "held-out",
            Self::Habits => "habits",
            Self::Random => "random",
            Self::Frames => "frames",
        }
    }

    pub fn members(self) -> Vec<String> {
        match self {
            Self::Traces => HEAP_TRACES.map(String::from).into(),
            Self::HeldOut => HELD_OUT_TRACES.map(String::from).into(),
            Self::Habits => HABITS.map(|habit| habit.name.into()).into(),
            Self::Random => random::MAX_SIZES.map(|max| format!("random-{max}")).into(),
            Self::Frames => FRAME_TRACES.map(String::from).into(),
        }
    }

    /// The workloads of a list with commas, in which a group stands for its members.
    pub fn expand(list: &str) -> Vec<String> {
        let members = |word: &str| {
            let group = Self::ALL.into_iter().find(|group| group.name() == word);
            group.map_or(vec![word.into()], Self::members)
        };
        // A file's name may have a comma in it.
        let is_file = Path::new(list).is_file();
        if is_file { vec![list.into()] } else { list.split(',').flat_map(members).collect() }
    }

    pub fn load(self) -> Result<Vec<Workload>> {
        self.members().iter().map(|name| Workload::named(name)).collect()
    }
}

pub struct Workload {
    pub name: String,
    pub script: Script,
    /// The calls that a profile counts. For a probe, the others only shape the heap.
    pub profiled: Range<usize>,
    /// The equal regions that it must run on, if their number is what it measures.
    pub regions: Option<usize>,
}

impl Workload {
    pub fn new(name: impl Into<String>, script: Script) -> Self {
        Self { name: name.into(), profiled: 0..script.calls(), script, regions: None }
    }

    /// Any workload that `--help` lists, or else the trace in the file of that name.
    pub fn named(name: &str) -> Result<Self> {
        let is_random = |max: &usize| name == format!("random-{max}");
        let script = if HEAP_TRACES.contains(&name) || HELD_OUT_TRACES.contains(&name) {
            heap_script(&open(&bundled_path(name))?)
        } else if FRAME_TRACES.contains(&name) {
            from_trace(&open(&bundled_path(name))?, |size| size.max(PAGE))
        } else if let Some(habit) = HABITS.iter().find(|habit| habit.name == name) {
            habit.script()
        } else if let Some(max) = random::MAX_SIZES.into_iter().find(is_random) {
            random::actions(max)
        } else if name == AGEING {
            random::ageing(RAM_BYTES)
        } else if let Some(probe) = probes::named(name) {
            return Ok(probe);
        } else {
            let path = Path::new(name);
            ensure!(path.exists(), "{name:?} is neither a workload nor a file; see --help");
            return Self::from_file(path);
        };
        Ok(Self::new(name, script))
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
        Ok(Self::new(name, heap_script(&trace)))
    }

    /// Memory with room for this workload even where sizes are rounded to powers of two.
    pub fn roomy_bytes(&self) -> usize {
        (4 * self.script.peak_bytes() + 64 * self.script.peak_blocks()).next_multiple_of(MIB)
    }
}

fn open(path: &Path) -> Result<Trace> {
    Trace::open(path).with_context(|| format!("cannot read {path:?}"))
}

fn heap_script(trace: &Trace) -> Script {
    from_trace(trace, |_| 8).touching()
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
