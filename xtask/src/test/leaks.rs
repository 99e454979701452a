//! Boots the scenario `leak`, and checks its flame graph and what `symbolize` makes of its log.

use std::fs;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use runner_options::{Machine, Symbolize};

use super::Run;
use crate::kernel::{Demo, Scenario};
use crate::shell::Shell;
use crate::symbolize;

/// The boxes for the leak of frames and for the two blocks of a connection, as function and bytes.
const LEAKS: [(&str, &str); 3] =
    [("new_page_table", "40,960"), ("accept", "30,720"), ("accept", "21,440")];
/// The healthy cache, and the allocator's own functions.
const INNOCENT: [&str; 5] = ["inode", "look_up", "allocate", "raw_vec", "__rust"];
/// Where the boot loader says that it has put the demo.
const LOADED: &str = "INFO : virtual_address_offset: 0xffff800000000000\n";

pub fn check(run: &Run<'_>, shell: &Shell) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let picture = folder.path().join("leak.svg");
    let machine = Machine { flamegraph: Some(picture.clone()), cpus: 1, ..Machine::default() };
    let demo = Demo { allocator: None, scenario: Some(Scenario::Leak), machine };
    let mut boot = demo.command(shell, run.toolchain())?;
    let printed = shell.read(&mut boot)?;
    shell.say(&printed);

    let svg = fs::read_to_string(&picture)?;
    let boxes: Vec<_> = svg.split("<title>").skip(1).flat_map(|it| it.split('<').next()).collect();
    for (function, bytes) in LEAKS {
        let (start, size) = (format!("{function} at leak.rs:"), format!("({bytes} bytes"));
        let is_drawn = boxes.iter().any(|it| it.starts_with(&start) && it.contains(&size));
        ensure!(is_drawn, "the picture lacks {bytes} bytes from {function}: {boxes:#?}");
    }
    let is_innocent = |name: &&str| INNOCENT.iter().any(|word| name.contains(word));
    ensure!(!boxes.iter().any(is_innocent), "the picture shows more than the leaks: {boxes:#?}");

    let kernel = boot.get_args().last().context("the runner was given no kernel")?;
    check_saved_log(run, shell, folder.path(), Path::new(kernel), &printed, &svg)
}

/// Takes the names out of what the runner has `printed`, and checks that `symbolize` puts them back.
fn check_saved_log(
    run: &Run<'_>,
    shell: &Shell,
    folder: &Path,
    kernel: &Path,
    printed: &str,
    svg: &str,
) -> Result<()> {
    let (log, picture) = (folder.join("serial.log"), folder.join("again.svg"));
    let args = Symbolize {
        kernel: kernel.into(),
        log: Some(log.clone()),
        flamegraph: Some(picture.clone()),
        offset: None,
        all_frames: false,
    };
    let mut symbolize = symbolize::command(shell, run.toolchain(), &args)?;

    let raw: String = printed
        .lines()
        // A function that was inlined has its caller on a line of its own, far to the right.
        .filter(|line| !line.starts_with("        "))
        .map(|line| match line.strip_prefix("    0x").and_then(|rest| rest.split_once(' ')) {
            Some((address, _)) => format!("\x1b[32m    0x{address}\x1b[0m\r\n"),
            None => format!("\x1b[1m{line}\x1b[0m\r\n"),
        })
        .collect();
    fs::write(&log, format!("{LOADED}{raw}"))?;
    let named = shell.read(&mut symbolize)?;
    ensure!(named == format!("{LOADED}{printed}"), "symbolize printed\n{named}");
    ensure!(fs::read_to_string(&picture)? == svg, "symbolize drew another picture");

    let cut = &raw[..raw.rfind("# kheap: end").context("the list has no end")?];
    for (text, expected) in [(format!("{LOADED}{cut}"), "is cut off"), (raw.clone(), "--offset")] {
        fs::write(&log, text)?;
        let output = symbolize.stderr(Stdio::piped()).output()?;
        let message = String::from_utf8_lossy(&output.stderr);
        let is_refused = !output.status.success() && message.contains(expected);
        ensure!(is_refused, "symbolize did not fail with {expected:?}: {message}");
    }
    Ok(())
}
