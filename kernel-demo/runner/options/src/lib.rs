//! The flags that describe the emulated machine, and those of `symbolize`.
//!
//! They are a crate of their own so that a build tool can check them at once and pass them on,
//! without first waiting for the runner and its bootloader to compile.

#![forbid(unsafe_code)]

mod symbolize;

use std::ffi::OsString;
use std::fmt;
use std::os::unix::fs::FileTypeExt;
use std::path::{self, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Args, value_parser};

pub use symbolize::Symbolize;
use symbolize::new_picture;

/// Where distributions keep the UEFI firmware as a single file.
pub const FIRMWARE: [&str; 5] = [
    "/usr/share/ovmf/OVMF.fd",
    "/usr/share/qemu/OVMF.fd",
    "/usr/share/edk2/x64/OVMF.4m.fd",
    "/usr/share/edk2/ovmf/OVMF_CODE.fd",
    "/usr/share/qemu/ovmf-x86_64.bin",
];

const DEFAULT_CPUS: u8 = 4;
const DEFAULT_MEMORY: Memory = Memory { mib: 256 };

/// How to boot a kernel.
#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Emulated machine")]
pub struct Machine {
    /// Boot by UEFI instead of BIOS
    #[arg(long)]
    pub uefi: bool,

    /// Number of CPUs
    #[arg(long, value_name = "N", default_value_t = DEFAULT_CPUS, value_parser = value_parser!(u8).range(1..=64))]
    pub cpus: u8,

    /// QEMU's model of the CPU, such as max or qemu64,+rdtscp [default: QEMU's own]
    #[arg(long, value_name = "MODEL", value_parser = one_line)]
    pub cpu_model: Option<String>,

    /// Amount of RAM, such as 64M or 8G
    #[arg(long, value_name = "SIZE", default_value_t = DEFAULT_MEMORY)]
    pub memory: Memory,

    /// Stop a kernel, or one of its tests, after this long [default: 120, 3600 with --gui, or never under gdb]
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u32).range(1..))]
    pub timeout: Option<u32>,

    /// Make the time-stamp counter count instructions, the same on every run
    #[arg(long)]
    pub icount: bool,

    /// Show the screen in a window, and keep it open when the kernel is done
    #[arg(long)]
    pub gui: bool,

    /// Save the screen when the kernel asks for it; needs no display
    #[arg(long, value_name = "FILE.png", value_parser = PathBufValueParser::new().try_map(new_file))]
    pub screenshot: Option<PathBuf>,

    /// Draw the last list of folded stacks that the kernel prints
    #[arg(long, value_name = "FILE.svg", value_parser = PathBufValueParser::new().try_map(new_picture))]
    pub flamegraph: Option<PathBuf>,
    /// Start stopped, and wait for a gdb of your own on this Unix socket
    #[arg(long, value_name = "FILE", value_parser = PathBufValueParser::new().try_map(new_socket))]
    pub gdb_socket: Option<PathBuf>,

    /// Load a file as the kernel's ramdisk
    #[arg(long, value_name = "FILE", value_parser = PathBufValueParser::new().try_map(existing_file))]
    pub ramdisk: Option<PathBuf>,

    /// Pass a boot option to the kernel; may be repeated
    #[arg(long = "option", value_name = "KEY=VALUE", value_parser = boot_option)]
    pub options: Vec<String>,
}

impl Default for Machine {
    fn default() -> Self {
        Self {
            uefi: false,
            cpus: DEFAULT_CPUS,
            cpu_model: None,
            memory: DEFAULT_MEMORY,
            timeout: None,
            icount: false,
            gui: false,
            screenshot: None,
            flamegraph: None,
            gdb_socket: None,
            ramdisk: None,
            options: Vec::new(),
        }
    }
}

impl Machine {
    /// The command-line arguments that parse back into `self`.
    pub fn to_args(&self) -> Vec<OsString> {
        let mut args =
            vec![flag("cpus", self.cpus.to_string()), flag("memory", self.memory.to_string())];
        let switches = [("--uefi", self.uefi), ("--icount", self.icount), ("--gui", self.gui)];
        args.extend(switches.iter().filter(|(_, on)| *on).map(|(name, _)| name.into()));
        args.extend(self.cpu_model.iter().map(|model| flag("cpu-model", model)));
        args.extend(self.timeout.map(|seconds| flag("timeout", seconds.to_string())));
        args.extend(self.screenshot.iter().map(|file| flag("screenshot", file)));
        args.extend(self.flamegraph.iter().map(|file| flag("flamegraph", file)));
        args.extend(self.gdb_socket.iter().map(|file| flag("gdb-socket", file)));
        args.extend(self.ramdisk.iter().map(|file| flag("ramdisk", file)));
        args.extend(self.options.iter().map(|option| flag("option", option)));
        args
    }

    /// The time that a kernel, or each of its tests, may take.
    pub fn time_limit(&self) -> Duration {
        let default = match self {
            Self { gdb_socket: Some(_), .. } => u32::MAX,
            Self { gui: true, .. } => 3600,
            _ => 120,
        };
        Duration::from_secs(self.timeout.unwrap_or(default).into())
    }

    /// The arguments that make QEMU wait for gdb, if it should.
    pub fn qemu_args_for_gdb(&self) -> Vec<String> {
        let Some(socket) = &self.gdb_socket else { return Vec::new() };
        // In QEMU's options, a comma that is doubled stands for itself.
        let path = socket.display().to_string().replace(',', ",,");
        let device = format!("socket,id=gdb,server=on,wait=off,path={path}");
        ["-S", "-chardev", &device, "-gdb", "chardev:gdb"].map(Into::into).into()
    }
}

/// `--name=value` as one argument, so that a value with a leading dash stays a value.
fn flag(name: &str, value: impl Into<OsString>) -> OsString {
    let mut arg = OsString::from(format!("--{name}="));
    arg.push(value.into());
    arg
}

/// Accepts text that fits on one line of the kernel's boot options.
pub fn one_line(text: &str) -> Result<String, String> {
    if text.contains(char::is_control) {
        return Err("it must not contain control characters".into());
    }
    Ok(text.into())
}

/// Paths are made absolute, since Cargo starts a test's runner in another folder.
fn absolute(file: PathBuf) -> Result<PathBuf, String> {
    path::absolute(file).map_err(|error| error.to_string())
}

fn existing_file(file: PathBuf) -> Result<PathBuf, String> {
    if file.is_file() { absolute(file) } else { Err("it is not a file".into()) }
}

fn new_file(file: PathBuf) -> Result<PathBuf, String> {
    match absolute(file)? {
        file if file.is_dir() => Err("it is a folder".into()),
        file if !file.with_file_name("").is_dir() => Err("there is no such folder".into()),
        file => Ok(file),
    }
}

/// QEMU would delete whatever has that name.
fn new_socket(file: PathBuf) -> Result<PathBuf, String> {
    match new_file(file)? {
        file if file.symlink_metadata().is_ok_and(|it| !it.file_type().is_socket()) => {
            Err("it exists, and is no socket".into())
        }
        file => Ok(file),
    }
}

fn boot_option(text: &str) -> Result<String, String> {
    match text.split_once('=') {
        Some((key, _)) if !key.is_empty() => one_line(text),
        _ => Err("expected KEY=VALUE".into()),
    }
}

/// An amount of RAM, in whole MiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Memory {
    mib: u64,
}

impl Memory {
    /// Less than this does not hold the firmware, the bootloader and a kernel.
    const MIN_MIB: u64 = 32;
    /// More than this does not fit the 40 physical address bits of QEMU's CPU, beside its devices.
    const MAX_MIB: u64 = 512 << 10;

    /// The amount in bytes.
    pub fn bytes(self) -> u64 {
        self.mib << 20
    }
}

impl FromStr for Memory {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let digits = text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len());
        let (number, unit) = text.split_at(digits);
        let unit_mib = match unit.to_ascii_lowercase().as_str() {
            "m" | "mb" | "mib" if digits > 0 => 1,
            "g" | "gb" | "gib" if digits > 0 => 1024,
            _ => {
                return Err("expected a whole number followed by M or G, such as 64M or 8G".into());
            }
        };
        number
            .parse::<u64>()
            .ok()
            .and_then(|number| number.checked_mul(unit_mib))
            .filter(|mib| (Self::MIN_MIB..=Self::MAX_MIB).contains(mib))
            .map(|mib| Self { mib })
            .ok_or_else(|| {
                format!("it must be from {}M to {}G", Self::MIN_MIB, Self::MAX_MIB >> 10)
            })
    }
}

impl fmt::Display for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.mib.is_multiple_of(1024) {
            write!(f, "{}G", self.mib >> 10)
        } else {
            write!(f, "{}M", self.mib)
        }
    }
}
