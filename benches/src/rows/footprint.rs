//! What a heap costs before its first block: metadata, set-up time, its struct and its code.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use elf::{ElfBytes, abi, endian::AnyEndian};

use super::Setup;
use super::memory::blocks;
use crate::arena::{Arena, GIB, MIB, PAGE};
use crate::heaps::{Instance, beside_peers, ours};
use crate::report::table::{Bound, Cell, Table, Unit};
use crate::script::Player;

const RAM_GIB: [usize; 2] = [8, 80];
/// Ten times the memory may take this many times as long and still count as linear.
const LINEAR: f64 = 12.0;
const SET_UP_ROUNDS: usize = 3;
const BARE_TARGET: &str = "x86_64-unknown-none";
/// The binary of `benches/size` that holds no allocator.
const BASELINE: &str = "no-heap";

pub fn metadata(_: &Setup) -> Result<Vec<Table>> {
    let mut share = Table::plain("Metadata of `KernelHeap`", Unit::Share, &["share of RAM"]);
    let mut time = Table::plain("Set-up time of `KernelHeap`, ms", Unit::Millis, &["`add_region`"]);
    let (mut millis, mut lost) = ([const { Vec::new() }; 2], [0; 2]);
    for round in 0..SET_UP_ROUNDS {
        for (i, gib) in RAM_GIB.into_iter().enumerate() {
            let mut arena = match Arena::untouched(gib * GIB) {
                Ok(arena) => arena,
                Err(error) => return Ok(vec![Table::skipped("Metadata", &format!("{error:#}"))]),
            };
            let start = Instant::now();
            let heap = ours::PAGES.build(arena.all());
            millis[i].push(start.elapsed().as_secs_f64() * 1e3);
            if round == 0 {
                lost[i] = gib * GIB - take_every_page(&heap, gib * GIB) + heap.struct_bytes();
            }
        }
    }
    let cells = millis.map(Cell::median);
    for (i, gib) in RAM_GIB.into_iter().enumerate() {
        let lost = lost[i] as f64 / (gib * GIB) as f64;
        let measure = format!("Metadata for {gib} GiB");
        let line = share.push(format!("{gib} GiB"), vec![Cell::exact(lost)]);
        line.expect(measure, Some(lost), Unit::Share, Bound::AtMost(0.008));
        let line = time.push(format!("{gib} GiB"), vec![cells[i]]);
        if i > 0 {
            let growth = cells[i].value().zip(cells[0].value()).map(|(large, small)| large / small);
            line.expect(
                "Set-up time for ten times the RAM",
                growth,
                Unit::Ratio,
                Bound::AtMost(LINEAR),
            );
        }
    }
    Ok(vec![share, time])
}

/// The bytes that `alloc_pages` hands out before it is dry, largest runs first.
fn take_every_page(heap: &Instance<'_>, ram: usize) -> usize {
    let mut taken = 0;
    for size in [2 * MIB, PAGE] {
        let script = blocks((ram - taken) / size, size, size);
        let mut player = Player::new(&script, heap.get());
        // The refusal is the measurement.
        let _ = player.advance(script.body().end);
        taken += script.live_bytes(player.position());
    }
    taken
}

pub fn size(_: &Setup) -> Result<Vec<Table>> {
    let mut contenders = beside_peers(ours::LOCKED_HEAP, &[]);
    contenders.insert(1, ours::KERNEL_HEAP);
    let names: Vec<_> = contenders.iter().map(|contender| contender.name).collect();
    let mut table = Table::plain("Size in bytes", Unit::Bytes, &names);
    let mut arena = Arena::untouched(MIB)?;
    let structs = contenders.iter().map(|contender| contender.build(arena.all()).struct_bytes());
    table.push("an empty heap's struct", structs.map(|bytes| Cell::exact(bytes as f64)).collect());
    for (label, profile) in [("code, opt-level 3", "release"), ("code, opt-level z", "small")] {
        match code_sizes(profile, &names) {
            Ok(cells) => _ = table.push(label, cells),
            Err(error) => {
                eprintln!("warning: {error:#}");
                table.notes.push(format!(
                    "Code size was not measured: `benches/size` did not build. \
                     It needs `rustup target add {BARE_TARGET}`."
                ));
                break;
            }
        }
    }
    Ok(vec![table])
}

/// Builds the bare-metal programs of `benches/size`, and measures each against the empty one.
fn code_sizes(profile: &str, names: &[&str]) -> Result<Vec<Cell>> {
    // Beside this program, in whichever target folder it was built.
    let out = std::env::current_exe()?.with_file_name("code-size");
    let output = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()))
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/size"))
        .args(["build", "--quiet", "--target", BARE_TARGET, "--profile", profile, "--target-dir"])
        .arg(&out)
        .output()
        .context("cannot run cargo")?;
    anyhow::ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let bytes =
        |name: &str| code_bytes(&out.join(BARE_TARGET).join(profile).join(name.to_lowercase()));
    let baseline = bytes(BASELINE)?;
    names.iter().map(|name| Ok(Cell::exact(bytes(name)? - baseline))).collect()
}

/// The bytes of a program's instructions and constants.
fn code_bytes(path: &Path) -> Result<f64> {
    let file = fs::read(path).with_context(|| format!("cannot read {path:?}"))?;
    let sections = ElfBytes::<AnyEndian>::minimal_parse(&file)?.section_headers();
    let read_only = |flags: u64| flags as u32 & (abi::SHF_ALLOC | abi::SHF_WRITE) == abi::SHF_ALLOC;
    let sections = sections.context("no ELF sections")?.iter();
    let code = sections.filter(|s| s.sh_type == abi::SHT_PROGBITS && read_only(s.sh_flags));
    Ok(code.map(|section| section.sh_size as f64).sum())
}
