//! Follows one boot from power-on to its end: prints what the kernel says, keeps the time limit
//! and tracks which test is running.

use std::io::{Write, stdout};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use kernel_log::Log;

use crate::event::{self, Event};
use crate::qemu::{End, Output, Qemu};
use crate::{Cli, monitor};

/// Time for the firmware and the bootloader, however short the kernel's own limit is.
const FIRMWARE_TIME: Duration = Duration::from_secs(60);

/// A test that has started and not passed.
#[derive(Default)]
pub struct Running {
    pub name: String,
    /// The text that it must panic with.
    pub expected: Option<String>,
    /// What it printed.
    pub output: String,
    /// Where in `output` its panic begins.
    pub panic: Option<usize>,
}

/// What happened in one boot.
pub struct Boot {
    pub end: End,
    /// How many tests match the filter, if the kernel runs tests.
    pub planned: Option<usize>,
    pub passed: usize,
    /// The test that was running at the end.
    pub running: Option<Running>,
    pub saved_screen: bool,
}

/// Boots the disk in `folder`. A test kernel leaves out its first `skip` matching tests.
pub fn run(cli: &Cli, folder: &Path, log: &mut Log, skip: usize) -> Result<Boot> {
    let mut qemu = Qemu::start(folder, &cli.machine, &options(cli, skip))?;
    let mut boot =
        Boot { end: End::Timeout, planned: None, passed: 0, running: None, saved_screen: false };
    let limit = cli.machine.time_limit();
    let mut deadline = Instant::now() + limit + FIRMWARE_TIME;
    let (mut in_firmware, mut done) = (true, false);
    log.symbols.shows_allocator = false;

    loop {
        let line = match qemu.next(deadline)? {
            Output::Line(line) => line,
            Output::End(end) => {
                boot.end = if done { End::Success } else { end };
                return Ok(boot);
            }
        };
        let line = if in_firmware { after_escapes(&line) } else { &line };
        if in_firmware {
            if line.is_empty() || line.starts_with("BdsDxe:") {
                continue;
            }
            in_firmware = false;
            deadline = Instant::now() + limit;
        }

        let (text, event) = event::split(line);
        if (event.is_none() || !text.is_empty())
            && let Some(text) = log.read(text)
        {
            let text = text + "\n";
            if boot.running.is_none() || cli.nocapture {
                stdout().write_all(text.as_bytes())?;
            }
            if let Some(test) = &mut boot.running {
                test.output += &text;
            }
        }

        // A panic may come from inside the heap, so its backtrace is shown whole.
        log.symbols.shows_allocator |= matches!(event, Some(Event::Panic));
        match (event, &mut boot.running) {
            (Some(Event::Base(base)), _) => log.symbols.base = base,
            (Some(Event::Plan(count)), _) => {
                if skip == 0 {
                    writeln!(
                        stdout(),
                        "running {count} test{}",
                        if count == 1 { "" } else { "s" }
                    )?;
                }
                boot.planned = Some(count);
            }
            (Some(Event::Start(name)), running) => {
                *running = Some(Running { name, ..Running::default() });
                deadline = Instant::now() + limit;
            }
            (Some(Event::Expect(text)), Some(test)) => test.expected = Some(text),
            (Some(Event::Panic), Some(test)) => test.panic = test.panic.or(Some(test.output.len())),
            (Some(Event::Pass), Some(test)) => {
                writeln!(stdout(), "test {} ... ok", test.name)?;
                boot.passed += 1;
                boot.running = None;
            }
            (Some(Event::Screenshot), _) => {
                if let Some(file) = &cli.machine.screenshot {
                    monitor::screenshot(folder, file)?;
                    boot.saved_screen = true;
                }
                qemu.reply()?;
            }
            (Some(Event::Done), _) => {
                eprintln!("The kernel is done. Close its window to quit.");
                done = true;
            }
            _ => {}
        }
    }
}

/// The kernel's boot options, one `key=value` to a line. The first of two equal keys counts.
fn options(cli: &Cli, skip: usize) -> String {
    let machine = &cli.machine;
    let mut options = vec![
        format!("skip={skip}"),
        format!("filter={}", cli.filter.as_deref().unwrap_or("")),
        format!("cpus={}", machine.cpus),
        format!("memory={}", machine.memory.bytes()),
        format!("uefi={}", machine.uefi),
        format!("gui={}", machine.gui),
        format!("screenshot={}", machine.screenshot.is_some()),
    ];
    options.extend(machine.options.iter().cloned());
    options.join("\n")
}

/// Drops the terminal commands, such as "clear the screen", that UEFI firmware starts lines with.
fn after_escapes(mut line: &str) -> &str {
    while let Some(command) = line.strip_prefix("\x1b[") {
        line = command.split_once(|c: char| c.is_ascii_alphabetic()).map_or("", |(_, rest)| rest);
    }
    line
}
