//! `cargo xtask symbolize`: does for a saved log what the runner does for a kernel that it boots.

#![forbid(unsafe_code)]

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, IsTerminal, Read, Write};
use std::process::ExitCode;

use anstream::adapter::strip_str;
use anyhow::{Context, Result, ensure};
use clap::Parser;
use kernel_log::Log;
use runner_options::Symbolize;

/// A file with a longer line is no log.
const LONGEST_LINE: u64 = 16 << 20;

fn main() -> ExitCode {
    match run(&Symbolize::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(args: &Symbolize) -> Result<()> {
    let mut log = Log::new(&args.kernel);
    log.symbols.check()?;
    log.symbols.shows_allocator = args.all_frames;
    let mut input = BufReader::new(open(args)?);
    let mut bytes = Vec::new();
    while (&mut input).take(LONGEST_LINE).read_until(b'\n', &mut bytes)? != 0 {
        ensure!((bytes.len() as u64) < LONGEST_LINE, "the log has a line of 16 MiB or more");
        // Without its zero bytes, a log that PowerShell has saved as UTF-16 reads as ASCII.
        bytes.retain(|&byte| byte != 0);
        // A log that was copied from a web page has no-break spaces.
        let text = String::from_utf8_lossy(&bytes).replace('\u{a0}', " ");
        for line in text.trim_matches(['\r', '\n']).split('\r') {
            log.symbols.base = args.offset.or_else(|| offset_in(line)).unwrap_or(log.symbols.base);
            let Some(line) = log.read(&strip_str(line).to_string()) else { continue };
            match writeln!(io::stdout(), "{line}") {
                // A reader such as `head` has seen enough, but there may still be a picture to draw.
                Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
                result => result?,
            }
        }
        bytes.clear();
    }
    match &args.flamegraph {
        Some(file) => log.draw(file),
        None => {
            log.problems().for_each(|problem| eprintln!("warning: {problem:#}"));
            Ok(())
        }
    }
}

fn open(args: &Symbolize) -> Result<Box<dyn Read>> {
    let Some(log) = &args.log else {
        if io::stdin().is_terminal() {
            eprintln!("Paste the log, and end it with Ctrl-D.");
        }
        return Ok(Box::new(io::stdin()));
    };
    Ok(Box::new(File::open(log).with_context(|| format!("cannot read {}", log.display()))?))
}

/// Where the kernel was loaded, if the line says so as the crate `bootloader` or `ktest` does.
fn offset_in(line: &str) -> Option<u64> {
    [("virtual_address_offset: 0x", 16), ("\x1ebase ", 10)].into_iter().find_map(
        |(start, radix)| {
            let digits = line.split_once(start)?.1.split(|c: char| !c.is_digit(radix)).next()?;
            u64::from_str_radix(digits, radix).ok()
        },
    )
}
