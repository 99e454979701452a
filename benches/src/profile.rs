//! Runs one allocator on one workload and nothing else, for perf and callgrind.

use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use kheap_rep::{FRAME_TRACES, HEAP_TRACES};

use crate::arena::Arena;
use crate::count::probe::Probe;
use crate::heaps::{self, Contender, peers};
use crate::report::markdown::escape;
use crate::script::{Player, Refused, Script};
use crate::timing::nanos_each;
use crate::workload::{FRAME_POOL_BYTES, HEAP_BYTES, RANDOM_MAX_SIZES, Workload};

/// The symbol of [`measured_calls`].
pub const MEASURED_FUNCTION: &str = "kheap_bench::profile::measured_calls";

struct Job {
    script: Script,
    measured: Range<usize>,
    heap_bytes: usize,
    regions: usize,
}

/// Prints a line for each pair of allocator and workload. It starts with the calls measured.
pub fn run(pairs: &[(String, String)], repeat: usize) -> Result<()> {
    for group in pairs.chunk_by(|a, b| a.1 == b.1) {
        let name = &group[0].1;
        let job = Job::named(name)?;
        let mut arena = Arena::faulted(job.heap_bytes)?;
        for (allocator, _) in group {
            let contender = heaps::named(allocator)?;
            let one_region = contender.name == peers::LINKED_LIST.name
                || heaps::frames::PEERS.iter().any(|peer| peer.name == contender.name);
            ensure!(job.regions == 1 || !one_region, "{allocator} takes only one region");
            let elapsed = (0..repeat)
                .map(|_| job.run(&contender, &mut arena))
                .sum::<Result<Duration, _>>()
                .with_context(|| format!("{allocator} on {name:?}"))?;
            let calls = repeat * job.measured.len();
            let nanos = nanos_each(elapsed, calls);
            println!("{calls} calls to {allocator} on {}: {nanos:.1} ns a call", escape(name));
        }
    }
    Ok(())
}

impl Job {
    fn named(name: &str) -> Result<Self> {
        if let Some(Probe { script, regions }) = Probe::named(name) {
            return Ok(Self { measured: script.body(), script, heap_bytes: HEAP_BYTES, regions });
        }
        let random = RANDOM_MAX_SIZES.into_iter().find(|max| name == format!("random-{max}"));
        let workload = if let Some(max) = random {
            Workload::random_actions(max)
        } else if HEAP_TRACES.contains(&name) || FRAME_TRACES.contains(&name) {
            Workload::bundled(name)?
        } else {
            let path = Path::new(name);
            ensure!(path.exists(), "{name:?} is neither a workload nor a file; see --help");
            Workload::from_file(path)?
        };
        let frames = FRAME_TRACES.contains(&name);
        let heap_bytes = if frames { FRAME_POOL_BYTES } else { workload.heap_bytes() };
        let script = workload.script;
        Ok(Self { measured: 0..script.calls(), script, heap_bytes, regions: 1 })
    }

    /// Plays the script on a fresh heap, and gives the time of the measured calls.
    fn run(&self, contender: &Contender, arena: &mut Arena) -> Result<Duration, Refused> {
        let heap = contender.build(arena.all().split(self.regions));
        let mut player = Player::new(&self.script, heap.get());
        player.advance(self.measured.start)?;
        let start = Instant::now();
        measured_calls(&mut player, self.measured.len())?;
        let elapsed = start.elapsed();
        player.advance(self.script.calls())?;
        Ok(elapsed)
    }
}

/// The function that a profiler collects in. `black_box` keeps it from ending in a tail call.
#[inline(never)]
fn measured_calls(player: &mut Player<'_>, calls: usize) -> Result<(), Refused> {
    std::hint::black_box(player.advance(calls))
}
