//! The size of a heap's struct and of its code, from the bare-metal programs in `benches/size`.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use elf::{ElfBytes, abi, endian::AnyEndian};

use super::Setup;
use crate::arena::{Arena, MIB};
use crate::heaps::{beside, ours, peers};
use crate::map::Map;
use crate::report::table::{Bound, Cell, Table, Unit};

const PROGRAMS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/size");
const BARE_TARGET: &str = "x86_64-unknown-none";
/// The program that holds no allocator.
const BASELINE: &str = "no-heap";

pub fn size(_: &Setup) -> Result<Vec<Table>> {
    let contenders = beside(ours::LOCKED_HEAP, &[&[ours::KERNEL_HEAP], &peers::LOCKED]);
    let names: Vec<_> = contenders.iter().map(|contender| contender.name).collect();
    let mut table = Table::plain("Size in bytes", Unit::Bytes, &names);
    let (mut arena, map) = (Arena::untouched(MIB)?, Map::region(MIB));
    let structs =
        contenders.iter().map(|contender| contender.build(arena.lend(&map)).struct_bytes());
    table.push("an empty heap's struct", structs.map(|bytes| Cell::exact(bytes as f64)).collect());
    for (level, profile) in [('3', "release"), ('z', "small"), ('0', "unoptimised")] {
        let sizes = code_sizes(profile, "", &names)?;
        table
            .push(format!("code, opt-level {level}"), sizes.into_iter().map(Cell::exact).collect());
    }
    // Each part of the target is a line of the table, a column, and the most bytes.
    let measure = "Bytes of code: `LockedHeap` / `KernelHeap` / `LockedHeap` at opt-level 0";
    for (line, level, heap, most) in [(1, 3, 0, 18e3), (1, 3, 1, 32e3), (3, 0, 0, 80e3)] {
        let bytes = table.lines[line].cells[heap].value();
        let label = format!("{} at opt-level {level}", names[heap]);
        table.push_summary(&label).expect(measure, bytes, Unit::Bytes, Bound::AtMost(most));
    }
    Ok(vec![table])
}

pub fn features(_: &Setup) -> Result<Vec<Table>> {
    let names = ["LockedHeap", "KernelHeap", "with-cache", "with-slabinfo", "with-checks"];
    let (heaps, uses) = names.split_at(2);
    let (off, on) = (code_sizes("release", "", heaps)?, code_sizes("release", "all", &names)?);
    let title = "Code of a program that only allocates, bytes";
    let mut unused = Table::plain(title, Unit::Bytes, &["default features", "every feature"]);
    for ((heap, off), &on) in heaps.iter().zip(off).zip(&on) {
        unused.push(*heap, vec![Cell::exact(off), Cell::exact(on)]);
    }
    let title = "Code that is added to `LockedHeap` only where a part is used, bytes";
    let mut used = Table::plain(title, Unit::Bytes, &["added"]);
    for (program, bytes) in uses.iter().zip(&on[heaps.len()..]) {
        used.push(*program, vec![Cell::exact(bytes - on[0])]);
    }
    Ok(vec![unused, used])
}

/// Builds the programs, and measures each of `names` against the empty one.
fn code_sizes(profile: &str, features: &str, names: &[&str]) -> Result<Vec<f64>> {
    // Beside this program, in whichever target folder it was built.
    let out = env::current_exe()?.with_file_name("code-size");
    let output = cargo()
        .args(["build", "--quiet", "--locked", "--target", BARE_TARGET, "--profile", profile])
        .arg(format!("--features={features}"))
        .args([BASELINE].iter().chain(names).map(|name| format!("--bin={}", name.to_lowercase())))
        .arg("--target-dir")
        .arg(&out)
        .output()
        .context("cannot run cargo")?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "cannot build {PROGRAMS} for {BARE_TARGET}:\n{errors}");
    let bytes =
        |name: &str| code_bytes(&out.join(BARE_TARGET).join(profile).join(name.to_lowercase()));
    let baseline = bytes(BASELINE)?;
    names.iter().map(|name| Ok(bytes(name)? - baseline)).collect()
}

/// Cargo in the programs' folder; under xtask, by way of it, as it can set up the bare target.
fn cargo() -> Command {
    let xtask = env::var_os("KHEAP_XTASK");
    let through_xtask = xtask.is_some();
    let mut cargo = Command::new(xtask.or(env::var_os("CARGO")).unwrap_or("cargo".into()));
    if through_xtask {
        cargo.args(["cargo", "--in", PROGRAMS]);
    }
    cargo.current_dir(PROGRAMS);
    cargo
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
