//! `cargo xtask bench --kernel`: boots `kernel-demo/replay` on a trace, and tabulates its counts.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Parser, value_parser};
use kheap_rep::{Call, HEAP_TRACES, Trace, bundled_path};
use runner_options::Machine;

use crate::kernel;
use crate::setup::{Setup, Toolchain};
use crate::shell::{Shell, repo, with_progress};

const PAGE: &str = "docs/benchmarks.md";
const MARKERS: [&str; 2] = ["<!-- bench:kernel -->", "<!-- /bench:kernel -->"];
/// As the kernel names them: kheap's two heaps, and then its peers.
const ALLOCATORS: [&str; 5] =
    ["LockedHeap", "KernelHeap", "talc", "talc, masked", "linked_list_allocator"];
/// The target: the most instructions that `KernelHeap` may run for each of talc's, both masking.
const MOST_OVER_TALC: f64 = 0.55;

type Costs = [f64; ALLOCATORS.len()];

const MEMORY: &str = "1G";
/// A quarter of the machine, which leaves room for any allocator's waste.
const MAX_PEAK_BYTES: u64 = 256 << 20;
/// The bootloader takes about a second for each 100,000 calls.
const MAX_CALLS: usize = 2_000_000;

/// Replays a trace in QEMU on kheap, talc and linked_list_allocator, and counts instructions.
///
/// Without --trace, it replays each Linux trace and rewrites the table in docs/benchmarks.md.
#[derive(Parser)]
#[command(name = "cargo xtask bench --kernel", no_binary_name = true)]
pub struct Flags {
    #[arg(long, hide = true)]
    kernel: bool,

    /// Replay this .rep file, plain or gzipped, of up to 2,000,000 calls and 256 MiB live
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,

    /// Give up after this long
    #[arg(long, value_name = "SECONDS", default_value_t = 600, value_parser = value_parser!(u32).range(1..))]
    timeout: u32,
}

impl Flags {
    pub fn run(&self, setup: Setup) -> Result<()> {
        let linux = HEAP_TRACES.into_iter().filter(|name| name.starts_with("linux"));
        let traces: Vec<_> = match &self.trace {
            Some(file) => vec![("your trace", load(file)?)],
            None => {
                linux.map(|name| Ok((name, load(&bundled_path(name))?))).collect::<Result<_>>()?
            }
        };
        let toolchain = kernel::prepare(setup, &Machine::default())?;
        let shell = Shell::Terminal;
        let mut rows = Vec::new();
        for (name, trace) in &traces {
            eprintln!("Replaying {name}: {} calls", trace.calls().len());
            let costs = with_progress("replaying", || {
                measure(&shell, &toolchain, "release", trace, self.timeout)
            })?;
            rows.push((*name, costs));
        }
        let table = table(&rows, self.trace.is_none());
        shell.say(&table);
        if self.trace.is_none() {
            publish(&table).with_context(|| format!("cannot update {PAGE}"))?;
            eprintln!("Wrote the table to {PAGE}.");
        }
        Ok(())
    }
}

/// Reads a trace that the kernel can replay.
pub fn load(file: &Path) -> Result<Trace> {
    let trace = Trace::open(file).with_context(|| format!("cannot read the trace {file:?}"))?;
    ensure!(trace.calls().len() <= MAX_CALLS, "{file:?} has more than {MAX_CALLS} calls");
    ensure!(
        trace.peak_bytes() <= MAX_PEAK_BYTES,
        "{file:?} has more than {} MiB live at once",
        MAX_PEAK_BYTES >> 20
    );
    Ok(trace)
}

/// Boots the kernel on `trace`, and returns the instructions a call of each of [`ALLOCATORS`].
pub fn measure(
    shell: &Shell,
    toolchain: &Toolchain,
    profile: &str,
    trace: &Trace,
    timeout: u32,
) -> Result<Costs> {
    let calls = [trace.calls(), trace.leftovers()].concat();
    let ramdisk = tempfile::NamedTempFile::new()?;
    fs::write(&ramdisk, calls.iter().flat_map(pack).collect::<Vec<_>>())?;

    let mut cargo = kernel::cargo(shell, toolchain)?;
    let file =
        kernel::build(shell, cargo.args(["build", "--package=replay", "--profile", profile]))?;
    let machine = Machine {
        cpus: 1,
        memory: MEMORY.parse().expect("a valid size"),
        icount: true,
        timeout: Some(timeout),
        ramdisk: Some(ramdisk.path().into()),
        ..Machine::default()
    };
    let output = shell.read(&mut kernel::boot(file, &machine))?;
    costs(&output, calls.len()).with_context(|| format!("the kernel printed {output:?}"))
}

/// A call as the kernel reads it: its slot, and the block's size after the call.
fn pack(call: &Call) -> impl Iterator<Item = u8> + use<> {
    let words = match *call {
        Call::Alloc { id, size } | Call::Realloc { id, size, .. } => [id, size],
        Call::Free { id, .. } => [id, 0],
    };
    let narrow = |word| u32::try_from(word).expect("a trace's limits fit 32 bits");
    words.map(narrow).into_iter().flat_map(u32::to_le_bytes)
}

fn costs(output: &str, calls: usize) -> Option<Costs> {
    let cost = |name| {
        let count = output.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('\t'))?;
        Some(count.parse::<u64>().ok()? as f64 / calls as f64)
    };
    ALLOCATORS.into_iter().map(cost).collect::<Option<Vec<_>>>()?.try_into().ok()
}

/// A row for each trace, as Markdown. The target applies only to the Linux traces.
fn table(rows: &[(&str, Costs)], has_target: bool) -> String {
    let mut table = format!(
        "| Instructions a call | {} | KernelHeap over talc, masked |\n|---|{}\n",
        ALLOCATORS.join(" | "),
        "--:|".repeat(ALLOCATORS.len() + 1),
    );
    let mut logs = 0.0;
    for (name, costs @ [_, kernel, _, masked_talc, _]) in rows {
        let counts = costs.map(|cost| format!("{cost:.1}")).join(" | ");
        table += &format!("| {name} | {counts} | {:.2} |\n", kernel / masked_talc);
        logs += (kernel / masked_talc).ln();
    }
    if has_target {
        let mean = (logs / rows.len() as f64).exp();
        let verdict = if mean <= MOST_OVER_TALC { "met" } else { "**missed**" };
        let blanks = " |".repeat(ALLOCATORS.len());
        table +=
            &format!("| geometric mean |{blanks} {mean:.2}; ≤ {MOST_OVER_TALC}: {verdict} |\n");
    }
    table
}

/// Puts `table` between the page's markers.
fn publish(table: &str) -> Result<()> {
    let [start, end] = MARKERS;
    let page = fs::read_to_string(repo(PAGE))?;
    let (before, rest) = page.split_once(start).with_context(|| format!("it has no {start}"))?;
    let (_, after) = rest.split_once(end).with_context(|| format!("it has no {end}"))?;
    Ok(fs::write(repo(PAGE), format!("{before}{start}\n\n{table}\n{end}{after}"))?)
}

#[cfg(test)]
mod tests {
    use super::{costs, table};

    #[test]
    fn the_target_is_against_talc_with_interrupts_masked() {
        let output = "LockedHeap\t200\nKernelHeap\t500\ntalc\t700\ntalc, masked\t1000\n\
                      linked_list_allocator\t300\n";
        let text = table(&[("boot", costs(output, 10).unwrap())], true);
        assert!(text.contains("| boot | 20.0 | 50.0 | 70.0 | 100.0 | 30.0 | 0.50 |\n"), "{text}");
        assert!(text.ends_with(" 0.50; ≤ 0.55: met |\n"), "{text}");
        assert_eq!(costs("LockedHeap\t200\n", 10), None);
    }
}
