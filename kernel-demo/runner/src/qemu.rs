//! One QEMU process: its command line, its serial port and how it ended.
//!
//! QEMU runs inside the run's temporary folder and is given fixed, relative file names, so no
//! path has to survive its option syntax.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::time::Instant;
use std::{env, fs, thread};

use anyhow::{Context, Result, bail};
use runner_options::{FIRMWARE, Machine};

use crate::{image, monitor};

const PROGRAM: &str = "qemu-system-x86_64";
const OPTIONS_FILE: &str = "options.txt";

/// How a boot ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    /// The kernel wrote 0x10 to the exit device.
    Success,
    /// The kernel wrote 0x11 to the exit device.
    Failure,
    /// The machine reset itself, as it does on a triple fault, or its window was closed.
    Reset,
    /// The time limit passed.
    Timeout,
}

/// What the machine did next.
pub enum Output {
    /// It sent a line over the serial port.
    Line(String),
    /// It stopped.
    End(End),
}

/// A running machine. Dropping it stops QEMU.
pub struct Qemu {
    child: Child,
    lines: Receiver<String>,
}

impl Qemu {
    /// Boots the disk in `folder`. The kernel can read `options` from the firmware configuration.
    pub fn start(folder: &Path, machine: &Machine, options: &str) -> Result<Self> {
        fs::write(folder.join(OPTIONS_FILE), options)?;
        let mut child = command(machine)?
            .current_dir(folder)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .with_context(|| format!("cannot start {PROGRAM}; is QEMU installed?"))?;

        let serial = BufReader::new(child.stdout.take().expect("stdout is piped"));
        let (sender, lines) = sync_channel(64);
        thread::spawn(move || {
            for line in serial.split(b'\n').map_while(Result::ok) {
                let line = String::from_utf8_lossy(&line).trim_end_matches('\r').to_owned();
                if sender.send(line).is_err() {
                    break;
                }
            }
        });
        Ok(Self { child, lines })
    }

    /// Waits for a line or for the end, until `deadline`.
    pub fn next(&mut self, deadline: Instant) -> Result<Output> {
        // Checked first, so that a kernel that never stops printing still runs out of time.
        let Some(left) = deadline.checked_duration_since(Instant::now()) else {
            return Ok(Output::End(End::Timeout));
        };
        Ok(match self.lines.recv_timeout(left) {
            Ok(line) => Output::Line(line),
            Err(RecvTimeoutError::Timeout) => Output::End(End::Timeout),
            Err(RecvTimeoutError::Disconnected) => {
                let status = self.child.wait()?;
                // The exit device turns a written value `v` into the status `2v + 1`.
                Output::End(match status.code() {
                    Some(33) => End::Success,
                    Some(35) => End::Failure,
                    Some(0) => End::Reset,
                    _ => bail!("{PROGRAM} failed ({status})"),
                })
            }
        })
    }

    /// Sends one byte to the kernel's serial port.
    pub fn reply(&mut self) -> Result<()> {
        let serial = self.child.stdin.as_mut().expect("stdin is piped");
        serial.write_all(b"\n").context("cannot write to the serial port")
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        // Both fail only if the process is already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn command(machine: &Machine) -> Result<Command> {
    let mut qemu = Command::new(PROGRAM);
    qemu.args(["-accel", "tcg", "-nic", "none", "-no-reboot", "-monitor", "none"])
        .args(["-nodefaults", "-vga", "std"])
        .args(["-smp", &machine.cpus.to_string(), "-m", &machine.memory.to_string()])
        .args(["-serial", "stdio", "-device", "isa-debug-exit,iobase=0xf4,iosize=4"])
        .args(["-drive", &format!("format=raw,if=virtio,file={}", image::DISK)])
        .args(["-fw_cfg", &format!("name=opt/kernel/options,file={OPTIONS_FILE}")]);
    qemu.args(machine.qemu_args_for_gdb());
    if let Some(model) = &machine.cpu_model {
        qemu.args(["-cpu", model]);
    }
    if machine.uefi {
        qemu.arg("-bios").arg(firmware()?);
    }
    if machine.icount {
        qemu.args(["-icount", "shift=0,sleep=off"]);
    }
    if !machine.gui {
        qemu.args(["-display", "none"]);
    } else {
        // Named outright: left to choose, a QEMU with no window support opens a VNC port.
        qemu.args(["-display", if cfg!(target_os = "macos") { "cocoa" } else { "gtk" }]);
    }
    if machine.screenshot.is_some() {
        qemu.args(["-qmp", &format!("unix:{},server=on,wait=off", monitor::SOCKET)]);
    }
    Ok(qemu)
}

fn firmware() -> Result<PathBuf> {
    if let Some(path) = env::var_os("OVMF_PATH") {
        return fs::canonicalize(&path).with_context(|| format!("cannot read OVMF_PATH {path:?}"));
    }
    FIRMWARE.iter().map(PathBuf::from).find(|path| path.is_file()).context(
        "no UEFI firmware found: install your system's OVMF package, or set OVMF_PATH to an OVMF.fd",
    )
}
